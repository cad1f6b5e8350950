"""The BCH codes that head L1C and B1C frames. They are small enough to decode by trying every codeword."""

import numpy as np

from gnssrx.arrays import Ints
from gnssrx.fec.bits import to_bits


def bch_51_8(values: Ints) -> Ints:
    """A row of 51 bits for each 8-bit value."""
    return _extend(values, (1, 4, 5, 6, 7, 8), 51)


def bch_21_6(values: Ints) -> Ints:
    """A row of 21 bits for each 6-bit value."""
    return _extend(values, (2, 4, 5, 6), 21)


def _extend(values: Ints, delays: tuple[int, ...], length: int) -> Ints:
    """The value's bits, and then each further bit as the sum of the bits at those delays."""
    bits = np.zeros((len(values), length), np.uint8)
    bits[:, : max(delays)] = to_bits(values, max(delays))
    for index in range(max(delays), length):
        bits[:, index] = np.bitwise_xor.reduce(bits[:, np.subtract(index, delays)], axis=1)
    return bits
