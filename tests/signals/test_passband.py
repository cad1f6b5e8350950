import numpy as np
import pytest

from gnssrx.signals import E1
from gnssrx.simulation.passband import Passband
from gnssrx.simulation.scenario import AnalogFilter, FrontEnd
from tests.bench import baseband_of

RATE_HZ = 2.4e6


def measured(front_end):
    """The passband as the receiver reads it off the noise, and the true one."""
    true, count = Passband.of(front_end), 1 << 18
    white = np.random.default_rng(0).normal(size=2 * count).view(complex)
    noise = np.fft.ifft(white * np.sqrt(true.noise_shape(np.fft.fftfreq(count, 1 / RATE_HZ))))
    return baseband_of(noise.astype(np.complex64), RATE_HZ).passband, true


def delay_error_over_bound(passband, true):
    frequency_hz = np.linspace(0, RATE_HZ / 2, 2000)
    slope_power = E1.components[0].power_spectrum(frequency_hz / E1.chip_rate_hz) * frequency_hz**2
    gain, noise = true.response(frequency_hz), true.noise_shape(frequency_hz)
    weight = np.interp(frequency_hz, passband.offset_hz, passband.replica_gain)
    reached = (slope_power @ (weight * gain)) ** 2 / (slope_power @ (weight**2 * noise))
    return np.sqrt(slope_power @ (gain**2 / noise) / reached)


def test_a_digital_filters_skirts_count_for_the_delay():
    passband, true = measured(FrontEnd())
    assert delay_error_over_bound(passband, true) > 1.04
    assert delay_error_over_bound(passband.with_skirts(3e3), true) == pytest.approx(1, abs=0.025)


def test_skirts_are_not_lifted_for_a_signal_far_off_centre():
    passband, _ = measured(FrontEnd())
    assert passband.with_skirts(80e3).replica_gain.max() <= 1.25


def test_an_analogue_filters_skirts_are_not_lifted():
    passband, _ = measured(
        FrontEnd(analog_filter=AnalogFilter(kind="butterworth", order=7, bandwidth_hz=1.6e6))
    )
    assert passband.with_skirts(0).replica_gain.max() <= 1.25
