"""Turns observables into one range for each satellite and epoch, with the satellite's state when it sent."""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Ints, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S, WAVELENGTH_M
from gnssrx.gps_time import WEEK_S
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris, NavigationData
from gnssrx.positioning.error_budget import SYSTEM_OFFSET_SIGMAS_M, ephemeris_sigma_m
from gnssrx.positioning.orbits import group_delay_s, satellite_states
from gnssrx.positioning.selection import by_satellite, choose, seconds_since_toe
from gnssrx.signals import SIGNALS, Satellite

_USUAL_RANGE_M = 23e6
_LONGEST_PSEUDORANGE_M = 3600 * SPEED_OF_LIGHT_M_S
_UNSTATED_SIGMA_M = 3.0
_UNSTATED_DOPPLER_SIGMA_HZ = 1.0
_LEAST_SIGMA = 0.01  # in metres or metres a second: keeps a claimed zero from taking all the weight
# Multipath and the satellite's own delays can set two of its signals this far apart.
_SIGNALS_AGREE_M = 10.0


@dataclass(frozen=True, slots=True)
class Ranges:
    """Arrays of shape (epochs, slots, ...), but for the times, which have one value an epoch.

    A slot holds the signals of one satellite, averaged by their own noise, because all other errors are
    common to them. Signals that contradict each other get a slot each, for the other satellites to judge.
    """

    week: Floats
    tow_s: Floats  # on the receiver's clock
    usable: Bools
    coarse: Bools  # its orbit is the short-lived one that stands in for an ephemeris
    satellite: Floats  # a number that tells the satellites apart
    system: Floats  # (epochs, slots, systems): 1 for the satellite's, in the order of SYSTEM_OFFSET_SIGMAS_M
    position_m: Floats
    velocity_m_s: Floats
    range_m: Floats  # with the satellite's clock and group delay taken out
    variance_m2: Floats  # of noise, orbit and clock
    rate_m_s: Floats  # with the satellite's clock drift taken out
    rate_weight: Floats  # one over its variance; zero without a Doppler

    def __getitem__(self, epochs: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[epochs] for field in fields(self)))


class RowMap(NamedTuple):
    """What became of each row of the observables."""

    epoch: Ints
    slot: Ints  # -1 without a time or an ephemeris
    range_m: Floats  # corrected as in `Ranges`
    usable: Bools  # measured, and from a healthy satellite


class _Rows(NamedTuple):
    """The rows that have an ephemeris, with what it says about them."""

    row: Ints
    satellite: Ints
    healthy: Bools
    coarse: Bools
    system: Floats
    position_m: Floats
    velocity_m_s: Floats
    clock_m: Floats
    drift_m_s: Floats
    ephemeris_sigma_m: Floats


def gather_ranges(observables: Table, navigation: NavigationData) -> tuple[Ranges, RowMap]:
    """Pair each observable with its ephemeris. A missing week is taken from the navigation data."""
    _, first_row, epoch = np.unique(observables["capture_s"], return_index=True, return_inverse=True)
    week, tow_s = np.full((2, len(first_row)), np.nan)
    np.fmax.at(week, epoch, observables["gps_week"])
    np.fmax.at(tow_s, epoch, observables["gps_tow_s"])
    unknown = np.isnan(week) & np.isfinite(tow_s)
    if unknown.any() and navigation.ephemerides:
        week[unknown] = _nearest_week(navigation, tow_s[unknown])

    measured = np.abs(observables["pseudorange_m"]) < _LONGEST_PSEUDORANGE_M
    pseudorange_m = np.where(measured, observables["pseudorange_m"], _USUAL_RANGE_M)
    rows = _satellite_rows(observables, navigation, week[epoch], tow_s[epoch], pseudorange_m)
    index = rows.row
    usable = rows.healthy & measured[index]
    range_m = pseudorange_m[index] + rows.clock_m
    weight = _weights(observables, "pseudorange_sigma_m", _UNSTATED_SIGMA_M, 1.0)[index] * usable
    rate_m_s = rows.drift_m_s - WAVELENGTH_M * observables["doppler_hz"][index]
    rate_weight = _weights(observables, "doppler_bound_hz", _UNSTATED_DOPPLER_SIGMA_HZ, WAVELENGTH_M)[index]
    rate_weight *= usable & np.isfinite(rate_m_s)

    slot = _slots(epoch[index], rows.satellite, range_m, weight)
    shape = len(week), slot.max(initial=0) + 1
    cell = epoch[index] * shape[1] + slot

    def total(values: Array) -> Floats:
        return np.bincount(cell, values, shape[0] * shape[1]).reshape(shape).astype(np.float64)

    def mean(values: Floats, weights: Floats) -> Floats:
        return total(np.where(weights > 0, values, 0.0) * weights) / np.maximum(total(weights), 1e-300)

    def spread(values: Floats, empty: float = 0.0) -> Floats:
        """Any row stands for its slot, but a measured one knows better when the signal was sent."""
        dense = np.full((shape[0] * shape[1], *values.shape[1:]), empty)
        dense[cell] = values
        dense[cell[usable]] = values[usable]
        return dense.reshape(*shape, *values.shape[1:])

    ranges = Ranges(
        week=week,
        tow_s=tow_s,
        usable=total(weight) > 0,
        coarse=total(rows.coarse) > 0,
        satellite=spread(rows.satellite.astype(np.float64)),
        system=spread(rows.system),
        position_m=spread(rows.position_m, empty=_USUAL_RANGE_M),
        velocity_m_s=spread(rows.velocity_m_s),
        range_m=mean(range_m, weight),
        variance_m2=1 / np.maximum(total(weight), 1e-30) + spread(rows.ephemeris_sigma_m) ** 2,
        rate_m_s=mean(rate_m_s, rate_weight),
        rate_weight=total(rate_weight),
    )
    count = len(epoch)
    row_map = RowMap(epoch, np.full(count, -1), np.full(count, np.nan), np.zeros(count, np.bool_))
    row_map.slot[index], row_map.usable[index] = slot, weight > 0
    row_map.range_m[index] = np.where(measured[index], range_m, np.nan)
    return ranges, row_map


def _nearest_week(navigation: NavigationData, tow_s: Floats) -> Floats:
    """The weeks that put these times closest to an ephemeris."""
    toes = {(e.toe.week, e.toe.tow_s // 3600 * 3600) for e in navigation.ephemerides}
    toe_week, toe_s = np.array(sorted(toes)).T
    weeks_ahead = (toe_s - tow_s[:, None]) / WEEK_S
    nearest = np.abs(weeks_ahead - np.round(weeks_ahead)).argmin(axis=1)
    return toe_week[nearest] + np.round((toe_s[nearest] - tow_s) / WEEK_S)


def _weights(observables: Table, column: str, unstated: float, scale: float) -> Floats:
    sigma = observables.get(column, np.full(len(observables["sat"]), np.nan))
    return 1 / ((scale * np.where(np.isnan(sigma), unstated, sigma)) ** 2 + _LEAST_SIGMA**2)


def _satellite_rows(
    observables: Table, navigation: NavigationData, week: Floats, tow_s: Floats, pseudorange_m: Floats
) -> _Rows:
    names, satellite = np.unique(observables["sat"], return_inverse=True)
    signal_names, signal = np.unique(observables["signal"], return_inverse=True)
    candidates = by_satellite(navigation.ephemerides)
    chosen: list[Ephemeris] = []
    which, since_toe_s, sigma_m = np.full(len(week), -1), np.zeros(len(week)), np.zeros(len(week))
    for number, name in enumerate(names):
        own, index = candidates.get(Satellite.parse(name), []), np.flatnonzero(satellite == number)
        best = choose(own, week[index], tow_s[index])
        for choice in np.unique(best[best >= 0]):
            served = index[best == choice]
            which[served] = len(chosen)
            since_toe_s[served] = seconds_since_toe(own[choice], week[served], tow_s[served])
            sigma_m[served] = ephemeris_sigma_m(own[choice], since_toe_s[served])
            chosen.append(own[choice])

    index = np.flatnonzero(which >= 0)
    which = which[index]
    # The pseudorange gives the satellite clock's reading, whatever the error of the receiver's.
    state = satellite_states(chosen, which, since_toe_s[index] - pseudorange_m[index] / SPEED_OF_LIGHT_M_S)
    delays_s = np.array([[group_delay_s(e, SIGNALS[name]) for name in signal_names] for e in chosen])
    systems = np.array([[e.satellite.system == system for system in SYSTEM_OFFSET_SIGMAS_M] for e in chosen])
    clock_s = state.clock_s - delays_s.reshape(len(chosen), len(signal_names))[which, signal[index]]
    return _Rows(
        row=index,
        satellite=satellite[index],
        healthy=np.array([e.healthy for e in chosen], np.bool_)[which],
        coarse=np.array([e.message == COARSE_MESSAGE for e in chosen], np.bool_)[which],
        system=systems.reshape(len(chosen), len(SYSTEM_OFFSET_SIGMAS_M))[which].astype(np.float64),
        position_m=state.position_m - state.velocity_m_s * clock_s[:, None],
        velocity_m_s=state.velocity_m_s,
        clock_m=SPEED_OF_LIGHT_M_S * clock_s,
        drift_m_s=SPEED_OF_LIGHT_M_S * state.clock_drift_s_s,
        ephemeris_sigma_m=sigma_m[index],
    )


def _slots(epoch: Ints, satellite: Ints, range_m: Floats, weight: Floats) -> Ints:
    """Number the satellites of each epoch from zero, with a further number for a signal that disagrees."""
    order = np.lexsort((range_m, satellite, epoch))
    variance_m2 = 1 / np.maximum(weight[order], 1e-30)
    tolerance_m = _SIGNALS_AGREE_M + 3 * np.sqrt(variance_m2[1:] + variance_m2[:-1])
    new_epoch = np.diff(epoch[order], prepend=-1) != 0
    new_slot = new_epoch | (np.diff(satellite[order], prepend=-1) != 0)
    new_slot[1:] |= np.diff(range_m[order]) > tolerance_m
    running = np.cumsum(new_slot)
    slot = np.empty_like(epoch)
    slot[order] = running - np.maximum.accumulate(running * new_epoch)
    return slot
