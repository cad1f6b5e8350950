"""The LDPC codes of GPS L1C (binary) and BeiDou B1C and B2a (64-ary): encoding, and soft decoding.

A codeword is the message and then as many parity bits. A log-likelihood ratio (LLR) is positive for logic 0.

The matrices in `tables/` are those of IS-GPS-800, BDS-SIS-ICD-B1C and BDS-SIS-ICD-B2a. Each non-zero entry,
row by row, is one little-endian 16-bit number: 2 (column x order of the field + value), plus 1 if it ends its
row.
"""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.fec import galois
from gnssrx.fec.belief_propagation import propagate_bits, propagate_symbols
from gnssrx.fec.bits import decide, to_bits, to_numbers

_POLYNOMIALS = {
    "l1c_subframe2": 0b11,
    "l1c_subframe3": 0b11,
    "b1c_subframe2": 0x43,
    "b1c_subframe3": 0x43,
    "b2a": 0x43,
}
_LLR_LIMIT = 20.0
_ITERATIONS = 40
# Until messages have gone round the graph's loops they are true probabilities; later they feed on themselves.
_TRUSTED_ITERATIONS = 3


@dataclass(frozen=True, slots=True, eq=False)
class LdpcCode:
    """The non-zero entries of a parity-check matrix over GF(2^m), row by row."""

    polynomial: int
    row_starts: Ints
    columns: Ints
    values: Ints

    @property
    def symbol_bits(self) -> int:
        return self.polynomial.bit_length() - 1

    @property
    def message_bits(self) -> int:
        return (len(self.row_starts) - 1) * self.symbol_bits


@dataclass(frozen=True, slots=True)
class LdpcOutput:
    """The codeword if one was found, and what the other bits say of each bit."""

    codeword: Ints | None
    extrinsic_llr: Floats


@cache
def load(name: str) -> LdpcCode:
    """One of l1c_subframe2, l1c_subframe3, b1c_subframe2, b1c_subframe3 and b2a."""
    polynomial = _POLYNOMIALS[name]
    table = (files("gnssrx.fec") / "tables" / f"{name}.bin").read_bytes()
    entries, ends_row = np.divmod(np.frombuffer(table, "<u2").astype(np.int64), 2)
    columns, values = np.divmod(entries, 1 << polynomial.bit_length() - 1)
    return LdpcCode(polynomial, np.r_[0, np.flatnonzero(ends_row) + 1], columns, values)


@cache
def _parity_generator(code: LdpcCode) -> Ints:
    rows = len(code.row_starts) - 1
    checks = np.zeros((rows, 2 * rows), np.uint8)
    checks[np.repeat(np.arange(rows), np.diff(code.row_starts)), code.columns] = code.values
    generator = galois.solve(code.polynomial, checks[:, rows:], checks[:, :rows])
    assert generator is not None
    return generator


def encode(code: LdpcCode, message: Ints) -> Ints:
    """The bits of the codeword that begins with these."""
    symbols = to_numbers(message.reshape(-1, code.symbol_bits))
    parity = galois.multiply(code.polynomial, _parity_generator(code), symbols)
    return to_bits(np.r_[symbols, parity], code.symbol_bits).ravel()


def is_codeword(code: LdpcCode, bits: Ints) -> bool:
    symbols = to_numbers(bits.reshape(-1, code.symbol_bits))
    terms = galois.products(code.polynomial)[code.values, symbols[code.columns]]
    return not np.bitwise_xor.reduceat(terms, code.row_starts[:-1]).any()


def decode(code: LdpcCode, llr: Floats) -> LdpcOutput:
    """Belief propagation. Bits that were not received have an LLR of zero."""
    llr = np.clip(llr, -_LLR_LIMIT, _LLR_LIMIT, dtype=np.float64)
    if llr.all() and is_codeword(code, bits := decide(llr)):
        return LdpcOutput(bits, _LLR_LIMIT * np.sign(llr))
    if _information_bits(llr) > code.message_bits:
        posterior = _posterior(code, llr, _ITERATIONS)
        if posterior.all() and is_codeword(code, bits := decide(posterior)):
            return LdpcOutput(bits, _LLR_LIMIT * np.sign(posterior))
    return LdpcOutput(None, _posterior(code, llr, _TRUSTED_ITERATIONS) - llr)


def _information_bits(llr: Floats) -> float:
    """What the channel delivered. No decoder recovers a longer message."""
    error = 1 / (1 + np.exp(np.abs(llr)))
    return float(np.sum(1 + error * np.log2(error) + (1 - error) * np.log2(1 - error)))


def _posterior(code: LdpcCode, llr: Floats, iterations: int) -> Floats:
    if code.symbol_bits == 1:
        return propagate_bits(code.row_starts, code.columns, llr, iterations)
    products = galois.products(code.polynomial)[code.values]
    return propagate_symbols(code.columns, products, llr.reshape(-1, code.symbol_bits), iterations).ravel()
