"""Correlation along a path: each symbol's samples become one row of the record.

A closed loop makes its path one symbol at a time, and calls `correlate_symbol`. `correlate` follows a path
that is known beforehand, such as a smoothed track or a prediction.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Array, Complexes, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.kernels.jit import kernel, lean_kernel
from gnssrx.signals import Satellite
from gnssrx.signals.correlator import (
    PROMPT,
    SLOPE,
    correlate_span,
    gather,
    make_carrier,
    table_offset,
    workspace,
)
from gnssrx.signals.path import Path
from gnssrx.signals.replica import Replica, build_replica, max_tap_m, period_samples
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking.record import RECORD

EARLY, LATE, _MORE_TAPS = range(3)  # the taps on the two BOC side peaks, and the index of the first other tap
_MAX_STRETCH_CHIPS = 0.02  # over a code period, before the replica is rebuilt: less costs time, more power
READ_S = 0.2  # of samples in memory at a time
HALF_SYMBOL = 0.501  # of the nominal length, with room for the Doppler and a crystal's error
_LOW_BITS, _GOLDEN_STEP = 2**31 - 1, round(2**31 * (5**0.5 - 1) / 2)  # a golden-ratio hash in 31 bits


class SampleSpan(NamedTuple):
    """Consecutive baseband samples."""

    samples: Ints  # (I or Q, sample)
    first: int  # the index of the first one in the baseband
    rate_hz: float


class Correlator(NamedTuple):
    """A replica, its taps, and room to work in. `correlate_symbol` leaves its results in the last two."""

    replica: Replica
    codes_per_symbol: int
    secondary: Floats  # (symbol, code period within it, component)
    taps_m: Floats
    tap_components: int  # how many of the replica's components the taps use, the strongest first
    rounding: Floats  # for each tap, what rounding to the table's rows has left over so far
    work: Ints
    offsets: Ints
    sums: Complexes
    centre: Complexes  # (pilot or data, prompt or slope)
    taps: Complexes  # (pilot or data, tap)


def secondary_table(response: Response, satellite: Satellite) -> Floats:
    """The secondary codes' chips until all repeat, shaped (symbol, code period within it, component)."""
    signs = [response.signal.secondary_signs(satellite, component) for component in response.components]
    return np.stack(signs, axis=-1, dtype=np.float64)


def make_correlator(
    response: Response, satellite: Satellite, replica: Replica, more_taps_m: ArrayLike = ()
) -> Correlator:
    """A correlator with taps on the side peaks, and at `more_taps_m` later than the prompt."""
    signal, side_m = response.signal, response.side_peak_chips * response.signal.chip_m
    taps_m = np.append([-side_m, side_m], more_taps_m)
    if np.any(np.abs(taps_m) > max_tap_m(signal)):
        raise ValueError(f"The replica's table ends {max_tap_m(signal):.0f} m from the prompt.")
    tap_components = len(replica.roles) if len(taps_m) > _MORE_TAPS else response.main_components
    slots = 2 * len(replica.roles) + len(taps_m) * tap_components + 1
    return Correlator(
        replica=replica,
        codes_per_symbol=signal.codes_per_symbol,
        secondary=secondary_table(response, satellite),
        taps_m=taps_m,
        tap_components=tap_components,
        rounding=np.zeros(len(taps_m)),
        work=workspace(),
        offsets=np.zeros(slots, np.int64),
        sums=np.zeros(slots, np.complex128),
        centre=np.zeros((2, 2), np.complex128),
        taps=np.zeros((2, len(taps_m)), np.complex128),
    )


def at_code_rate(
    correlator: Correlator, response: Response, satellite: Satellite, rate_hz: float, code_doppler_hz: float
) -> Correlator:
    """The same correlator, with a new replica if the code's rate has moved away from the old one's."""
    replica, signal = correlator.replica, response.signal
    stretch_m = (period_samples(signal, rate_hz, code_doppler_hz) - replica.period_samples) * replica.sample_m
    if abs(stretch_m) <= _MAX_STRETCH_CHIPS * signal.chip_m:
        return correlator
    return correlator._replace(replica=build_replica(response, satellite, rate_hz, code_doppler_hz))


class PathFollower:
    """Correlates one signal along successive pieces of a path, and keeps its replica between them."""

    def __init__(
        self, baseband: Baseband, response: Response, satellite: Satellite, taps_m: ArrayLike = ()
    ) -> None:
        self._baseband = baseband.tuned_to(response.signal.carrier_hz)
        self._response, self._satellite, self._taps_m = response, satellite, np.asarray(taps_m)
        self._correlator: Correlator | None = None

    def starting_with(self, replica: Replica) -> Self:
        """Use a replica that is at hand, in place of building the first one."""
        self._correlator = make_correlator(self._response, self._satellite, replica, self._taps_m)
        return self

    def rows(self, path: Path) -> Array:
        """A RECORD row for each symbol of the path."""
        return self._correlate(path)[0]

    def taps(self, path: Path) -> Complexes:
        """The prompts of replicas that are later by each of `taps_m`, shaped (pilot or data, symbol, tap)."""
        return self._correlate(path)[1]

    def _correlate(self, path: Path) -> tuple[Array, Complexes]:
        signal, rate_hz = self._response.signal, self._baseband.rate_hz
        rows, taps = np.zeros(len(path), RECORD), np.empty((2, len(path), len(self._taps_m)), np.complex64)
        rows["middle_sample"], rows["middle_fraction"] = path.middle_sample, path.middle_fraction
        rows["replica_phase_cycles"], rows["replica_doppler_hz"] = path.phase_cycles, path.doppler_hz
        periods = signal.code_period_s * rate_hz / (1 + path.code_doppler_hz / signal.carrier_hz)
        reach = math.ceil(HALF_SYMBOL * signal.symbol_s * rate_hz) + 2
        starts = np.flatnonzero(np.diff(path.middle_sample // round(READ_S * rate_hz), prepend=math.inf))
        for part in map(slice, starts, [*starts[1:], len(path)]):
            first, stop = (path.middle_sample[part][[0, -1]] + [-reach, reach]).tolist()
            span = SampleSpan(self._baseband.read(first, stop - first), first, rate_hz)
            correlator = self._at_code_rate(float(path.code_doppler_hz[part].mean()))
            taps[:, part] = _follow(span, correlator, path.symbol[part], periods[part], rows[part])
        return rows, taps

    def _at_code_rate(self, code_doppler_hz: float) -> Correlator:
        response, satellite, rate_hz = self._response, self._satellite, self._baseband.rate_hz
        if self._correlator is None:
            replica = build_replica(response, satellite, rate_hz, code_doppler_hz)
            self._correlator = make_correlator(response, satellite, replica, self._taps_m)
        self._correlator = at_code_rate(self._correlator, response, satellite, rate_hz, code_doppler_hz)
        return self._correlator


def correlate(baseband: Baseband, response: Response, satellite: Satellite, path: Path) -> Array:
    """The RECORD rows of one signal along a path."""
    return PathFollower(baseband, response, satellite).rows(path)


@kernel
def _dithered_row(wanted: float, code_period: int) -> int:
    """The table's row before or after `wanted`, so that the error averages zero even for a fixed delay.

    The dither is a chirp, which keeps step with no code rate. It has no memory: a carried error would add up
    the last bits in which processors differ, until they chose other rows throughout.
    """
    square = (code_period & _LOW_BITS) ** 2 & _LOW_BITS
    return math.floor(wanted + (square * _GOLDEN_STEP & _LOW_BITS) / (_LOW_BITS + 1))


@lean_kernel
def correlate_symbol(
    span: SampleSpan, correlator: Correlator, symbol: int, period: float, with_taps: bool, row: Any
) -> None:
    """Fill in the correlations of a RECORD row that says where the replica is. `period` is in samples."""
    middle = row["middle_sample"] - span.first + row["middle_fraction"]
    phase_cycles, cycles_per_sample = row["replica_phase_cycles"], row["replica_doppler_hz"] / span.rate_hz
    with_taps &= correlator.taps_m[LATE] > 0 or len(correlator.taps_m) > _MORE_TAPS
    replica, codes, rounding = correlator.replica, correlator.codes_per_symbol, correlator.rounding
    offsets, sums, centre, taps = correlator.offsets, correlator.sums, correlator.centre, correlator.taps
    rows, components = len(replica.table), len(replica.roles)
    tap_count, per_tap = len(correlator.taps_m) * with_taps, correlator.tap_components
    slots = 2 * components + tap_count * per_tap
    taken = offsets[: slots + slots % 2]  # dot products come in pairs
    table, work = replica.table.reshape(-1), correlator.work
    make_carrier(cycles_per_sample, work)
    centre[:], taps[:] = 0, 0 if with_taps else math.nan
    for code in range(codes):
        start = middle + (code - codes / 2) * period
        first, stop = math.ceil(start), math.ceil(start + period)
        wanted = (first - start - (period - replica.period_samples) / 2) * rows
        step = _dithered_row(wanted, symbol * codes + code)
        for slot in range(2 * components):
            offsets[slot] = table_offset(replica, step, slot // 2, slot % 2)
        for tap in range(tap_count):
            # A tap has no slope to correct its rounding to a row, so that error is carried on.
            tap_wanted = wanted - correlator.taps_m[tap] / replica.sample_m * rows
            tap_step = math.floor(tap_wanted + rounding[tap] + 0.5)
            rounding[tap] += tap_wanted - tap_step
            for component in range(per_tap):
                slot = 2 * components + tap * per_tap + component
                offsets[slot] = table_offset(replica, tap_step, component, PROMPT)

        first_cycles = phase_cycles % 1 + (first - middle) * cycles_per_sample
        correlate_span(span.samples, first, stop, first_cycles, cycles_per_sample, work, table, taken, sums)
        chips = correlator.secondary[symbol % len(correlator.secondary), code]
        for slot in range(2 * components):
            sums[slot] *= chips[slot // 2]
        gather(replica, sums, (wanted - step) / rows * replica.sample_m, centre)
        for tap in range(tap_count):
            for component in range(per_tap):
                slot = 2 * components + tap * per_tap + component
                weight = chips[component] * replica.weights[component, PROMPT]
                taps[replica.roles[component], tap] += sums[slot] * weight

    for results in (centre, taps):
        for index in np.ndindex(results.shape):
            results[index] /= math.sqrt(codes)
    row["pilot"], row["pilot_slope"] = centre[PILOT, PROMPT], centre[PILOT, SLOPE]
    row["data"], row["data_slope"] = centre[DATA, PROMPT], centre[DATA, SLOPE]
    row["early_side"], row["late_side"] = taps[replica.roles[0], EARLY], taps[replica.roles[0], LATE]


@kernel
def _follow(
    span: SampleSpan, correlator: Correlator, symbols: Ints, periods: Floats, rows: Array
) -> Complexes:
    taps = np.empty((2, len(rows), len(correlator.taps_m) - _MORE_TAPS), np.complex64)
    for k in range(len(rows)):
        correlate_symbol(span, correlator, symbols[k], periods[k], True, rows[k])
        for role, tap in np.ndindex(2, taps.shape[2]):
            taps[role, k, tap] = correlator.taps[role, _MORE_TAPS + tap]
    return taps
