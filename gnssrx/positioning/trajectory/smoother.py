"""The trajectory of a whole recording, a window at a time, so that the smoother's memory stays flat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.estimation.kalman import Estimate, Hindsight
from gnssrx.gps_time import WEEK_S
from gnssrx.positioning.epoch import POSITION, SATELLITES_FOR_A_FIX, WORST_SIGMA_M, Fixes
from gnssrx.positioning.integrity import OUTLIER_SIGMAS
from gnssrx.positioning.measurements import BLOCK_EPOCHS, BRIDGE_S, SAME_CLOCK_S, Block, Ranges
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.positioning.trajectory.states import PLACE, VELOCITY
from gnssrx.positioning.trajectory.window import (
    Anchor,
    Checkpoint,
    EpochSteps,
    Expectations,
    FirstGuess,
    WindowSmoother,
)

# About the width of a street. A fix that is known this well is useful even with too few satellites, and a
# trajectory that is within it of an epoch's own fix has not gone astray.
_STREET_M = 20.0


class Trajectory(NamedTuple):
    """What a trajectory knows beside its fixes."""

    steps: EpochSteps  # for each epoch
    expected: Expectations  # for each row
    checkpoint: Checkpoint | None


def follow_trajectory(
    ranges: Ranges,
    shortfall_db: Floats,
    alone: Fixes,
    checkpoint: Checkpoint | None,
    *,
    smooth: bool,
    gaps_s: Sequence[float] = (),
    checkpoint_at_s: float = np.inf,
) -> tuple[Fixes, Trajectory]:
    """From the fixes of each epoch `alone`, or from a checkpoint that was taken at the first epoch.

    The forward sweep tunes each window and hands its last state to the next. The backward sweep hands back
    what the later windows have seen, so the result is that of one smoother over the whole recording. The
    checkpoint that is returned is of the last epoch up to `checkpoint_at_s`.
    """
    count, first_s = (
        len(ranges.capture_s),
        -np.inf if checkpoint else ranges.capture_s[alone.fixed][0] - BRIDGE_S,
    )
    epochs, anchor = (
        np.flatnonzero(ranges.is_dated & (ranges.capture_s >= first_s)),
        _anchor(alone, checkpoint),
    )
    # An epoch's own fix outvotes the trajectory if it has two satellites to spare, all in the open.
    in_the_open = ranges.satellite_count(alone.used & (shortfall_db < SHADOWED_DB))
    can_outvote = alone.fixed & alone.checked & (in_the_open >= SATELLITES_FOR_A_FIX + 2)
    limit_m = np.where(can_outvote, _STREET_M / 2 + OUTLIER_SIGMAS * alone.sigma_m, np.inf)
    if ranges.options.motion == "static":
        limit_m[:] = np.inf

    fixes = Fixes._make(part.copy() for part in alone._replace(fixed=np.isfinite(limit_m)))
    steps = EpochSteps(
        np.zeros(count, np.bool_), np.zeros((count, 3)), np.zeros(count), np.tile(np.eye(4), (count, 1, 1))
    )
    expected = Expectations(*np.full((3, len(ranges.epoch)), np.nan))

    def agrees(block: Block, estimate: Estimate) -> Bools:
        distance_m = np.linalg.norm(
            estimate.state[:, POSITION] - alone.unknowns[block.epochs, POSITION], axis=1
        )
        return distance_m < limit_m[block.epochs]

    def store(window: WindowSmoother, estimate: Estimate) -> None:
        """Each window leaves its first epoch to the window before it, if there is one."""
        block, (own_fixes, own_steps, own_expected) = window.block, window.results(estimate)
        selected = agrees(block, estimate)
        selected[0] &= block.epochs[0] == epochs[0]
        own_fixes.covariance[:, PLACE, PLACE] += anchor.doubt_m2
        fixes.store(block, own_fixes, selected)
        for whole, part in zip(steps, own_steps, strict=True):
            whole[block.epochs[selected]] = part[selected]
        for whole, part in zip(expected, own_expected, strict=True):
            block.store(whole, part, selected)

    windows, source = [], checkpoint
    for first in range(0, max(len(epochs) - 1, 1), BLOCK_EPOCHS):
        block = ranges.block(epochs[first : first + BLOCK_EPOCHS + 1])
        guess = _first_guess(block, alone, gaps_s, source)
        windows.append(window := WindowSmoother(block, shortfall_db[block.row], guess, checkpoint))
        passes, is_last = window.tune(), block.epochs[-1] == epochs[-1]
        if is_last or not smooth:
            store(window, passes.smoothed if smooth else passes.forward)
        at = int(np.sum(ranges.capture_s[block.epochs] <= (checkpoint_at_s if is_last else np.inf))) - 1
        checkpoint = (
            window.checkpoint(passes.forward, at) if at >= 0 and agrees(block, passes.forward)[-1] else None
        )
    while smooth and len(windows) > 1:
        later = windows.pop()
        passes = windows[-1].smooth(_handed_back(passes.hindsight, later, windows[-1]))
        store(windows[-1], passes.smoothed)

    fixes.fixed[:] &= _is_supported(ranges, fixes, smooth)
    fixes.checked[:] = not anchor.unchecked
    return fixes, Trajectory(steps, expected, checkpoint and checkpoint._replace(anchor=anchor))


def _anchor(alone: Fixes, checkpoint: Checkpoint | None) -> Anchor:
    sigma_m, doubt_m2 = alone.sigma_m, alone.doubt[:, PLACE, PLACE]
    anchors = [Anchor(not alone.checked[k], sigma_m[k], doubt_m2[k]) for k in np.flatnonzero(alone.fixed)]
    anchors += [checkpoint.anchor] if checkpoint and checkpoint.anchor else []
    return min(anchors, key=lambda anchor: (anchor.unchecked, anchor.sigma_m))


def _first_guess(
    block: Block, alone: Fixes, gaps_s: Sequence[float], checkpoint: Checkpoint | None
) -> FirstGuess:
    """Between the fixes of single epochs; without any, straight on from the checkpoint."""
    all_s, capture_s = block.ranges.capture_s, block.ranges.capture_s[block.epochs]

    def interpolated(values: Floats, known: Ints) -> Floats:
        if not len(known):
            return np.zeros((len(capture_s), 3))
        return np.column_stack(
            [np.interp(capture_s, all_s[known], axis) for axis in values[known, POSITION].T]
        )

    position_m = interpolated(alone.unknowns, np.flatnonzero(alone.fixed))
    velocity_m_s = interpolated(alone.motion_m_s, np.flatnonzero(np.isfinite(alone.motion_m_s[:, 0])))
    if checkpoint and not alone.fixed.any():
        velocity_m_s[:] = checkpoint.mean[VELOCITY]
        position_m = checkpoint.mean[POSITION] + velocity_m_s * (capture_s - all_s[0])[:, None]
    origin_s = np.unwrap(block.time.tow_s, period=WEEK_S) - capture_s
    clock_break = np.abs(np.diff(origin_s, prepend=origin_s[0])) > SAME_CLOCK_S
    clock_break[1:] |= np.diff(np.searchsorted(sorted(gaps_s), capture_s)) > 0
    trusted = alone.used[block.row] & block.present & alone.fixed[block.epochs, None]
    return FirstGuess(position_m, velocity_m_s, trusted, clock_break)


def _handed_back(
    hindsight: Hindsight | None, later: WindowSmoother, earlier: WindowSmoother
) -> Hindsight | None:
    """What the later window saw of the states that it took over, in the order of the earlier window's."""
    if hindsight is None or later.start is None:
        return None
    source, target = later.layout.find(later.start.layout), earlier.layout.find(later.start.layout)
    size = earlier.layout.lasting.stop
    score, curvature = np.zeros(size), np.zeros((size, size))
    score[target] = hindsight.score[source]
    curvature[np.ix_(target, target)] = hindsight.curvature[np.ix_(source, source)]
    return Hindsight(score, curvature)


def _is_supported(ranges: Ranges, fixes: Fixes, smooth: bool) -> Bools:
    """The epochs that had enough satellites, or are bridged from some that had."""
    count, sigma_m = ranges.satellite_count(fixes.used), fixes.sigma_m
    full_s = np.where(fixes.fixed & (count >= SATELLITES_FOR_A_FIX), ranges.capture_s, np.nan)
    near = ranges.capture_s - np.fmax.accumulate(full_s) <= BRIDGE_S
    if smooth:
        near |= np.fmin.accumulate(full_s[::-1])[::-1] - ranges.capture_s <= BRIDGE_S
    return (near & (sigma_m < WORST_SIGMA_M)) | ((count > 0) & (sigma_m < _STREET_M))
