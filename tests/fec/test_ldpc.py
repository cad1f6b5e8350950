import json

import numpy as np
import pytest

from gnssrx.fec import ldpc

NAMES = ["l1c_subframe2", "l1c_subframe3", "b1c_subframe2", "b1c_subframe3"]


def transmit(code, rng, es_n0_db):
    codeword = ldpc.encode(code, rng.integers(0, 2, code.message_bits))
    mean = 4 * 10 ** (es_n0_db / 10)
    return codeword, rng.normal(mean * (1.0 - 2 * codeword), np.sqrt(2 * mean))


@pytest.mark.parametrize("name", NAMES)
def test_encodes_as_the_satellites_do(shared, name):
    real = json.loads((shared / "reference/fec/codewords.json").read_text())[name.replace("subframe", "sf")]
    bits = np.array([int(bit) for digit in real["codeword_hex"] for bit in f"{int(digit, 16):04b}"])
    assert np.array_equal(ldpc.encode(ldpc.load(name), bits[: real["k_bits"]]), bits[: real["n_bits"]])


@pytest.mark.parametrize("name", NAMES)
def test_corrects_one_bit_in_twelve(name):
    code, rng = ldpc.load(name), np.random.default_rng(1)
    for _ in range(10):
        codeword, llr = transmit(code, rng, 0.0)
        assert not ldpc.is_codeword(code, (llr < 0).astype(int))
        assert np.array_equal(ldpc.decode(code, llr).codeword, codeword)


@pytest.mark.parametrize("name", NAMES)
def test_fills_in_a_third_of_the_bits_from_certain_ones(name):
    code, rng = ldpc.load(name), np.random.default_rng(2)
    codeword, _ = transmit(code, rng, 0.0)
    llr = np.where(codeword, -np.inf, np.inf)
    llr[rng.random(len(llr)) < 1 / 3] = 0
    assert np.array_equal(ldpc.decode(code, llr).codeword, codeword)


@pytest.mark.parametrize("name", NAMES)
def test_soft_output_of_a_failure_is_as_sure_as_it_is_right(name):
    code, rng = ldpc.load(name), np.random.default_rng(3)
    soft = []
    for _ in range(40):
        codeword, llr = transmit(code, rng, -4.0)
        output = ldpc.decode(code, llr)
        assert output.codeword is None
        soft.append(np.tanh(output.extrinsic_llr / 2) * (1.0 - 2 * codeword))
    # For true probabilities, the mean soft symbol equals its mean square.
    assert np.mean(np.square(soft)) > 0.02
    assert np.mean(soft) == pytest.approx(np.mean(np.square(soft)), rel=0.15)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("size", [0.0, 3.0, 1e300])
def test_finds_no_codeword_in_random_bits(name, size):
    code = ldpc.load(name)
    output = ldpc.decode(code, size * np.random.default_rng(4).choice([-1, 1], 2 * code.message_bits))
    assert output.codeword is None
    assert np.isfinite(output.extrinsic_llr).all()
