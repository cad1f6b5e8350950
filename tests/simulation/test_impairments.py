"""The analogue filter, echoes and jammers, each against what it should do to a clean signal."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal as dsp

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import ScenarioError
from gnssrx.signals import E1
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.simulation.scenario import AnalogFilter, Echo, FrontEnd, Jammer

RATE_HZ = 4e6
QUIET = FrontEnd(sample_rate_hz=RATE_HZ, tuner_offset_hz=0, noise=False)
CHANNEL = Channel(E1, E1.satellites[3], 45, delay_s=1e-3)


def samples_of(*channels, duration_s=0.02, **front_end):
    return simulate_channels(channels, duration_s, front_end=replace(QUIET, **front_end)).samples


@pytest.mark.parametrize("if_hz", [0.0, 368e3])
def test_an_analogue_filter_has_its_poles_gain_and_phase_without_the_delay_at_its_centre(if_hz):
    analog = AnalogFilter(kind="chebyshev", order=5, bandwidth_hz=2.4e6, ripple_db=1)
    plain, filtered = (samples_of(CHANNEL, if_hz=if_hz, analog_filter=kind) for kind in (None, analog))
    frequency_hz = np.fft.fftfreq(len(plain), 1 / RATE_HZ)
    design = dsp.cheby1(5, 1, 1.2e6, analog=True)
    delay_per_hz = -np.angle(dsp.freqs(*design, [1.0])[1][0])
    gain = dsp.freqs(*design, frequency_hz)[1] * np.exp(1j * delay_per_hz * frequency_hz)
    expected, filtered = np.fft.ifft(np.fft.fft(plain) * gain)[999:-999], filtered[999:-999]
    match = np.vdot(expected, filtered) / np.linalg.norm(expected) / np.linalg.norm(filtered)
    assert match == pytest.approx(1, abs=1e-4)


def test_the_analogue_filter_shapes_the_noise_and_leaves_its_density_as_stated():
    front_end = replace(QUIET, noise=True, analog_filter=AnalogFilter(order=3, bandwidth_hz=2e6))
    trial = simulate_channels([], 0.1, front_end=front_end)
    frequency_hz, density = dsp.welch(
        trial.samples, RATE_HZ, nperseg=64, return_onesided=False, detrend=False
    )
    inside = np.abs(frequency_hz) < 1.5e6
    expected = trial.noise_density / (1 + (frequency_hz / 1e6) ** 6)
    assert density[inside] == pytest.approx(expected[inside], rel=0.06)


@pytest.mark.parametrize("tuner_if_hz", [1.815e6, -3.57e6])
def test_a_tuners_filter_is_a_high_pass_and_a_low_pass_at_its_if_for_signal_and_noise(tuner_if_hz):
    def gain(frequency_hz):
        low = dsp.butter(7, abs(tuner_if_hz) + 1.215e6, analog=True)
        high = dsp.butter(3, abs(tuner_if_hz) - 1.215e6, "high", analog=True)
        return math.prod(dsp.freqs(*design, frequency_hz + tuner_if_hz)[1] for design in (low, high))

    analog = AnalogFilter(order=7, bandwidth_hz=2.43e6, tuner_if_hz=tuner_if_hz)
    plain, filtered = (samples_of(CHANNEL, analog_filter=kind) for kind in (None, analog))
    frequency_hz, (centre, beside) = np.fft.fftfreq(len(plain), 1 / RATE_HZ), gain(np.array([0.0, 1.0]))
    undelayed = gain(frequency_hz) / centre * np.exp(-1j * np.angle(beside / centre) * frequency_hz)
    expected, filtered = np.fft.ifft(np.fft.fft(plain) * undelayed)[999:-999], filtered[999:-999]
    match = np.vdot(expected, filtered) / np.linalg.norm(expected) / np.linalg.norm(filtered)
    assert match == pytest.approx(1, abs=1e-4)

    trial = simulate_channels([], 0.1, front_end=replace(QUIET, noise=True, analog_filter=analog))
    frequency_hz, density = dsp.welch(
        trial.samples, RATE_HZ, nperseg=128, return_onesided=False, detrend=False
    )
    inside = np.abs(frequency_hz) < 1.4e6
    expected = trial.noise_density * np.abs(gain(frequency_hz) / centre) ** 2
    assert density[inside] == pytest.approx(expected[inside], rel=0.06)


def test_a_tuners_if_must_lie_beyond_its_filters_edge():
    with pytest.raises(ScenarioError, match=r"tuner_if_hz leaves no room.* 1\.1e\+06"):
        samples_of(analog_filter=AnalogFilter(bandwidth_hz=2e6, tuner_if_hz=-1e6))


def test_echoes_are_later_weaker_copies_that_stand_still_or_turn():
    sample_m = SPEED_OF_LIGHT_M_S / RATE_HZ
    echoes = (
        Echo(power_db=-6, extra_path_m=sample_m, fading_period_s=math.inf, phase_deg=90),
        Echo(power_db=-20, extra_path_m=3 * sample_m, fading_period_s=0.05),
    )
    direct, all_rays = samples_of(CHANNEL), samples_of(replace(CHANNEL, echoes=echoes))
    turning = np.exp(2j * np.pi * np.arange(len(direct)) / RATE_HZ / 0.05)
    expected = direct + 0.5012j * np.roll(direct, 1) + 0.1 * turning * np.roll(direct, 3)
    assert np.abs(all_rays - expected)[3:].max() < 1e-3 * np.abs(direct).max()


def test_a_sweep_wider_than_the_filter_crosses_it_as_rising_pulses():
    jammer = Jammer(power_db=20, sweep_hz=20e6, period_s=1e-3, start_s=0.005)
    samples = samples_of(jammers=(jammer,))
    assert not samples[:20_000].any()
    period = samples[20_000:24_000]
    assert np.abs(period[1800:2200]) == pytest.approx(10 * 16 * math.sqrt(2), rel=0.02)
    assert np.abs(period[100:1500]).max() < 1
    frequency_hz = np.angle(period[1:] * period[:-1].conj()) * RATE_HZ / (2 * np.pi)
    assert frequency_hz[[1800, 2200]] == pytest.approx([-1e6, 1e6], abs=2e4)


def test_a_pulsed_jammer_has_its_duty_and_its_frequency():
    samples = samples_of(jammers=(Jammer(power_db=10, frequency_hz=-512_345, period_s=4e-4, duty=0.1),))
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(0.1 * 10 * 2 * 16**2, rel=0.02)
    strongest_hz = np.fft.fftfreq(len(samples), 1 / RATE_HZ)[np.abs(np.fft.fft(samples)).argmax()]
    assert strongest_hz == pytest.approx(-512_345, abs=50)
    with pytest.raises(ScenarioError, match=r"jammers\[1\].period_s is too long"):
        samples_of(jammers=(Jammer(power_db=10, sweep_hz=100e6, period_s=0.1),))
