"""The trajectory of a whole recording, a window at a time, so that the smoother's memory stays flat."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.estimation.kalman import Estimate, Hindsight
from gnssrx.gps_time import WEEK_S
from gnssrx.models.ionosphere.choice import Ionosphere
from gnssrx.positioning.epoch import (
    POSITION,
    WORST_SIGMA_M,
    Estimates,
    estimate_velocities,
    lines_of_sight,
    position_sigma_m,
)
from gnssrx.positioning.measurements import Ranges, RowMap
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.positioning.solution import SATELLITES_FOR_A_FIX, satellite_count
from gnssrx.positioning.trajectory.carriers import Carriers
from gnssrx.positioning.trajectory.states import VELOCITY
from gnssrx.positioning.trajectory.window import Anchor, Checkpoint, Smoothed, Start, Window

BRIDGE_S = 5.05  # how far a fix may be from one that had enough satellites
_WINDOW_EPOCHS = 240
_USEFUL_SIGMA_M = 20.0  # further from one, a fix that has some satellite still counts while it is this good
_WITNESSES = 6  # satellites in the open, with which an epoch's own fix can contradict the trajectory
_CONTRADICTION_SIGMAS, _CONTRADICTION_M = 5.0, 10.0
_SAME_CLOCK_S = 1e-6


class Trajectory(NamedTuple):
    """With a value for every epoch of the ranges."""

    estimates: Estimates
    smoothed: Smoothed
    checkpoint: Checkpoint | None


def with_empty_epochs(ranges: Ranges, rows: RowMap) -> tuple[Ranges, RowMap]:
    """Adds the epochs of short stretches in which nothing was measured, so that they can be bridged."""
    steps_s = np.diff(ranges.capture_s)
    if len(steps_s) < 2:
        return ranges, rows
    counts = steps_s / np.median(steps_s)
    is_hole = (np.abs(counts - counts.round()) < 1e-3) & (steps_s <= 2 * BRIDGE_S) & (counts < 1001)
    is_hole &= np.abs(np.diff(ranges.tow_s) % WEEK_S - steps_s) < _SAME_CLOCK_S
    repeats = np.append(np.where(is_hole, np.maximum(counts.round(), 1), 1), 1).astype(np.int64)
    if repeats.max() == 1:
        return ranges, rows
    source, place = np.repeat(np.arange(len(repeats)), repeats), np.cumsum(repeats) - repeats
    later_s = (np.arange(len(source)) - place[source]) * (np.append(steps_s, 0.0) / repeats)[source]
    filled = ranges[source]
    weeks, tow_s = np.divmod(filled.tow_s + later_s, WEEK_S)
    is_real = later_s[:, None] == 0
    filled = replace(
        filled,
        capture_s=filled.capture_s + later_s,
        week=filled.week + weeks,
        tow_s=tow_s,
        usable=filled.usable & is_real,
        rate_weight=filled.rate_weight * is_real,
    )
    return filled, rows._replace(epoch=place[rows.epoch])


def follow_trajectory(
    ranges: Ranges,
    carriers: Carriers,
    alone: Estimates,
    ionosphere: Ionosphere,
    options: PositioningOptions,
    *,
    smooth: bool,
    gaps_s: Sequence[float] = (),
    checkpoint: Checkpoint | None = None,
    checkpoint_at_s: float = np.inf,
) -> Trajectory:
    """From the fixes of each epoch `alone`, or from a checkpoint that was taken at the first epoch.

    The forward sweep tunes each window and hands its last state to the next. The backward sweep hands back
    what the later ones have seen, so the result is that of one smoother over the whole recording. The
    checkpoint that is returned is of the last epoch up to `checkpoint_at_s`.
    """
    placed = np.isfinite(ranges.week + ranges.tow_s)
    if checkpoint is None:
        placed &= ranges.capture_s >= ranges.capture_s[alone.fixed][0] - BRIDGE_S
    epochs = np.flatnonzero(placed)
    start = _start(ranges, alone, epochs, gaps_s, checkpoint)
    anchor = _anchor(alone, checkpoint)
    witnesses = satellite_count(ranges, alone.used & (carriers.shortfall_db < SHADOWED_DB))
    can_contradict = alone.fixed & alone.checked & (witnesses >= _WITNESSES) & (options.motion != "static")

    estimates = Estimates._make(part.copy() for part in alone)._replace(fixed=np.zeros(len(placed), np.bool_))
    smoothed = Smoothed.unknown(*ranges.usable.shape)

    def store(window: Window, span: Ints, skipped: int, estimate: Estimate) -> None:
        for wholes, parts in zip((estimates, smoothed), window.results(estimate), strict=True):
            for whole, part in zip(wholes, parts, strict=True):
                whole[span[skipped:]] = part[skipped:]

    windows = []
    for first in range(0, max(len(epochs) - 1, 1), _WINDOW_EPOCHS):
        part = slice(first, first + _WINDOW_EPOCHS + 1)
        span, skipped = epochs[part], int(first > 0)
        window = Window(
            ranges[span], carriers.of_epochs(span), start.of_epochs(part), ionosphere, options, checkpoint
        )
        passes = window.tune()
        store(window, span, skipped, passes.smoothed if smooth else passes.forward)
        is_last = part.stop >= len(epochs)
        at = (
            np.searchsorted(ranges.capture_s[span], checkpoint_at_s, "right") - 1
            if is_last
            else len(span) - 1
        )
        checkpoint = window.checkpoint(passes.forward, int(at)) if at >= 0 else None
        if _contradicted(estimates, alone, can_contradict)[span[-1]]:
            checkpoint = None
        windows.append((window, span, skipped))

    hindsight = passes.hindsight
    for (window, span, skipped), (later, _, _) in (
        zip(windows[-2::-1], windows[::-1], strict=False) if smooth else ()
    ):
        passes = window.smooth(_handed_back(hindsight, later, window))
        store(window, span, skipped, passes.smoothed)
        hindsight = passes.hindsight

    estimates.covariance_m2[:] += anchor.doubt_m2

    # Rather each epoch's own fix than a trajectory that has gone astray.
    astray = _contradicted(estimates, alone, can_contradict)
    for whole, own in zip(
        (*estimates, *smoothed), (*alone, *Smoothed.unknown(*alone.used.shape)), strict=True
    ):
        whole[astray] = own[astray]
    fixed = estimates.fixed & _is_supported(ranges, estimates, smooth)
    estimates = estimates._replace(fixed=fixed, checked=np.full(len(fixed), not anchor.unchecked))
    return Trajectory(estimates, smoothed, checkpoint and checkpoint._replace(anchor=anchor))


def _anchor(alone: Estimates, checkpoint: Checkpoint | None) -> Anchor:
    sigma_m = position_sigma_m(alone.covariance_m2)
    anchors = [
        Anchor(not alone.checked[k], sigma_m[k], alone.doubt_m2[k]) for k in np.flatnonzero(alone.fixed)
    ]
    anchors += [checkpoint.anchor] if checkpoint and checkpoint.anchor else []
    return min(anchors, key=lambda anchor: (anchor.unchecked, anchor.sigma_m))


def _start(
    ranges: Ranges, alone: Estimates, epochs: Ints, gaps_s: Sequence[float], checkpoint: Checkpoint | None
) -> Start:
    capture_s, fixed = ranges.capture_s[epochs], np.flatnonzero(alone.fixed)
    known_s, position_m = ranges.capture_s[fixed], alone.unknowns[fixed, POSITION]
    lines = lines_of_sight(ranges[fixed], alone.unknowns[fixed])
    velocity_m_s = estimate_velocities(ranges[fixed], lines, alone.used[fixed])[:, POSITION]
    if checkpoint and not len(fixed):
        known_s, velocity_m_s = capture_s[[0, -1]], np.tile(checkpoint.mean[VELOCITY], (2, 1))
        position_m = checkpoint.mean[POSITION] + velocity_m_s * (known_s - known_s[0])[:, None]

    def at_epochs(values: Floats) -> Floats:
        known = np.isfinite(values[:, 0])
        if not known.any():
            return np.zeros((len(epochs), 3))
        return np.column_stack([np.interp(capture_s, known_s[known], axis) for axis in values[known].T])

    clock_start_s = np.unwrap(ranges.tow_s[epochs], period=WEEK_S) - capture_s
    clock_break = np.abs(np.diff(clock_start_s, prepend=clock_start_s[0])) > _SAME_CLOCK_S
    clock_break[1:] |= np.diff(np.searchsorted(sorted(gaps_s), capture_s)) > 0
    trusted = (alone.used & alone.fixed[:, None])[epochs]
    return Start(at_epochs(position_m), at_epochs(velocity_m_s), trusted, clock_break)


def _handed_back(hindsight: Hindsight | None, later: Window, earlier: Window) -> Hindsight | None:
    """What the later window saw of the states that it took over, in the order of the earlier one's."""
    source, target = later.carried_states(), earlier.kept_states()
    if hindsight is None or not len(source):
        return None
    score, curvature = np.zeros(earlier.size), np.zeros((earlier.size, earlier.size))
    score[target] = hindsight.score[source]
    curvature[np.ix_(target, target)] = hindsight.curvature[np.ix_(source, source)]
    return Hindsight(score, curvature)


def _contradicted(estimates: Estimates, alone: Estimates, can_contradict: Bools) -> Bools:
    distance_m = np.linalg.norm((estimates.unknowns - alone.unknowns)[:, POSITION], axis=1)
    limit_m = _CONTRADICTION_M + _CONTRADICTION_SIGMAS * position_sigma_m(alone.covariance_m2)
    return can_contradict & ~(distance_m < limit_m)


def _is_supported(ranges: Ranges, estimates: Estimates, smooth: bool) -> Bools:
    """The epochs that had enough satellites, or are bridged from some that had."""
    count, sigma_m = satellite_count(ranges, estimates.used), position_sigma_m(estimates.covariance_m2)
    full_s = np.where(estimates.fixed & (count >= SATELLITES_FOR_A_FIX), ranges.capture_s, np.nan)
    near = ranges.capture_s - np.fmax.accumulate(full_s) <= BRIDGE_S
    if smooth:
        near |= np.fmin.accumulate(full_s[::-1])[::-1] - ranges.capture_s <= BRIDGE_S
    return (near & (sigma_m < WORST_SIGMA_M)) | ((count > 0) & (sigma_m < _USEFUL_SIGMA_M))
