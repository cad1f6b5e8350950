import numpy as np
import pytest

from gnssrx.signals import L1CA
from gnssrx.tracking.record import RECORD
from gnssrx.vector import detection

ROWS = 10


def sums_of(amplitudes, has_pilot, noise=1.0, side=-0.6, seed=0):
    """A step's sums for each amplitude, at a steady phase."""
    rng, count = np.random.default_rng(seed), len(amplitudes)
    signal = (
        np.repeat(amplitudes, ROWS) * np.exp(0.7j) * (1 if has_pilot else rng.choice([-1, 1], count * ROWS))
    )
    rows = np.zeros(count * ROWS, RECORD)
    rows["pilot" if has_pilot else "data"] = signal + rng.normal(0, noise / 2**0.5, 2 * len(rows)).view(
        complex
    )
    rows["early_side"], rows["late_side"] = side * signal, -0.6 * signal
    return detection.step_sums(rows, np.repeat(np.arange(count), ROWS), np.full(count, has_pilot))


@pytest.mark.parametrize("noise", [1, 30])
@pytest.mark.parametrize("has_pilot", [True, False])
def test_noise_of_any_level_passes_at_the_stated_rate(has_pilot, noise, monkeypatch):
    monkeypatch.setattr(detection, "FALSE_ALARM_RATE", 0.01)
    sums = sums_of(np.zeros(30_000), has_pilot, noise)
    for span in (1, 3):
        assert detection.coherence_test(sums, span, 0.5 * has_pilot).mean() == pytest.approx(0.01, rel=0.25)


@pytest.mark.parametrize("amplitude", [0.8, 20])
def test_a_detection_goes_through_a_fade_but_not_through_silence(amplitude):
    for between, edges in ((0.3, [60, 170]), (0, [60, 110, 120, 170])):
        sums = sums_of(np.repeat([0, amplitude, between, amplitude, 0], [60, 50, 10, 50, 60]), True)
        stretches, _ = detection.detect(sums, 0.5)
        assert [edge for one in stretches for edge in (one.start, one.stop)] == pytest.approx(edges, abs=1)


def test_a_side_peak_and_a_cross_correlation_are_refused():
    assert not detection.detect(sums_of(np.full(50, 1.0), True, side=-1.6), 0.5)[0]
    sums = sums_of(np.full(50, 2.0), False)
    for apart_hz, is_found in ((2001.0, False), (2300.0, True)):
        snr = np.array([0, 1e5 * L1CA.symbol_s])
        sums["floor_snr"] = detection.cross_correlation_snr([L1CA, L1CA], snr, np.array([0, apart_hz]))[0]
        assert bool(detection.detect(sums, 0)[0]) == is_found
