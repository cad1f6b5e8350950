"""The parity of LNAV's 30-bit words.

A word is checked as 32 bits: the last two of the word before, 24 data bits, and 6 parity bits. The data is
sent inverted when the bit before it is 1. All 32 inverted make a valid word with the same data.
"""

from functools import cache

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.fec.bits import to_bits

WORD_BITS = 30
DATA_BITS = 24
CHECKED_BITS = 32

# For each parity bit, the data bits that it sums (the first is the highest), and which of the earlier two.
_SUMMED = (0xEC7CD2, 0x763E69, 0xBB1F34, 0x5D8F9A, 0xAEC7CD, 0x2DEA27)
_EARLIER = (0, 1, 0, 1, 1, 0)
_LLR_LIMIT = 12.0  # leaves the sums over the dual code their precision with two errors in a word


@cache
def _checks() -> Ints:
    """The parity-check matrix over the 32 bits as they are sent."""
    summed = to_bits(np.array(_SUMMED), DATA_BITS)
    earlier = np.eye(2, dtype=np.uint8)[list(_EARLIER)]
    earlier[:, 1] ^= np.bitwise_xor.reduce(summed, axis=1)
    return np.column_stack([earlier, summed, np.eye(6, dtype=np.uint8)])


def encode_word(earlier: Ints, data: Ints) -> Ints:
    """The 30 bits that carry the data after those two bits."""
    sent = np.r_[earlier, data ^ earlier[1]]
    return np.r_[sent[2:], _checks()[:, : len(sent)] @ sent & 1]


def is_valid(words: Ints) -> Bools:
    """Whether each row of 32 bits has the right parity."""
    return (words @ _checks().T & 1).sum(axis=-1) == 0


def data_of(words: Ints) -> Ints:
    return words[..., 2 : 2 + DATA_BITS] ^ words[..., 1:2]


def extrinsic_llr(llr: Floats) -> Floats:
    """What the other 31 bits say of each bit, exactly (Hartmann and Rudolph, 1976).

    With t = tanh(LLR / 2), take the product of t over each of the 64 words of the dual code, leaving out the
    bit's own. Its extrinsic t is the sum over the words that hold the bit, divided by the sum over the rest.
    """
    dual = to_bits(np.arange(64), 6) @ _checks() & 1
    soft = np.tanh(np.clip(llr, -_LLR_LIMIT, _LLR_LIMIT) / 2)
    soft[np.abs(soft) < 1e-9] = 1e-9  # so that a bit's own factor can be divided out
    products = np.where(dual, soft[..., None, :], 1.0).prod(axis=-1)
    holding, rest = products @ dual / soft, products @ (1 - dual)
    return np.log(np.maximum(rest + holding, 1e-14) / np.maximum(rest - holding, 1e-14))
