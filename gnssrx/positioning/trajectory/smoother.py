"""The trajectory of a whole recording, a window at a time, so that the smoother's memory stays flat."""

from collections.abc import Sequence

import numpy as np

from gnssrx.arrays import Bools
from gnssrx.estimation.kalman import Estimate
from gnssrx.positioning.epoch import POSITION, SATELLITES_FOR_A_FIX, WORST_SIGMA_M, Fixes
from gnssrx.positioning.integrity import OUTLIER_SIGMAS
from gnssrx.positioning.measurements import BLOCK_EPOCHS, BRIDGE_S, Block, Ranges
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.positioning.trajectory.window import Checkpoint, Findings, WindowSmoother

# About the width of a street. A fix that is known this well is useful even with too few satellites, and a
# trajectory that is less than half as far from an epoch's own fix has not gone astray.
_STREET_M = 20.0


def follow_trajectory(
    ranges: Ranges,
    alone: Fixes,
    checkpoint: Checkpoint | None,
    *,
    smooth: bool,
    gaps_s: Sequence[float] = (),
    checkpoint_at_s: float = np.inf,
) -> tuple[Fixes, Findings, Checkpoint | None]:
    """From the fixes of each epoch `alone`, or from a checkpoint that was taken at the first epoch.

    The forward sweep tunes each window and hands its last state to the next. The backward sweep hands back
    what the later windows have seen, so the result is that of one smoother over the whole recording. The
    checkpoint that is returned is of the last epoch up to `checkpoint_at_s`.
    """
    count = len(ranges.capture_s)
    first_s = -np.inf if checkpoint else ranges.capture_s[alone.fixed][0] - BRIDGE_S
    epochs = np.flatnonzero(ranges.is_dated & (ranges.capture_s >= first_s))
    # An epoch's own fix outvotes the trajectory if it has two satellites to spare, all in the open.
    in_the_open = ranges.satellite_count(alone.used & (ranges.measured.shortfall_db < SHADOWED_DB))
    can_outvote = alone.fixed & alone.checked & (in_the_open >= SATELLITES_FOR_A_FIX + 2)
    can_outvote &= ranges.options.motion != "static"
    limit_m = np.where(can_outvote, _STREET_M / 2 + OUTLIER_SIGMAS * alone.sigma_m, np.inf)

    fixes = Fixes._make(part.copy() for part in alone._replace(fixed=can_outvote))
    steps = np.zeros(count, bool), np.zeros((count, 3)), np.zeros(count), np.tile(np.eye(4), (count, 1, 1))
    findings = Findings(*steps, *np.full((3, len(ranges.epoch)), np.nan))

    def agrees(block: Block, estimate: Estimate) -> Bools:
        offset_m = estimate.state[:, POSITION] - alone.unknowns[block.epochs, POSITION]
        return np.asarray(np.linalg.norm(offset_m, axis=1) < limit_m[block.epochs])

    def store(window: WindowSmoother, estimate: Estimate) -> None:
        """Each window leaves its first epoch to the window before it, if there is one."""
        block, (own_fixes, own_findings) = window.block, window.results(estimate)
        selected = agrees(block, estimate)
        selected[0] &= block.epochs[0] == epochs[0]
        block.store((*fixes, *findings), (*own_fixes, *own_findings), selected)

    windows = []
    for first in range(0, max(len(epochs) - 1, 1), BLOCK_EPOCHS):
        block = ranges.block(epochs[first : first + BLOCK_EPOCHS + 1])
        windows.append(window := WindowSmoother(block, alone, gaps_s, checkpoint))
        passes, is_last = window.tune(), block.epochs[-1] == epochs[-1]
        if is_last or not smooth:
            store(window, passes.smoothed if smooth else passes.forward)
        at = int(np.sum(ranges.capture_s[block.epochs] <= (checkpoint_at_s if is_last else np.inf))) - 1
        is_sound = at >= 0 and agrees(block, passes.forward)[-1]
        checkpoint = window.checkpoint(passes.forward, at) if is_sound else None
    while smooth and len(windows) > 1:
        later = windows.pop()
        passes = windows[-1].smooth(later.hindsight_for(windows[-1], passes.hindsight))
        store(windows[-1], passes.smoothed)

    fixes.fixed[:] &= _is_supported(ranges, fixes, smooth)
    return fixes, findings, checkpoint


def _is_supported(ranges: Ranges, fixes: Fixes, smooth: bool) -> Bools:
    """The epochs that had enough satellites, or are bridged from some that had."""
    count, sigma_m = ranges.satellite_count(fixes.used), fixes.sigma_m
    full_s = np.where(fixes.fixed & (count >= SATELLITES_FOR_A_FIX), ranges.capture_s, np.nan)
    near = ranges.capture_s - np.fmax.accumulate(full_s) <= BRIDGE_S
    if smooth:
        near |= np.fmin.accumulate(full_s[::-1])[::-1] - ranges.capture_s <= BRIDGE_S
    return (near & (sigma_m < WORST_SIGMA_M)) | ((count > 0) & (sigma_m < _STREET_M))
