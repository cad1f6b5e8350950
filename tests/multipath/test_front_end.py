"""Learning a lopsided filter from taps that are computed from its formula."""

import numpy as np
import pytest
from scipy import signal as dsp

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.multipath.front_end import SharedModel
from gnssrx.multipath.pulse import TapModel
from gnssrx.multipath.snapshots import take_snapshots
from gnssrx.multipath.taps import tap_lags_m
from gnssrx.signals import E1, L1CA
from gnssrx.signals.passband import Passband
from gnssrx.signals.response import response_of

RATE_HZ, AMPLITUDE = 2.4e6, 300.0  # that of 48 dB-Hz in 1.5 s
FLAT = Passband(np.array([0, 1.15e6]), np.ones(2), np.ones(2), 1.0)


def tuner_phase(frequency_hz, if_hz):
    """Chebyshev's high-pass and low-pass, with their edges 1.1 MHz either side of the IF."""
    low, high = (
        dsp.freqs(*dsp.cheby1(order, 1, abs(if_hz) + edge_hz, kind, analog=True), frequency_hz + if_hz)[1]
        for order, edge_hz, kind in ((7, 1.1e6, "low"), (3, -1.1e6, "high"))
    )
    return low * high / np.abs(low * high)


@pytest.mark.parametrize("if_hz", [1.25e6, -1.4e6, 1.815e6])
def test_a_filter_with_much_phase_is_learnt_and_gives_each_satellites_delay(if_hz):
    rng, views, true_m = np.random.default_rng(1), [], []
    grid_m = np.arange(50, 300, 0.01)
    for number in range(12):
        signal, doppler_hz = (E1, L1CA)[number % 2], rng.uniform(-4e3, 4e3)
        response = response_of(signal, FLAT)
        model = TapModel(response, signal.satellites[number], tap_lags_m(response, RATE_HZ), doppler_hz)
        spectrum = model.spectrum * tuner_phase(model.frequency_hz + doppler_hz, if_hz)
        turn = 2j * np.pi * model.frequency_hz / SPEED_OF_LIGHT_M_S
        true_m.append(grid_m[np.abs(np.exp(np.outer(grid_m, turn)) @ spectrum).argmax()])
        taps = AMPLITUDE * np.exp(np.outer(model.lags_m + true_m[-1], turn)) @ spectrum
        views.append(take_snapshots(model, np.zeros(1), taps[None]))

    shared = SharedModel.rough(views, 0.01)
    left_m = np.array([view.model.pulse(shared.front_end).peak()[0] for view in views]) - true_m
    assert max(left_m[::2].std(), left_m[1::2].std()) < 0.05  # of E1, and of C/A
    # The taps hold no noise. Noise of unit variance would leave about 10, and more would pass for scatter.
    assert np.mean([np.sum(np.abs(shared.fit(view, 1).residuals) ** 2) for view in views]) < 1
