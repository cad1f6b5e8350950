import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from gnssrx.estimation.kalman import Measurements, smooth
from gnssrx.estimation.models import StateModel, integrated_white_noise, polynomial_transition

STEPS = 12


def batch_posterior(transitions, noises, observations, measurements, start, start_covariance):
    """All states at once, by conditioning their joint Gaussian: no recursion."""
    states = len(start)
    spread = np.eye(STEPS * states).reshape(STEPS, states, -1)
    for step in range(1, STEPS):
        spread[step] += transitions[step - 1] @ spread[step - 1]
    spread = spread.reshape(STEPS * states, -1)
    mean = spread[:, :states] @ start
    covariance = spread @ block_diag(start_covariance, *noises[:-1]) @ spread.T
    taken = measurements.information.ravel() > 0
    design, values = block_diag(*observations)[taken], measurements.values.ravel()[taken]
    expected = design @ covariance @ design.T + np.diag(1 / measurements.information.ravel()[taken])
    gain = covariance @ design.T @ np.linalg.inv(expected)
    evidence = multivariate_normal(design @ mean, expected).logpdf(values)
    evidence += np.log(2 * np.pi / measurements.information.ravel()[taken]).sum() / 2
    posterior = (mean + gain @ (values - design @ mean)).reshape(STEPS, states)
    return posterior, np.diag(covariance - gain @ design @ covariance).reshape(STEPS, states), evidence


@pytest.mark.parametrize(("states", "count"), [(1, 1), (3, 2), (7, 4)])
def test_a_changing_model_of_any_size_gives_the_exact_posterior(states, count):
    rng = np.random.default_rng(states)
    transitions = np.eye(states) + 0.2 * rng.normal(size=(STEPS, states, states))
    roots = rng.normal(size=(STEPS, states, states))
    model = StateModel(transitions, roots @ roots.mT, rng.normal(size=(STEPS, count, states)))
    measured = Measurements(rng.normal(size=(STEPS, count)), rng.choice([0.0, 1, 9], (STEPS, count)))
    start = rng.normal(size=states)
    passes = smooth(model, measured, start, np.full(states, 4.0))
    mean, variance, evidence = batch_posterior(
        transitions, model.process_noise, model.observation, measured, start, 4 * np.eye(states)
    )
    assert passes.smoothed.state == pytest.approx(mean, abs=1e-7)
    assert passes.smoothed.variance == pytest.approx(variance, rel=1e-6)
    assert passes.log_likelihood == pytest.approx(evidence)


def test_the_fast_path_equals_the_general_one():
    rng = np.random.default_rng(0)
    transition, noise = polynomial_transition(3, 0.1), integrated_white_noise(3, 0.1)
    measured = Measurements(rng.normal(size=200), rng.choice([0.0, 5], 200))
    fast, general = (
        smooth(StateModel(transition, noise, observation), measured, np.ones(3), np.ones(3))
        for observation in (np.array([1.0, 0, 0.5]), np.array([[1.0, 0, 0.5]]))
    )
    assert fast.smoothed.covariance is None
    assert general.smoothed.covariance is not None
    for stage in ("forward", "smoothed"):
        assert getattr(fast, stage).state == pytest.approx(getattr(general, stage).state)
        assert getattr(fast, stage).variance == pytest.approx(getattr(general, stage).variance)
    assert fast.noise_seen == pytest.approx(general.noise_seen)
    assert fast.noise_expected == pytest.approx(general.noise_expected)
