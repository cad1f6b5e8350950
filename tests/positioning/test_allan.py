import allantools
import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.positioning.allan import allan_deviation

COUNT = 400


@pytest.fixture
def step_m():
    """A crystal 30 ppm fast, with white and random-walk frequency noise."""
    white, walk = np.random.default_rng(3).normal(size=(2, COUNT))
    return 9000 + 0.1 * white + 0.05 * np.cumsum(walk)


def judged(step_m, tau_s):
    return allantools.oadev(step_m / 2 / SPEED_OF_LIGHT_M_S, rate=0.5, data_type="freq", taus=tau_s)[1]


def test_it_is_the_overlapping_deviation_of_allantools(step_m):
    found = allan_deviation(np.full(COUNT, 2.0), step_m, np.zeros(COUNT), np.ones(COUNT, bool))
    assert (found["tau_s"][0], found["tau_s"][-1]) == (2, 200)
    assert found["deviation"] == pytest.approx(judged(step_m, found["tau_s"]), rel=1e-3, abs=0)


def test_gaps_and_wild_steps_with_a_wide_sigma_do_not_count(step_m):
    spoilt_m, step_m2, is_measured = step_m.copy(), np.full(COUNT, 1e-5), np.ones(COUNT, bool)
    spoilt_m[20::70], is_measured[20::70] = 1e6, False
    spoilt_m[100], step_m2[100] = spoilt_m[100] + 0.9, 0.9
    found = allan_deviation(np.full(COUNT, 2.0), spoilt_m, step_m2, is_measured)
    assert (found["tau_s"][0], found["tau_s"][-1]) == (2, 200)
    assert found["deviation"] == pytest.approx(judged(step_m, found["tau_s"]), rel=0.1, abs=0)


def test_the_measurements_noise_is_not_taken_for_the_oscillators():
    noise_m = np.random.default_rng(4).normal(0, 0.01, COUNT)
    assert allan_deviation(np.ones(COUNT), noise_m, np.full(COUNT, 1e-4), np.ones(COUNT, bool)) is None
