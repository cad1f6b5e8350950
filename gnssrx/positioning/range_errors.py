"""Each range's error as it can be measured without truth: against the fix made from the other satellites."""

from typing import Any, NamedTuple

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.positioning.epoch import (
    OFFSETS,
    Estimates,
    lines_of_sight,
    position_design,
    with_offset_priors,
)
from gnssrx.positioning.least_squares import fit, spare_count
from gnssrx.positioning.measurements import Ranges, RowMap, SlotGrid

_USELESS_FIX_SIGMAS = 10.0  # a fix whose budgeted error is this many times the range's own measures nothing
_FITS_AT_ONCE = 2000


class _LeftOut(NamedTuple):
    """For each epoch and slot, of the fix without that satellite. NaN where the others give none."""

    shift_m: Floats  # its range for the slot, less that of the reported fix
    variance_m2: Floats  # of that range, by the error budget
    chi_square: Floats  # of the others' residuals
    spare: Floats


def measure_range_errors(
    ranges: Ranges, rows: RowMap, estimates: Estimates, residual_m: Floats, trajectory_m2: Floats | None
) -> tuple[Table, dict[tuple[str, str], dict[str, Any]]]:
    """Columns for the observables and keys for each channel, from the rows' residuals against the fix.

    `trajectory_m2` is the variance of a trajectory's range to each slot. Where that left a range out, it is
    a better fix to judge it by than the epoch's other satellites, of which a street leaves few.
    """
    left_out = _LeftOut(*np.full((4, *ranges.usable.shape), np.nan))
    fixed = np.flatnonzero(estimates.fixed)
    for epochs in np.array_split(fixed, 1 + len(fixed) * ranges.usable.shape[1] // _FITS_AT_ONCE):
        parts = _leave_each_satellite_out(ranges[epochs], Estimates._make(part[epochs] for part in estimates))
        for whole, part in zip(left_out, parts, strict=True):
            whole[epochs] = part
    if trajectory_m2 is not None:
        better = (
            estimates.fixed[:, None]
            & ranges.usable
            & ~estimates.used
            & ~(left_out.variance_m2 < trajectory_m2)
        )
        better &= np.isfinite(trajectory_m2)
        left_out.shift_m[better], left_out.variance_m2[better] = 0.0, trajectory_m2[better]
        for whole in (left_out.chi_square, left_out.spare):
            whole[better] = np.nan_to_num(whole[better])
    grid = SlotGrid(rows, ranges.usable.shape)
    shift_m, budget_m2, chi_square, spare = map(grid.to_rows, left_out)
    error_m = residual_m - shift_m

    # Smoothed errors hardly change during a recording, so a fix's error counts as a single draw, and its
    # variance is known to as many degrees of freedom as one epoch has.
    margin_sigmas = _student_quantile(np.maximum(spare, 1.0))
    fix_sigma_m, channels = np.full(len(error_m), np.nan), {}
    for number, key in enumerate(rows.channels):
        own = (rows.channel == number) & np.isfinite(error_m)
        channels[key] = dict.fromkeys(("range_error_m", "range_error_low_m", "range_error_high_m"))
        if spare[own].sum() > 0:
            # The budget is for a usual sky. The others' residuals say how good this one is.
            fix_sigma_m[own] = np.sqrt(budget_m2[own] * chi_square[own].sum() / spare[own].sum())
            weights = 1 / (budget_m2[own] + np.median(budget_m2[own]))  # a poor fix measures little
            rms_m = (
                np.sqrt(np.average(values_m[own] ** 2, weights=weights))
                for values_m in (error_m, fix_sigma_m, margin_sigmas * fix_sigma_m)
            )
            channels[key] = dict(zip(channels[key], _error_and_interval_m(*rms_m), strict=True))
    columns = {
        "left_out_residual_m": error_m,
        "left_out_fix_sigma_m": fix_sigma_m,
        "left_out_margin_m": margin_sigmas * fix_sigma_m,
    }
    return columns, channels


def _error_and_interval_m(residual_m: float, fix_sigma_m: float, margin_m: float) -> list[float]:
    """From RMS values: the residual without the fix's own share, and the limits of the error at 95 %."""
    error_m = np.sqrt(max(residual_m**2 - fix_sigma_m**2, 0.0))
    return [
        float(f"{value:.3g}") for value in (error_m, max(residual_m - margin_m, 0.0), residual_m + margin_m)
    ]


def _student_quantile(degrees: Floats) -> Floats:
    """Student's t at 97.5 %, to 1 %. Importing scipy for this would take longer than the whole solution."""
    return 1.96 + 2.37 / degrees + 2.82 / degrees**2 + 2.56 / degrees**3 + 3.0 / degrees**4.5


def _leave_each_satellite_out(ranges: Ranges, estimates: Estimates) -> _LeftOut:
    """One least-squares fix for each epoch and slot, from the used ranges of the other satellites."""
    count, slots = ranges.usable.shape
    own_design = np.concatenate(
        (position_design(lines_of_sight(ranges, estimates.unknowns)), ranges.system), -1
    )
    design, values, weights = with_offset_priors(
        own_design,
        np.where(estimates.used, ranges.range_m - estimates.modelled_m, 0.0),
        estimates.used / estimates.variance_m2,
        estimates.unknowns[:, : OFFSETS.stop],
    )
    weights = np.repeat(weights[:, None], slots, axis=1)
    weights[..., :slots] *= ranges.satellite[:, :, None] != ranges.satellite[:, None, :]
    weights = weights.reshape(count * slots, design.shape[1])
    design = np.repeat(design, slots, axis=0)
    result = fit(design, np.repeat(values, slots, axis=0), weights)

    row = own_design.reshape(count * slots, OFFSETS.stop)
    variance_m2 = np.einsum("ki,kij,kj->k", row, result.covariance, row)
    spare = spare_count(design, weights > 0)
    useful = (spare >= 0) & (variance_m2 < _USELESS_FIX_SIGMAS**2 * estimates.variance_m2.reshape(-1))
    chi_square = np.sum(weights * result.residuals**2, axis=1)
    parts = np.sum(row * result.unknowns, axis=1), variance_m2, chi_square, spare
    return _LeftOut(*(np.where(useful, part, np.nan).reshape(count, slots) for part in parts))
