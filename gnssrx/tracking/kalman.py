"""The carrier's state model, and the Kalman step that the loops and the smoother share."""

from dataclasses import dataclass

import numpy as np

from gnssrx import matrix3 as m3
from gnssrx.bounds.hybrid import StateModel
from gnssrx.jit import kernel


@dataclass(frozen=True, slots=True)
class CarrierNoise:
    """How fast the carrier wanders. The defaults suit a cheap crystal in a car."""

    phase_rad2_s: float = 0.1  # the oscillator's random walk
    jerk_rad2_s5: float = 3000.0  # white jerk: about 3 (m/s²)² a second


def carrier_model(step_s: float, noise: CarrierNoise) -> StateModel:
    """Phase in radians and its first two derivatives."""
    t = step_s
    jerk = np.array(
        [[t**5 / 20, t**4 / 8, t**3 / 6], [t**4 / 8, t**3 / 3, t**2 / 2], [t**3 / 6, t**2 / 2, t]]
    )
    return StateModel(
        transition=np.array([[1, t, t * t / 2], [0, 1, t], [0, 0, 1]]),
        process_noise=noise.jerk_rad2_s5 * jerk + np.diag([noise.phase_rad2_s * t, 0, 0]),
        observation=np.array([1.0, 0, 0]),
    )


@kernel
def update(
    covariance: m3.Matrix, observation: m3.Vector, score: float, information: float
) -> tuple[m3.Vector, m3.Matrix]:
    """The correction to the state, and its new covariance.

    `score` is the slope of the log-likelihood at the prediction. In this form a symbol with no information
    needs no special case.
    """
    spread = m3.apply(covariance, observation)
    scale = 1 / (1 + information * m3.dot(observation, spread))
    correction = m3.shifted(m3.ZERO[0], scale * score, spread)
    return correction, m3.add_outer(covariance, -scale * information, spread, spread)
