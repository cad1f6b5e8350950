import numpy as np
import pytest

from gnssrx.estimation.kalman import Measurements
from gnssrx.estimation.large_kalman import Dynamics, Filter
from tests.estimation.test_kalman import STEPS, batch_posterior

LEADING, STATES, COUNT = 3, 7, 4
RNG = np.random.default_rng(3)
IS_SLOW = np.arange(STATES) >= LEADING
ROOTS = RNG.normal(size=(STEPS - 1, LEADING, LEADING))
DYNAMICS = Dynamics(
    np.eye(LEADING) + 0.2 * RNG.normal(size=ROOTS.shape),
    ROOTS @ ROOTS.mT,
    RNG.uniform(size=(STEPS - 1, STATES)),
    np.zeros((STEPS - 1, STATES)),
    RNG.uniform(size=(STEPS - 1, STATES)) * IS_SLOW,
)
PRESENT = RNG.uniform(size=(STEPS, COUNT)) < 0.7
PRESENT[4] = False
OBSERVATIONS = RNG.normal(size=(STEPS, COUNT, STATES)) * PRESENT[..., None]
VALUES, START = RNG.normal(size=(STEPS, COUNT)), (RNG.normal(size=STATES), 4 * np.eye(STATES))


def test_the_smoother_gives_the_exact_posterior():
    transitions, noises = (part[..., None] * np.eye(STATES) for part in (DYNAMICS.kept, DYNAMICS.added))
    transitions[:, :LEADING, :LEADING], noises[:, :LEADING, :LEADING] = DYNAMICS[:2]
    measured = Measurements(VALUES, 1.0 * PRESENT)
    mean, variance, _ = batch_posterior(transitions, [*noises, None], OBSERVATIONS, measured, *START)
    smoothed, _ = Filter(DYNAMICS, OBSERVATIONS, VALUES, *START).smooth()
    assert smoothed.state == pytest.approx(mean, abs=1e-8)
    assert smoothed.variance == pytest.approx(variance, rel=1e-8)


def test_smoothing_in_two_parts_equals_smoothing_at_once():
    whole, _ = Filter(DYNAMICS, OBSERVATIONS, VALUES, *START).smooth()
    first = Filter(Dynamics(*(part[:6] for part in DYNAMICS)), OBSERVATIONS[:7], VALUES[:7], *START)
    rest = OBSERVATIONS[6:].copy()
    rest[0] = 0  # the shared step is measured only once
    later = Filter(
        Dynamics(*(part[6:] for part in DYNAMICS)), rest, VALUES[6:], first.means[-1], first.covariances[-1]
    )
    earlier, _ = first.smooth(later.smooth()[1])
    assert earlier.state == pytest.approx(whole.state[:7], abs=1e-9)
    assert earlier.covariance == pytest.approx(whole.covariance[:7], abs=1e-9)
