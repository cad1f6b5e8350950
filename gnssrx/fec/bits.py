"""Bits, the numbers that they spell and the soft values that stand for them.

Bits are held one to a byte, highest first. A log-likelihood ratio (LLR) is positive for logic 0.
"""

import numpy as np

from gnssrx.arrays import Floats, Ints

# No one symbol is believed further than this: interference can make a wrong one look certain.
_TRUST = np.tanh(12 / 2)


def to_bits(values: int | Ints, count: int) -> Ints:
    """The lowest `count` bits of each value, along a new last axis."""
    return (np.asarray(values, np.int64)[..., None] >> np.arange(count)[::-1] & 1).astype(np.uint8)


def to_numbers(bits: Ints) -> Ints:
    """The unsigned numbers spelled along the last axis."""
    return bits @ (1 << np.arange(bits.shape[-1])[::-1])


def decide(llr: Floats) -> Ints:
    return (llr < 0).astype(np.uint8)


def certain(bits: Ints) -> Floats:
    """The LLRs of known bits."""
    return np.where(bits, -np.inf, np.inf)


def evidence(llr: Floats, expected_llr: Floats) -> Floats:
    """The log odds that the symbols along the last axis are as expected, rather than random.

        sum of log(1 + tanh(llr / 2) tanh(expected / 2))

    Noise reaches a value x with a probability under exp(-x), however wrongly its LLRs are scaled.
    """
    return np.log1p(_TRUST * np.tanh(llr / 2) * np.tanh(expected_llr / 2)).sum(axis=-1)
