"""Raw values to samples with no DC, balanced I and Q, and a fixed power."""

import math

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats, Ints
from gnssrx.kernels.jit import kernel

STRETCH = 16384  # samples that share one estimate of offset and gain: a few milliseconds
LEVEL_COUNTS = 24.0  # rounding to int8 then adds 0.001 dB of noise, and clipping starts at five sigma
_FLOAT_LEVEL = 1e4  # the kernel rounds, which at this level loses nothing


def _pairs(values: Array) -> Array:
    """Interleaved I and Q, with missing values as zero."""
    if values.dtype.kind == "f":
        with np.errstate(all="ignore"):
            if not np.isfinite(np.vdot(values, values)):
                values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.float32(0))
    if values.shape[1] == 1:
        values = np.concatenate((values, np.zeros_like(values)), axis=1)
    return np.require(values.reshape(-1), requirements=["C", "W"])


def to_counts(values: Array, conjugate: bool) -> tuple[Ints, float]:
    """int8 rows of I and Q, each with a deviation of LEVEL_COUNTS; and the power that a sample had.

    A constant stretch becomes zeros.
    """
    rows = np.empty((2, len(values)), np.int8)
    return rows, _standardise(_pairs(values), STRETCH, LEVEL_COUNTS, -1.0 if conjugate else 1.0, 127.0, rows)


def to_complex(values: Array) -> Complexes:
    return to_scaled_complex(values)[0]


def to_scaled_complex(values: Array) -> tuple[Complexes, float]:
    """The same as complex numbers, with room for strong interference; and what a power of 1 was before.

    One gain serves the whole span, since steps in it would smear a strong tone over the spectrum.
    """
    rows = np.empty((2, len(values)), np.float32)
    power = _standardise(_pairs(values), max(len(values), 1), _FLOAT_LEVEL, 1.0, 1e9, rows)
    return as_complex(rows), power / (values.shape[1] * _FLOAT_LEVEL**2)


def as_complex(rows: Array) -> Complexes:
    samples = np.empty(rows.shape[1], np.complex64)
    samples.real, samples.imag = rows
    return samples


@kernel
def _moments(pairs: Array) -> tuple[float, float, float, float, float]:
    count = len(pairs) // 2
    # Summing about the first sample keeps a large offset from swamping single precision.
    pivot_i, pivot_q = np.float32(pairs[0]), np.float32(pairs[1])
    sum_i = sum_q = sum_ii = sum_qq = sum_iq = np.float32(0)
    for n in range(count):
        i, q = np.float32(pairs[2 * n]) - pivot_i, np.float32(pairs[2 * n + 1]) - pivot_q
        sum_i += i
        sum_q += q
        sum_ii += i * i
        sum_qq += q * q
        sum_iq += i * q
    mean_i, mean_q = float(sum_i) / count, float(sum_q) / count
    return (
        mean_i + float(pivot_i),
        mean_q + float(pivot_q),
        float(sum_ii) / count - mean_i**2,
        float(sum_qq) / count - mean_q**2,
        float(sum_iq) / count - mean_i * mean_q,
    )


@kernel
def _standardise(
    pairs: Array, length: int, level: float, q_sign: float, limit: float, rows: Floats | Ints
) -> float:
    """Gram-Schmidt on each stretch: I is scaled, and Q loses what it shares with I. Gives the mean power."""
    energy = 0.0
    high, half = np.float32(limit), np.float32(0.5)
    for start in range(0, rows.shape[1], length):
        stretch = pairs[2 * start : 2 * (start + length)]
        mean_i, mean_q, variance_i, variance_q, covariance = _moments(stretch)
        energy += (variance_i + variance_q) * (len(stretch) // 2)
        leak = covariance / variance_i if 0 < variance_i < math.inf else 0.0
        own_q = variance_q - leak * covariance
        gain_i = np.float32(level / math.sqrt(variance_i) if 0 < variance_i < math.inf else 0.0)
        gain_q = np.float32(
            q_sign * level / math.sqrt(own_q) if 1e-4 * variance_q < own_q < math.inf else 0.0
        )
        offset_i, offset_q, leak32 = np.float32(mean_i), np.float32(mean_q), np.float32(leak)
        out_i, out_q = rows[0, start:], rows[1, start:]
        for n in range(len(stretch) // 2):
            i = np.float32(stretch[2 * n]) - offset_i
            q = np.float32(stretch[2 * n + 1]) - offset_q - leak32 * i
            i, q = np.floor(i * gain_i + half), np.floor(q * gain_q + half)
            i, q = (i if i < high else high), (q if q < high else high)
            out_i[n] = np.int32(i if i > -high else -high)
            out_q[n] = np.int32(q if q > -high else -high)
    return energy / max(rows.shape[1], 1)
