import numpy as np
import pytest

from gnssrx.bounds.hybrid import state_bounds
from gnssrx.bounds.information import soft_symbol_share
from gnssrx.errors import UsageError
from gnssrx.estimation.models import StateModel


def brute_force(model, information, prior):
    """Invert the information matrix of all states of all steps at once."""
    steps, states = len(information), len(model.observation)
    total = np.kron(np.diag(information), np.outer(model.observation, model.observation))
    total[:states, :states] += np.diag(prior)
    innovation = np.kron(np.eye(steps)[1:], np.eye(states)) - np.kron(np.eye(steps)[:-1], model.transition)
    total += innovation.T @ np.kron(np.eye(steps - 1), np.linalg.inv(model.process_noise)) @ innovation
    return np.diag(np.linalg.inv(total)).reshape(steps, states)


@pytest.mark.parametrize("states", [1, 2, 3])
@pytest.mark.parametrize("prior", [0.0, 2.0])
def test_recursion_equals_the_inverse_of_the_whole_information_matrix(states, prior):
    random = np.random.default_rng(states)
    root = random.normal(size=(states, states))
    model = StateModel(np.eye(states) + np.eye(states, k=1), 0.01 * root @ root.T, np.eye(states)[0])
    information, priors = random.uniform(1, 5, 20), np.full(states, prior)
    bounds = state_bounds(model, information, priors)
    np.testing.assert_allclose(bounds.offline, brute_force(model, information, priors), rtol=1e-6)
    np.testing.assert_allclose(bounds.online[11], brute_force(model, information[:12], priors)[-1], rtol=1e-6)
    assert (bounds.offline <= bounds.online * (1 + 1e-9)).all()


def test_a_drift_is_unbounded_until_two_steps_are_seen():
    model = StateModel(np.array([[1.0, 1.0], [0.0, 1.0]]), np.zeros((2, 2)), np.array([1.0, 0.0]))
    drift = state_bounds(model, np.ones(10)).online[:, 1]
    assert np.isinf(drift[0])
    assert drift[-1] == pytest.approx(12 / (10 * 99))


def test_negative_information_is_refused():
    with pytest.raises(UsageError, match="negative"):
        state_bounds(StateModel(np.eye(1), np.eye(1), np.ones(1)), -np.ones(3))


@pytest.mark.parametrize("snr", [0.05, 0.5, 2.0])
def test_unknown_symbols_keep_the_share_that_the_variance_of_the_score_shows(snr):
    random = np.random.default_rng(1)
    received = np.sqrt(snr) + random.normal(0, np.sqrt(0.5), (400_000, 2)) @ [1, 1j]
    score = np.tanh(2 * np.sqrt(snr) * received.real) * 2 * np.sqrt(snr) * received.imag
    assert soft_symbol_share(snr) == pytest.approx(score.var() / (2 * snr), rel=0.02)
    assert soft_symbol_share(snr) < soft_symbol_share(snr, 3.0) < soft_symbol_share(snr, np.inf)
