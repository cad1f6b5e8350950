import numpy as np
import pytest
from scipy.linalg import toeplitz

from gnssrx.bounds.oversampled import (
    boc_autocorrelation,
    carrier_bound,
    delay_bound,
    phase_information_matrix,
)
from gnssrx.errors import UsageError
from gnssrx.studies.oversampled_ekf import BocModel, amplitudes, m_sequence, simulate


def whitener(model):
    lags = np.arange(model.sample_count) / model.oversampling
    return np.linalg.inv(model.noise_variance * toeplitz(boc_autocorrelation(lags)))


def slopes(model):
    return (amplitudes(model, 0.21) - amplitudes(model, 0.19)) / 0.02


@pytest.mark.parametrize(
    ("oversampling", "noise_variance", "printed", "exact"),
    [
        (1, 1, 0.151, 0.151),
        (1, 10, 0.289, 0.289),
        (2, 1, 0.072, 0.149),
        (2, 10, 0.111, 0.282),
        (4, 1, 0.044, 0.113),
        (4, 10, 0.059, 0.157),
    ],
)
def test_carrier_bound_matches_an_independent_calculation(oversampling, noise_variance, printed, exact):
    signal = amplitudes(BocModel(m_sequence(), oversampling, noise_variance, 1e-3))
    for as_printed, expected in (True, printed), (False, exact):
        bound = carrier_bound(signal, oversampling, noise_variance, 1e-3, 0.2, as_printed=as_printed)
        assert bound.phase_rad2**0.5 == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("oversampling", [1, 2, 4])
def test_the_exact_information_is_the_scores_covariance_and_the_printed_is_not(oversampling):
    model, rng = BocModel(m_sequence()[7:13], oversampling, 0.5, 0.1), np.random.default_rng(0)
    samples, phase = map(np.array, zip(*(simulate(model, 0, 0.3, rng) for _ in range(4000)), strict=True))
    mean = amplitudes(model) * np.exp(1j * phase)
    score = 2 * ((1j * mean).conj() * ((samples - mean) @ whitener(model))).real
    measured = score.T @ score / len(score)
    exact = phase_information_matrix(amplitudes(model), oversampling, 0.5, 0.1, 0.3)
    assert np.linalg.norm(measured - exact) < 0.06 * np.linalg.norm(exact)
    if oversampling > 1:
        assert np.linalg.norm(measured - np.diag(np.diag(exact))) > 0.5 * np.linalg.norm(exact)


def test_delay_bound_is_one_over_the_scores_variance():
    model, rng = BocModel(m_sequence()[:20], 2, 0.5, 0.0), np.random.default_rng(1)
    samples, phase = map(np.array, zip(*(simulate(model, 0.2, 0, rng) for _ in range(4000)), strict=True))
    score = (
        2 * ((samples * np.exp(-1j * phase)).real - amplitudes(model, 0.2)) @ whitener(model) @ slopes(model)
    )
    assert np.mean(score**2) == pytest.approx(1 / delay_bound(slopes(model), 2, 0.5), rel=0.06)


@pytest.mark.parametrize(("chips", "expected"), [(511, 0.0090), (300, 0.0118), (100, 0.020), (50, 0.0278)])
def test_delay_bound_matches_an_independent_calculation(chips, expected):
    model = BocModel(m_sequence()[:chips], 2, 1.0, 1e-3)
    assert delay_bound(slopes(model), 2, 1.0) ** 0.5 == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("count", "noise_variance", "phase_variance"), [(9, -1, 0.1), (9, 1, -0.1), (1, 1, 0.1), (10**5, 1, 0.1)]
)
def test_refuses_impossible_parameters(count, noise_variance, phase_variance):
    with pytest.raises(UsageError):
        carrier_bound(np.ones(count), 2, noise_variance, phase_variance, 0.2)
