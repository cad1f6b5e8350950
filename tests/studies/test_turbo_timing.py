import numpy as np
import pytest

from gnssrx.bounds.soft_symbols import block_delay_information
from gnssrx.errors import UsageError
from gnssrx.studies import turbo_timing
from gnssrx.studies._experiments.timing_blocks import Link, decode_in_sync, draw_block
from gnssrx.studies.modulation import constellation, log_priors
from gnssrx.studies.waveform import TimingBlock, matched_filter, transmit


def test_derivatives_are_those_of_the_likelihood_and_vanish_at_the_estimate():
    block, _ = draw_block(Link("16-QAM", 4, 200), 0.2, np.random.default_rng(0))
    llr = decode_in_sync(block, 0.2)[0].coded_extrinsic
    before, at, after = (turbo_timing.log_likelihood(block, delay, llr) for delay in (0.3025, 0.3125, 0.3225))
    assert at[1] == pytest.approx((after[0] - before[0]) / 0.02, rel=0.01)
    assert at[2] == pytest.approx((after[1] - before[1]) / 0.02, rel=0.01)
    best = turbo_timing.ca_ml(block, llr, 0.0)
    assert abs(turbo_timing.log_likelihood(block, best, llr)[1]) < 1e-4 * abs(at[1])
    assert turbo_timing.sp_em(block, llr, 0.0) == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("link", [Link("QPSK", 1, 300, 0.2, "1/3"), Link("16-QAM", 8, 300, 0.2, "1/2")])
def test_ml_is_within_1_db_of_its_bound_and_the_decoder_beats_the_blind_bound(link):
    rng, errors = np.random.default_rng(1), []
    for _ in range(400):
        block, _ = draw_block(link, 0.2, rng)
        start = turbo_timing.nda_ml(block)
        errors.append([start - 0.2, turbo_timing.turbo_delay(block, start=start)[0] - 0.2])
    nda, ca = np.mean(np.square(errors), axis=0) * link.count
    assert abs(10 * np.log10(nda * link.information())) < 1
    # No CA bound lies below the DA bound.
    assert abs(10 * np.log10(ca * link.information(known=True))) < 1
    assert ca < 0.5 / link.information()


@pytest.mark.parametrize("delay", [-0.4, 0.0, 0.27])
def test_every_estimator_finds_the_delay(delay):
    block, frame = draw_block(Link("64-QAM", 22, 600, 0.6), delay, np.random.default_rng(2))
    for estimate in turbo_timing.nda_ml, turbo_timing.oerder_meyr, turbo_timing.feedforward_ml:
        assert estimate(block) == pytest.approx(delay, abs=0.01)
    for refine in turbo_timing.ca_ml, turbo_timing.sp_em, turbo_timing.decision_directed:
        found, beliefs = turbo_timing.turbo_delay(block, refine, start=delay + 0.05)
        assert found == pytest.approx(delay, abs=0.004)
        assert ((beliefs.message_llr < 0) == frame.message).all()


def test_refuses_a_constellation_that_is_not_square():
    with pytest.raises(UsageError, match="square QAM"):
        turbo_timing.nda_ml(draw_block(Link("8-PSK", 10, 100), 0.0, np.random.default_rng(0))[0])


@pytest.mark.parametrize(("name", "variance"), [("QPSK", 0.5), ("16-QAM", 0.15)])
@pytest.mark.parametrize("pattern", [(0,), (2, 2, -2, -2), (1, 3, -2, 0, 0, 2, 1, -4)])
def test_the_likelihoods_mean_curvature_is_the_closed_form_information(name, variance, pattern):
    rng, modulation = np.random.default_rng(3), constellation(name)
    llr = np.resize(pattern, 2**16 * modulation.bits).astype(float)
    symbols = modulation.points[
        (rng.logistic(size=len(llr)) > llr).reshape(-1, modulation.bits)
        @ (1 << np.arange(modulation.bits)[::-1])
    ]
    block = TimingBlock(
        matched_filter(transmit(symbols, 0.3, 0.17, variance, rng), 0.3), modulation, variance
    )
    priors = log_priors(llr, modulation.bits)[:64]
    information = 2**10 * block_delay_information(modulation.points, variance, 0.3, priors)
    assert -turbo_timing.log_likelihood(block, 0.17, llr)[2] == pytest.approx(information, rel=0.04)
