"""The measured tracking error and multipath, against the true errors of made-up tracks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from gnssrx.smoothing.confidence import rms_limits
from gnssrx.smoothing.delay import DELAY_STEP, DelayMeasurements, DelayNoise
from gnssrx.smoothing.delay_errors import DelayFit, multipath_error_m2, tracking_error_m2
from gnssrx.smoothing.methods import METHODS
from tests.bench import rms

STEP_S, SIGMA_M, CALM = 0.1, 1.5, DelayNoise(3e-3)
TIME_S = STEP_S * np.arange(400)


def fitted(rng, tracker, stage, tuning=CALM, delay_m=0.0, has_pilot=True, noise_m=SIGMA_M, apart_m=0.0):
    """The fit believes in SIGMA_M, whatever the real `noise_m`."""
    pilot_m, data_m = delay_m + rng.normal(0, noise_m * np.sqrt(2), (2, len(TIME_S)))
    steps = np.zeros(len(TIME_S), DELAY_STEP)
    steps["information_per_m2"] = SIGMA_M**-2
    if has_pilot:
        steps["pilot_minus_data_m"], steps["difference_information_per_m2"] = (
            pilot_m - data_m + apart_m,
            SIGMA_M**-2 / 4,
        )
    offsets = DelayMeasurements((pilot_m + data_m) / 2, steps["information_per_m2"], 0 * TIME_S)
    return DelayFit(METHODS[tracker], stage, offsets, STEP_S, tuning), steps


@pytest.mark.parametrize(
    ("tracker", "stage", "conditions"),
    [
        ("ekf", "smoothed", {}),
        ("ekf", "forward", {}),
        ("ekf", "smoothed", {"has_pilot": False}),
        ("ekf", "smoothed", {"noise_m": 5 * SIGMA_M}),
        ("ekf", "smoothed", {"tuning": DelayNoise(1.0, 1.0)}),
        ("ekf", "smoothed", {"apart_m": 1.0}),
        ("pll", "smoothed", {}),
        ("pll", "forward", {"tuning": DelayNoise(1.0), "delay_m": 0.5 * TIME_S}),
    ],
    ids=[
        "smoothed",
        "forward",
        "no pilot",
        "more noise than it expects",
        "mistuned",
        "a filter parts them",
        "DLL",
        "DLL that lags",
    ],
)
def test_the_tracking_error_is_the_true_error(tracker, stage, conditions):
    rng = np.random.default_rng(5)
    fits = [fitted(rng, tracker, stage, **conditions) for _ in range(100)]
    true_m = rms(
        [fit.own.state[10:, 0] - np.broadcast_to(conditions.get("delay_m", 0), 400)[10:] for fit, _ in fits]
    )
    measured_m = np.sqrt(np.mean([tracking_error_m2(*one)[10:] for one in fits[:25]]))
    assert measured_m == pytest.approx(true_m, rel=0.2)


def test_the_interval_holds_the_true_error_19_times_in_20():
    rng, (low, high) = np.random.default_rng(6), rms_limits()
    measured_m = np.sqrt([tracking_error_m2(*fitted(rng, "ekf", "smoothed")).mean() for _ in range(100)])
    true_m = SIGMA_M / np.sqrt(len(TIME_S))
    assert 0.9 <= np.mean((low * measured_m < true_m) & (true_m < high * measured_m)) < 1
    assert [low, high] == pytest.approx(np.sqrt(10 / chi2.ppf([0.975, 0.025], 10)), rel=0.01)


def test_an_echo_counts_as_multipath_and_not_as_the_trackers_error():
    echo_m = 5 * np.sqrt(2) * np.sin(TIME_S * 2 * np.pi / 8)
    clean, _ = one = fitted(np.random.default_rng(7), "pll", "smoothed")
    echoed, _ = other = fitted(
        np.random.default_rng(7), "pll", "smoothed", replace(CALM, echo_m2=100), echo_m
    )
    assert tracking_error_m2(*other).mean() == pytest.approx(tracking_error_m2(*one).mean(), rel=0.05)
    assert rms(echoed.own.state[:, 0]) < np.sqrt(multipath_error_m2(echoed, 3e-3).mean()) < rms(echo_m) / 2
    assert not multipath_error_m2(clean, 3e-3).any()
