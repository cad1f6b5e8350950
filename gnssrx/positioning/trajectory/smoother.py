"""The trajectory of a whole recording, a window at a time, so that the smoother's memory stays flat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.estimation.kalman import Estimate
from gnssrx.estimation.large_kalman import Filter
from gnssrx.positioning.epoch import POSITION, SATELLITES_FOR_A_FIX, WORST_SIGMA_M, Fixes
from gnssrx.positioning.integrity import OUTLIER_SIGMAS
from gnssrx.positioning.measurements import BRIDGE_S, Block, Ranges
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.positioning.trajectory import motion
from gnssrx.positioning.trajectory.budget import SOURCES
from gnssrx.positioning.trajectory.model import Checkpoint
from gnssrx.positioning.trajectory.states import DISPLACEMENT, RECEIVER
from gnssrx.positioning.trajectory.weights import MOST_PASSES
from gnssrx.positioning.trajectory.window import Findings, WindowSmoother

# For the memory: a window keeps some covariances for each epoch, which grow as the square of the signals.
WINDOW_EPOCHS, _WINDOW_SIGNALS = 120, 20
_SETTLED_SIGMAS = 0.2  # a sweep that moves the trajectory by less adds only 4 % to its variance
_SETTLED_SHARE = 0.002  # of the codes: so few that come into use or go out of it move no fix
# About the width of a street. A fix that is known this well is useful even with too few satellites, and a
# trajectory that is less than half as far from an epoch's own fix has not gone astray.
_STREET_M = 20.0


class Trajectory(NamedTuple):
    fixes: Fixes
    findings: Findings
    budget_m2: Floats  # the last full fix's variances, shaped (SOURCES, east north up)
    end: Checkpoint | None


def follow_trajectory(
    ranges: Ranges,
    alone: Fixes,
    start: Checkpoint | None,
    *,
    smooth: bool,
    gaps_s: Sequence[float] = (),
    checkpoint_at_s: float = np.inf,
) -> Trajectory:
    """From the fixes of each epoch `alone`, or from a checkpoint that was taken at the first epoch.

    The smoother alternates with the choice of weights: first with the antenna free to move, and then with its
    stops. Live input asks for a checkpoint, which is of the last epoch up to `checkpoint_at_s`.
    """
    sweeps = _Sweeps(ranges, alone, gaps_s, start, smooth, checkpoint_at_s)
    trajectory, has_settled = sweeps.settle(MOST_PASSES, roughly=True)
    has_stops = ranges.options.motion != "moving" and sweeps.hold_stops()
    if has_stops or not has_settled:
        trajectory, _ = sweeps.settle(MOST_PASSES // 2)
    trajectory.fixes.fixed[:] &= _is_supported(ranges, trajectory.fixes, smooth)
    return trajectory


class _Sweeps:
    """Forwards, each window hands its last state to the next. Backwards, each hands back what it has seen.

    So every measurement is judged by the whole recording, and later good codes can undo a wrong start.
    """

    def __init__(
        self,
        ranges: Ranges,
        alone: Fixes,
        gaps_s: Sequence[float],
        start: Checkpoint | None,
        smooth: bool,
        end_s: float,
    ) -> None:
        self._ranges, self._alone, self._gaps_s = ranges, alone, gaps_s
        self._start, self._smooth, self._end_s, self._is_live = start, smooth, end_s, end_s < np.inf
        first_s = -np.inf if start else ranges.capture_s[alone.fixed][0] - BRIDGE_S
        self._epochs = np.flatnonzero(ranges.is_dated & (ranges.capture_s >= first_s))
        signals = max(np.bincount(ranges.epoch, ranges.measured.usable).max(), _WINDOW_SIGNALS)
        self._length = max(round(WINDOW_EPOCHS * (_WINDOW_SIGNALS / signals) ** 2), WINDOW_EPOCHS // 4)
        self._windows: list[WindowSmoother] = []
        self._filter: Filter | None = None  # of the window in hand
        self._receiver: dict[
            WindowSmoother, Estimate
        ] = {}  # antenna and clock, as the latest sweep smoothed them
        # An epoch's own fix outvotes the trajectory if it has two satellites to spare, all in the open.
        in_the_open = ranges.satellite_count(alone.used & (ranges.measured.shortfall_db < SHADOWED_DB))
        self._can_outvote = alone.fixed & alone.checked & (in_the_open >= SATELLITES_FOR_A_FIX + 2)
        self._can_outvote &= ranges.options.motion != "static"
        self._limit_m = np.where(self._can_outvote, _STREET_M / 2 + OUTLIER_SIGMAS * alone.sigma_m, np.inf)

    def settle(self, most_sweeps: int, roughly: bool = False) -> tuple[Trajectory, bool]:
        """The trajectory, and whether it has settled. Under an open sky, one sweep is `roughly` enough."""
        for _ in range(most_sweeps):
            starts, end = self._forward()
            is_early = any(window.codes.envelope_passes for window in self._windows)
            used = [window.used for window in self._windows]
            trajectory, has_stayed = self._backward(starts, end)
            changed = [
                np.sum(before != window.used) / max(before.size, 1)
                for before, window in zip(used, self._windows, strict=True)
            ]
            is_open = roughly and all(window.is_in_the_open for window in self._windows)
            if not is_early and max(changed) <= _SETTLED_SHARE and (has_stayed or is_open):
                break
        return trajectory, has_stayed

    def hold_stops(self) -> bool:
        """Find where the antenna rests, and return whether it ever does."""
        parts = [self._receiver[window] for window in self._windows]
        free = Estimate(*(_joined([getattr(one, name) for one in parts]) for name in Estimate.__slots__))
        at_rest = motion.find_stops(np.concatenate([one.intervals.duration_s for one in self._windows]), free)
        step_m, sigma_m = free.state[1:, DISPLACEMENT], np.sqrt(free.variance[1:, DISPLACEMENT].sum(axis=1))
        step_m = step_m * ((np.linalg.norm(step_m, axis=1) > OUTLIER_SIGMAS * sigma_m) & ~at_rest)[:, None]
        at_rest |= self._ranges.options.motion == "static"
        for number, window in enumerate(self._windows):
            own = slice(number * self._length, (number + 1) * self._length)
            window.intervals.at_rest[:], window.free_displacement_m[1:] = at_rest[own], step_m[own]
        return bool(at_rest.any())

    def _forward(self) -> tuple[list[Checkpoint | None], Checkpoint | None]:
        """Each window's start, and the checkpoint that was asked for."""
        starts, end, may_creep = (
            [self._start],
            None,
            self._is_live and self._ranges.options.motion != "static",
        )
        for number, first in enumerate(range(0, max(len(self._epochs) - 1, 1), self._length)):
            if number == len(self._windows):
                block = self._ranges.block(self._epochs[first : first + self._length + 1])
                self._windows.append(WindowSmoother(block, self._alone, self._gaps_s, starts[-1], may_creep))
            window, self._filter = self._windows[number], None  # frees its memory for the next
            self._filter, capture_s = window.filter(starts[-1]), self._ranges.capture_s[window.block.epochs]
            is_sound = bool(self._agrees(window.block, self._filter.means)[-1])
            starts.append(window.checkpoint(self._filter, len(capture_s) - 1)._replace(is_sound=is_sound))
            if self._is_live and capture_s[0] <= self._end_s:
                end = window.checkpoint(self._filter, int(np.sum(capture_s <= self._end_s)) - 1)
        return starts[:-1], end if is_sound else None

    def _backward(self, starts: list[Checkpoint | None], end: Checkpoint | None) -> tuple[Trajectory, bool]:
        """Smooth and weigh again. The second result says that the trajectory has hardly moved."""
        trajectory, hindsight, outputs, has_settled = self._empty_trajectory(end), None, None, True
        for window, start in zip(self._windows[::-1], starts[::-1], strict=True):
            forward, self._filter, block = self._filter or window.filter(start), None, window.block
            full = np.flatnonzero(block.satellite_count(window.used) >= SATELLITES_FOR_A_FIX)
            epoch = len(block.epochs) - 1
            if outputs is None and len(full) and not self._is_live:
                epoch, outputs = full[-1], np.eye(window.model.layout.size, 3) @ window.axes[full[-1]].T
            if outputs is not None:
                part_m2, outputs = window.variances_by_source(forward, outputs, epoch)
                trajectory.budget_m2[:] += part_m2
                outputs = window.model.handed_back(start, outputs) if start else None
            smoothed, seen = forward.smooth(hindsight)
            hindsight = window.model.hindsight_on(start, seen) if start else None
            window.reweigh(smoothed)
            self._store(trajectory, window, smoothed if self._smooth else forward.forward)
            before, self._receiver[window] = self._receiver.get(window), _of_receiver(smoothed)
            has_settled &= before is not None and _has_settled(before, smoothed)
            del forward, smoothed
        return trajectory, has_settled

    def _store(self, trajectory: Trajectory, window: WindowSmoother, estimate: Estimate) -> None:
        """Each window leaves its first epoch to the window before it, if there is one."""
        selected, (fixes, findings) = self._agrees(window.block, estimate.state), window.results(estimate)
        selected[0] &= window is self._windows[0]
        window.block.store((*trajectory.fixes, *trajectory.findings), (*fixes, *findings), selected)

    def _empty_trajectory(self, end: Checkpoint | None) -> Trajectory:
        count, by_row = len(self._ranges.capture_s), np.full((5, len(self._ranges.epoch)), np.nan)
        fixes = Fixes._make(part.copy() for part in self._alone._replace(fixed=self._can_outvote))
        steps = (
            np.zeros(count, bool),
            np.zeros((count, 3)),
            np.zeros(count),
            np.tile(np.eye(4), (count, 1, 1)),
        )
        findings = Findings._make((*steps, np.full((count, 3), np.nan), *by_row))
        return Trajectory(fixes, findings, np.zeros((len(SOURCES), 3)), end)

    def _agrees(self, block: Block, state: Floats) -> Bools:
        offset_m = state[:, POSITION] - self._alone.unknowns[block.epochs, POSITION]
        return np.asarray(np.linalg.norm(offset_m, axis=1) < self._limit_m[block.epochs])


def _of_receiver(estimate: Estimate) -> Estimate:
    assert estimate.covariance is not None
    state, variance = estimate.state[:, RECEIVER].copy(), estimate.variance[:, RECEIVER].copy()
    return Estimate(state, variance, estimate.covariance[:, RECEIVER, RECEIVER].copy())


def _joined(parts: Sequence[Floats]) -> Floats:
    """The windows' epochs, each once."""
    return np.concatenate([parts[0], *(part[1:] for part in parts[1:])])


def _has_settled(before: Estimate, now: Estimate) -> bool:
    """Neither the place nor the shape has moved by a notable part of its sigma, and nor has that sigma."""
    parts = np.r_[POSITION, DISPLACEMENT]
    sigmas = [np.sqrt(estimate.variance[1:, parts]) + 0.01 for estimate in (before, now)]
    moved = np.abs(now.state[1:, parts] - before.state[1:, parts]) + np.abs(sigmas[1] - sigmas[0])
    return bool(np.all(np.mean(moved / sigmas[1], axis=0) < _SETTLED_SIGMAS)) if len(moved) else True


def _is_supported(ranges: Ranges, fixes: Fixes, smooth: bool) -> Bools:
    """The epochs that had enough satellites, or are bridged from some that had."""
    count, sigma_m = ranges.satellite_count(fixes.used), fixes.sigma_m
    full_s = np.where(fixes.fixed & (count >= SATELLITES_FOR_A_FIX), ranges.capture_s, np.nan)
    near = ranges.capture_s - np.fmax.accumulate(full_s) <= BRIDGE_S
    if smooth:
        near |= np.fmin.accumulate(full_s[::-1])[::-1] - ranges.capture_s <= BRIDGE_S
    return (near & (sigma_m < WORST_SIGMA_M)) | ((count > 0) & (sigma_m < _STREET_M))
