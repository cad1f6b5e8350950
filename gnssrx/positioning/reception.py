"""How each row of the observables was received: in which unbroken arc, and how much weaker than usual."""

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.models.surroundings import SURROUNDINGS

SLIP, HALF_CYCLE = 1, 2  # the bits of `lli`, as in RINEX
SHADOWED_DB = 3.0  # a signal that has lost half of its usual power has something in its way
_USUAL_QUANTILE = 0.9  # of C/N0: high enough to pass over shadows, and low enough to pass over noise


def carrier_arcs(epoch: Ints, channel: Ints, lli: Ints, has_phase: Bools) -> tuple[Ints, Ints]:
    """Each row's previous row in its arc, or -1 at the start of one; and the length of that arc in epochs."""
    order = np.lexsort((epoch, channel))
    lli, has_phase = lli[order], has_phase[order]
    held = np.zeros(len(order), np.bool_)
    held[1:] = (np.diff(channel[order]) == 0) & (np.diff(epoch[order]) == 1)
    held[1:] &= has_phase[1:] & has_phase[:-1] & (lli[1:] & SLIP == 0) & (np.diff(lli & HALF_CYCLE) == 0)
    arc = np.cumsum(~held)
    previous, arc_epochs = np.empty((2, len(order)), np.int64)
    previous[order], arc_epochs[order] = np.where(held, np.roll(order, 1), -1), np.bincount(arc)[arc]
    return previous, arc_epochs


def power_shortfall_db(cn0_dbhz: Floats, channel: Ints, signal: Ints, elevation_rad: Floats) -> Floats:
    """How far each row's C/N0 is below its channel's usual one, or zero. C/N0 and elevation may be NaN.

    A satellite that is hidden throughout has no usual C/N0, so the others with its signal set a floor.
    """
    loss_db = pattern_loss_db(elevation_rad)
    # A satellite rises and sets in a long recording, and an antenna's pattern may be twice the usual.
    own_dbhz = np.min(
        [group_quantile(cn0_dbhz + k * loss_db, channel, _USUAL_QUANTILE) - k * loss_db for k in range(3)],
        axis=0,
    )
    floor_dbhz = group_quantile(cn0_dbhz, signal, _USUAL_QUANTILE) - SURROUNDINGS.power_spread_db - loss_db
    expected_dbhz = np.fmax(own_dbhz, floor_dbhz)
    return np.clip(np.nan_to_num(expected_dbhz - cn0_dbhz), 0.0, 30.0)


def pattern_loss_db(elevation_rad: Floats) -> Floats:
    """Of the antenna's gain, against the zenith."""
    return SURROUNDINGS.antenna_pattern_db * (1 - np.sin(np.fmax(elevation_rad, 0.0)))


def group_quantile(values: Floats, group: Ints, quantile: float) -> Floats:
    """For each row, that quantile of the values in its group, apart from NaN."""
    order = np.lexsort((values, group))
    first, known = np.searchsorted(group[order], group), np.bincount(group, ~np.isnan(values))[group]
    return values[order[first + np.round(quantile * np.maximum(known - 1, 0)).astype(np.int64)]]
