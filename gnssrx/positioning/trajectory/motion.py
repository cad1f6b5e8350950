"""What a trajectory says of its own model: how lively antenna and clock are, and when the antenna rests."""

import numpy as np

from gnssrx.arrays import Array, Bools, Floats
from gnssrx.estimation.kalman import Estimate
from gnssrx.models.motion import ACCELERATION_DENSITIES_M2_S3, Motion, has_stayed, is_at_rest
from gnssrx.positioning.epoch import CLOCK, POSITION
from gnssrx.positioning.trajectory.states import DISPLACEMENT, RATE, STEP, VELOCITY, Intervals

# Prior: densities for horizontal, vertical and clock; of the rate's walk in m²/s³, and of the step's in m²/s.
# The usual ones are those of a car, which rises and falls like a walker, and of a cheap crystal.
_CAR, _WALKER = (ACCELERATION_DENSITIES_M2_S3[motion] for motion in (Motion.IN_VEHICLE, Motion.ON_FOOT))
_USUAL = np.array([[_CAR, _WALKER, 0.01], [0.01, 0.01, 0.01]])
_ANYTHING = np.array([[100.0, 100.0, 10.0], [1.0, 1.0, 1.0]])
# The noise is averaged this far to either side, and the usual noise counts as so many seconds of data. Found
# by trial: a longer average is steadier, and slower to follow a change from driving to waiting.
_NEIGHBOURHOOD_S, _USUAL_COUNTS_FOR_S = 15.0, 0.5
_SURPRISE_SIGMAS = 2.0  # an interval that is livelier than this gets a noise of its own
# Prior: the slope of a street, how long it stays the same, and how fast a carried antenna rises and falls.
_GRADE, _GRADE_LASTS_S, _BOBBING_M_S = 0.04, 5.0, 0.1

_TELLING_SPEED_M_S = 0.3  # a step that is known less well than this cannot tell rest from a slow walk
_SHORTEST_STOP_S = 1.9  # two intervals of a second; an antenna that turns back rests for less


def first_densities(seen: Bools) -> Floats:
    """Wide enough for whatever carries the antenna, where enough satellites have `seen` the interval."""
    return np.where(seen[:, None], _ANYTHING[:, None], _USUAL[:, None])


def tuned_densities(intervals: Intervals, state: Floats, seen: Bools) -> Floats:
    """The noise that the nearby intervals showed, of those that were `seen` by enough satellites."""
    dt, time_s = intervals.duration_s[:, None], np.cumsum(intervals.duration_s)
    rate_change = np.diff(state[:, RATE], axis=0)
    excess = state[1:, STEP] - dt * (state[1:, RATE] - rate_change / 2)
    first, last = (np.searchsorted(time_s, time_s + side * _NEIGHBOURHOOD_S) for side in (-1, 1))

    def nearby(values: Floats) -> Floats:
        running = _running_sum(values * seen[:, None])
        return np.maximum(running[last] - running[first], 0.0)

    densities = []
    for change, usual in zip((rate_change, excess), _USUAL, strict=True):
        vertical = np.sum(change[:, POSITION] * intervals.up, axis=1) ** 2
        horizontal = np.maximum(np.sum(change[:, POSITION] ** 2, axis=1) - vertical, 0.0) / 2
        squares = np.column_stack((horizontal, vertical, change[:, CLOCK] ** 2))
        local = (nearby(squares) + _USUAL_COUNTS_FOR_S * usual) / (nearby(dt) + _USUAL_COUNTS_FOR_S)
        surprise = squares / dt / _SURPRISE_SIGMAS**2
        # Where too few satellites check each other, a reflection's Doppler must not pass for a manoeuvre,
        # and calm neighbours do not rule out a usual one.
        own = np.where(seen[:, None], surprise, np.clip(surprise, usual / _SURPRISE_SIGMAS**2, usual))
        densities.append(np.maximum(local, own))
    return np.array(densities)


def level_ground(intervals: Intervals, velocity_m_s: Floats, is_hemmed_in: Bools) -> Floats:
    """The information on each velocity from this prior: an antenna between walls is on fairly level ground.

    Reflections leave the height least sure. A climb that the measurements insist on weakens the prior.
    """
    up, climb_m_s = intervals.up, np.sum(velocity_m_s * intervals.up, axis=1)
    variance = (
        _GRADE**2 * np.sum(velocity_m_s**2, axis=1) + _BOBBING_M_S**2 + (climb_m_s / _SURPRISE_SIGMAS) ** 2
    )
    information = is_hemmed_in * np.minimum(intervals.duration_s / _GRADE_LASTS_S, 1.0) / variance
    return information[:, None, None] * up[:, :, None] * up[:, None]


def find_stops(dt: Floats, free: Estimate) -> Bools:
    """The intervals, of durations `dt`, of rest, judged by a trajectory that was free to move."""
    assert free.covariance is not None
    state, covariance = free.state, free.covariance
    step_m, step_m2 = state[1:, DISPLACEMENT], covariance[1:, DISPLACEMENT, DISPLACEMENT]
    stopped = is_at_rest(state[:, VELOCITY], covariance[:, VELOCITY, VELOCITY])
    still = has_stayed(step_m, step_m2, dt) & stopped[1:] & stopped[:-1]
    telling = np.trace(step_m2, axis1=1, axis2=2) < (_TELLING_SPEED_M_S * np.maximum(dt, 0.05)) ** 2

    # A stretch that nothing measured is at rest only if it ends where it began.
    for run in _runs(~telling):
        ends = [run[0], run[-1] + 1]
        moved_m2 = np.sum(np.diff(state[ends, POSITION], axis=0) ** 2)
        still[run] &= moved_m2 < free.variance[ends, POSITION].sum(axis=1).min()
    for run in _runs(still):
        shown = run[telling[run]]
        still[shown] = ~_creeps(step_m[shown], step_m2[shown], dt[shown])
    at_rest = np.zeros(len(dt), np.bool_)
    for run in _runs(still):
        shown = run[telling[run]]
        if len(shown) and dt[shown].sum() >= min(_SHORTEST_STOP_S, dt.sum() / 2):
            # Unmeasured steps beside a motion may belong to it; those at either end of the data need not.
            first, last = (shown[0] if run[0] else 0), (shown[-1] if run[-1] < len(dt) - 1 else run[-1])
            at_rest[first : last + 1] = True
    return at_rest


def _creeps(step_m: Floats, step_m2: Floats, duration_s: Floats) -> Bools:
    """The steps that are too small to show alone, but add up to a motion over some part of the stop."""
    sums = [_running_sum(values) for values in (step_m, step_m2, duration_s)]
    creeping, width = np.zeros(len(step_m), np.bool_), 1
    while width < len(step_m):
        width = min(4 * width, len(step_m))
        moved = ~has_stayed(*(running[width:] - running[:-width] for running in sums))
        creeping |= np.convolve(moved, np.ones(width)) > 0
    return creeping


def _running_sum(values: Floats) -> Floats:
    return np.cumsum(np.insert(values, 0, 0.0, axis=0), axis=0)


def _runs(flags: Bools) -> list[Array]:
    """The indices of each unbroken run of True."""
    index = np.flatnonzero(flags)
    return np.split(index, np.flatnonzero(np.diff(index) > 1) + 1) if len(index) else []
