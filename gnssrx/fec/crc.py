"""CRC-24Q, the check on every message but LNAV."""

from functools import cache

import numpy as np

from gnssrx.arrays import Bools, Ints

CRC_BITS = 24
_POLYNOMIAL = 0x1864CFB


@cache
def _remainders(count: int) -> Ints:
    """The CRC of each message of that length with a single one in it. The CRC is linear, so they add."""
    remainders = np.empty(count, np.uint32)
    remainder = 1 << CRC_BITS - 1
    for position in reversed(range(count)):
        remainder <<= 1
        if remainder >> CRC_BITS:
            remainder ^= _POLYNOMIAL
        remainders[position] = remainder
    return remainders


def crc24q(bits: Ints) -> Ints:
    """The 24 check bits of each message along the last axis, which need not be whole bytes."""
    remainder = np.bitwise_xor.reduce(bits * _remainders(bits.shape[-1]), axis=-1)
    return (np.asarray(remainder)[..., None] >> np.arange(CRC_BITS)[::-1] & 1).astype(np.uint8)


def append_crc(bits: Ints) -> Ints:
    return np.concatenate([bits, crc24q(bits)], axis=-1)


def passes_crc(bits: Ints) -> Bools:
    """Whether each block ends in its CRC. All zeros would, but that is what a dead channel gives."""
    return np.asarray(~crc24q(bits).any(axis=-1) & bits.any(axis=-1))
