"""Turns observables into one range for each satellite and epoch, with the satellite's state when it sent."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Ints, Table
from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.models.error_budget import SYSTEM_OFFSET_SIGMAS_M, ephemeris_sigma_m
from gnssrx.models.orbits import satellite_states
from gnssrx.models.selection import by_satellite, choose, seconds_since_toe
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris, NavigationData
from gnssrx.navigation.group_delays import signal_delay_s
from gnssrx.navigation.health import unfit_reasons
from gnssrx.positioning.options import DEFAULTS, PositioningOptions
from gnssrx.positioning.signal_delays import SignalDelays, compare_signals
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

    capture_s: Floats
    week: Floats
    tow_s: Floats  # on the receiver's clock
    usable: Bools
    coarse: Bools  # its orbit is the short-lived one that stands in for an ephemeris
    satellite: Ints  # the same number for the same satellite, in any table
    system: Floats  # (epochs, slots, systems): 1 for the satellite's, in the order of SYSTEM_OFFSET_SIGMAS_M
    position_m: Floats
    velocity_m_s: Floats
    range_m: Floats  # without the satellite's clock, its group delay and the signal's delay in the radio
    variance_m2: Floats  # of noise, orbit and clock
    noise_m2: Floats  # the part of that which the tracker claims
    ionosphere_scale: Floats  # the delay on this carrier over that on L1
    rate_m_s: Floats  # with the satellite's clock drift taken out
    rate_weight: Floats  # one over its variance; zero without a Doppler

    def __getitem__(self, epochs: Array | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[epochs] for field in fields(self)))

    @property
    def middle_time(self) -> GpsTime | None:
        """Of the epochs that have one."""
        dated = np.flatnonzero(np.isfinite(self.week + self.tow_s))
        if not len(dated):
            return None
        return GpsTime(int(self.week[dated[len(dated) // 2]]), float(self.tow_s[dated[len(dated) // 2]]))


class RowMap(NamedTuple):
    """What became of each row of the observables."""

    epoch: Ints
    slot: Ints  # -1 without a time or an ephemeris
    channel: Ints  # an index into `channels`
    ephemeris: Ints  # a number that changes with the ephemeris; -1 without one
    clock_m: Floats  # the satellite's, for this signal
    range_m: Floats  # corrected as in `Ranges`
    weight: Floats  # within its slot; zero unless it was measured, is healthy and is not excluded
    unfit: Array  # the health flag that is raised against it, in words, or an empty string
    excluded: Bools
    channels: list[tuple[str, str]]  # satellite and signal
    delays: SignalDelays

    @property
    def usable(self) -> Bools:
        return self.weight > 0

    @property
    def wavelength_m(self) -> Floats:
        return np.array([SIGNALS[signal].wavelength_m for _, signal in self.channels])[self.channel]

    @property
    def ionosphere_scale(self) -> Floats:
        return (self.wavelength_m * L1_HZ / SPEED_OF_LIGHT_M_S) ** 2


class _Broadcast(NamedTuple):
    """What the navigation data says of each row."""

    ephemeris: Ints
    unfit: Array
    coarse: Bools
    position_m: Floats
    velocity_m_s: Floats
    clock_m: Floats
    drift_m_s: Floats
    sigma_m: Floats


def gather_ranges(
    observables: Table, navigation: NavigationData, options: PositioningOptions = DEFAULTS
) -> tuple[Ranges, RowMap]:
    """Pair each observable with its ephemeris. A missing week is taken from the navigation data."""
    capture_s, epoch = np.unique(observables["capture_s"], return_inverse=True)
    week, tow_s = np.full((2, len(capture_s)), np.nan)
    np.fmax.at(week, epoch, observables["gps_week"])
    np.fmax.at(tow_s, epoch, observables["gps_tow_s"])
    unknown = np.isnan(week) & np.isfinite(tow_s)
    if unknown.any() and navigation.ephemerides:
        week[unknown] = _nearest_week(navigation, tow_s[unknown])

    channels, channel = channels_of(observables)
    satellites = [Satellite.parse(sat) for sat, _ in channels]
    satellite = np.array([100 * ord(s.system) + s.number for s in satellites], np.int64)[channel]
    excluded = np.array([str(s) in options.excluded for s in satellites], np.bool_)[channel]
    measured = np.abs(observables["pseudorange_m"]) < _LONGEST_PSEUDORANGE_M
    pseudorange_m = np.where(measured, observables["pseudorange_m"], _USUAL_RANGE_M)
    told = _broadcast(navigation, channels, channel, week[epoch], tow_s[epoch], pseudorange_m)
    usable = measured & (told.ephemeris >= 0) & ~excluded & ((told.unfit == "") | options.use_unhealthy)

    range_m = pseudorange_m + told.clock_m
    sigma_m = stated(observables, "pseudorange_sigma_m", default=_UNSTATED_SIGMA_M)
    noise_m2 = sigma_m**2 + _LEAST_SIGMA**2
    delays = compare_signals(channels, channel, epoch, np.where(usable, range_m, np.nan), noise_m2)
    range_m -= delays.of_channel_m[channel]
    weight = usable / (noise_m2 + delays.variance_m2[channel])

    placed = np.flatnonzero(told.ephemeris >= 0)
    slot = np.full(len(epoch), -1)
    slot[placed] = _slots(epoch[placed], satellite[placed], range_m[placed], weight[placed])
    range_m[~measured | (slot < 0)] = np.nan
    rows = RowMap(
        epoch, slot, channel, told.ephemeris, told.clock_m, range_m, weight, told.unfit, excluded,
        channels, delays,
    )  # fmt: skip

    rate_m_s = told.drift_m_s - rows.wavelength_m * observables["doppler_hz"]
    sigma_hz = stated(observables, "doppler_sigma_hz", "doppler_bound_hz", default=_UNSTATED_DOPPLER_SIGMA_HZ)
    rate_weight = (usable & np.isfinite(rate_m_s)) / ((rows.wavelength_m * sigma_hz) ** 2 + _LEAST_SIGMA**2)
    grid = SlotGrid(rows, (len(week), slot.max(initial=0) + 1))
    systems = [[s.system == system for system in SYSTEM_OFFSET_SIGMAS_M] for s in satellites]
    slot_noise_m2 = 1 / np.maximum(grid.total(weight), 1e-30)
    ranges = Ranges(
        capture_s=capture_s,
        week=week,
        tow_s=tow_s,
        usable=grid.total(weight) > 0,
        coarse=grid.total(told.coarse) > 0,
        satellite=grid.any_row(satellite),
        system=grid.any_row(np.array(systems, np.float64).reshape(-1, len(SYSTEM_OFFSET_SIGMAS_M))[channel]),
        position_m=grid.any_row(told.position_m, empty=_USUAL_RANGE_M),
        velocity_m_s=grid.any_row(told.velocity_m_s),
        range_m=grid.mean(range_m, weight),
        variance_m2=slot_noise_m2 + grid.any_row(told.sigma_m) ** 2,
        noise_m2=slot_noise_m2,
        ionosphere_scale=grid.mean(rows.ionosphere_scale, weight + 1e-20),
        rate_m_s=grid.mean(rate_m_s, rate_weight),
        rate_weight=grid.total(rate_weight),
    )
    return ranges, rows


class SlotGrid:
    """Carries values from the rows of the observables to the slots of `Ranges`, and back."""

    def __init__(self, rows: RowMap, shape: tuple[int, ...]) -> None:
        self._shape, self._count = shape, len(rows.slot)
        placed = np.flatnonzero(rows.slot >= 0)
        # Lightest first, so that the row which is written last is its slot's best.
        self._rows = placed[np.lexsort((np.isfinite(rows.range_m[placed]), rows.weight[placed]))]
        self._cells = rows.epoch[self._rows] * shape[1] + rows.slot[self._rows]

    def total(self, values: Array) -> Floats:
        sums = np.bincount(self._cells, values[self._rows], self._shape[0] * self._shape[1])
        return sums.reshape(self._shape).astype(np.float64)

    def mean(self, values: Floats, weights: Floats) -> Floats:
        weighted = np.where(weights > 0, values, 0.0) * weights
        return self.total(weighted) / np.maximum(self.total(weights), 1e-300)

    def any_row(self, values: Array, empty: float = 0) -> Array:
        """The value of each slot's best row."""
        dense = np.full((self._shape[0] * self._shape[1], *values.shape[1:]), empty, values.dtype)
        dense[self._cells] = values[self._rows]
        return dense.reshape(*self._shape, *values.shape[1:])

    def to_rows(self, values: Array, empty: float = np.nan) -> Array:
        rows = np.full(self._count, empty, values.dtype)
        rows[self._rows] = values.reshape(-1)[self._cells]
        return rows


def channels_of(observables: Table) -> tuple[list[tuple[str, str]], Ints]:
    """The pairs of satellite and signal, in order, and each row's index into them."""
    sats, sat = np.unique(observables["sat"], return_inverse=True)
    signals, signal = np.unique(observables["signal"], return_inverse=True)
    pairs, channel = np.unique(sat * len(signals) + signal, return_inverse=True)
    return [(str(sats[pair // len(signals)]), str(signals[pair % len(signals)])) for pair in pairs], channel


def stated(observables: Table, *columns: str, default: float = np.nan) -> Floats:
    """For each row, the first of these columns that is there and has a value."""
    values = np.full(len(observables["sat"]), default)
    for name in reversed(columns):
        if name in observables:
            values = np.where(np.isnan(observables[name]), values, observables[name])
    return values


def _nearest_week(navigation: NavigationData, tow_s: Floats) -> Floats:
    """The weeks that put these times closest to an ephemeris."""
    toes = {(e.toe.week, e.toe.tow_s // 3600 * 3600) for e in navigation.ephemerides}
    toe_week, toe_s = np.array(sorted(toes)).T
    weeks_ahead = (toe_s - tow_s[:, None]) / WEEK_S
    nearest = np.abs(weeks_ahead - np.round(weeks_ahead)).argmin(axis=1)
    return toe_week[nearest] + np.round((toe_s[nearest] - tow_s) / WEEK_S)


def _broadcast(
    navigation: NavigationData,
    channels: list[tuple[str, str]],
    channel: Ints,
    week: Floats,
    tow_s: Floats,
    pseudorange_m: Floats,
) -> _Broadcast:
    count = len(channel)
    candidates = by_satellite(navigation.ephemerides)
    chosen: list[Ephemeris] = []
    which, unfit = np.full(count, -1), np.full(count, "", object)
    since_toe_s, delay_s, sigma_m = np.zeros((3, count))
    for number, (sat, signal) in enumerate(channels):
        satellite = Satellite.parse(sat)
        own = candidates.get(satellite, [])
        index = np.flatnonzero((channel == number) & np.isfinite(week + tow_s))
        of_satellite = replace(navigation, ephemerides=tuple(own))
        unfit[index] = unfit_reasons(of_satellite, satellite, signal, week[index], tow_s[index])
        # All the signals of a satellite share a slot, and so must share an ephemeris.
        best = choose(own, week[index], tow_s[index], signal_names=[n for s, n in channels if s == sat])
        for choice in np.unique(best[best >= 0]):
            served, ephemeris = index[best == choice], own[choice]
            which[served] = len(chosen)
            since_toe_s[served] = seconds_since_toe(ephemeris, week[served], tow_s[served])
            delay_s[served] = signal_delay_s(ephemeris, signal)
            sigma_m[served] = ephemeris_sigma_m(ephemeris, signal, since_toe_s[served])
            chosen.append(ephemeris)

    coarse = np.array([*(e.message == COARSE_MESSAGE for e in chosen), False])[which]
    position_m, velocity_m_s = np.zeros((2, count, 3))
    clock_s, drift_s_s = np.zeros((2, count))
    served = np.flatnonzero(which >= 0)
    for index in np.array_split(served, 1 + len(served) // 10_000):  # each row takes 60 temporary numbers
        # The pseudorange gives the satellite clock's reading, whatever the error of the receiver's.
        sent_s = since_toe_s[index] - pseudorange_m[index] / SPEED_OF_LIGHT_M_S
        state = satellite_states(chosen, which[index], sent_s)
        clock_s[index], drift_s_s[index] = state.clock_s - delay_s[index], state.clock_drift_s_s
        position_m[index] = state.position_m - state.velocity_m_s * clock_s[index, None]
        velocity_m_s[index] = state.velocity_m_s
    clock_m, drift_m_s = SPEED_OF_LIGHT_M_S * clock_s, SPEED_OF_LIGHT_M_S * drift_s_s
    return _Broadcast(which, unfit, coarse, position_m, velocity_m_s, clock_m, drift_m_s, sigma_m)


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
