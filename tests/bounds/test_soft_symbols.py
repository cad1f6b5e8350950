import numpy as np
import pytest

from gnssrx.bounds import pulse
from gnssrx.bounds.information import soft_symbol_share
from gnssrx.bounds.soft_symbols import (
    block_delay_information,
    symbol_delay_information,
    symbol_phase_information,
)
from gnssrx.errors import UsageError
from gnssrx.studies.modulation import complex_noise, constellation, log_priors, soft_symbols
from gnssrx.studies.waveform import matched_filter, transmit

CASES = [("BPSK", 1.0), ("QPSK", 0.5), ("8-PSK", 0.2), ("16-QAM", 0.15)]
# The mean size of a decoder's LLRs: none, some, and certainty.
STRENGTHS = {"nda": 0, "ca": 2, "da": 1000}


def decoder_like_priors(modulation, count, strength, rng):
    llr = rng.normal(strength, (2 * strength) ** 0.5, count * modulation.bits)
    return log_priors(llr * rng.choice([-1, 1], len(llr)), modulation.bits)


def draw(modulation, priors, rng):
    return modulation.points[np.argmax(priors + rng.gumbel(size=priors.shape), axis=1)]


def delay_score_terms(modulation, variance, priors, rng):
    filtered = matched_filter(transmit(draw(modulation, priors, rng), 0.3, 0.17, variance, rng), 0.3)
    soft = soft_symbols(filtered.at(0.17), modulation, variance, priors)
    return 2 / variance * (soft.conj() * filtered.at(0.17, 1)).real


@pytest.mark.parametrize("aiding", STRENGTHS)
@pytest.mark.parametrize(("name", "variance"), CASES)
def test_phase_information_is_the_variance_of_the_score(name, variance, aiding):
    rng, modulation = np.random.default_rng(0), constellation(name)
    some = decoder_like_priors(modulation, 500, STRENGTHS[aiding], rng)
    priors = np.tile(some, (100, 1))
    samples = draw(modulation, priors, rng) + complex_noise(len(priors), variance, rng)
    score = 2 / variance * (samples * soft_symbols(samples, modulation, variance, priors).conj()).imag
    information = symbol_phase_information(modulation.points, variance, some, known=aiding == "da")
    assert np.mean(score**2) == pytest.approx(information, rel=0.04)


@pytest.mark.parametrize("aiding", STRENGTHS)
@pytest.mark.parametrize(("name", "variance"), CASES)
def test_delay_information_is_the_variance_of_the_score(name, variance, aiding):
    rng, modulation = np.random.default_rng(1), constellation(name)
    priors = decoder_like_priors(modulation, 65_536, STRENGTHS[aiding], rng)
    terms = delay_score_terms(modulation, variance, priors, rng)
    # The variance of a long sum: neighbours' terms are correlated as far as the pulse's slope reaches.
    per_symbol = sum(np.mean(terms * np.roll(terms, lag)) for lag in range(-12, 13))
    information = symbol_delay_information(
        modulation.points, variance, 0.3, priors[:1000], known=aiding == "da"
    )
    assert per_symbol == pytest.approx(information, rel=0.12)


@pytest.mark.parametrize(("name", "variance"), [("QPSK", 0.5), ("16-QAM", 0.15)])
@pytest.mark.parametrize("pattern", [(2, 2, 2, 2), (2, 2, -2, -2), (0, 0, 0, 0, 3, 3, -3, 3)])
def test_block_information_follows_the_scores_variance_for_patterned_priors(name, variance, pattern):
    rng, modulation = np.random.default_rng(2), constellation(name)
    priors = log_priors(np.resize(pattern, 64 * modulation.bits).astype(float), modulation.bits)
    terms = delay_score_terms(modulation, variance, np.tile(priors, (1024, 1)), rng).reshape(-1, 64)
    terms = (terms - terms.mean(axis=0)).ravel()
    per_symbol = sum(np.mean(terms * np.roll(terms, lag)) for lag in range(-12, 13))
    assert 64 * per_symbol == pytest.approx(
        block_delay_information(modulation.points, variance, 0.3, priors), rel=0.12
    )


@pytest.mark.parametrize("name", ["BPSK", "QPSK", "8-PSK", "16-QAM", "64-QAM"])
@pytest.mark.parametrize("snr_db", [-15, -5, 5, 15, 40])
def test_more_knowledge_of_the_symbols_never_loses_information(name, snr_db):
    modulation, variance = constellation(name), 10 ** (-snr_db / 10)
    priors = decoder_like_priors(modulation, 30, 3, np.random.default_rng(3))
    for information, *pulse_shape in (symbol_phase_information,), (symbol_delay_information, 0.3):
        model = modulation.points, variance, *pulse_shape
        nda, ca, da = information(*model), information(*model, priors), information(*model, known=True)
        assert 0 < nda * (1 - 1e-9) <= ca <= da


def test_agrees_with_the_receivers_share_and_with_the_modified_bound():
    points = constellation("BPSK").points
    assert symbol_phase_information(points, 2.0) == pytest.approx(float(soft_symbol_share(0.5)), rel=1e-3)
    # Mengali and D'Andrea's modified bound: 1 / (8 pi^2 xi L Es/N0).
    xi = 1 / 12 + 0.3**2 * (1 / 4 - 2 / np.pi**2)
    assert symbol_delay_information(points, 0.1, 0.3, known=True) == pytest.approx(8 * np.pi**2 * xi * 10)


def test_pulse_derivatives_match_the_raised_cosine_in_time():
    n = np.arange(1, 6)
    slope = (-1.0) ** n * np.cos(np.pi * 0.3 * n) / (n * (1 - (0.6 * n) ** 2))
    assert pulse.derivative_taps(0.3, 1)[n] == pytest.approx(slope, abs=1e-6)
    assert pulse.derivative_taps(0.3, 2)[0] == pytest.approx(-pulse.curvature(0.3))


@pytest.mark.parametrize("parameters", [(-0.1, 0.3), (0.1, 1.5), (0.1, 0.3, np.zeros((5, 3)))])
def test_refuses_impossible_parameters(parameters):
    with pytest.raises(UsageError):
        symbol_delay_information(constellation("QPSK").points, *parameters)
