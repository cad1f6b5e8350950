"""Forward filtering, backward smoothing and noise tuning for a linear model of three states.

The backward pass is Durbin and Koopman's, which needs no matrix inverse and yields what EM needs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gnssrx import matrix3 as m3
from gnssrx.arrays import Floats
from gnssrx.bounds.hybrid import StateModel
from gnssrx.jit import kernel
from gnssrx.tracking import kalman

_MAX_ITERATIONS = 12
_SETTLED = 0.08  # the relative change of a variance that is not worth another pass


@dataclass(frozen=True, slots=True)
class Measurements:
    """One number for each step, and one over its variance; that may be 0."""

    values: Floats
    information: Floats


@dataclass(frozen=True, slots=True)
class Estimate:
    """States and their variances, shaped (steps, 3)."""

    state: Floats
    variance: Floats


@dataclass(frozen=True, slots=True)
class Passes:
    forward: Estimate
    smoothed: Estimate
    log_likelihood: float
    # Over all steps: the process noise that the data show, and that which the model expects them to show.
    noise_seen: Floats
    noise_expected: Floats


def smooth(model: StateModel, measurements: Measurements, start: Floats, start_variance: Floats) -> Passes:
    steps = len(measurements.values)
    out, sums = np.empty((4, steps, 3)), np.empty((2, 3, 3))
    log_likelihood = _forward_backward(
        m3.as_matrix(model.transition),
        m3.as_matrix(model.process_noise),
        m3.as_vector(model.observation),
        m3.as_vector(start),
        m3.as_matrix(np.diag(start_variance)),
        np.ascontiguousarray(measurements.values, np.float64),
        np.ascontiguousarray(measurements.information, np.float64),
        np.empty((steps, 3, 3)),
        out,
        sums,
    )
    return Passes(Estimate(out[0], out[1]), Estimate(out[2], out[3]), log_likelihood, sums[0], sums[1])


def tune(
    run: Callable[[Floats], Passes], shapes: Floats, first: Floats, lowest: Floats, highest: Floats
) -> tuple[Floats, Passes]:
    """The likeliest variances q, for a process noise of sum(q[i] shapes[i]); and the passes made with them.

    EM's fixed point has the noise seen equal to the noise expected. Scaling each q by their ratio (MacKay's
    form of the step) gets there in a few passes where plain EM takes hundreds. The 1 added to both keeps a
    variance where it is while the data say nothing of it.
    """
    variances, boost, previous = np.clip(first, lowest, highest), np.ones(len(first)), np.zeros(len(first))
    passes = run(variances)
    for _ in range(_MAX_ITERATIONS):
        seen, expected = (
            variances * np.tensordot(shapes, s) for s in (passes.noise_seen, passes.noise_expected)
        )
        step = np.log((np.maximum(seen, 0) + 1) / (np.maximum(expected, 0) + 1))
        boost = np.where(step * previous > 0, np.minimum(1.5 * boost, 4), 1)
        proposal = np.clip(variances * np.exp(np.clip(boost * step, -3, 3)), lowest, highest)
        if (np.abs(proposal / variances - 1) < _SETTLED).all():
            break
        variances, previous = proposal, step
        passes = run(variances)
    return variances, passes


@kernel
def _store(out: Floats, step: int, state: m3.Vector, variance: m3.Vector) -> None:
    for index in range(3):
        out[0, step, index], out[1, step, index] = state[index], max(variance[index], 0.0)


@kernel
def _forward_backward(
    transition: m3.Matrix,
    noise: m3.Matrix,
    observation: m3.Vector,
    state: m3.Vector,
    covariance: m3.Matrix,
    values: Floats,
    information: Floats,
    predicted: Floats,
    out: Floats,
    sums: Floats,
) -> float:
    forward, smoothed = out[:2], out[2:]
    log_likelihood = 0.0
    for step in range(len(values)):
        m3.store(covariance, predicted, step)
        _store(smoothed, step, state, m3.ZERO[0])
        residual = values[step] - m3.dot(observation, state)
        widening = 1 + information[step] * m3.dot(observation, m3.apply(covariance, observation))
        log_likelihood -= (math.log(widening) + information[step] * residual**2 / widening) / 2
        correction, covariance = kalman.update(
            covariance, observation, information[step] * residual, information[step]
        )
        state = m3.shifted(state, 1.0, correction)
        _store(forward, step, state, (covariance[0][0], covariance[1][1], covariance[2][2]))
        state, covariance = m3.apply(transition, state), m3.add(m3.sandwich(transition, covariance), noise)

    backwards = m3.transpose(transition)
    pull, firmness, seen, expected = m3.ZERO[0], m3.ZERO, m3.ZERO, m3.ZERO
    for step in range(len(values) - 1, -1, -1):
        covariance = m3.load(predicted, step)
        state = smoothed[0, step, 0], smoothed[0, step, 1], smoothed[0, step, 2]
        spread = m3.apply(covariance, observation)
        weight = information[step] / (1 + information[step] * m3.dot(observation, spread))
        residual = values[step] - m3.dot(observation, state)
        pull = m3.shifted(pull, weight * (residual - m3.dot(spread, pull)), observation)
        firmness = m3.sandwich(m3.add_outer(m3.IDENTITY, -weight, observation, spread), firmness)
        firmness = m3.add_outer(firmness, weight, observation, observation)
        gained = m3.sandwich(covariance, firmness)
        variance = (
            covariance[0][0] - gained[0][0],
            covariance[1][1] - gained[1][1],
            covariance[2][2] - gained[2][2],
        )
        _store(smoothed, step, m3.shifted(state, 1.0, m3.apply(covariance, pull)), variance)
        if step:
            seen, expected = m3.add_outer(seen, 1.0, pull, pull), m3.add(expected, firmness)
        pull, firmness = m3.apply(backwards, pull), m3.sandwich(backwards, firmness)
    m3.store(seen, sums, 0)
    m3.store(expected, sums, 1)
    return log_likelihood
