"""The Reed-Solomon code by which any four of words 1-4 and 17-20 give the others."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from gnssrx.arrays import Ints
from gnssrx.fec import galois
from gnssrx.fec.bits import to_bits
from gnssrx.navigation.inav.pages import WORD_BITS

DATA_WORDS = (1, 2, 3, 4)
PARITY_WORDS = (17, 18, 19, 20)
# Every one of the eight words has the two lowest bits of the issue here.
SHORT_ISSUE = slice(14, 16)

_POLYNOMIAL = 0x11D
_PARITY_OCTETS = 60
_OCTETS = 118
_ISSUE_OCTETS = slice(60, 62)


@cache
def _checks() -> Ints:
    """A codeword's octets are the coefficients of a polynomial with the roots alpha^1 to alpha^60."""
    return galois.powers(_POLYNOMIAL)[np.outer(np.arange(1, _PARITY_OCTETS + 1), np.arange(_OCTETS)) % 255]


def _place(word_type: int) -> tuple[Ints, slice]:
    """Which of a word's bits are in the codeword, and which octets they make."""
    if word_type in DATA_WORDS:
        first = _ISSUE_OCTETS.stop + 14 * DATA_WORDS.index(word_type)
        return np.r_[16:WORD_BITS], slice(first, first + 14)
    first = 15 * PARITY_WORDS.index(word_type)
    return np.r_[6:14, 16:WORD_BITS], slice(first, first + 15)


def complete(words: Mapping[int, Ints]) -> dict[int, Ints] | None:
    """All eight words by type, from four or more; None if those are too few or not of one codeword."""
    octets, known = np.zeros(_OCTETS, np.uint8), np.zeros(_OCTETS, bool)
    for word_type, word in words.items():
        bits, place = _place(word_type)
        octets[place], known[place] = np.packbits(word[bits]), True
        if word_type in DATA_WORDS:
            header = np.r_[to_bits(1, 6), word[SHORT_ISSUE], word[6:14]]
            octets[_ISSUE_OCTETS], known[_ISSUE_OCTETS] = np.packbits(header), True
    codeword = galois.fill_erasures(_POLYNOMIAL, _checks(), octets, known)
    if codeword is None or codeword[_ISSUE_OCTETS][0] >> 2 != 1:
        return None

    header = to_bits(codeword[_ISSUE_OCTETS], 8).ravel()
    completed = {}
    for word_type in DATA_WORDS + PARITY_WORDS:
        word = np.r_[to_bits(word_type, 6), header[8:], header[6:8], np.zeros(WORD_BITS - 16, np.uint8)]
        bits, place = _place(word_type)
        word[bits] = to_bits(codeword[place], 8).ravel()
        completed[word_type] = word
    return completed
