import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals import E5, E5A, signal_named
from gnssrx.signals.passband import Passband
from gnssrx.signals.response import response_of


def through_ideal_filter(signal, bandwidth_hz):
    offset_hz = np.linspace(0, bandwidth_hz / 2, 100)
    return response_of(signal, Passband(offset_hz, np.ones(100), np.ones(100), 1.0))


def test_side_peaks_of_a_sine_phased_boc_fall_in_a_straight_line():
    response = through_ideal_filter(signal_named("BOC(3,1)"), 150e6)
    assert response.side_peaks_chips == pytest.approx(np.arange(1, 5) / 6, abs=0.005)
    assert response.side_peak_ratios == pytest.approx([-5 / 6, 4 / 6, -3 / 6, 2 / 6], abs=0.01)
    assert through_ideal_filter(signal_named("BPSK(10)"), 20e6).side_peak_chips == 0


def test_altboc_has_its_published_side_peaks():
    response = through_ideal_filter(E5, 51.15e6)
    assert response.side_peaks_chips / E5.chip_rate_hz == pytest.approx([31e-9, 62e-9], abs=1e-9)
    assert response.side_peak_ratios == pytest.approx([-0.73, 0.36], abs=0.02)


def test_the_bound_on_e5a_at_8_mhz_is_11_cm():
    """At 45 dB-Hz before a filter that costs 1.8 dB, in one second."""
    bandwidth_hz = through_ideal_filter(E5A, 8e6).rms_bandwidth_hz[0]
    bound_m = SPEED_OF_LIGHT_M_S / (2 * np.pi * bandwidth_hz * np.sqrt(2 * 10**4.32))
    assert bound_m == pytest.approx(0.11, abs=0.005)
