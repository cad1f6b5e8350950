"""Hybrid and Bayesian Cramér-Rao bounds for a state that evolves linearly and is seen through one number.

The bounds come from Fisher information alone, by the recursion of Tichavský, Muravchik and Nehorai:
J[k] = (Q + F inv(J[k-1]) F')^-1 + I[k] h h'. No estimator's covariance enters.
"""

from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.errors import UsageError
from gnssrx.estimation.models import StateModel
from gnssrx.kernels import matrix3 as m3
from gnssrx.kernels.jit import kernel

__all__ = ["Bounds", "StateModel", "state_bounds"]

_MAX_STATES = 3


@dataclass(frozen=True, slots=True)
class Bounds:
    """Bounds on each state's MSE, shaped (steps, states); infinite until a state is observable."""

    online: Floats  # from the past and the present
    offline: Floats  # from the whole block


def state_bounds(model: StateModel, information: Floats, prior_information: Floats | None = None) -> Bounds:
    """The on-line and off-line bounds, given the Fisher information that each step has on what it observes.

    `prior_information` is one over the variance of each initial state. A zero makes that state an unknown
    constant, and the bound hybrid; that is the default. With no zero, the bound is Bayesian.
    """
    states = len(model.observation)
    information = np.ascontiguousarray(information, np.float64)
    if states > _MAX_STATES:
        raise UsageError(f"The model has {states} states; these bounds take up to {_MAX_STATES}.")
    if (information < 0).any() or (np.diag(model.process_noise) < 0).any():
        raise UsageError(
            "Information and process noise are variances or their inverses: none can be negative."
        )

    # Spare states are constant, unobserved and already known, so they do not touch the others.
    transition, noise, prior, observation = np.eye(3), np.zeros((3, 3)), np.ones(3), np.zeros(3)
    transition[:states, :states] = model.transition
    noise[:states, :states] = model.process_noise
    prior[:states] = 0 if prior_information is None else prior_information
    observation[:states] = model.observation
    online, offline = np.empty((2, len(information), 3))
    information_recursion(
        m3.as_matrix(transition),
        m3.as_matrix(noise),
        m3.as_vector(observation),
        m3.as_matrix(np.diag(prior)),
        information,
        np.empty((len(information), 3, 3)),
        online,
        offline,
    )
    return Bounds(online[:, :states], offline[:, :states])


@kernel
def predict_information(known: m3.Matrix, noise: m3.Matrix) -> m3.Matrix:
    """The information left after process noise, (inv(known) + noise)^-1. `known` may be singular."""
    return m3.product(m3.inverse(m3.add(m3.IDENTITY, m3.product(known, noise))), known)


@kernel
def _store_bound(known: m3.Matrix, bounds: Floats, step: int) -> None:
    observable = m3.determinant(known) > 1e-11 * known[0][0] * known[1][1] * known[2][2]
    covariance = m3.inverse(known)
    bounds[step, 0] = covariance[0][0] if observable else np.inf
    bounds[step, 1] = covariance[1][1] if observable else np.inf
    bounds[step, 2] = covariance[2][2] if observable else np.inf


@kernel
def information_recursion(
    transition: m3.Matrix,
    noise: m3.Matrix,
    observation: m3.Vector,
    prior: m3.Matrix,
    information: Floats,
    from_past: Floats,
    online: Floats,
    offline: Floats,
) -> None:
    """The recursion forwards gives the on-line bound. Adding the one backwards gives the off-line bound."""
    forwards, backwards = m3.transpose(m3.inverse(transition)), m3.transpose(transition)
    known = prior
    for step in range(len(information)):
        known = m3.add_outer(known, information[step], observation, observation)
        _store_bound(known, online, step)
        m3.store(known, from_past, step)
        known = predict_information(m3.sandwich(forwards, known), noise)

    known = m3.ZERO
    for step in range(len(information) - 1, -1, -1):
        _store_bound(m3.add(m3.load(from_past, step), known), offline, step)
        known = m3.add_outer(known, information[step], observation, observation)
        known = m3.sandwich(backwards, predict_information(known, noise))
