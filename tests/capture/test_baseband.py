import numpy as np
import pytest

from gnssrx.capture.conditioning.balance import LEVEL_COUNTS, as_complex
from gnssrx.simulation.channels import simulate_channels
from gnssrx.simulation.scenario import FrontEnd, Tone
from tests.bench import baseband_of


def noise(duration_s=0.3, **front_end):
    return simulate_channels([], duration_s, front_end=FrontEnd(**front_end)).samples


def whole(baseband):
    return as_complex(baseband.read(0, baseband.end))


def likeness(a, b):
    return abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)


def test_takes_out_dc_and_imbalance_at_any_scale():
    spoilt = noise(dc_i_counts=40, dc_q_counts=-25, iq_gain_db=2, iq_phase_deg=10)
    for scale in (1e-6, 1, 1e6):
        cleaned = whole(baseband_of(spoilt * np.float32(scale)))
        assert likeness(cleaned, noise()) > 0.995
        assert cleaned.real.std() == pytest.approx(LEVEL_COUNTS, rel=0.01)
        assert abs(np.mean(cleaned**2)) < 0.005 * np.mean(np.abs(cleaned) ** 2)


def test_cuts_out_tones_and_leaves_the_rest_in_place():
    tones = Tone(frequency_hz=300e3, power_db=20), Tone(frequency_hz=-712_345, power_db=0)
    baseband = baseband_of(noise(tones=tones))
    assert likeness(whole(baseband), noise()) > 0.98
    found = sorted(baseband.tones[1], key=lambda tone: tone.offset_hz)
    assert [tone.offset_hz for tone in found] == pytest.approx([-712_345, 300e3], abs=600)
    assert [tone.power_db for tone in found] == pytest.approx([0, 20], abs=1)


@pytest.mark.parametrize(("rate_hz", "bandwidth_hz"), [(2.4e6, 2e6), (4e6, 2.5e6), (10e6, 7e6), (20e6, 5e6)])
def test_measures_the_bandwidth_and_decimates_a_wide_capture(rate_hz, bandwidth_hz):
    baseband = baseband_of(noise(0.1, sample_rate_hz=rate_hz, bandwidth_hz=bandwidth_hz), rate_hz)
    assert baseband.passband.bandwidth_hz == pytest.approx(bandwidth_hz, rel=0.05)
    assert bandwidth_hz < baseband.rate_hz < max(2.2 * bandwidth_hz, 8e6)


def test_any_span_is_the_same_however_it_is_read():
    samples = noise()
    expected = baseband_of(samples, if_hz=200e3).read(0, len(samples))
    baseband = baseband_of(samples, if_hz=200e3)
    assert np.array_equal(baseband.read(500_000, 1000), expected[:, 500_000:501_000])
    padded = baseband.read(-10, len(samples) + 20)
    assert np.array_equal(padded, np.pad(expected, ((0, 0), (10, 10))))


def test_missing_samples_become_zeros():
    samples = noise()
    samples[100_000:200_000], samples[300_000] = np.nan, np.inf
    cleaned = whole(baseband_of(samples))
    assert not cleaned[120_000:180_000].any()
    assert likeness(cleaned[220_000:], noise()[220_000:]) > 0.999


def test_forgetting_frees_the_blocks_of_every_carrier():
    baseband = baseband_of(noise())
    carriers = baseband, baseband.tuned_to(baseband.carrier_hz + 200e3)
    before = [whole(each) for each in carriers]
    assert not any(each.preparations(0, each.end) for each in carriers)
    baseband.forget()
    for each, samples in zip(carriers, before, strict=True):
        assert each.preparations(0, each.end)
        np.testing.assert_array_equal(whole(each), samples)
