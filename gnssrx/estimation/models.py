"""Linear state-space models, and the pieces that they are built from."""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Floats


@dataclass(frozen=True, slots=True)
class StateModel:
    """x[k+1] = transition x[k] + noise, and a measurement sees observation . x[k].

    For the Kalman smoother, a model that changes from step to step has the steps as a first axis: transition
    and process noise are then (steps, states, states), and the observation (steps, measurements, states).
    """

    transition: Floats
    process_noise: Floats
    observation: Floats


def polynomial_transition(states: int, step_s: float) -> Floats:
    """Carries a value and its derivatives over one step: Taylor's series."""
    terms = [np.eye(states, k=order) * step_s**order / math.factorial(order) for order in range(states)]
    return np.sum(terms, axis=0)


def integrated_white_noise(states: int, step_s: float) -> Floats:
    """What one step adds to their covariance, when white noise of unit density drives the last derivative."""
    integrations = np.arange(states)[::-1]
    factorials = np.array([math.factorial(count) for count in integrations])
    powers = integrations[:, None] + integrations + 1
    return step_s**powers / (powers * np.outer(factorials, factorials))
