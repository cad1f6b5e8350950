from dataclasses import replace

import numpy as np
import pytest

from gnssrx.simulation import Scenario, simulate_samples
from gnssrx.simulation.scenario import Drop, FrontEnd, Tone

BASE = Scenario(duration_s=0.25, signals=("E1",), satellites=("E02", "E30"))


def through(**faults):
    return simulate_samples(replace(BASE, front_end=FrontEnd(**faults)))


@pytest.fixture(scope="module")
def clean():
    return simulate_samples(BASE, threads=1)[0]


def test_samples_depend_on_the_seed_but_not_on_threads(clean):
    assert clean.dtype == np.complex64
    assert np.array_equal(simulate_samples(BASE, threads=3)[0], clean)
    assert abs(np.corrcoef(simulate_samples(replace(BASE, seed=1))[0], clean)[0, 1]) < 0.01


def test_a_shorter_capture_is_the_start_of_a_longer_one(clean):
    assert np.allclose(simulate_samples(replace(BASE, duration_s=0.1))[0], clean[:240_000], atol=1e-3)


def test_a_mirrored_spectrum_is_the_conjugate_and_dc_comes_on_top(clean):
    samples, truth = through(mirrored=True, dc_i_counts=12, dc_q_counts=-7)
    assert np.allclose(samples, clean.conj() + 12 - 7j, atol=1e-4)
    assert truth.inverted


def test_a_tone_is_steady_and_as_far_above_the_noise_as_asked(clean):
    tone = through(tones=(Tone(frequency_hz=-300_123.0, power_db=10),))[0] - clean
    wanted = np.sqrt(10 * 2 * 16**2) * np.exp(-2j * np.pi * 300_123 * np.arange(len(tone)) / 2.4e6)
    assert np.allclose(tone, wanted, atol=1e-3)


def test_iq_imbalance_leaves_the_image_that_theory_gives():
    samples = through(
        noise=False, iq_gain_db=1, iq_phase_deg=5, tones=(Tone(frequency_hz=6e5, power_db=30),)
    )[0]
    spectrum = np.abs(np.fft.fft(samples)) ** 2
    gain, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    rejection = (1 + 2 * gain * cosine + gain**2) / (1 - 2 * gain * cosine + gain**2)
    assert spectrum[150_000] / spectrum[-150_000] == pytest.approx(rejection, rel=0.01)


def test_drops_cut_samples_out_even_where_they_overlap_or_pass_the_end(clean):
    drops = [(0.2, 10), (0.01, 270_000), (0.1, 40_000), (0.21, 5), (0.249, 10**6), (9, 1)]
    samples, truth = through(drops=tuple(Drop(at_s=at_s, samples=count) for at_s, count in drops))
    kept = np.ones(len(clean), bool)
    for at_s, count in drops:
        kept[round(at_s * 2.4e6) :][:count] = False
    assert np.array_equal(samples, clean[kept])
    assert [gap.samples for gap in truth.gaps] == [270_000, 10, 5, 2400]
    assert truth.gaps[1].capture_s == pytest.approx(0.2 - 270_000 / 2.4e6)
