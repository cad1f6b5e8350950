"""The sum-product algorithm on the graph of a parity-check matrix.

Checks are visited in turn and each sees what the last one concluded, which halves the iterations needed.
Iteration stops early once the decisions satisfy every check.
"""

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.fec.bits import to_bits
from gnssrx.kernels.jit import kernel

_DOUBT = 1e-12  # no check is surer than this, which is above the rounding error of its sums
_SYMBOL_VALUES = 64
_CHECK_DEGREE = 4
_MAJORITY = 0.51


def propagate_bits(row_starts: Ints, columns: Ints, llr: Floats, iterations: int) -> Floats:
    """Posterior LLRs of a binary code.

    What a check tells a bit, as tanh(LLR / 2), is the product of tanh(LLR / 2) over its other bits.
    """
    odds = np.exp(-llr)
    _binary_checks(row_starts, columns, odds, iterations)
    return -np.log(odds)


def propagate_symbols(columns: Ints, products: Ints, llr: Floats, iterations: int) -> Floats:
    """Posterior LLRs, (symbols, 6), of a 64-ary code with four entries in a row and two in a column.

    `products` holds each entry times every element of the field. A check tells each of its terms the
    distribution of the sum of the others: a convolution, which the Walsh-Hadamard transform makes a product.
    """
    bits = to_bits(np.arange(_SYMBOL_VALUES), llr.shape[1]).astype(np.float64)
    channel = np.exp(np.minimum(llr, 0).sum(axis=1, keepdims=True) - llr @ bits.T)
    pairs = np.argsort(columns, kind="stable").reshape(-1, 2)
    partners = np.empty_like(columns)
    partners[pairs] = pairs[:, ::-1]
    messages = np.ones((len(columns), _SYMBOL_VALUES))
    _symbol_checks(columns, partners, products, channel, messages, iterations)
    belief = channel * messages[pairs[:, 0]] * messages[pairs[:, 1]]
    return np.log(belief @ (1 - bits)) - np.log(belief @ bits)


@kernel
def _binary_checks(row_starts: Ints, columns: Ints, odds: Floats, iterations: int) -> None:
    """Replaces each bit's P(1) / P(0) by its posterior value."""
    messages = np.ones(len(columns))
    soft = np.empty(len(columns))
    others = np.empty(len(columns))
    for _ in range(iterations):
        for row in range(len(row_starts) - 1):
            first, end = row_starts[row], row_starts[row + 1]
            product = 1 - _DOUBT
            for edge in range(first, end):
                own = odds[columns[edge]] / messages[edge]
                odds[columns[edge]] = own
                soft[edge] = (1 - own) / (1 + own)
                others[edge] = product
                product *= soft[edge]
            product = 1.0
            for edge in range(end - 1, first - 1, -1):
                verdict = others[edge] * product
                product *= soft[edge]
                messages[edge] = (1 - verdict) / (1 + verdict)
                odds[columns[edge]] *= messages[edge]

        unsatisfied = False
        for row in range(len(row_starts) - 1):
            is_undecided = False
            for edge in range(row_starts[row], row_starts[row + 1]):
                unsatisfied ^= odds[columns[edge]] > 1
                is_undecided |= odds[columns[edge]] == 1
            unsatisfied |= is_undecided
            if unsatisfied:
                break
        if not unsatisfied:
            return


@kernel
def _walsh_hadamard(values: Floats, scratch: Floats) -> None:
    """Transforms the four columns of 64 rows in place, without scaling."""
    half = _SYMBOL_VALUES // 2
    for _ in range(3):
        for row in range(half):
            for term in range(_CHECK_DEGREE):
                low, high = values[row, term], values[row + half, term]
                scratch[2 * row, term], scratch[2 * row + 1, term] = low + high, low - high
        for row in range(half):
            for term in range(_CHECK_DEGREE):
                low, high = scratch[row, term], scratch[row + half, term]
                values[2 * row, term], values[2 * row + 1, term] = low + high, low - high


@kernel
def _symbol_checks(
    columns: Ints, partners: Ints, products: Ints, channel: Floats, messages: Floats, iterations: int
) -> None:
    """Updates what each entry's check says of its symbol. `partners` is the other entry in the column."""
    terms = np.empty((_SYMBOL_VALUES, _CHECK_DEGREE))
    scratch = np.empty((_SYMBOL_VALUES, _CHECK_DEGREE))
    for _ in range(iterations):
        for first in range(0, len(columns), _CHECK_DEGREE):
            for term in range(_CHECK_DEGREE):
                edge = first + term
                column, partner = columns[edge], partners[edge]
                for value in range(_SYMBOL_VALUES):
                    terms[products[edge, value], term] = channel[column, value] * messages[partner, value]
            _walsh_hadamard(terms, scratch)
            # The first row of a transform is the sum, so dividing by it normalises.
            scale0, scale1 = 1 / terms[0, 0], 1 / terms[0, 1]
            scale2, scale3 = 1 / terms[0, 2], 1 / terms[0, 3]
            for row in range(_SYMBOL_VALUES):
                a, b = terms[row, 0] * scale0, terms[row, 1] * scale1
                c, d = terms[row, 2] * scale2, terms[row, 3] * scale3
                terms[row, 0], terms[row, 1] = b * c * d, a * c * d
                terms[row, 2], terms[row, 3] = a * b * d, a * b * c
            _walsh_hadamard(terms, scratch)
            for term in range(_CHECK_DEGREE):
                edge = first + term
                for value in range(_SYMBOL_VALUES):
                    messages[edge, value] = abs(terms[products[edge, value], term]) + _DOUBT

        # A value with over half of the belief also decides each of its bits.
        unsatisfied = 0
        for edge in range(len(columns)):
            column, partner = columns[edge], partners[edge]
            likeliest, highest, total = 0, 0.0, 0.0
            for value in range(_SYMBOL_VALUES):
                belief = channel[column, value] * messages[edge, value] * messages[partner, value]
                total += belief
                if belief > highest:
                    likeliest, highest = value, belief
            unsatisfied ^= products[edge, likeliest]
            if highest < _MAJORITY * total:
                unsatisfied = 1
                break
            if unsatisfied and edge % _CHECK_DEGREE == _CHECK_DEGREE - 1:
                break
        if not unsatisfied:
            return
