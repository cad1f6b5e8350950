"""How each row of the observables was received: in which unbroken arc, and how much weaker than usual."""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats, Ints, Table
from gnssrx.positioning.measurements import RowMap, stated

SLIP, HALF_CYCLE = 1, 2  # bits of `lli`, as in RINEX
SHADOWED_DB = 3.0
_USUAL_QUANTILE = 0.9
# How much weaker than the best a satellite may be with nothing in its way: anywhere, and at the horizon.
_POWER_SPREAD_DB, _ANTENNA_PATTERN_DB = 2.0, 8.0


class Reception(NamedTuple):
    """For each row."""

    previous: Ints  # the row of the epoch before, if the carrier was held since; else -1
    arc_rows: Ints  # how many rows the carrier ties together. Their pseudoranges share one error.
    shortfall_db: Floats


def describe_reception(observables: Table, rows: RowMap, elevation_rad: Floats) -> Reception:
    """`lli`, the phase and C/N0 may be missing, and an elevation may be NaN."""
    order = np.lexsort((rows.epoch, rows.channel))
    lli = stated(observables, "lli", default=0).astype(np.int64)[order]
    has_phase = np.isfinite(stated(observables, "carrier_phase_cycles") + rows.range_m)[order]
    held = np.zeros(len(order), np.bool_)
    held[1:] = (np.diff(rows.channel[order]) == 0) & (np.diff(rows.epoch[order]) == 1)
    held[1:] &= has_phase[1:] & has_phase[:-1] & (lli[1:] & SLIP == 0) & (np.diff(lli & HALF_CYCLE) == 0)
    arc = np.cumsum(~held)
    previous, arc_rows = np.empty((2, len(order)), np.int64)
    previous[order], arc_rows[order] = np.where(held, np.roll(order, 1), -1), np.bincount(arc)[arc]
    return Reception(previous, arc_rows, _shortfall_db(stated(observables, "cn0_dbhz"), rows, elevation_rad))


def _shortfall_db(cn0_dbhz: Floats, rows: RowMap, elevation_rad: Floats) -> Floats:
    """Below the channel's own best; or, for one that is hidden throughout, below the other satellites."""

    def usual_dbhz(group: Ints) -> Floats:
        levels = np.full(len(group), np.nan)
        for number in np.unique(group[np.isfinite(cn0_dbhz)]):
            own = group == number
            levels[own] = np.quantile(cn0_dbhz[own & np.isfinite(cn0_dbhz)], _USUAL_QUANTILE)
        return levels

    signal = np.unique([name for _, name in rows.channels], return_inverse=True)[1][rows.channel]
    allowance_db = _POWER_SPREAD_DB + _ANTENNA_PATTERN_DB * (1 - np.sin(np.fmax(elevation_rad, 0.0)))
    expected_dbhz = np.fmax(usual_dbhz(rows.channel), usual_dbhz(signal) - allowance_db)
    return np.clip(np.nan_to_num(expected_dbhz - cn0_dbhz), 0.0, 30.0)
