"""Errors against where the antenna really was. Only finished results are judged; no estimate comes here."""

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.models import geometry
from gnssrx.models.ionosphere.choice import choose_ionosphere
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.epoch import epoch_median
from gnssrx.positioning.measurements import SlotGrid, gather_ranges, stated
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.range_model import model_ranges
from gnssrx.positioning.reference import Reference


def position_errors_m(positions: Table, reference: Reference) -> Floats:
    """East, north and up, shape (fixes, 3); NaN where the reference has no place for that time."""
    true_m = reference.at(positions["gps_week"], positions["gps_tow_s"])
    error_m = np.column_stack([positions[name] for name in ("x_m", "y_m", "z_m")]) - true_m
    axes = geometry.local_axes(
        *(np.radians(positions[f"{n}_deg"])[:, None] for n in ("latitude", "longitude"))
    )
    return (axes @ error_m[..., None])[..., 0]


def range_errors_m(
    observables: Table, navigation: NavigationData, options: PositioningOptions, reference: Reference
) -> Floats:
    """Each pseudorange less its model at the reference, and less what its signal shares at that epoch.

    So it holds the errors of orbit and atmosphere too, as the user gets them. It needs no fix.
    """
    ranges, rows = gather_ranges(observables, navigation, options)
    ionosphere, _ = choose_ionosphere(navigation, options.ionosphere, ranges.middle_time)
    clock_m: Floats = np.zeros(len(ranges.week))
    for _ in range(2):  # the receiver's clock must be known to look up the reference
        place_m = reference.at(ranges.week, ranges.tow_s - clock_m / SPEED_OF_LIGHT_M_S)
        known = np.isfinite(place_m[:, 0])
        if not known.any():
            return np.full(len(rows.epoch), np.nan)
        place_m[~known] = place_m[known][0]
        lines = geometry.sight(place_m, ranges.position_m, ranges.velocity_m_s)
        modelled_m = model_ranges(ranges, place_m, lines, ionosphere, options).code_m
        clock_m = epoch_median(ranges.range_m - modelled_m, ranges.usable)[:, 0]
    modelled_m = np.where(known[:, None], modelled_m + clock_m[:, None], np.nan)
    misfit_m = rows.range_m - SlotGrid(rows, modelled_m.shape).to_rows(modelled_m)

    # A range that the fix left out must not move the clock that the others are judged by.
    used = stated(observables, "used", default=1) > 0
    in_fix = np.bincount(rows.epoch, used, len(known)) > 0
    trusted = rows.usable & np.isfinite(misfit_m) & (used | ~in_fix[rows.epoch])
    signals, signal = np.unique(observables["signal"], return_inverse=True)
    group = rows.epoch * len(signals) + signal
    count = np.bincount(group, trusted)[group]
    shared_m = np.bincount(group, np.where(trusted, misfit_m, 0.0))[group] / np.maximum(count, 1)
    # The mean took one degree of freedom from those that made it.
    scale = np.where(trusted, np.sqrt(count / np.maximum(count - 1, 1)), 1.0)
    return np.where(count >= 1 + trusted, (misfit_m - shared_m) * scale, np.nan)
