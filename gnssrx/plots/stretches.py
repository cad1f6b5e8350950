"""One channel's errors against time. A single reading is mostly noise, so each value is of a stretch."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gnssrx.arrays import Array, Floats, Ints, Rows, Table
from gnssrx.plots.scales import round_up

ERRORS = np.dtype([(name, np.float64) for name in ("capture_s", "rms", "low", "high")])
"""A row for each stretch: its middle, the RMS error, and that error's limits at 95%."""

LEFT_OUT_COLUMNS = ("left_out_residual_m", "left_out_fix_sigma_m", "left_out_margin_m")
_MOST_STRETCHES, _SHORTEST_S = 10, 10.0
_LEAST_SHARE = 0.2  # of the fullest stretch's readings


def stretch_length_s(duration_s: float) -> float:
    return round_up(max(duration_s / _MOST_STRETCHES, _SHORTEST_S))


def _by_stretch(
    capture_s: Floats, readings: Floats, length_s: float, measure: Callable[[Ints], Sequence[float]]
) -> Array:
    """Stretches start at multiples of their length, so that in the live view a finished one stands still."""
    rows = np.flatnonzero(np.isfinite(readings))
    groups = np.split(rows, np.flatnonzero(np.diff(capture_s[rows] // length_s)) + 1)
    least = _LEAST_SHARE * max(map(len, groups))
    errors = np.array([(capture_s[g].mean(), *measure(g)) for g in groups if len(g) > least], ERRORS)
    return errors[np.isfinite(errors["rms"])]


def phase_errors(delays: Sequence[Rows], length_s: float) -> Array:
    """The measured errors of the delivered phase, from the delay rows of a channel's tracks."""
    # The window's process must start without the receiver's libraries.
    from gnssrx.smoothing.errors import measured_error

    if not delays or "forward_phase_error_rad2" not in (delays[0].dtype.names or ()):
        return np.empty(0, ERRORS)
    capture_s, forward_rad2, smoothed_rad2 = (
        np.concatenate([rows[name] for rows in delays])
        for name in ("capture_s", "forward_phase_error_rad2", "smoothed_phase_error_rad2")
    )
    readings = smoothed_rad2 if np.isfinite(smoothed_rad2).any() else forward_rad2
    return _by_stretch(capture_s, readings, length_s, lambda rows: measured_error(readings[rows])[:3])


def range_errors(observables: Table, length_s: float) -> Array:
    """One channel's range errors: its leave-one-out residuals, less the variance of the fix without it."""
    if not all(name in observables for name in LEFT_OUT_COLUMNS):
        return np.empty(0, ERRORS)
    squares_m2 = np.array([observables[name] for name in LEFT_OUT_COLUMNS]) ** 2

    def measure(rows: Ints) -> tuple[float, float, float]:
        # An epoch with a poor fix says little, and must not drown the others.
        weights = 1 / (squares_m2[1, rows] + np.median(squares_m2[1, rows]) + 1e-12)
        residual_m, fix_m, margin_m = np.sqrt(np.average(squares_m2[:, rows], axis=1, weights=weights))
        error_m = math.sqrt(max(residual_m**2 - fix_m**2, 0.0))
        return error_m, max(residual_m - margin_m, 0.0), residual_m + margin_m

    return _by_stretch(observables["capture_s"], squares_m2.sum(axis=0), length_s, measure)


def true_errors(capture_s: Floats, errors: Floats, length_s: float) -> Array:
    """The RMS of errors that are known exactly, so that both limits equal it."""
    return _by_stretch(capture_s, errors, length_s, lambda rows: [math.sqrt(np.mean(errors[rows] ** 2))] * 3)
