"""Fixes for live input, an epoch or a few at a time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Array, Table
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.job import Job
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solution import Solution
from gnssrx.positioning.trajectory.smoother import BRIDGE_S
from gnssrx.positioning.trajectory.window import Checkpoint

_LAG_S = BRIDGE_S + 1
_REVIEW_S, _REVIEW_EVERY_S = 45.0, 4.0


class _Resumption(NamedTuple):
    """An epoch that solving can start from: with the filter's state there, or else afresh."""

    capture_s: float
    checkpoint: Checkpoint | None
    is_reviewed: bool


class ForwardSolver:
    """Carries the filter's state from call to call, a few seconds behind, so that hindsight can mend it.

    An echo may pass for the direct signal for longer than that. So while any signal is in doubt, most of the
    last minute is solved again every few seconds.
    """

    def __init__(self, options: PositioningOptions) -> None:
        self._options = options
        self._recent: Table = {}  # the rows from the first resumption on
        self._resumptions: list[_Resumption] = []
        self._first_signals: dict[str, str] = {}
        self._is_in_doubt, self._reviewed_s = False, -np.inf

    def extend(self, observables: Table, navigation: NavigationData) -> Solution:
        """The solution for these epochs, which follow those of the call before."""
        new_s = observables["capture_s"]
        if not len(new_s) or self._options.motion == "epoch":
            job = Job(observables, navigation, self._options)
            return job.with_range_errors(job.solution(smooth=False))
        first_s, last_s = float(new_s.min()), float(new_s.max())
        if self._recent.keys() != observables.keys() or self._recent["capture_s"].max() >= first_s:
            self._recent, self._resumptions = _rows(observables, slice(0)), [_Resumption(first_s, None, True)]
        shown_s = self._recent["capture_s"].max(initial=-np.inf)
        table = {name: np.concatenate((column, observables[name])) for name, column in self._recent.items()}

        is_review = self._is_in_doubt and last_s >= self._reviewed_s + _REVIEW_EVERY_S
        start = self._resumptions[0 if is_review else -1]
        job = Job(_rows(table, table["capture_s"] >= start.capture_s), navigation, self._options)
        dated_s = job.ranges.capture_s[
            np.isfinite(job.ranges.week + job.ranges.tow_s) & job.ranges.usable.any(1)
        ]
        checkpoint = start.checkpoint
        if self._changed_signals(job) or start.capture_s not in dated_s:
            checkpoint, self._resumptions = None, []
        resume_s = float(
            dated_s[dated_s <= last_s - _LAG_S].max(initial=start.capture_s if len(dated_s) else last_s)
        )
        is_early = resume_s == start.capture_s
        job.follow(smooth=True, checkpoint=checkpoint, checkpoint_at_s=resume_s)

        if is_review:
            self._resumptions = [one for one in self._resumptions if one.is_reviewed or one is start]
            self._reviewed_s = last_s
        if not is_early:
            checkpoint = job.trajectory and job.trajectory.checkpoint
        self._resumptions.append(_Resumption(resume_s, checkpoint, is_review))
        while len(self._resumptions) > 1 and self._resumptions[1].capture_s <= last_s - _REVIEW_S:
            del self._resumptions[0]
        self._recent = _rows(table, table["capture_s"] >= self._resumptions[0].capture_s)
        self._is_in_doubt = job.is_in_doubt

        solution = job.with_range_errors(job.solution(smooth=False), since_s=first_s)
        return replace(
            solution,
            positions=_rows(solution.positions, solution.positions["capture_s"] > shown_s),
            geometry=_rows(solution.geometry, slice(-len(new_s), None)),
        )

    def _changed_signals(self, job: Job) -> bool:
        """The clock's state is that of each system's first signal, and means nothing for another."""
        before, now = self._first_signals, job.rows.delays.first_signals
        self._first_signals = before | now
        return any(before.get(system, name) != name for system, name in now.items())


def _rows(table: Table, selected: Array | slice) -> Table:
    return {name: column[selected] for name, column in table.items()}
