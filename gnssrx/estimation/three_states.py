"""The fast path of `kalman`, for three states and one measurement a step.

The equations are the same. They are written on tuples, which stay in the processor's registers.
"""

import math

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.kernels import matrix3 as m3
from gnssrx.kernels.jit import kernel


@kernel
def predict_covariance(covariance: m3.Matrix, transition: m3.Matrix, process_noise: m3.Matrix) -> m3.Matrix:
    """P = F P F' + Q"""
    return m3.add(m3.sandwich(transition, covariance), process_noise)


@kernel
def update(
    covariance: m3.Matrix, observation: m3.Vector, score: float, information: float
) -> tuple[m3.Vector, m3.Matrix]:
    """The correction to the state, and its new covariance.

    `score` is the slope of the log-likelihood at the prediction: the residual times the information.
    """
    cross = m3.apply(covariance, observation)
    scale = 1 / (1 + information * m3.dot(observation, cross))
    correction = m3.shifted(m3.ZERO[0], scale * score, cross)
    return correction, m3.add_outer(covariance, -scale * information, cross, cross)


@kernel
def _store(out: Floats, values: m3.Vector) -> None:
    out[0], out[1], out[2] = values


@kernel
def _variances(covariance: m3.Matrix, less: m3.Matrix) -> m3.Vector:
    return (
        max(covariance[0][0] - less[0][0], 0.0),
        max(covariance[1][1] - less[1][1], 0.0),
        max(covariance[2][2] - less[2][2], 0.0),
    )


@kernel
def forward_backward(
    transition: m3.Matrix,
    process_noise: m3.Matrix,
    observation: m3.Vector,
    state: m3.Vector,
    covariance: m3.Matrix,
    values: Floats,
    information: Floats,
    means: Floats,
    variances: Floats,
    sums: Floats,
) -> float:
    """Fills `means`, `variances` and the sums for EM. Returns the log-likelihood."""
    forward, smoothed = 0, 1
    predicted_states, predicted_covariances = np.empty((len(values), 3)), np.empty((len(values), 3, 3))
    log_likelihood = 0.0
    for step in range(len(values)):
        _store(predicted_states[step], state)
        m3.store(covariance, predicted_covariances, step)
        residual = values[step] - m3.dot(observation, state)
        widening = 1 + information[step] * m3.dot(observation, m3.apply(covariance, observation))
        log_likelihood -= (math.log(widening) + information[step] * residual**2 / widening) / 2
        correction, covariance = update(
            covariance, observation, information[step] * residual, information[step]
        )
        state = m3.shifted(state, 1.0, correction)
        _store(means[forward, step], state)
        _store(variances[forward, step], _variances(covariance, m3.ZERO))
        state, covariance = (
            m3.apply(transition, state),
            predict_covariance(covariance, transition, process_noise),
        )

    backwards = m3.transpose(transition)
    score, curvature, seen, expected = m3.ZERO[0], m3.ZERO, m3.ZERO, m3.ZERO
    for step in range(len(values) - 1, -1, -1):
        covariance = m3.load(predicted_covariances, step)
        state = predicted_states[step, 0], predicted_states[step, 1], predicted_states[step, 2]
        cross = m3.apply(covariance, observation)
        precision = information[step] / (1 + information[step] * m3.dot(observation, cross))
        residual = values[step] - m3.dot(observation, state)
        score = m3.shifted(score, precision * (residual - m3.dot(cross, score)), observation)
        curvature = m3.sandwich(m3.add_outer(m3.IDENTITY, -precision, observation, cross), curvature)
        curvature = m3.add_outer(curvature, precision, observation, observation)
        _store(means[smoothed, step], m3.shifted(state, 1.0, m3.apply(covariance, score)))
        _store(variances[smoothed, step], _variances(covariance, m3.sandwich(covariance, curvature)))
        if step:
            seen, expected = m3.add_outer(seen, 1.0, score, score), m3.add(expected, curvature)
        score, curvature = m3.apply(backwards, score), m3.sandwich(backwards, curvature)
    m3.store(seen, sums, 0)
    m3.store(expected, sums, 1)
    return log_likelihood
