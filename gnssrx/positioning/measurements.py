"""Pairs each row of the observables with its satellite's state. Every signal stays a measurement of its own.

`Ranges` holds a whole table, row by row. The solvers work on a `Block` of it, shaped (epochs, channels).
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Ints, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.modular import WEEK_MS, Modular
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.models.orbits.interface import SatelliteState, SelectedOrbits
from gnssrx.models.range_model import PredictedRanges, RangeModel, range_model
from gnssrx.models.staleness import with_products_for
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.health import PREOPERATIONAL_L5
from gnssrx.positioning.biases import Biases
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.reception import carrier_arcs
from gnssrx.signals import SIGNALS, SYSTEMS, Channel, Satellite

BLOCK_EPOCHS = 240  # solved at once, which bounds the memory
BRIDGE_S = 5.05  # how far a fix may be from one with enough satellites: 5 s, and a margin for the clock
SAME_CLOCK_S = 1e-6  # the receiver's clock was set if its reading leaves the count of samples by more
_LONGEST_PSEUDORANGE_M = 3600 * SPEED_OF_LIGHT_M_S  # no receiver's clock is an hour out
# Prior: the sigmas of a table that states none, which are those of a plain receiver on a weak signal.
_UNSTATED_CODE_M, _UNSTATED_DOPPLER_HZ, _UNSTATED_PHASE_RAD = 3.0, 1.0, 0.1
_LEAST_SIGMA = 0.01  # of a code in m, or a rate in m/s: keeps a claimed zero from taking all the weight
# Of its sigma: a code with independent errors moves less than this from its carrier only once in 60 epochs.
_SMOOTHED_SHARE = 0.03


class Measured(NamedTuple):
    """What was measured of each signal, or NaN, with the variance of the tracker's noise."""

    usable: Bools  # it has a code and an orbit, is healthy, and is not excluded
    code_m: Floats
    code_m2: Floats
    raw_m: Floats  # the code with errors that are independent from epoch to epoch, or weighed as if they were
    raw_m2: Floats
    lasting_m2: Floats  # the variance of the tracker's error that no averaging of `raw_m` removes
    carrier_m: Floats
    carrier_m2: Floats
    rate_m_s: Floats  # the Doppler, as a range rate
    rate_m2_s2: Floats
    step_m: Floats  # the carrier's change since the previous epoch, within one arc
    step_m2: Floats
    orbit_step_m: Floats  # what a change of ephemeris added to the modelled range since the previous epoch
    arc_epochs: Ints  # the length of the carrier's arc. Its smoothed codes share one error.
    orbit_m2: Floats  # the variance of the satellite's orbit, clock and group delay
    shortfall_db: Floats  # how much weaker than usual the signal is; zero until a fix gives its elevation


@dataclass(frozen=True, kw_only=True)
class Ranges:
    """A table of observables, ready to be solved."""

    model: RangeModel
    options: PositioningOptions
    biases: Biases
    channels: list[Channel]
    satellite: Ints  # a number for each channel's satellite
    # For each epoch:
    capture_s: Floats
    time: GpsTimes  # the reading of the receiver's clock
    # For each row:
    epoch: Ints
    channel: Ints
    measured: Measured
    wavelength_m: Floats
    previous: Ints  # the row before in the carrier's arc, or -1
    orbits: SelectedOrbits
    unfit: Array  # the health flag that is raised against the signal, in words, or an empty string
    excluded: Bools

    @cached_property
    def state(self) -> SatelliteState:
        """When each signal was sent. A row without a code takes its system's usual time of flight."""
        travel_s = np.array([SYSTEMS[one.satellite.system].travel_s for one in self.channels])[self.channel]
        code_m = np.where(np.isnan(self.measured.code_m), SPEED_OF_LIGHT_M_S * travel_s, self.measured.code_m)
        return self.orbits.state_when_sent(self.time[self.epoch], code_m)

    @property
    def is_dated(self) -> Bools:
        return np.isfinite(self.time.week + self.time.tow_s)

    def satellite_count(self, selected: Bools) -> Ints:
        """How many satellites each epoch has among the selected rows."""
        seen = np.zeros((len(self.capture_s), len(self.channels)), np.bool_)
        seen[self.epoch[selected], self.satellite[self.channel[selected]]] = True
        return seen.sum(axis=1)

    def predict(self, rows: Ints, receiver_m: Floats) -> PredictedRanges:
        """For single rows, each with its own receiver. The predictions have shape (rows, 1)."""
        state = SatelliteState._make(values[rows, None] for values in self.state)
        carrier_hz = SPEED_OF_LIGHT_M_S / self.wavelength_m[rows, None]
        return PredictedRanges(self.model, state, carrier_hz, self.time[self.epoch[rows]], receiver_m)

    def orbit_steps_m(self, receiver_m: Floats) -> Floats:
        """The values for `Measured.orbit_step_m`, given about where the receiver was at each epoch."""
        issue, steps_m = self.orbits.issue, np.zeros(len(self.epoch))
        rows = np.flatnonzero((self.previous >= 0) & (issue != issue[self.previous]))
        if len(rows):
            before, place_m = self.previous[rows], receiver_m[self.epoch[rows]]
            old = self.model.orbits.select(self.channels, self.channel[before], self.time[self.epoch[before]])
            state = old.state_when_sent(self.time[self.epoch[rows]], self.measured.code_m[rows])
            new = self.predict(rows, place_m)
            by_old = replace(new, state=SatelliteState._make(values[:, None] for values in state))
            steps_m[rows] = (new.carrier_m - by_old.carrier_m)[:, 0]
        return steps_m

    def blocks(self, epochs: Ints) -> Iterator["Block"]:
        """These epochs, which must be dated and in order, a block at a time."""
        for first in range(0, len(epochs), BLOCK_EPOCHS):
            yield self.block(epochs[first : first + BLOCK_EPOCHS])

    def block(self, epochs: Ints) -> "Block":
        rows = np.flatnonzero((self.epoch >= epochs[0]) & (self.epoch <= epochs[-1]))
        rows = rows[self.orbits.has_orbit[rows] & np.isin(self.epoch[rows], epochs)]
        if not len(rows):  # one column that is never present, so that the block has a geometry
            row = np.tile(np.flatnonzero(self.orbits.has_orbit)[:1], (len(epochs), 1))
            return Block(self, epochs, row, np.zeros(row.shape, np.bool_))
        # Of two rows for one cell, a usable one is written last.
        rows = rows[np.argsort(self.measured.usable[rows], kind="stable")]
        _, first, column = np.unique(self.channel[rows], return_index=True, return_inverse=True)
        row, present = np.tile(rows[first], (len(epochs), 1)), np.zeros((len(epochs), len(first)), np.bool_)
        cells = np.searchsorted(epochs, self.epoch[rows]), column
        row[cells], present[cells] = rows, True
        return Block(self, epochs, row, present)


class Block:
    """Some epochs of `Ranges`, with a column for each channel that has an orbit in them.

    A cell that is not `present` repeats another row of its channel, so that its geometry is finite.
    """

    def __init__(self, ranges: Ranges, epochs: Ints, row: Ints, present: Bools) -> None:
        self.ranges, self.epochs, self.row, self.present = ranges, epochs, row, present
        self.time = time = ranges.time[epochs]
        self.numbers = numbers = ranges.channel[row[0]]  # of each column among the channels of `ranges`
        self.elapsed_s = (time.week - time.week[0]) * WEEK_S + (time.tow_s - time.tow_s[0])
        self.channels = [ranges.channels[number] for number in numbers]
        self.satellite = np.unique(ranges.satellite[numbers], return_inverse=True)[1]  # of each column
        self.satellites = list(dict.fromkeys(satellite for satellite, _ in self.channels))
        self.members = np.eye(len(self.satellites))[self.satellite]  # (channels, satellites)
        self.bias_design = ranges.biases.design(self.channels)
        measured = Measured._make(values[row] for values in ranges.measured)
        self.measured = measured._replace(
            usable=measured.usable & present, step_m=np.where(present, measured.step_m, np.nan)
        )
        self._state = SatelliteState._make(values[row] for values in ranges.state)

    def predict(self, receiver_m: Floats) -> PredictedRanges:
        carrier_hz = np.array([channel.carrier_hz for channel in self.channels])
        return PredictedRanges(self.ranges.model, self._state, carrier_hz, self.time, receiver_m)

    def above_mask(self, predicted: PredictedRanges) -> Bools:
        mask_deg = self.ranges.options.mask_deg
        return predicted.seen.elevation_rad >= (-np.inf if mask_deg is None else np.radians(mask_deg))

    def satellite_count(self, selected: Bools) -> Ints:
        return np.asarray(np.count_nonzero(selected @ self.members, axis=1))

    def satellite_sum(self, values: Floats) -> Floats:
        """For each cell, the sum over all signals of its satellite at that epoch."""
        return (values @ self.members)[:, self.satellite]

    def take(self, by_row: Array) -> Array:
        """The value of each cell's row; zero or False where there is no row."""
        return by_row[self.row] * self.present

    def store(self, wholes: Iterable[Array], parts: Iterable[Array], epochs: Bools | bool = True) -> None:
        """Write the selected epochs of each part into its whole, which is by row or else by epoch."""
        epochs = np.broadcast_to(epochs, len(self.epochs))
        cells = self.present & epochs[:, None]
        for whole, part in zip(wholes, parts, strict=True):
            if part.ndim > whole.ndim:
                whole[self.row[cells]] = part[cells]
            else:
                whole[self.epochs[epochs]] = part[epochs]


def gather_ranges(
    observables: Table,
    source: RangeModel | NavigationData,
    options: PositioningOptions,
    biases: Biases | None = None,
) -> Ranges:
    """`biases` are those of earlier tables, whose estimates are to be carried on."""
    capture_s, time, epoch = _epochs(observables)
    model = source if isinstance(source, RangeModel) else _model(source, time, options)
    channels, satellite, channel = _channels(observables)
    orbits = model.orbits.select(channels, channel, time[epoch])
    unfit = model.orbits.unfit(channels, channel, time[epoch])
    if options.use_gps_l5:
        unfit = np.where(unfit == PREOPERATIONAL_L5, "", unfit)
    excluded = np.array([str(one.satellite) in options.excluded for one in channels], np.bool_)[channel]
    excluded |= stated(observables, "spoofed", default=0) > 0

    wavelength_m = np.array([one.wavelength_m for one in channels])[channel]
    sigma_m = stated(observables, "pseudorange_sigma_m", default=_UNSTATED_CODE_M)
    sigma_hz = stated(observables, "doppler_sigma_hz", "doppler_bound_hz", default=_UNSTATED_DOPPLER_HZ)
    sigma_cycles = stated(observables, "phase_sigma_rad", default=_UNSTATED_PHASE_RAD) / (2 * np.pi)
    code_m, code_m2 = _with_variance(observables["pseudorange_m"], sigma_m)
    code_m[np.abs(code_m) > _LONGEST_PSEUDORANGE_M] = np.nan
    rate_m_s, rate_m2_s2 = _with_variance(-wavelength_m * observables["doppler_hz"], wavelength_m * sigma_hz)
    cycles = stated(observables, "carrier_phase_cycles")
    carrier_m, carrier_m2 = _with_variance(wavelength_m * cycles, wavelength_m * sigma_cycles)

    has_range = np.isfinite(code_m) & orbits.has_orbit
    lli = stated(observables, "lli", default=0).astype(np.int64)
    previous, arc_epochs = carrier_arcs(epoch, channel, lli, has_range & np.isfinite(carrier_m))
    held = previous >= 0
    step_m = np.where(held, carrier_m - carrier_m[previous], np.nan)
    raw_m, raw_m2 = _with_variance(
        stated(observables, "pseudorange_raw_m"), stated(observables, "pseudorange_raw_sigma_m")
    )
    # What the smoothed code's variance has beyond the averaged noise will last. RINEX has no smoothed code.
    lasting_m2 = np.where(np.abs(raw_m - code_m) > 0, np.maximum(code_m2 - raw_m2 / arc_epochs, 0.0), 0.0)
    # The smoothed codes of one arc share their error, and so count once.
    is_smoothed = np.abs(code_m - code_m[previous] - step_m) < _SMOOTHED_SHARE * np.sqrt(code_m2)
    is_smoothed = 2 * np.bincount(channel, is_smoothed)[channel] > np.bincount(channel, held)[channel]
    raw_m2 = np.where(np.isnan(raw_m), code_m2 * np.where(is_smoothed, arc_epochs, 1), raw_m2)
    measured = Measured(
        usable=has_range & ~excluded & ((unfit == "") | options.use_unhealthy),
        code_m=code_m,
        code_m2=code_m2 + _LEAST_SIGMA**2,
        raw_m=np.where(np.isnan(raw_m), code_m, raw_m),
        raw_m2=raw_m2 + _LEAST_SIGMA**2,
        lasting_m2=lasting_m2,
        carrier_m=carrier_m,
        carrier_m2=carrier_m2,
        rate_m_s=rate_m_s,
        rate_m2_s2=rate_m2_s2 + _LEAST_SIGMA**2,
        step_m=step_m,
        step_m2=carrier_m2 + carrier_m2[previous],
        orbit_step_m=np.zeros(len(epoch)),
        arc_epochs=arc_epochs,
        orbit_m2=orbits.orbit_sigma_m**2 + orbits.delay_sigma_m**2,
        shortfall_db=np.zeros(len(epoch)),
    )
    return Ranges(
        model=model,
        options=options,
        biases=(biases or Biases()).including(channels[n] for n in np.unique(channel[measured.usable])),
        channels=channels,
        satellite=satellite,
        capture_s=capture_s,
        time=time,
        epoch=epoch,
        channel=channel,
        measured=measured,
        wavelength_m=wavelength_m,
        previous=previous,
        orbits=orbits,
        unfit=unfit,
        excluded=excluded,
    )


def stated(observables: Table, *columns: str, default: float = np.nan) -> Floats:
    """For each row, the first of these columns that is there and has a value."""
    values = np.full(len(observables["sat"]), default)
    for name in reversed(columns):
        if name in observables:
            values = np.where(np.isnan(observables[name]), values, observables[name])
    return values


def _with_variance(values: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """An infinite value or sigma becomes a missing value, so that every variance is finite."""
    is_known = np.isfinite(values) & np.isfinite(sigma)
    return np.where(is_known, values, np.nan), np.where(is_known, sigma**2, 1.0)


def _channels(observables: Table) -> tuple[list[Channel], Ints, Ints]:
    """The channels in order of satellite, a number for each one's satellite, and each row's channel."""
    sats, sat = np.unique(observables["sat"], return_inverse=True)
    signals, signal = np.unique(observables["signal"], return_inverse=True)
    pairs, channel = np.unique(sat * len(signals) + signal, return_inverse=True)
    sat, signal = np.divmod(pairs, len(signals))
    names = zip(sats[sat].tolist(), signals[signal].tolist(), strict=True)
    return [Channel(Satellite.parse(one), SIGNALS[name]) for one, name in names], sat, channel


def _epochs(observables: Table) -> tuple[Floats, GpsTimes, Ints]:
    """Each epoch's capture time and reading, and each row's epoch. Short outages get epochs without rows."""
    capture_s, epoch = np.unique(observables["capture_s"], return_inverse=True)
    week, tow_s = np.full((2, len(capture_s)), np.nan)
    np.fmax.at(week, epoch, observables["gps_week"])
    np.fmax.at(tow_s, epoch, observables["gps_tow_s"])
    if len(capture_s) < 3:
        return capture_s, GpsTimes(week, tow_s), epoch

    steps_s = np.diff(capture_s)
    counts = steps_s / np.median(steps_s)
    is_outage = (np.abs(counts - counts.round()) < 1e-3) & (steps_s <= 2 * BRIDGE_S) & (counts < 1001)
    is_outage &= np.abs(np.diff(tow_s) % WEEK_S - steps_s) < SAME_CLOCK_S
    repeats = np.append(np.where(is_outage, np.maximum(counts.round(), 1), 1), 1).astype(np.int64)
    source, renumbered = np.repeat(np.arange(len(repeats)), repeats), np.cumsum(repeats) - repeats
    later_s = (np.arange(len(source)) - renumbered[source]) * (np.append(steps_s, 0.0) / repeats)[source]
    return capture_s[source] + later_s, GpsTimes(week, tow_s)[source] + later_s, renumbered[epoch]


def _model(navigation: NavigationData, time: GpsTimes, options: PositioningOptions) -> RangeModel:
    """The model for these times. Unknown weeks are filled in, as those nearest to an ephemeris."""
    unknown = np.isnan(time.week) & np.isfinite(time.tow_s)
    if unknown.any() and navigation.orbit_dates:
        of_week = [Modular(0, WEEK_MS) + float(tow_s) for tow_s in time.tow_s[unknown]]
        toes = map(Modular.from_gps_time, navigation.orbit_dates)
        nearest = min(toes, key=lambda toe: abs(of_week[0] - toe))
        time.week[unknown] = [one.nearest(nearest).gps_time.week for one in of_week]
    dated = time[np.isfinite(time.week + time.tow_s)]
    middle = len(dated.week) // 2
    middle_time = GpsTime(int(dated.week[middle]), float(dated.tow_s[middle])) if len(dated.week) else None
    navigation = with_products_for(navigation, dated)[0]
    return range_model(navigation, middle_time, options.ionosphere, options.troposphere)
