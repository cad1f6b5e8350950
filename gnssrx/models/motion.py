"""How an antenna may move, and the test of whether it is at rest.

The vector loop and the trajectory are separate filters. Both take their models of motion from here.
"""

from enum import IntEnum

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.estimation.models import integrated_white_noise, polynomial_transition


class Motion(IntEnum):
    """The models of motion, from the calmest to the liveliest."""

    AT_REST = 0
    ON_FOOT = 1
    IN_VEHICLE = 2


# Prior: the density of white acceleration for each `Motion`. In one second, a walker's velocity changes by
# about 0.3 m/s and a car's by 1.2 m/s.
ACCELERATION_DENSITIES_M2_S3 = (0.0, 0.1, 1.5)
# Noise alone exceeds this chi-square, of three degrees of freedom, about once in a million tests.
_MOVING_CHI_SQUARE = 30.0
# Prior: what multipath and the changing errors of orbits and atmosphere make an antenna at rest seem to do.
# Dopplers show a speed; carriers show a jitter, and the creep of a metre's error as the sky turns.
FALSE_SPEED_M_S, _FALSE_JITTER_M, _FALSE_CREEP_M_S = 0.02, 0.002, 0.0002


def antenna_dynamics(motion: int, step_s: float) -> tuple[Floats, Floats]:
    """The transition and process noise of position and velocity, each 6 by 6. Rest zeroes the velocity."""
    one_axis = np.diag([1.0, 0.0]) if motion == Motion.AT_REST else polynomial_transition(2, step_s)
    noise = ACCELERATION_DENSITIES_M2_S3[motion] * integrated_white_noise(2, step_s)
    return np.kron(one_axis, np.eye(3)), np.kron(noise, np.eye(3))


def is_at_rest(velocity_m_s: Floats, covariance_m2_s2: Floats) -> Bools:
    """Whether each velocity, shape (..., 3), is zero within its covariance, shape (..., 3, 3).

    True means that the measurement does not contradict rest. A wide covariance contradicts little.
    """
    return _is_zero(velocity_m_s, covariance_m2_s2, np.asarray(FALSE_SPEED_M_S**2))


def has_stayed(displacement_m: Floats, covariance_m2: Floats, duration_s: Floats) -> Bools:
    """The same test for the displacement that the carriers measured over each duration."""
    return _is_zero(displacement_m, covariance_m2, _FALSE_JITTER_M**2 + (_FALSE_CREEP_M_S * duration_s) ** 2)


def _is_zero(vector: Floats, covariance: Floats, model_variance: Floats) -> Bools:
    """The chi-square test, with `model_variance` added on each axis."""
    widened = covariance + model_variance[..., None, None] * np.eye(3)
    chi_square = np.sum(vector * np.linalg.solve(widened, vector[..., None])[..., 0], axis=-1)
    return np.asarray(chi_square < _MOVING_CHI_SQUARE)
