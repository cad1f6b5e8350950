"""Errors against where the antenna really was. Only finished results are judged; no estimate comes here."""

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.epoch import epoch_median
from gnssrx.positioning.measurements import gather_ranges, stated
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.reference import Reference
from gnssrx.positioning.solution import axes_of_fixes


def position_errors_m(positions: Table, reference: Reference) -> Floats:
    """East, north and up, shape (fixes, 3); NaN where the reference has no place for that time."""
    true_m = reference.at(positions["gps_week"], positions["gps_tow_s"])
    error_m = np.column_stack([positions[name] for name in ("x_m", "y_m", "z_m")]) - true_m
    return (axes_of_fixes(positions) @ error_m[..., None])[..., 0]


def range_errors_m(
    observables: Table, navigation: NavigationData, options: PositioningOptions, reference: Reference
) -> Floats:
    """Each pseudorange less its model at the reference, and less the mean for its signal at that epoch.

    So it holds the errors of orbit and atmosphere too, as the user gets them. It needs no fix.
    """
    ranges = gather_ranges(observables, navigation, options)
    misfit_m = np.full(len(ranges.epoch), np.nan)
    for block in ranges.blocks(np.flatnonzero(ranges.is_dated)):
        clock_m: Floats = np.zeros((len(block.epochs), 1))
        for _ in range(2):  # the receiver's clock must be known to look up the reference
            place_m = reference.at(block.time.week, block.time.tow_s - clock_m[:, 0] / SPEED_OF_LIGHT_M_S)
            known = np.isfinite(place_m[:, 0])
            if not known.any():
                break
            place_m[~known] = place_m[known][0]
            excess_m = block.measured.code_m - block.predict(place_m).code_m
            clock_m = epoch_median(excess_m, block.measured.usable)
        else:
            block.store([misfit_m], [excess_m - clock_m], known)

    # A range that the fix left out must not move the clock that the others are judged by.
    used = stated(observables, "used", default=1) > 0
    has_fix = np.bincount(ranges.epoch, used)[ranges.epoch] > 0
    trusted = ranges.measured.usable & np.isfinite(misfit_m) & (used | ~has_fix)
    signals, signal = np.unique(observables["signal"], return_inverse=True)
    group = ranges.epoch * len(signals) + signal
    count = np.bincount(group, trusted)[group]
    mean_m = np.bincount(group, np.where(trusted, misfit_m, 0.0))[group] / np.maximum(count, 1)
    # The mean took one degree of freedom from the ranges that made it.
    scale = np.where(trusted, np.sqrt(count / np.maximum(count - 1, 1)), 1.0)
    return np.where(count >= 1 + trusted, (misfit_m - mean_m) * scale, np.nan)
