"""Arithmetic and linear equations in the fields GF(2^m), whose elements are held as bytes."""

from functools import cache

import numpy as np

from gnssrx.arrays import Bools, Ints


@cache
def powers(polynomial: int) -> Ints:
    """alpha^0 to alpha^(q - 2), where alpha is a root of the field's primitive polynomial."""
    order = 1 << polynomial.bit_length() - 1
    values = [1]
    while len(values) < order - 1:
        doubled = values[-1] << 1
        values.append(doubled ^ polynomial if doubled & order else doubled)
    return np.array(values, np.uint8)


@cache
def products(polynomial: int) -> Ints:
    """The field's multiplication table. Addition is exclusive or."""
    power = powers(polynomial)
    exponent = np.arange(len(power))
    table = np.zeros((len(power) + 1,) * 2, np.uint8)
    table[np.ix_(power, power)] = power[np.add.outer(exponent, exponent) % len(power)]
    return table


def multiply(polynomial: int, matrix: Ints, vector: Ints) -> Ints:
    """A matrix times a vector."""
    return np.bitwise_xor.reduce(products(polynomial)[matrix, vector], axis=-1)


def solve(polynomial: int, matrix: Ints, right: Ints) -> Ints | None:
    """The X with `matrix` X = `right`, by Gauss-Jordan elimination; None unless there is exactly one."""
    table = products(polynomial)
    unknowns = matrix.shape[1]
    rows = np.column_stack([matrix, right]).astype(np.uint8)
    for column in range(unknowns):
        pivots = column + np.flatnonzero(rows[column:, column])
        if not len(pivots):
            return None
        pivot = rows[pivots[0]]
        unit = table[np.argmax(table[pivot[column]] == 1), pivot]
        rows[pivots[0]] = rows[column]
        others = np.flatnonzero(rows[:, column])
        rows[others] ^= table[:, unit][rows[others, column]]
        rows[column] = unit
    return None if rows[unknowns:].any() else rows[:unknowns, unknowns:]


def fill_erasures(polynomial: int, checks: Ints, word: Ints, known: Bools) -> Ints | None:
    """The one codeword that agrees with `word` where that is known, or None."""
    missing = solve(polynomial, checks[:, ~known], multiply(polynomial, checks[:, known], word[known]))
    if missing is None:
        return None
    filled = word.copy()
    filled[~known] = missing[:, 0]
    return filled
