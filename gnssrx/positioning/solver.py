"""The entry points, from observables to fixes: for a whole recording, single epochs, and live input."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats, Table, select_rows
from gnssrx.models.range_model import RangeModel
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning import no_fix
from gnssrx.positioning.biases import Biases
from gnssrx.positioning.doubt import add_doubt
from gnssrx.positioning.epoch import CLOCK, POSITION, SATELLITES_FOR_A_FIX, TIME, solve_positions
from gnssrx.positioning.measurements import BRIDGE_S, gather_ranges, stated
from gnssrx.positioning.options import DEFAULTS, PositioningOptions
from gnssrx.positioning.solution import Solution, tabulate
from gnssrx.positioning.table_solver import TableSolver
from gnssrx.positioning.trajectory.model import Checkpoint

_LAG_S = BRIDGE_S + 1  # live epochs stay open to revision this long, so that an outage can be bridged
_REVIEW_S = 45.0  # how far back a live review goes. Found by trial: it trades time against NLOS errors.


def solve(
    observables: Table,
    navigation: NavigationData,
    options: PositioningOptions = DEFAULTS,
    *,
    smooth: bool = True,
    gaps_s: Sequence[float] = (),
) -> Solution:
    """The fixes of a whole recording, with all that is measured from them.

    `observables` has the columns of observables.csv. Without `smooth` the fixes are the forward filter's.
    `gaps_s` are the capture times at which samples were lost.
    """
    solver = TableSolver(observables, navigation, options)
    solver.follow(smooth=smooth, gaps_s=gaps_s)
    return solver.with_summary(solver.solution(smooth), gaps_s)


def solve_epochs(
    observables: Table, navigation: NavigationData, options: PositioningOptions = DEFAULTS
) -> Solution:
    """Each epoch's fix from that epoch alone. It is quick, and has no measured errors or summary."""
    return TableSolver(observables, navigation, options).solution(smooth=False, errors_since_s=np.inf)


class TimedFix(NamedTuple):
    """One epoch's fix, with the time as a fifth unknown. The numbers mean something only if `fixed`."""

    fixed: bool
    position_m: Floats
    late_s: float  # what to add to the clock's reading, and to the times of sending alike
    clock_m: float  # the receiver clock's lead after that
    sigma_s: float  # of `late_s`
    shift_m_s: float  # how far a fix moves for each second that its time is wrong
    spare: int  # satellites used, beyond the five that are needed
    solution: Solution


def solve_with_time(
    observables: Table,
    model: RangeModel | NavigationData,
    options: PositioningOptions = DEFAULTS,
    *,
    near_m: Floats | None = None,
    multipath_m: float = 0.0,
    with_doubt: bool = False,
) -> TimedFix:
    """Coarse-time positioning of one epoch, whose time may be half an hour out.

    A time that is wrong by t makes each range wrong by its rate times t. `multipath_m` is a further sigma for
    each satellite, whose signals share nine tenths of that variance. `with_doubt` is for a fix that the
    user sees: its sigmas and warnings then allow for what cannot be checked.
    """
    late_s = 0.0
    for _ in range(2):  # after a large correction, the ephemerides are chosen again
        ranges = gather_ranges(observables | {"gps_tow_s": observables["gps_tow_s"] + late_s}, model, options)
        ranges.measured.orbit_m2[:] += 0.9 * multipath_m**2
        ranges.measured.code_m2[:] += 0.1 * multipath_m**2
        fixes = solve_positions(ranges, with_time=True, near_m=near_m)
        if not fixes.fixed.any():
            solution = tabulate(ranges, fixes, leap_seconds=None)
            return TimedFix(False, np.full(3, np.nan), np.nan, np.nan, np.nan, np.nan, 0, solution)
        unknowns, covariance = fixes.unknowns[0], fixes.covariance[0]
        late_s, near_m = late_s + float(unknowns[TIME]), unknowns[POSITION]
        if abs(unknowns[TIME]) < SURROUNDINGS.hint_time_s:
            break
    ranges = replace(ranges, time=ranges.time + unknowns[TIME])
    anchors = add_doubt(ranges, fixes, stated(observables, "cn0_dbhz")) if with_doubt else []
    solution = tabulate(ranges, fixes, leap_seconds=None)
    return TimedFix(
        fixed=True,
        position_m=unknowns[POSITION],
        late_s=late_s,
        clock_m=float(unknowns[CLOCK]),
        sigma_s=float(np.sqrt(covariance[TIME, TIME])),
        shift_m_s=float(np.linalg.norm(covariance[POSITION, TIME]) / covariance[TIME, TIME]),
        spare=int(solution.positions["satellites"][0]) - SATELLITES_FOR_A_FIX - 1,
        solution=replace(solution, notices=solution.notices + no_fix.unchecked(anchors)),
    )


class _Resumption(NamedTuple):
    """An epoch that solving can start from: with the filter's state there, or else afresh."""

    capture_s: float
    checkpoint: Checkpoint | None
    is_reviewed: bool


class ForwardSolver:
    """Fixes for live input. The filter's state lags a few seconds, so that hindsight can mend it.

    A reflection may pass for the direct signal for longer than that. So while any signal is in doubt, a
    review solves most of the last minute again every few seconds. While the ranges are false, each call does.
    """

    def __init__(self, options: PositioningOptions) -> None:
        self._options, self._biases = options, Biases()
        self._recent: Table = {}  # the rows from the first resumption on
        self._resumptions: list[_Resumption] = []
        self._reviewed_s, self._review_after_s = -np.inf, np.inf

    def extend(self, observables: Table, navigation: NavigationData) -> Solution:
        """The solution for these epochs, which follow those of the call before."""
        new_s = observables["capture_s"]
        if not len(new_s):
            return solve_epochs(observables, navigation, self._options)
        first_s, last_s = float(new_s.min()), float(new_s.max())
        if self._recent.keys() != observables.keys() or self._recent["capture_s"].max() >= first_s:
            self._recent, self._resumptions = (
                select_rows(observables, slice(0)),
                [_Resumption(first_s, None, True)],
            )
        shown_s = self._recent["capture_s"].max(initial=-np.inf)
        table = {name: np.concatenate((column, observables[name])) for name, column in self._recent.items()}
        solver = self._resume(table, navigation, last_s)
        self._recent = select_rows(table, table["capture_s"] >= self._resumptions[0].capture_s)
        self._biases, self._review_after_s = solver.ranges.biases, solver.review_after_s
        solution = solver.solution(smooth=False, errors_since_s=first_s)
        return replace(
            solution,
            positions=select_rows(solution.positions, solution.positions["capture_s"] > shown_s),
            geometry=select_rows(solution.geometry, slice(-len(new_s), None)),
        )

    def _resume(self, table: Table, navigation: NavigationData, last_s: float) -> TableSolver:
        """Solve from the latest resumption, or for a review from the earliest, and note the next one."""
        is_review = last_s - self._reviewed_s > self._review_after_s
        start = self._resumptions[0 if is_review else -1]
        rows = select_rows(table, table["capture_s"] >= start.capture_s)
        solver, checkpoint = TableSolver(rows, navigation, self._options, self._biases), start.checkpoint
        usable_s = rows["capture_s"][solver.ranges.measured.usable]
        if start.capture_s not in usable_s:
            checkpoint, self._resumptions = None, []
        earliest_s = start.capture_s if len(usable_s) else last_s
        resume_s = float(usable_s[usable_s <= last_s - _LAG_S].max(initial=earliest_s))
        later = solver.follow(checkpoint, smooth=True, checkpoint_at_s=resume_s)

        if is_review:
            self._resumptions = [one for one in self._resumptions if one.is_reviewed or one is start]
            self._reviewed_s = last_s
        checkpoint = checkpoint if resume_s == start.capture_s else later
        self._resumptions.append(_Resumption(resume_s, checkpoint, is_review))
        while len(self._resumptions) > 1 and self._resumptions[1].capture_s <= last_s - _REVIEW_S:
            del self._resumptions[0]
        return solver
