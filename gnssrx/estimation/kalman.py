"""The Kalman filter and smoother, for some tens of states at most. `large_kalman` takes more.

Measurements are taken one number at a time, so nothing is inverted, and each comes with its information (one
over its variance), so a missing one is simply a zero. The backward pass is that of Durbin and Koopman, "Time
Series Analysis by State Space Methods", section 6.4.
"""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation import three_states
from gnssrx.estimation.models import StateModel
from gnssrx.kernels import matrix3 as m3
from gnssrx.kernels.jit import kernel, lean_kernel


@dataclass(frozen=True, slots=True)
class Measurements:
    """Shaped (steps,), or (steps, measurements) where a step has several with independent errors."""

    values: Floats
    information: Floats


@dataclass(frozen=True, slots=True)
class Estimate:
    """States and their variances, shaped (steps, states)."""

    state: Floats
    variance: Floats
    covariance: Floats | None = None  # (steps, states, states); the fast path leaves it out


@dataclass(frozen=True, slots=True)
class Passes:
    """Both passes over the same measurements."""

    forward: Estimate
    smoothed: Estimate
    log_likelihood: float
    # The sums over all steps of r r' and of N. EM compares them to see whether the process noise is right.
    noise_seen: Floats
    noise_expected: Floats


def smooth(
    model: StateModel,
    measurements: Measurements,
    start: Floats,
    start_variance: Floats,
) -> Passes:
    """Filter forwards and smooth backwards.

    `start` is the prediction for the first step; `start_variance` holds its variances, or its covariance.
    """
    values, information, start = map(_doubles, (measurements.values, measurements.information, start))
    covariance = np.diag(start_variance) if np.ndim(start_variance) == 1 else start_variance
    steps, states = len(values), len(start)
    means, sums = np.empty((2, steps, states)), np.zeros((2, states, states))
    transition, noise = _doubles(model.transition), _doubles(model.process_noise)
    if model.observation.shape == (3,) and transition.ndim == noise.ndim == 2:
        variances = np.empty_like(means)
        log_likelihood = three_states.forward_backward(
            m3.as_matrix(transition), m3.as_matrix(noise), m3.as_vector(model.observation),
            m3.as_vector(start), m3.as_matrix(covariance), values, information, means, variances, sums,
        )  # fmt: skip
        forward, smoothed = map(Estimate, means, variances)
    else:
        shape = steps, math.prod(values.shape[1:])
        covariances = np.empty((2, steps, states, states))
        log_likelihood = _forward_backward(
            transition.reshape(-1, states, states), noise.reshape(-1, states, states),
            _doubles(model.observation).reshape(-1, shape[1], states), start.copy(),
            _doubles(covariance).copy(), values.reshape(shape), information.reshape(shape),
            means, covariances, sums,
        )  # fmt: skip
        variances = np.maximum(np.diagonal(covariances, axis1=2, axis2=3), 0)
        forward, smoothed = map(Estimate, means, variances, covariances)
    return Passes(forward, smoothed, log_likelihood, sums[0], sums[1])


def _doubles(values: Floats) -> Floats:
    return np.ascontiguousarray(values, np.float64)


@kernel
def predict(mean: Floats, covariance: Floats, transition: Floats, process_noise: Floats) -> None:
    """The time update, in place: x = F x, and P = F P F' + Q."""
    _transform(transition, mean, covariance)
    for row in range(len(mean)):
        _add_scaled(covariance[row], 1.0, process_noise[row])


@lean_kernel
def update(
    mean: Floats, covariance: Floats, observation: Floats, residual: float, information: float, gain: Floats
) -> float:
    """The measurement update, in place: K = P h / S, x = x + K residual, and P = P - K S K'.

    An EKF passes the gradient of its measurement as `observation`. K is written to `gain`. Returns 1 / S,
    where S = h' P h + 1 / information is the variance that the residual was expected to have.
    """
    _apply_transposed(covariance, observation, gain)
    precision = information / (1 + information * _dot(observation, gain))
    for row in range(len(mean)):
        for column in range(len(mean)):
            covariance[row, column] -= precision * (gain[row] * gain[column])
    for row in range(len(mean)):
        gain[row] *= precision
        mean[row] += gain[row] * residual
    return precision


@kernel
def _update_backwards(
    score: Floats, curvature: Floats, observation: Floats, residual: float, precision: float, gain: Floats
) -> None:
    """Add one measurement to what the later ones say of a predicted state, in place.

    With L = I - K h': the score r = h residual / S + L' r, and its curvature N = h h' / S + L' N L.
    """
    turned = np.empty(len(score))
    _apply_transposed(curvature, gain, turned)
    weight = precision + _dot(gain, turned)
    _add_scaled(score, precision * residual - _dot(gain, score), observation)
    for row in range(len(score)):
        _add_scaled(curvature[row], weight * observation[row] - turned[row], observation)
        _add_scaled(curvature[row], -observation[row], turned)


@kernel
def _forward_backward(
    transitions: Floats,
    process_noises: Floats,
    observations: Floats,
    mean: Floats,
    covariance: Floats,
    values: Floats,
    information: Floats,
    means: Floats,
    covariances: Floats,
    sums: Floats,
) -> float:
    """A model that does not change has one entry in place of one for each step, hence the remainders."""
    steps, count = values.shape
    states = len(mean)
    gains, residuals = np.empty((steps, count, states)), np.empty((steps, count))
    precisions = np.zeros((steps, count))
    log_likelihood = 0.0
    for step in range(steps):
        for index in np.flatnonzero(information[step]):
            observation, own = observations[step % len(observations), index], information[step, index]
            residual = residuals[step, index] = values[step, index] - _dot(observation, mean)
            precision = update(mean, covariance, observation, residual, own, gains[step, index])
            precisions[step, index] = precision
            log_likelihood += (math.log(precision / own) - precision * residual**2) / 2
        _store(mean, covariance, means[0, step], covariances[0, step])
        predict(
            mean, covariance, transitions[step % len(transitions)], process_noises[step % len(process_noises)]
        )

    score, curvature = np.zeros(states), np.zeros((states, states))
    for step in range(steps - 1, -1, -1):
        # The smoothed state is x + P r, and its covariance P - P N P.
        _store(score, curvature, mean, covariance)
        _transform(covariances[0, step], mean, covariance)
        _store(means[0, step], covariances[0, step], means[1, step], covariances[1, step])
        _add_scaled(means[1, step], 1.0, mean)
        for row in range(states):
            _add_scaled(covariances[1, step, row], -1.0, covariance[row])
        for index in np.flatnonzero(precisions[step])[::-1]:
            observation, gain = observations[step % len(observations), index], gains[step, index]
            _update_backwards(
                score, curvature, observation, residuals[step, index], precisions[step, index], gain
            )
        if step == 0:
            break
        for row in range(states):
            _add_scaled(sums[0, row], score[row], score)
            _add_scaled(sums[1, row], 1.0, curvature[row])
        _transform(transitions[(step - 1) % len(transitions)].T.copy(), score, curvature)
    return log_likelihood


@lean_kernel
def _dot(u: Floats, v: Floats) -> float:
    total = 0.0
    for index in range(len(u)):
        total += u[index] * v[index]
    return total


@lean_kernel
def _add_scaled(target: Floats, scale: float, vector: Floats) -> None:
    """Skipping zeros makes the sparse matrices of large models cheap."""
    if scale != 0:
        for index in range(len(target)):
            target[index] += scale * vector[index]


@lean_kernel
def _apply_transposed(matrix: Floats, vector: Floats, out: Floats) -> None:
    """out = matrix' vector"""
    out[:] = 0
    for row in range(len(vector)):
        _add_scaled(out, vector[row], matrix[row])


@lean_kernel
def _store(vector: Floats, matrix: Floats, to_vector: Floats, to_matrix: Floats) -> None:
    for row in range(len(vector)):
        to_vector[row] = vector[row]
        for column in range(len(vector)):
            to_matrix[row, column] = matrix[row, column]


@kernel
def _transform(a: Floats, vector: Floats, symmetric: Floats) -> None:
    """In place: vector = a vector, and symmetric = a symmetric a', kept exactly symmetric."""
    size = len(vector)
    before, half, turned = vector.copy(), np.empty((size, size)), np.empty(size)
    for row in range(size):
        vector[row] = _dot(a[row], before)
        _apply_transposed(symmetric, a[row], turned)
        for column in range(size):
            half[column, row] = turned[column]
    for row in range(size):
        _apply_transposed(half, a[row], symmetric[row])
        for column in range(row):
            symmetric[column, row] = symmetric[row, column]
