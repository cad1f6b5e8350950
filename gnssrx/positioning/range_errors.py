"""Each range's error as it can be measured without truth: against the fix made from the other satellites."""

from typing import Any

import numpy as np

from gnssrx.arrays import Bools, Floats, Table
from gnssrx.positioning.epoch import POSITION, Fixes, code_equations
from gnssrx.positioning.integrity import FaultTests
from gnssrx.positioning.measurements import Block, Ranges
from gnssrx.positioning.reception import group_quantile
from gnssrx.positioning.solution import LEFT_OUT_COLUMNS
from gnssrx.runtime.text import three_digits

_USELESS_FIX_SIGMAS = 10.0  # a fix whose budgeted error is this many times the range's own measures nothing
_KEYS = ("range_error_m", "range_error_low_m", "range_error_high_m")


def measure_range_errors(
    ranges: Ranges, fixes: Fixes, wanted: Bools, residual_m: Floats, trajectory_m2: Floats | None
) -> tuple[Table, dict[tuple[str, str], dict[str, Any]]]:
    """Columns for the observables and keys for each channel, from the residuals at the `wanted` epochs.

    `trajectory_m2` is the variance of a trajectory's range for each row. Where the trajectory left a range
    out, it may be a better judge than the epoch's other satellites, of which a street leaves few.
    """
    shift_m, budget_m2, chi_square, spare = by_row = np.full((4, len(residual_m)), np.nan)
    has_ranges = ranges.satellite_count(ranges.orbits.has_orbit) > 0
    for block in ranges.blocks(np.flatnonzero(wanted & has_ranges)):
        block.store(by_row, _leave_each_satellite_out(block, fixes))
    if trajectory_m2 is not None:
        better = wanted[ranges.epoch] & ranges.measured.usable & ~fixes.used & np.isfinite(trajectory_m2)
        better &= ~(budget_m2 < trajectory_m2)
        by_row[:, better] = np.nan_to_num(by_row[:, better])
        shift_m[better], budget_m2[better] = 0.0, trajectory_m2[better]
    error_m = residual_m - shift_m

    # Smoothed errors hardly change during a recording, so a fix's error counts as a single draw, and its
    # variance is known to as many degrees of freedom as one epoch has.
    known = np.isfinite(error_m)

    def of_channels(values: Floats) -> Floats:
        return np.asarray(np.bincount(ranges.channel[known], values[known], len(ranges.channels)), np.float64)

    # The budget is for a usual sky. The other satellites' residuals say how good this one is.
    scale = of_channels(chi_square) / np.where(of_channels(spare) > 0, of_channels(spare), np.nan)
    fix_sigma_m = np.sqrt(budget_m2 * scale[ranges.channel] * np.where(known, 1.0, np.nan))
    columns = error_m, fix_sigma_m, _student_quantile(np.maximum(spare, 1.0)) * fix_sigma_m
    weights = 1 / (budget_m2 + group_quantile(budget_m2, ranges.channel, 0.5))  # a poor fix measures little
    total = np.maximum(of_channels(weights), 1e-300)
    rms_m, sigma_m, margin_m = (np.sqrt(of_channels(weights * values**2) / total) for values in columns)
    # The residual without the fix's own share, and the limits of the error at 95 %.
    sizes_m = np.sqrt(np.maximum(rms_m**2 - sigma_m**2, 0)), np.maximum(rms_m - margin_m, 0), rms_m + margin_m
    channels = {
        (str(satellite), signal.name): {
            key: three_digits(size_m[number]) if np.isfinite(scale[number]) else None
            for key, size_m in zip(_KEYS, sizes_m, strict=True)
        }
        for number, (satellite, signal) in enumerate(ranges.channels)
    }
    return dict(zip(LEFT_OUT_COLUMNS, columns, strict=True)), channels


def _student_quantile(degrees: Floats) -> Floats:
    """Student's t at 97.5 %, to 1 %. Importing scipy for this would take longer than the whole solution."""
    return 1.96 + 2.37 / degrees + 2.82 / degrees**2 + 2.56 / degrees**3 + 3.0 / degrees**4.5


def _leave_each_satellite_out(block: Block, fixes: Fixes) -> Floats:
    """For each range, the fix in which its satellite has an unknown fault; NaN where the others give none.

    The four arrays are that fix's range less the reported fix's, its variance by the error budget, and the
    other satellites' chi-square with its degrees of freedom.
    """
    unknowns, used, own = fixes.unknowns[block.epochs], block.take(fixes.used), block.satellite
    equations = code_equations(block, block.predict(unknowns[:, POSITION]), unknowns, used)
    tests, count = FaultTests(equations, equations.present), len(block.satellites)
    effects = equations.design @ tests.moves[..., :count]  # of a unit fault, on each fitted measurement
    sizes_m = (tests.scores * tests.sigma)[:, :count]
    residuals_m = tests.fit.residuals + np.moveaxis(effects * sizes_m[:, None], -1, 0)
    left = equations.present & (equations.members.T[:count, None] == 0)  # (satellites, epochs, measurements)
    chi_square = equations.source_squares(residuals_m, left).sum(axis=-1).T[:, own]
    spare = equations.spare_count(left).T[:, own]

    row, effect = equations.design[:, : len(own)], effects[:, np.arange(len(own)), own]
    shift_m = (row @ tests.fit.unknowns[..., None])[..., 0] - effect * sizes_m[:, own]
    variance_m2 = np.sum(row @ tests.fit.covariance * row, axis=-1) + (effect * tests.sigma[:, own]) ** 2
    range_m2 = equations.own_variance[:, : len(own)] + equations.shared_variance[:, own]
    is_useful = (spare >= 0) & (variance_m2 < _USELESS_FIX_SIGMAS**2 * range_m2)
    is_useful &= tests.is_testable[:, own] | (block.satellite_sum(1.0 * used) == 0)
    return np.where(is_useful, [shift_m, variance_m2, chi_square, spare], np.nan)
