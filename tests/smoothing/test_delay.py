import numpy as np
import pytest

from gnssrx.estimation.gaussian import Gaussian
from gnssrx.estimation.kalman import Measurements
from gnssrx.signals import E1
from gnssrx.smoothing.delay import (
    DELAY_STEP,
    delay_measurements,
    estimate_delay,
    estimate_tuner_offset,
    tune_delay,
)
from tests.bench import rms

TIME_S = np.arange(6000) / 10
SKIES = {
    "calm": 0 * TIME_S,
    "drifting": 0.005 * TIME_S,
    "storm": 0.05 * TIME_S + 2 * (TIME_S / 600) ** 2,
    "echo": 0.005 * TIME_S + 8 * np.sin(2 * np.pi * TIME_S / 60),
}


@pytest.mark.parametrize("name", SKIES)
def test_ten_minutes_claim_no_more_than_they_achieve(name):
    true_m = SKIES[name] - 8 * np.sin(2 * np.pi * TIME_S / 60) * (name == "echo")
    ratios = []
    for seed in range(5):
        measured = Measurements(SKIES[name] + np.random.default_rng(seed).normal(size=6000), np.ones(6000))
        noise = tune_delay(measured, 0.1, 0.001)
        smoothed = estimate_delay(measured, 0.1, noise).smoothed
        ratios.append((smoothed.state[:, 0] - true_m) / np.sqrt(smoothed.variance[:, 0]))
        assert (noise.echo_m2 > 1) == (name == "echo")
    assert 0.2 < rms(ratios) < 2


def test_one_stray_channel_does_not_pull_the_tuners_offset():
    slopes = [(E1, hz * E1.wavelength_m, 1e-5) for hz in (-62.01, -61.99, -62.0, -62.02, -55)]
    assert estimate_tuner_offset(slopes, Gaussian(0, 400)).mean == pytest.approx(-62, abs=0.02)


def test_a_code_that_drifts_only_by_the_tuners_offset_has_no_delay():
    steps = np.zeros(1, DELAY_STEP)
    steps["capture_s"], steps["last_s"], steps["offset_m"], steps["replica_m"] = 0.05, 0.1, 350, 700
    measured = delay_measurements(steps, origin_m=0.0, tuner_m_s=7000.0)
    assert [*measured.values, *measured.replica_m] == pytest.approx([0, 0])
