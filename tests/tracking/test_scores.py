"""Each score against theory: its mean is information times error, and its variance is the information."""

import numba
import numpy as np
import pytest

from gnssrx.bounds.information import phase_information, soft_symbol_share
from gnssrx.tracking.scores import delay_score, either_sign, log_likelihood, phase_score, soft_symbol

COUNT = 400_000
CURVATURE_PER_M2 = 4e-4


def noise(seed, variance=1.0):
    return np.random.default_rng(seed).normal(0, np.sqrt(variance / 2), 2 * COUNT).view(complex)


def test_a_pilots_phase_score_has_the_fisher_information_as_its_variance_and_its_gain():
    amplitude, error_rad = 2.0, 0.05
    score, information = phase_score(amplitude * np.exp(1j * error_rad) + noise(0), amplitude)
    assert information == phase_information(amplitude**2)
    assert score.var() == pytest.approx(information, rel=0.01)
    assert score.mean() / information == pytest.approx(error_rad, rel=0.04)


@pytest.mark.parametrize("snr", [0.3, 1.0, 4.0])
def test_soft_symbols_keep_the_share_of_the_information_that_the_nda_bound_gives(snr):
    prompt = np.sqrt(snr) * np.random.default_rng(1).choice([-1, 1], COUNT) + noise(2)
    score, information = phase_score(prompt, np.sqrt(snr) * soft_symbol(prompt, np.sqrt(snr), 0.0))
    expected = phase_information(snr) * soft_symbol_share(snr)
    assert (score.var(), information.mean()) == pytest.approx((expected, expected), rel=0.01)


def test_the_phase_score_of_unknown_symbols_is_the_slope_of_their_likelihood():
    prompt, amplitude, step_rad = 0.8 + noise(3)[:20], 0.8, 1e-6
    later, earlier = (
        either_sign(log_likelihood(prompt * np.exp(-1j * at), amplitude)) for at in (step_rad, -step_rad)
    )
    score, _ = phase_score(prompt, amplitude * soft_symbol(prompt, amplitude, 0.0))
    assert score == pytest.approx((later - earlier) / (2 * step_rad), abs=1e-6)


@pytest.mark.parametrize(("phase_variance_rad2", "mismatch"), [(0.0, 1.0), (0.4, 1.0), (0.0, 1.6)])
def test_the_delay_score_is_unbiased_and_honest_under_phase_noise_and_an_unmatched_replica(
    phase_variance_rad2, mismatch
):
    amplitude, error_m, slope_noise_per_m2 = 1.5, 5.0, mismatch * CURVATURE_PER_M2
    carrier = np.exp(1j * np.random.default_rng(4).normal(0, np.sqrt(phase_variance_rad2), COUNT))
    slope_per_m = amplitude * carrier * CURVATURE_PER_M2 * error_m + noise(5, slope_noise_per_m2)
    score, information = delay_score(
        slope_per_m, amplitude, phase_variance_rad2, CURVATURE_PER_M2, slope_noise_per_m2
    )
    assert score.mean() / information == pytest.approx(error_m, rel=0.03)
    assert score.var() == pytest.approx(information, rel=0.015)


def test_a_kernel_gets_what_numpy_gets():
    def everything(prompt):
        expected = 1.5 * soft_symbol(prompt, 1.5, 0.3)
        likelihood = either_sign(log_likelihood(prompt, 1.5))
        return (*phase_score(prompt, expected), *delay_score(prompt, expected, 0.1, 2.0, 3.0), likelihood)

    assert numba.njit(everything)(0.4 - 0.7j) == pytest.approx(everything(0.4 - 0.7j))
