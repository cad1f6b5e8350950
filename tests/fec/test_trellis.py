import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from gnssrx.fec.trellis import bcjr, convolutional, encode

GALILEO = convolutional([0o171, 0o133])
LTE = convolutional([0o13, 0o15], feedback=0o13)


def test_a_feed_forward_impulse_response_spells_the_generators():
    coded = encode(GALILEO, np.array([1]), terminated=True)
    assert coded.T.tolist() == [[1, 1, 1, 1, 0, 0, 1], [1, 0, 1, 1, 0, 1, 1]]


def test_a_recursive_impulse_response_is_the_quotient_of_the_polynomials():
    coded = encode(LTE, np.array([1, 0, 0, 0, 0, 0, 0, 0, 0]), terminated=False)
    # (1 + D + D^3) / (1 + D^2 + D^3), by long division
    assert coded.T.tolist() == [[1, 0, 0, 0, 0, 0, 0, 0, 0], [1, 1, 1, 1, 0, 0, 1, 0, 1]]


@pytest.mark.parametrize("trellis", [GALILEO, LTE])
@pytest.mark.parametrize("terminated", [False, True])
def test_agrees_with_a_sum_over_all_codewords(trellis, terminated):
    rng = np.random.default_rng(1)
    count = 9
    messages = np.array(list(itertools.product([0, 1], repeat=count)))
    codewords = encode(trellis, messages, terminated=terminated)
    llr = rng.normal(0, 3, (2, *codewords.shape[1:]))
    prior = np.zeros(llr.shape[:2])
    prior[:, :count] = rng.normal(0, 2, (2, count))

    soft = bcjr(trellis, llr, prior, terminated=terminated)

    for block in range(2):
        score = -(codewords * llr[block]).sum(axis=(1, 2)) - messages @ prior[block, :count]
        inputs, coded = (
            np.array([logsumexp(score[bit == 0]) - logsumexp(score[bit == 1]) for bit in bits.T])
            for bits in (messages, codewords.reshape(len(messages), -1))
        )
        assert soft.input_posterior[block, :count] == pytest.approx(inputs)
        assert soft.input_extrinsic[block, :count] == pytest.approx(inputs - prior[block, :count])
        assert soft.coded_posterior[block].ravel() == pytest.approx(coded)
        assert soft.coded_extrinsic[block].ravel() == pytest.approx(coded - llr[block].ravel())


@pytest.mark.parametrize("trellis", [GALILEO, LTE])
@pytest.mark.parametrize("size", [1e3, np.inf])
def test_corrects_a_symbol_that_is_certain_and_wrong(trellis, size):
    bits = np.random.default_rng(2).integers(0, 2, 200)
    signs = 1.0 - 2 * encode(trellis, bits, terminated=True)
    llr = size * signs
    llr[50, 1] *= -1
    soft = bcjr(trellis, llr, terminated=True)
    assert np.array_equal(soft.input_posterior[:200] < 0, bits)
    assert np.array_equal(np.sign(soft.coded_extrinsic), signs)


def test_stays_finite_when_certainties_contradict_each_other():
    rng = np.random.default_rng(3)
    llr = rng.choice([-np.inf, np.inf], (4, 300, 3))
    soft = bcjr(GALILEO, llr[..., :2], llr[..., 2], terminated=True)
    assert np.isfinite(soft.input_extrinsic).all() and np.isfinite(soft.coded_extrinsic).all()
