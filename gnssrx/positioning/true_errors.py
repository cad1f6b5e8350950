"""Errors against where the antenna really was. Only finished results are judged; no estimate comes here."""

from statistics import NormalDist

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.epoch import epoch_median
from gnssrx.positioning.integrity import OUTLIER_SIGMAS
from gnssrx.positioning.measurements import gather_ranges, stated
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.reception import group_quantile
from gnssrx.positioning.reference import Reference
from gnssrx.positioning.solution import axes_of_fixes


def position_errors_m(positions: Table, reference: Reference) -> Floats:
    """East, north and up, shape (fixes, 3); NaN where the reference has no place for that time."""
    true_m = reference.at(positions["gps_week"], positions["gps_tow_s"])
    error_m = np.column_stack([positions[name] for name in ("x_m", "y_m", "z_m")]) - true_m
    return (axes_of_fixes(positions) @ error_m[..., None])[..., 0]


def without_clock(misfit_m: Floats, sigma_m: Floats, group: Ints, trusted: Bools) -> Floats:
    """The misfits less what each group shares, which is the receiver's clock; NaN where no other tells it.

    The clock is a weighted mean without the outliers, so that one bad range does not pass its error to the
    others. Each result is scaled up for its own share of that mean.
    """
    trusted = trusted & np.isfinite(misfit_m)
    if not trusted.any():
        return np.full(len(misfit_m), np.nan)
    apart_m = np.abs(misfit_m - group_quantile(np.where(trusted, misfit_m, np.nan), group, 0.5))
    others_m = apart_m[trusted & (apart_m > 1e-3)]  # not the median itself
    usual_m = np.median(others_m) / NormalDist().inv_cdf(0.75) if len(others_m) else 1.0
    trusted &= apart_m < OUTLIER_SIGMAS * np.fmax(usual_m, group_quantile(sigma_m, group, 0.5))
    weights = trusted / (usual_m**2 + np.nan_to_num(sigma_m) ** 2)
    total = np.bincount(group, weights)[group]
    total = np.where(np.bincount(group, trusted)[group] > trusted, total, np.nan)
    clock_m = np.bincount(group, np.where(trusted, weights * misfit_m, 0.0))[group] / total
    return np.asarray((misfit_m - clock_m) / np.sqrt(1 - weights / total))


def range_errors_m(
    observables: Table, navigation: NavigationData, options: PositioningOptions, reference: Reference
) -> Floats:
    """Each pseudorange less its model at the reference, and less the clock of its signal at that epoch.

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
    signals, signal = np.unique(observables["signal"], return_inverse=True)
    group, trusted = ranges.epoch * len(signals) + signal, ranges.measured.usable & (used | ~has_fix)
    return without_clock(misfit_m, stated(observables, "pseudorange_sigma_m"), group, trusted)
