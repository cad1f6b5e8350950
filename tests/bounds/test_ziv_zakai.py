import math

import numpy as np
import pytest

from gnssrx.bounds.ziv_zakai import noncoherent_error_probability, ziv_zakai_bound


@pytest.mark.parametrize(("snr", "correlation"), [(4, 0.0), (10, -0.6), (100, 0.97), (700, 0.995), (5, 1.0)])
def test_the_error_probability_is_that_of_comparing_two_envelopes(snr, correlation):
    rng, count = np.random.default_rng(0), 200_000
    own, other = (rng.standard_normal((2, count)) + 1j * rng.standard_normal((2, count))) / math.sqrt(2)
    right = math.sqrt(snr) + own
    wrong = correlation * right + math.sqrt(1 - correlation**2 + 1e-12) * other
    counted = np.mean(np.abs(wrong) > np.abs(right))
    assert noncoherent_error_probability(snr, np.array([correlation])) == pytest.approx(counted, rel=0.04)


def test_the_bound_runs_from_the_priors_variance_to_the_cramer_rao_bound():
    lags = np.union1d(np.geomspace(1e-5, 10, 2000), [0])
    correlation, overlap = np.exp(-(lags**2) / 2), 1 - lags / 10
    assert ziv_zakai_bound(1e-6, lags, correlation, overlap) == pytest.approx(10**2 / 12, rel=1e-3)
    assert ziv_zakai_bound(1e4, lags, correlation, overlap) == pytest.approx(1 / 2e4, rel=0.01)


def test_side_peaks_hold_the_bound_up_where_the_envelope_alone_would_be_resolved():
    lags = np.union1d(np.geomspace(1e-5, 3, 500), np.linspace(0, 3, 3000))
    correlation, overlap = np.exp(-(lags**2) / 2) * np.cos(20 * lags), 1 - lags / 3
    weak, strong = (2 * snr * 401 * ziv_zakai_bound(snr, lags, correlation, overlap) for snr in (200, 3000))
    assert weak > 50
    assert strong == pytest.approx(1, rel=0.02)
