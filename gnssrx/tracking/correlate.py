"""Correlation along a path: each symbol's samples become a few complex numbers.

A closed loop makes its path one symbol at a time, and calls `correlate_symbol`. `correlate` follows a path
that is known beforehand, such as a smoothed track.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.kernels.jit import kernel, lean_kernel
from gnssrx.signals import Satellite
from gnssrx.signals.correlator import PROMPT, correlate_span, gather, make_carrier, table_offset, workspace
from gnssrx.signals.replica import Replica, build_replica, max_tap_m, period_samples
from gnssrx.signals.response import DATA, PILOT, Response

_MAX_STRETCH_CHIPS = 0.02  # over a code period, before the replica is built again
_READ_S = 0.2
_LOW_BITS, _GOLDEN_STEP = 2**31 - 1, 1327217885  # the step is 0.618 of 2^31


@dataclass(frozen=True, slots=True)
class Path:
    """A replica's code and carrier as functions of time, with a value for each of some symbols."""

    symbol: Ints  # modulo `Signal.secondary_symbols`, the place in the secondary codes
    middle_sample: Ints  # where the middle of the symbol lies in the baseband
    middle_fraction: Floats
    phase_cycles: Floats  # of the carrier there
    doppler_hz: Floats
    code_doppler_hz: Floats  # the carrier Doppler that would go with the code's rate

    def __len__(self) -> int:
        return len(self.symbol)

    def __getitem__(self, symbols: slice | Array) -> Self:
        return type(self)(*(getattr(self, name)[symbols] for name in self.__slots__))

    def delayed(self, delay_m: Floats | float, rate_hz: float) -> Self:
        """With the code that much later, and the same carrier."""
        delay_s = delay_m / SPEED_OF_LIGHT_M_S
        whole, fraction = np.divmod(self.middle_fraction + delay_s * rate_hz, 1)
        middle_sample = self.middle_sample + whole.astype(np.int64)
        phase_cycles = self.phase_cycles + self.doppler_hz * delay_s
        return type(self)(
            self.symbol, middle_sample, fraction, phase_cycles, self.doppler_hz, self.code_doppler_hz
        )


@dataclass(frozen=True, slots=True)
class Correlations:
    """In noise of unit variance, with the secondary code off, and the data turned so that 0 is positive."""

    prompt: Complexes  # (pilot or data, symbol)
    slope_per_m: Complexes  # the prompt's derivative in the replica's delay
    taps: Complexes  # (pilot or data, symbol, tap): prompts against replicas that are later by each tap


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
    response: Response, satellite: Satellite, replica: Replica, taps_m: Floats, tap_components: int
) -> Correlator:
    signal = response.signal
    if np.any(np.abs(taps_m) > max_tap_m(signal)):
        raise ValueError(f"The replica's table ends {max_tap_m(signal):.0f} m from the prompt.")
    slots = 2 * len(replica.roles) + len(taps_m) * tap_components + 1
    return Correlator(
        replica=replica,
        codes_per_symbol=signal.codes_per_symbol,
        secondary=secondary_table(response, satellite),
        taps_m=np.ascontiguousarray(taps_m, np.float64),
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
    """Correlates one signal along successive pieces of a path, and keeps its replica between them.

    Several of these can share each block of samples, which is then conditioned only once.
    """

    def __init__(
        self, baseband: Baseband, response: Response, satellite: Satellite, taps_m: Floats,
        replica: Replica | None = None,
    ) -> None:  # fmt: skip
        self._baseband = baseband.tuned_to(response.signal.carrier_hz)
        self._response, self._satellite, self._taps_m = response, satellite, taps_m
        self._correlator = replica and make_correlator(
            response, satellite, replica, taps_m, len(replica.roles)
        )

    def correlate(self, path: Path) -> Correlations:
        signal, rate_hz = self._response.signal, self._baseband.rate_hz
        centre = np.empty((2, 2, len(path)), np.complex64)
        taps = np.empty((2, len(path), len(self._taps_m)), np.complex64)
        reads = path.middle_sample // round(_READ_S * rate_hz)
        for rows in np.split(np.arange(len(path)), np.flatnonzero(np.diff(reads)) + 1) if len(path) else ():
            piece, reach = path[rows], math.ceil(0.501 * signal.symbol_s * rate_hz) + 2
            first = int(piece.middle_sample[0]) - reach
            centre[..., rows], taps[:, rows] = _follow(
                self._baseband.read(first, int(piece.middle_sample[-1]) + reach - first),
                self._at_code_rate(float(piece.code_doppler_hz.mean())),
                piece.symbol,
                piece.middle_sample - first + piece.middle_fraction,
                signal.code_period_s * rate_hz / (1 + piece.code_doppler_hz / signal.carrier_hz),
                piece.phase_cycles,
                piece.doppler_hz / rate_hz,
            )
        prompt, slope_per_m = centre.swapaxes(0, 1)
        return Correlations(prompt, slope_per_m, taps)

    def _at_code_rate(self, code_doppler_hz: float) -> Correlator:
        response, satellite, rate_hz = self._response, self._satellite, self._baseband.rate_hz
        if self._correlator is None:
            replica = build_replica(response, satellite, rate_hz, code_doppler_hz)
            self._correlator = make_correlator(response, satellite, replica, self._taps_m, len(replica.roles))
        self._correlator = at_code_rate(self._correlator, response, satellite, rate_hz, code_doppler_hz)
        return self._correlator


def correlate(
    baseband: Baseband, response: Response, satellite: Satellite, path: Path, taps_m: Floats | None = None
) -> Correlations:
    """The correlations of one signal along a path, and at taps that many metres later than it."""
    return PathFollower(baseband, response, satellite, np.zeros(0) if taps_m is None else taps_m).correlate(
        path
    )


@kernel
def _dithered_row(wanted: float, code_period: int) -> int:
    """The row before or after, so that the error averages zero even when the code stands still.

    The dither is a chirp, which keeps step with no code rate. It has no memory: a carried error would add up
    the last bits in which processors differ, until they chose other rows throughout.
    """
    square = (code_period & _LOW_BITS) ** 2 & _LOW_BITS
    return math.floor(wanted + (square * _GOLDEN_STEP & _LOW_BITS) / (_LOW_BITS + 1))


@lean_kernel
def _nearest_row(wanted: float, rounding: Floats, index: int) -> int:
    """For a tap, which has no slope to correct it: carrying the error forward cancels it soonest."""
    step = math.floor(wanted + rounding[index] + 0.5)
    rounding[index] += wanted - step
    return step


@lean_kernel
def correlate_symbol(
    samples: Ints,
    correlator: Correlator,
    symbol: int,
    middle: float,
    period: float,
    phase_cycles: float,
    cycles_per_sample: float,
    with_taps: bool,
) -> None:
    """`middle` and a code's `period` are in samples, and the phase is the carrier's at the middle."""
    replica, offsets, sums, rounding = (
        correlator.replica,
        correlator.offsets,
        correlator.sums,
        correlator.rounding,
    )
    centre, taps, codes = correlator.centre, correlator.taps, correlator.codes_per_symbol
    rows, components = len(replica.table), len(replica.roles)
    tap_count, per_tap = len(correlator.taps_m) * with_taps, correlator.tap_components
    slots = 2 * components + tap_count * per_tap
    taken = offsets[: slots + slots % 2]  # dot products come in pairs
    table = replica.table.reshape(-1)
    make_carrier(cycles_per_sample, correlator.work)
    centre[:], taps[:] = 0, 0 if with_taps else math.nan
    for code in range(codes):
        start = middle + (code - codes / 2) * period
        first, stop = math.ceil(start), math.ceil(start + period)
        wanted = (first - start - (period - replica.period_samples) / 2) * rows
        step = _dithered_row(wanted, symbol * codes + code)
        for slot in range(2 * components):
            offsets[slot] = table_offset(replica, step, slot // 2, slot % 2)
        for tap in range(tap_count):
            tap_step = _nearest_row(wanted - correlator.taps_m[tap] / replica.sample_m * rows, rounding, tap)
            for component in range(per_tap):
                slot = 2 * components + tap * per_tap + component
                offsets[slot] = table_offset(replica, tap_step, component, PROMPT)

        first_cycles = phase_cycles % 1 + (first - middle) * cycles_per_sample
        correlate_span(
            samples, first, stop, first_cycles, cycles_per_sample, correlator.work, table, taken, sums
        )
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
        for column in range(results.shape[1]):
            results[PILOT, column] /= math.sqrt(codes)
            results[DATA, column] /= math.sqrt(codes)


@kernel
def _follow(
    samples: Ints,
    correlator: Correlator,
    symbols: Ints,
    middles: Floats,
    periods: Floats,
    phases_cycles: Floats,
    cycles_per_sample: Floats,
) -> tuple[Complexes, Complexes]:
    centre = np.empty((2, 2, len(symbols)), np.complex64)
    taps = np.empty((2, len(symbols), len(correlator.taps_m)), np.complex64)
    for k in range(len(symbols)):
        correlate_symbol(
            samples,
            correlator,
            symbols[k],
            middles[k],
            periods[k],
            phases_cycles[k],
            cycles_per_sample[k],
            True,
        )
        for role in (PILOT, DATA):
            for kind in range(2):
                centre[role, kind, k] = correlator.centre[role, kind]
            for tap in range(taps.shape[2]):
                taps[role, k, tap] = correlator.taps[role, tap]
    return centre, taps
