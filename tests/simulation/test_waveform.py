"""The waveform against the signal definitions, filtered by direct convolution in time."""

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicSpline

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals import B1C, E1, L1C, L1CA, Satellite, codes
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.simulation.scenario import FrontEnd

PRN = 21
SLOT_S = 1 / (12 * 1.023e6)


def defined(signal, truth, slot):
    """The unfiltered signal in twelfths of a chip, counted from the leading edge of the starting symbol."""
    chip = slot // 12 % signal.code_chips
    symbol = truth.channel.start_symbol + slot // (12 * signal.code_chips * signal.codes_per_symbol)
    data = truth.symbols[symbol - truth.first_symbol]
    sc1, sc6 = np.where(slot % 12 < 6, 1, -1), np.where(slot % 2, -1, 1)
    if signal is L1CA:
        return data * codes.l1ca(PRN)[chip]
    if signal is E1:
        low, high = np.sqrt(10 / 11) * sc1, np.sqrt(1 / 11) * sc6
        pilot = codes.e1_secondary(PRN)[symbol % 25] * codes.e1_pilot(PRN)[chip] * (low - high)
        return -(data * codes.e1_data(PRN)[chip] * (low + high) - pilot) / np.sqrt(2)
    if signal is L1C:
        pilot = codes.l1c_overlay(PRN)[symbol % 1800] * codes.l1c_pilot(PRN)[chip]
        mixed = np.where(np.isin(chip % 33, (0, 4, 6, 29)), sc6, sc1)
        return data * codes.l1c_data(PRN)[chip] * sc1 / 2 + np.sqrt(3 / 4) * pilot * mixed
    pilot = codes.b1c_secondary(PRN)[symbol % 1800] * codes.b1c_pilot(PRN)[chip]
    pilot = pilot * (np.sqrt(1 / 11) * sc6 + 1j * np.sqrt(29 / 44) * sc1)
    return -1j * (data * codes.b1c_data(PRN)[chip] * sc1 / 2 + pilot)


def filtered(signal, trial, sent_s, carrier_hz):
    """Sums the filter's response to each twelfth of a chip."""
    band = trial.passband
    reach = int(0.7 / band.blur_hz / SLOT_S)
    lag_s = np.linspace(-reach - 2, reach + 2, 40 * reach) * SLOT_S
    envelope = np.exp(-2 * (np.pi * band.blur_hz * lag_s) ** 2 - 2j * np.pi * carrier_hz * lag_s)
    impulse = band.bandwidth_hz * np.sinc(band.bandwidth_hz * lag_s) * envelope
    integrals = (cumulative_simpson(part, x=lag_s, initial=0) for part in (impulse.real, impulse.imag))
    step = CubicSpline(lag_s, next(integrals) + 1j * next(integrals))
    slots = np.floor(sent_s / SLOT_S).astype(int)[:, None] + np.arange(-reach, reach + 1)
    responses = -np.diff(step(sent_s[:, None] - slots * SLOT_S), axis=1)
    return (defined(signal, trial.truths[0], slots[:, :-1]) * responses).sum(axis=1)


def compare(signal, rate_hz, doppler_hz=1234.0, if_hz=0.0, phase_noise=0.0):
    """The complex gain, the delay error in metres and the share of the power that neither explains."""
    satellite = Satellite(signal.satellites[0].system, PRN)
    channel = Channel(signal, satellite, 45, 1.234567e-3, doppler_hz, 300.0, 0.7, start_symbol=-1777)
    front_end = FrontEnd(sample_rate_hz=rate_hz, if_hz=if_hz, tuner_offset_hz=0, noise=False)
    trial = simulate_channels([channel], 0.06, front_end=front_end, phase_noise_rad2_s=phase_noise, seed=3)
    truth = trial.truths[0]
    edges = np.round((channel.delay_s + np.array([0, 0.02, 0.04])) * rate_hz).astype(int)
    scattered = np.random.default_rng(0).integers(len(trial.samples), size=1200)
    picked = np.concatenate([scattered, (edges[:, None] + np.arange(-30, 30)).ravel()])
    time_s = picked / rate_hz
    wiped = trial.samples[picked] * np.exp(-1j * (truth.phase_rad(time_s) + 2 * np.pi * if_hz * time_s))

    sent_s = time_s - truth.delay_s(time_s)
    wanted, later = (filtered(signal, trial, sent_s - late_s, if_hz + doppler_hz) for late_s in (0, 1e-11))
    basis = np.stack([wanted, (later - wanted) / 1e-11 / SPEED_OF_LIGHT_M_S], axis=1)
    (gain, slope), residual, *_ = np.linalg.lstsq(basis, wiped)
    return gain, (slope / gain).real, residual[0] / np.vdot(wiped, wiped).real


@pytest.mark.parametrize("signal", [E1, L1C, B1C, L1CA], ids=lambda signal: signal.name)
@pytest.mark.parametrize("rate_hz", [2.046e6, 2_500_000.108, 16e6])
def test_samples_are_the_defined_signal_at_the_exact_delay_and_phase(signal, rate_hz):
    gain, delay_error_m, unexplained = compare(signal, rate_hz, doppler_hz=0.0, phase_noise=1.0)
    assert abs(np.angle(gain)) < 2e-3
    assert abs(delay_error_m) < 0.003
    assert unexplained < 1e-5


@pytest.mark.parametrize(
    ("doppler_hz", "if_hz"), [(7 * 22_080.0, 0.0), (-13 * 22_080.0, 0.0), (0.0, 441_600.0)]
)
def test_a_carrier_far_off_centre_is_cut_unevenly_and_keeps_its_delay(doppler_hz, if_hz):
    gain, delay_error_m, unexplained = compare(E1, 2.4e6, doppler_hz, if_hz)
    assert abs(np.angle(gain)) < 2e-3
    assert abs(delay_error_m) < 0.01
    assert unexplained < 1e-4
