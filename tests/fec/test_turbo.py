import numpy as np
import pytest

from gnssrx.errors import UsageError
from gnssrx.fec import trellis, turbo


def received(code, eb_n0_db, rng):
    message = rng.integers(2, size=code.message_length)
    snr = 10 ** (eb_n0_db / 10) * code.message_length / len(code.sent)
    sent = turbo.encode(code, message)
    return message, sent, 4 * snr * (1 - 2.0 * sent + rng.normal(0, (2 * snr) ** -0.5, len(sent)))


def test_rate_one_third_sends_the_message_both_parities_and_both_tails():
    code = turbo.turbo_code(312, "1/3")
    message = np.random.default_rng(0).integers(2, size=100)
    first, second = (
        trellis.encode(code.trellis, m, terminated=True) for m in (message, message[code.interleaver])
    )
    expected = np.concatenate([first.ravel(), second[:100, 1], second[100:].ravel()])
    assert (turbo.encode(code, message)[np.argsort(code.sent)] == expected).all()


def test_interleaver_spreads_neighbours():
    order = turbo.turbo_code(2012).interleaver
    assert sorted(order) == list(range(1000))
    assert min(np.abs(order[step:] - order[:-step]).min() for step in range(1, 11)) > 10


@pytest.mark.parametrize(("rate", "polynomials"), [("1/2", (0o37, 0o21)), ("1/2", ()), ("1/3", ())])
def test_iterating_corrects_every_bit_at_2_db(rate, polynomials):
    code = turbo.turbo_code(4000, rate, *polynomials)
    message, sent, llr = received(code, 2.0, np.random.default_rng(1))
    assert np.any((turbo.iterate(code, llr).message_llr < 0) != message)
    beliefs = turbo.decode(code, llr)
    assert ((beliefs.message_llr < 0) == message).all()
    assert np.mean((beliefs.coded_extrinsic < 0) != sent) < 0.001


def test_extrinsic_llrs_are_true_odds_and_leave_out_the_bits_own_sample():
    code = turbo.turbo_code(8000)
    _, sent, llr = received(code, 0.0, np.random.default_rng(2))
    extrinsic, sign = turbo.decode(code, llr, 3).coded_extrinsic, 1 - 2.0 * sent
    assert np.mean(extrinsic * sign < 0) == pytest.approx(
        np.mean(1 / (1 + np.exp(np.abs(extrinsic)))), rel=0.06
    )
    assert abs(np.corrcoef(extrinsic * sign, llr * sign)[0, 1]) < 0.04


@pytest.mark.parametrize(
    "call",
    [
        lambda: turbo.turbo_code(100, "2/3"),
        lambda: turbo.turbo_code(12),
        lambda: turbo.encode(turbo.turbo_code(100), np.zeros(3, int)),
        lambda: turbo.encode(turbo.turbo_code(100), np.full(44, -1)),
        lambda: turbo.decode(turbo.turbo_code(100), np.zeros(99)),
        lambda: turbo.decode(turbo.turbo_code(100), np.zeros(100), 0),
    ],
)
def test_refuses_impossible_parameters(call):
    with pytest.raises(UsageError):
        call()
