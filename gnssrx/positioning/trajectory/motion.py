"""What a trajectory says of its own model: how lively antenna and clock are, and when the antenna rests."""

import numpy as np

from gnssrx.arrays import Array, Bools, Floats
from gnssrx.estimation.kalman import Estimate
from gnssrx.positioning.trajectory.states import (
    CLOCK,
    DISPLACEMENT,
    POSITION,
    RATE,
    STEP,
    VELOCITY,
    MotionNoise,
    Steps,
)

# Densities for horizontal, vertical and clock: of the rate's walk in m²/s³, and of the step's in m²/s.
_ANYTHING = np.array([[100.0, 100.0, 10.0], [1.0, 1.0, 1.0]])
_USUAL = np.array([[2.0, 0.1, 0.01], [0.01, 0.01, 0.01]])  # a car or a walker, and a cheap crystal
_NEIGHBOURHOOD_S = 15.0
_USUAL_COUNTS_FOR_S = 0.5
_UNSEEN_SHARE = 0.25  # of the usual: where nothing measures the motion, calm neighbours prove no more
_SURPRISE_SIGMAS = 2.0

_STILL_CHI_SQUARE = 30.0
_STILL_STEP_M, _STILL_SPEED_M_S = 0.002, 0.02  # how far a model can be off without its sigma knowing
_TELLING_SPEED_M_S = 0.3  # a step that is known less well than this cannot show rest
_SHORTEST_REST_S = 1.9
_FALSE_CREEP_M_S = 0.003  # the changing errors of orbits and atmosphere move a carrier's fix this fast


def first_motion(steps: Steps, seen: Bools) -> MotionNoise:
    """Wide enough for whatever carries the antenna, where enough satellites have `seen` the step."""
    return _noise(steps, *np.where(seen[:, None], _ANYTHING[:, None], _USUAL[:, None]))


def tuned_motion(steps: Steps, state: Floats, seen: Bools) -> MotionNoise:
    """The noises that the nearby steps showed, of those that were `seen` by enough satellites.

    A step that is far livelier than its neighbours, such as a jump in the crystal, gets a noise of its own.
    """
    dt = steps.duration_s[:, None]
    rate_change = np.diff(state[:, RATE], axis=0)
    excess = state[1:, STEP] - dt * (state[1:, RATE] - rate_change / 2)
    time_s = np.cumsum(steps.duration_s)
    first, last = (np.searchsorted(time_s, time_s + side * _NEIGHBOURHOOD_S) for side in (-1, 1))

    def nearby(values: Floats) -> Floats:
        running = np.concatenate((np.zeros((1, values.shape[1])), np.cumsum(values * seen[:, None], axis=0)))
        return np.maximum(running[last] - running[first], 0.0)

    densities = []
    for change, usual in zip((rate_change, excess), _USUAL, strict=True):
        vertical = np.sum(change[:, POSITION] * steps.up, axis=1) ** 2
        horizontal = np.maximum(np.sum(change[:, POSITION] ** 2, axis=1) - vertical, 0.0) / 2
        squares = np.column_stack((horizontal, vertical, change[:, CLOCK] ** 2))
        local = (nearby(squares) + _USUAL_COUNTS_FOR_S * usual) / (nearby(dt) + _USUAL_COUNTS_FOR_S)
        surprise = squares / dt / _SURPRISE_SIGMAS**2
        # Where too few satellites check each other, an echo's Doppler must not pass for a manoeuvre.
        own = np.where(seen[:, None], surprise, np.clip(surprise, _UNSEEN_SHARE * usual, usual))
        densities.append(np.maximum(local, own))
    return _noise(steps, *densities)


def _noise(steps: Steps, rate_density: Floats, step_density: Floats) -> MotionNoise:
    """White acceleration leaves a step this far from the mean of the rates at its ends: q dt³ / 12."""
    dt = steps.duration_s[:, None]
    return MotionNoise(rate_density * dt, rate_density * dt**3 / 12 + step_density * dt)


def find_rest(steps: Steps, free: Estimate) -> Bools:
    """The steps over which the antenna did not move, from a trajectory that was free to."""
    assert free.covariance is not None
    dt, state, covariance = steps.duration_s, free.state, free.covariance

    def is_zero(part: slice, floor: Floats) -> Bools:
        widened = covariance[:, part, part] + floor[:, None, None] ** 2 * np.eye(3)
        whitened = np.linalg.solve(widened, state[:, part, None])[..., 0]
        return np.sum(state[:, part] * whitened, axis=1) < _STILL_CHI_SQUARE

    stopped = is_zero(VELOCITY, np.full(len(state), _STILL_SPEED_M_S))
    step_floor_m = np.hypot(_STILL_STEP_M, _FALSE_CREEP_M_S * np.concatenate(([0.0], dt)))
    still = is_zero(DISPLACEMENT, step_floor_m)[1:] & stopped[1:] & stopped[:-1]
    step_m2 = free.variance[1:, DISPLACEMENT].sum(axis=1)
    telling = step_m2 < (_TELLING_SPEED_M_S * dt) ** 2 + 3 * _STILL_STEP_M**2 / _TELLING_SPEED_M_S**2

    # A stretch that nothing measured is at rest only if it ends where it began.
    for run in _runs(~telling):
        ends = [run[0], run[-1] + 1]
        moved_m2 = np.sum(np.diff(state[ends, POSITION], axis=0) ** 2)
        still[run] &= moved_m2 < free.variance[ends, POSITION].sum(axis=1).min()
    for run in _runs(still):
        still[run] = ~_creeps(state[run + 1, DISPLACEMENT], step_m2[run], dt[run], telling[run])
    at_rest = np.zeros(len(dt), np.bool_)
    for run in _runs(still):
        shown = run[telling[run]]
        if len(shown) and dt[shown].sum() >= min(_SHORTEST_REST_S, dt.sum() / 2):
            # Unmeasured steps beside a motion may belong to it; those at either end of the data need not.
            first, last = (shown[0] if run[0] else 0), (shown[-1] if run[-1] < len(dt) - 1 else run[-1])
            at_rest[first : last + 1] = True
    return at_rest


def _creeps(step_m: Floats, step_m2: Floats, duration_s: Floats, telling: Bools) -> Bools:
    """The steps that are too small to show alone, but add up with their neighbours to a motion."""
    columns = np.column_stack((step_m, step_m2, duration_s)) * telling[:, None]
    running = np.concatenate((np.zeros((1, columns.shape[1])), np.cumsum(columns, axis=0)))
    creeping, width = np.zeros(len(step_m), np.bool_), 1
    while width < len(step_m):
        width = min(4 * width, len(step_m))
        *moved_m, moved_m2, span_s = (running[width:] - running[:-width]).T
        limit_m2 = _STILL_CHI_SQUARE / 3 * moved_m2 + (_FALSE_CREEP_M_S * span_s) ** 2
        creeping |= np.convolve(np.sum(np.square(moved_m), axis=0) > limit_m2, np.ones(width)) > 0
    return creeping


def _runs(flags: Bools) -> list[Array]:
    """The indices of each unbroken run of True."""
    index = np.flatnonzero(flags)
    return np.split(index, np.flatnonzero(np.diff(index) > 1) + 1) if len(index) else []
