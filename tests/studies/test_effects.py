"""The sweep's channels, and the bound of each."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

from gnssrx.errors import UsageError
from gnssrx.signals import E1
from gnssrx.studies import run_sweep, shapes
from gnssrx.studies._sweep.bounds import true_bounds
from gnssrx.studies._sweep.conditions import Conditions
from gnssrx.studies._sweep.effect_bounds import quantisation_noise
from gnssrx.studies._sweep.effects import Effects
from gnssrx.studies._sweep.scoring import SLIPS, error_statistics
from tests.studies.test_sweep import pick

QUICK = {"cn0": 50, "duration": 0.5, "trials": 1, "threads": 1, "tracker": "pll"}
DELAY = {"stage": "smoothed", "quantity": "delay_m"}


def bound(quantity, **effects):
    conditions = Conditions(2.4e6, 0.0, 0.0, 20.0, 1.0, effects=Effects(**effects))
    return true_bounds(conditions, 45, 1.0)["smoothed", "da", quantity]


@pytest.mark.parametrize(("bits", "loss_db"), [(1, 1.96), (2, 0.55), (3, 0.17), (8, 0.0)])
def test_the_bound_grows_by_the_textbook_loss(bits, loss_db):
    assert 20 * math.log10(bound("delay_m", bits=bits) / bound("delay_m")) == pytest.approx(loss_db, abs=0.06)


def test_a_hard_limiter_loses_less_of_an_oversampled_band():
    frequency_hz = np.linspace(-2, 2, 4001)
    added = quantisation_noise(1, frequency_hz, (np.abs(frequency_hz) < 1).astype(float), 4.0)
    rho = np.sinc(np.arange(-5000, 5001) / 2)  # the arcsine law, at twice Nyquist's rate
    assert 1 + added[2000] == pytest.approx(np.arcsin(rho).sum() / 2, rel=0.01)


def test_the_bound_under_a_walking_frequency_is_the_wiener_smoothers():
    walk_rad2_s3, noise_rad2_s = 2 * math.pi**2 * 1e-19 * (math.tau * E1.carrier_hz) ** 2, 0.5 / 10**4.5
    variance = walk_rad2_s3**0.25 * noise_rad2_s**0.75 / 8**0.5
    assert bound("phase_rad", h_minus2=1e-19) == pytest.approx(math.sqrt(variance), rel=0.02)


def test_the_dlls_bias_follows_the_multipath_envelope():
    table = run_sweep(echo="30:-6,250:-6", echo_phase=[0, 180], **QUICK)
    lags_m = np.linspace(-600, 600, 2401)
    slope = np.gradient(np.real(shapes.autocorrelation("E1", lags_m / E1.chip_m, 2.4e6)))

    def discriminator(error_m, path_m, size):
        return np.interp([error_m, error_m - path_m], lags_m, slope) @ [1, size]

    envelope = [brentq(discriminator, -50, 50, (m, size)) for m in (30, 250) for size in (0.5, -0.5)]
    assert pick(table, "bias", **DELAY) == pytest.approx(envelope, abs=1.5)
    near, _, far, _ = pick(table, "bound_rays", **DELAY) / pick(table, "bound", **DELAY)
    assert near > 10 > 1.5 > far > 1
    assert set(table["bound_model"]) == {"direct signal alone"}


def test_scintillation_is_measured_and_its_slips_are_counted():
    table = run_sweep(s4=[0, 0.4, 1], decorrelation=0.1, **QUICK | {"cn0": 42, "duration": 2, "trials": 5})
    phase = {"stage": "forward", "quantity": "phase_rad"}
    assert pick(table, "s4_measured", s4=0.4, **phase) == pytest.approx(0.4, abs=0.06)
    assert pick(table, "slips", s4=0, **phase) == 0 < pick(table, "slips", s4=1, **phase)


def test_noise_about_half_a_turn_is_no_run_of_slips():
    turns = np.array([0, 0.1, 0.45, 0.55, 0.45, 0.55, 1, 1.1, 0.9, 0, 0, 0.6, 0])
    assert error_statistics("phase_rad", math.tau * turns, E1)[SLIPS] == 2


def test_a_ramp_that_the_filter_models_costs_nothing():
    table = run_sweep(doppler_rate=100, **QUICK | {"tracker": "ekf", "duration": 2, "trials": 3})
    rows = {"stage": "forward", "aiding": "nda", "quantity": "doppler_hz"}
    assert pick(table, **rows) < 2 * pick(table, "bound", **rows)


def test_a_users_channel_runs_at_each_of_its_values():
    def turned(given):
        return given.signal * np.exp(1j * given.value) + given.noise

    table = run_sweep(channel=turned, channel_value=[0.0, 0.5], **QUICK)
    assert pick(table, "bias", stage="smoothed", quantity="phase_rad") == pytest.approx([0, 0.5], abs=0.02)
    assert set(table["channel"]) == {"turned"}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"echo": "30"}, "METRES:DB"),
        ({"echo": "30:6"}, "echo's power"),
        ({"echo_phase": 90}, "without the echo"),
        ({"s4": 1.2}, "from 0 to 1"),
        ({"bits": 1.5}, "whole"),
        ({"h0": 1e-20, "phase_noise": 0.05}, "twice"),
        ({"doppler_rate": 5, "ramp_start": 3}, "within the trial"),
        ({"channel": "os:getcwd"}, "Give a function"),
        ({"s4": np.linspace(0, 1, 99), "h0": np.arange(99) * 1e-21, "bits": [1, 2]}, "combinations"),
    ],
)
def test_a_bad_channel_is_refused_before_any_trial(keywords, message):
    with pytest.raises(UsageError, match=message):
        run_sweep(**keywords, **QUICK)
