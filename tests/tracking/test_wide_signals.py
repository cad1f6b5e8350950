"""Signals whose secondary codes change every millisecond, and those with many side peaks."""

import numpy as np
import pytest

from gnssrx.acquisition.detection import Detection
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals import B2A, E5, E5A, E5B, L1CB, L5, signal_named
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.simulation.scenario import FrontEnd
from tests.bench import baseband_of, track


def follow(signal, rate_hz, duration_s, cn0_dbhz, off_hz=0.0, late_m=0.0, periods_in=0):
    """The track, its error in delay for each symbol, and the data symbols that were sent."""
    channel = Channel(signal, signal.satellites[3], cn0_dbhz, 3e-4, -2345.0, 9.0, 1.0, start_symbol=13)
    front_end = FrontEnd(sample_rate_hz=rate_hz, tuner_offset_hz=0)
    trial = simulate_channels([channel], duration_s, front_end=front_end, seed=2)
    start_s = channel.delay_s + periods_in * signal.code_period_s / signal.code_rate(channel.doppler_hz)
    start_s += late_m / SPEED_OF_LIGHT_M_S
    found = Detection(channel.satellite, signal, channel.doppler_hz + off_hz, start_s, cn0_dbhz)
    (followed,) = track(baseband_of(trial.samples, rate_hz, signals=[signal]), [found]).tracks
    truth, time_s = trial.truths[0], followed.times_s(followed.record[:])
    symbols = (time_s - truth.delay_s(time_s)) / signal.symbol_s - 0.5 + channel.start_symbol
    numbers = np.rint(symbols).astype(int)
    assert followed.synchronised
    assert followed.first_symbol == numbers[0] % signal.secondary_symbols(channel.satellite)
    error_m = (symbols - numbers) * signal.symbol_s * SPEED_OF_LIGHT_M_S
    return followed, error_m, truth.symbols[numbers - truth.first_symbol]


@pytest.mark.parametrize("signal", [E5A, L5, B2A, E5B], ids=lambda signal: signal.name)
@pytest.mark.parametrize("off_hz", [0.0, 480.0])
def test_locks_on_both_secondary_codes_from_any_period_even_half_a_kilohertz_off(signal, off_hz):
    followed, error_m, sent = follow(signal, 6e6, 0.3, 40, off_hz, late_m=3, periods_in=3)
    rows = followed.record[:]
    assert np.array_equal(np.sign(rows["data"].real), sent)
    assert rows["pilot"].mean() == pytest.approx(np.sqrt(1e4 * signal.symbol_s / 2), rel=0.08)
    assert abs(error_m[-1]) < 3


def test_a_weak_pilot_pulls_in_where_single_periods_are_lost_in_noise():
    followed, error_m, _ = follow(E5A, 4e6, 1.2, 28, off_hz=40)
    assert followed.stop_s > 1.1
    assert abs(error_m[-1]) < 6


def test_l1cb_is_tracked_like_c_a_with_a_subcarrier():
    followed, error_m, sent = follow(L1CB, 2.4e6, 0.5, 42)
    assert abs(np.sign(followed.record[:]["data"].real) @ sent) == len(sent)
    assert abs(error_m[-1]) < 3


@pytest.mark.parametrize(
    ("signal", "rate_hz", "late_m"),
    [(E5, 48e6, 9.3), (E5, 48e6, -14.0), (signal_named("BOCcos(15,2.5)"), 44e6, 35.0)],
)
def test_pull_in_chooses_the_main_peak_among_many(signal, rate_hz, late_m):
    followed, error_m, _ = follow(signal, rate_hz, 0.13, 42, late_m=late_m)
    assert np.abs(error_m).max() < 2  # the peaks are over 9 m apart
    assert followed.mean_snr(followed.record[:]) == pytest.approx(10**4.2 * signal.symbol_s, rel=0.15)
