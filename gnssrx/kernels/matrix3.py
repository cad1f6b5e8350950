"""3 x 3 algebra on tuples, for kernels: tuples stay in registers, where small arrays would be allocated."""

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.kernels.jit import kernel

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]

ZERO: Matrix = ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
IDENTITY: Matrix = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


def as_vector(values: Floats) -> Vector:
    return float(values[0]), float(values[1]), float(values[2])


def as_matrix(values: Floats) -> Matrix:
    rows = np.asarray(values)
    return as_vector(rows[0]), as_vector(rows[1]), as_vector(rows[2])


@kernel
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@kernel
def shifted(u: Vector, scale: float, v: Vector) -> Vector:
    """u + scale v"""
    return u[0] + scale * v[0], u[1] + scale * v[1], u[2] + scale * v[2]


@kernel
def apply(a: Matrix, v: Vector) -> Vector:
    return dot(a[0], v), dot(a[1], v), dot(a[2], v)


@kernel
def transpose(a: Matrix) -> Matrix:
    return (a[0][0], a[1][0], a[2][0]), (a[0][1], a[1][1], a[2][1]), (a[0][2], a[1][2], a[2][2])


@kernel
def product(a: Matrix, b: Matrix) -> Matrix:
    columns = transpose(b)
    return apply(columns, a[0]), apply(columns, a[1]), apply(columns, a[2])


@kernel
def sandwich(a: Matrix, symmetric: Matrix) -> Matrix:
    """a symmetric a', kept exactly symmetric."""
    first, second, third = apply(symmetric, a[0]), apply(symmetric, a[1]), apply(symmetric, a[2])
    xy, xz, yz = dot(a[0], second), dot(a[0], third), dot(a[1], third)
    return (dot(a[0], first), xy, xz), (xy, dot(a[1], second), yz), (xz, yz, dot(a[2], third))


@kernel
def add(a: Matrix, b: Matrix) -> Matrix:
    return shifted(a[0], 1.0, b[0]), shifted(a[1], 1.0, b[1]), shifted(a[2], 1.0, b[2])


@kernel
def add_outer(a: Matrix, scale: float, u: Vector, v: Vector) -> Matrix:
    """a + scale u v'"""
    return shifted(a[0], scale * u[0], v), shifted(a[1], scale * u[1], v), shifted(a[2], scale * u[2], v)


@kernel
def _cross(u: Vector, v: Vector) -> Vector:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@kernel
def determinant(a: Matrix) -> float:
    return dot(a[0], _cross(a[1], a[2]))


@kernel
def inverse(a: Matrix) -> Matrix:
    scale = 1.0 / determinant(a)
    x, y, z = transpose((_cross(a[1], a[2]), _cross(a[2], a[0]), _cross(a[0], a[1])))
    return shifted(ZERO[0], scale, x), shifted(ZERO[0], scale, y), shifted(ZERO[0], scale, z)


@kernel
def load(stack: Floats, k: int) -> Matrix:
    return (
        (stack[k, 0, 0], stack[k, 0, 1], stack[k, 0, 2]),
        (stack[k, 1, 0], stack[k, 1, 1], stack[k, 1, 2]),
        (stack[k, 2, 0], stack[k, 2, 1], stack[k, 2, 2]),
    )


@kernel
def store(a: Matrix, stack: Floats, k: int) -> None:
    stack[k, 0, 0], stack[k, 0, 1], stack[k, 0, 2] = a[0]
    stack[k, 1, 0], stack[k, 1, 1], stack[k, 1, 2] = a[1]
    stack[k, 2, 0], stack[k, 2, 1], stack[k, 2, 2] = a[2]
