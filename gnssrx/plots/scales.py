"""Round limits for axes. They seldom change with the data, so that a drawn frame can be used again."""

import math

import numpy as np

from gnssrx.arrays import Array, Floats

Limits = tuple[float, float]


def finite(*columns: Array) -> Floats:
    values = np.concatenate([np.ravel(column) for column in columns], dtype=np.float64)
    return values[np.isfinite(values)]


def round_up(value: float) -> float:
    """The least of 1, 2 or 5 times a power of ten that is no smaller."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= value * (1 - 1e-9))


def linear_limits(values: Floats, least_span: float) -> Limits:
    if not len(values):
        return 0.0, least_span
    low, high = float(values.min()), float(values.max())
    if high - low < least_span:
        low, high = (low + high - least_span) / 2, (low + high + least_span) / 2
    step = round_up((high - low) / 10)
    return step * math.floor(low / step - 0.3), step * math.ceil(high / step + 0.3)


def log_limits(values: Floats) -> Limits:
    """Whole decades. A filter's first, wild moments are left off the top."""
    values = values[values > 0]
    if not len(values):
        return 0.01, 1.0
    low, high = np.log10(np.percentile(values, [0.5, 98.5]))
    return 10.0 ** math.floor(low - 0.05), 10.0 ** math.ceil(high + 0.05)


def cn0_floor_dbhz(cn0_dbhz: Floats) -> float:
    """Where bars of C/N0 start: at 20 dB-Hz, or lower if a signal would hardly show."""
    return 20.0 if finite(cn0_dbhz).min(initial=math.inf) > 23 else 10.0
