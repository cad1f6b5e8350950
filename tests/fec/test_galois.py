import numpy as np

from gnssrx.fec import galois


def test_multiplies_as_polynomials_do():
    # x^5 x = x + 1 in BeiDou's field, and x^7 x = x^4 + x^3 + x^2 + 1 in Galileo's.
    assert galois.products(0x43)[0b100000, 0b10] == 0b11
    assert galois.products(0x11D)[0x80, 0b10] == 0x1D


def test_solves_only_equations_that_have_one_solution():
    rng = np.random.default_rng(1)
    matrix, unknown = rng.integers(0, 256, (12, 10)), rng.integers(0, 256, 10)
    right = galois.multiply(0x11D, matrix, unknown)
    assert np.array_equal(galois.solve(0x11D, matrix, right)[:, 0], unknown)
    assert galois.solve(0x11D, matrix[:9], right[:9]) is None
    right[0] ^= 1
    assert galois.solve(0x11D, matrix, right) is None
