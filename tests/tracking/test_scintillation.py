"""The indices, on records that are made here: prompts of a known amplitude and phase, in unit noise."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

from gnssrx.signals import E1, L1CA
from gnssrx.simulation.scenario import Scintillation
from gnssrx.simulation.scintillation import Fading
from gnssrx.tracking.record import RECORD, Ending, Track
from gnssrx.tracking.scintillation import scintillation_indices

RATE_HZ, NO_FIXES = 2.4e6, np.zeros(0)


def track_of(number, duration_s, cn0_dbhz=42.0, power=np.ones_like, cycles=np.zeros_like, signal=E1):
    """Every track has an orbit of its own, and the phase noise of one poor crystal."""
    rng, share = np.random.default_rng(number), np.array([0.5, 0.5] if signal.has_pilot else [0.0, 1.0])
    times_s = np.arange(rng.uniform(0.5, 1) * signal.symbol_s, duration_s, signal.symbol_s)
    grid_s = np.arange(0, duration_s + 1, 1e-3)
    crystal = np.random.default_rng(99).normal(0, [5e-3, 0.02], (len(grid_s), 2)).cumsum(axis=0)
    crystal_hz = np.interp(times_s, grid_s, crystal[:, 1])
    crystal_cycles = np.interp(times_s, grid_s, crystal[:, 0] + 1e-3 * crystal[:, 1].cumsum())
    orbit = np.polynomial.Polynomial(rng.uniform(-1, 1, 4) * [1, 4000, 0.4, 2e-5])
    rows, lag_rad = np.zeros(len(times_s), RECORD), rng.normal(0, 0.1, len(times_s))
    rows["middle_sample"], rows["middle_fraction"] = np.divmod(times_s * RATE_HZ, 1)
    rows["replica_phase_cycles"] = orbit(times_s) + crystal_cycles + cycles(times_s) - lag_rad / (2 * np.pi)
    rows["replica_doppler_hz"] = orbit.deriv()(times_s) + crystal_hz
    prompt = np.sqrt(10 ** (cn0_dbhz / 10) * signal.symbol_s * power(times_s)) * np.exp(1j * lag_rad)
    for name, part, signs in (("pilot", share[0], 1), ("data", share[1], rng.choice([-1, 1], len(rows)))):
        noise = rng.normal(0, 0.5**0.5, 2 * len(rows)).view(complex)
        rows[name] = (part**0.5 * prompt * signs + noise) * (part > 0)
    response = SimpleNamespace(signal=signal, share=share)
    return Track(signal.satellites[number], response, RATE_HZ, 0, True, rows, Ending.FADED)


def indices(tracks, speeds_m_s=NO_FIXES):
    return np.array(list(scintillation_indices(tracks, speeds_m_s).values()))


@pytest.mark.parametrize("signal", [E1, L1CA], ids=lambda signal: signal.name)
def test_noise_a_poor_crystal_and_a_slow_fade_are_no_scintillation(signal):
    tracks = [track_of(n, 40, 38, lambda t: 10 ** (-t / 100), signal=signal) for n in range(4)]
    assert indices(tracks).max() < 0.05


def test_only_the_satellite_that_scintillates_shows_it():
    fading = Fading.draw(Scintillation(s4=0.5, extra_phase_rad=0.4), 60, np.random.default_rng(0))
    tracks = [track_of(n, 60) for n in range(3)] + [track_of(3, 60, 35, fading.power_at, fading.cycles_at)]
    high_pass = butter(3, 0.1, "high", fs=100, output="sos")
    true = fading.power.std() / fading.power.mean(), sosfiltfilt(high_pass, 2 * np.pi * fading.cycles).std()
    assert indices(tracks)[3] == pytest.approx(true, abs=0.03)
    assert indices(tracks)[:3].max() < 0.04


def test_the_fades_that_break_a_track_still_count():
    whole = track_of(0, 40, power=lambda t: (t % 2 < 1.6).astype(float))
    pieces = [whole.part(max(first - 10, 0), first + 410) for first in range(0, 10000, 500)]
    assert indices(pieces)[0, 0] == pytest.approx(0.5, abs=0.05)  # on for 80% of the time: √(0.2 / 0.8)


def test_slips_before_losses_of_lock_are_no_scintillation():
    slipping = track_of(3, 30, cycles=lambda t: 0.5 * np.floor(t / 3 + 0.1).clip(max=4))
    pieces = [replace(slipping.part(n, n + 745), ending=Ending.PHASE_LOST) for n in range(0, 3000, 750)]
    assert indices([*(track_of(n, 30) for n in range(3)), *pieces, slipping.part(3000, 7500)]).max() < 0.05


def test_what_cannot_be_told_is_nan():
    three = [track_of(n, 12) for n in range(3)]
    short_and_weak = indices([*three, track_of(3, 8), track_of(4, 12, 27)])
    assert np.isfinite(short_and_weak[:3]).all()
    assert np.isnan(short_and_weak[3:]).all()
    in_a_car = [track_of(n, 12, cycles=lambda t, n=n: 10 * n * np.sin(t)) for n in range(3)]
    for without_phase in (indices(three[:2]), indices(three, np.array([1.3])), indices(in_a_car)):
        assert np.isfinite(without_phase[:, 0]).all()
        assert np.isnan(without_phase[:, 1]).all()
