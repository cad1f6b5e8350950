"""A user's own tracker: a Python class that is given each symbol's correlations, and steers the replica."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.acquisition.calibration import Calibration
from gnssrx.arrays import Array, Complexes, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import UsageError
from gnssrx.kernels.jit import kernel
from gnssrx.signals.correlator import PROMPT
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking.correlate import Correlator, correlate_symbol
from gnssrx.tracking.loop import Correction, Setup, Status, correlate_next, move_on
from gnssrx.tracking.monitors import LOST_LOG_ODDS
from gnssrx.tracking.pull_in import Lock
from gnssrx.tracking.record import Track

# What `update` may return, and the factor that gives each field of a Correction.
_STEERING = {
    "phase_rad": 1.0,
    "doppler_hz": math.tau,
    "doppler_rate_hz_s": math.tau,
    "delay_m": 1.0,
    "drift_m_s": 1.0,
}
_MAX_TAPS, _MAX_TAP_CHIPS = 64, 4.0
# A tracker has diverged if it moves the replica further than this in one symbol.
_MAX_STEP_CYCLES, _MAX_STEP_CHIPS = 2.0, 2.0
# And if the code's rate is so far from the table's that a period is this much too long, or short.
_MAX_STRETCH_CHIPS = 2.0


@dataclass(frozen=True, slots=True)
class Handover:
    """What a tracker is told when it is given a channel, whose replica is already locked."""

    sat: str
    signal: str
    symbol_s: float
    chip_m: float
    wavelength_m: float
    has_pilot: bool
    doppler_hz: float
    cn0_dbhz: float
    _response: Response = field(repr=False)

    def correlation(self, lag_chips: ArrayLike) -> Floats:
        """The correlation's shape behind this front end, 1 at its peak: it sets a discriminator's gain."""
        response = self._response
        return np.interp(np.abs(lag_chips), response.lag_chips, response.correlation, right=0.0)


class Symbol(NamedTuple):
    """One symbol's correlations, in noise of unit variance and without the secondary code."""

    pilot: complex
    data: complex
    pilot_taps: Complexes  # against replicas that are later by each of the tracker's `taps_chips`
    data_taps: Complexes
    pilot_slope_per_m: complex  # the prompt's derivative in the replica's delay
    data_slope_per_m: complex
    pilot_amplitude: float  # what the prompts would be without noise or error, from the last half second
    data_amplitude: float


class Tracker(Protocol):
    """One is made for each stretch of lock. It may have `taps_chips`, and its class `name` and `aiding`."""

    def __init__(self, channel: Handover, /) -> None: ...

    def update(self, symbol: Symbol, /) -> Mapping[str, float]:
        """What to add to the replica at the middle of this symbol. NaN gives the channel up."""


class CustomLoop:
    """Calls a user's tracker once a symbol. The receiver's own tests for lock and side peaks watch it."""

    def __init__(
        self, tracker: type[Tracker], setup: Setup, lock: Lock, calibration: Calibration, track: Track
    ) -> None:
        signal = track.signal
        self._setup, self._chip_m = setup, signal.chip_m
        self._tracker = tracker(
            Handover(
                sat=str(track.satellite),
                signal=signal.name,
                symbol_s=signal.symbol_s,
                chip_m=signal.chip_m,
                wavelength_m=signal.wavelength_m,
                has_pilot=bool(setup.share[PILOT]),
                doppler_hz=lock.doppler_hz,
                cn0_dbhz=10 * math.log10(lock.snr / signal.symbol_s),
                _response=track.response,
            )
        )
        self._taps_m = signal.chip_m * _taps_chips(self._tracker)

    def run(
        self, samples: Ints, first_sample: int, correlator: Correlator, states: Array, record: Array
    ) -> tuple[int, int]:
        setup, count, status = self._setup, 0, Status.LOCKED.value
        pilot_share, data_share = setup.share.tolist()
        while status == Status.LOCKED and count < len(record):
            taps = np.empty((2, len(self._taps_m)), np.complex128)
            if not _correlate_with_taps(
                samples, first_sample, correlator, setup, states, record, count, self._taps_m, taps
            ):
                break
            (pilot, pilot_slope), (data, data_slope) = correlator.centre.tolist()
            snr = states["snr"].item()
            amplitudes = math.sqrt(snr * pilot_share), math.sqrt(snr * data_share)
            symbol = Symbol(pilot, data, taps[PILOT], taps[DATA], pilot_slope, data_slope, *amplitudes)
            correction = _correction(self._tracker, self._tracker.update(symbol))
            status = _steer(correction, correlator, setup, states, record, count, self._chip_m)
            count += 1
        return count, status


def _taps_chips(tracker: Tracker) -> Floats:
    given = getattr(tracker, "taps_chips", ())
    try:
        taps = np.array(given, np.float64)
    except (TypeError, ValueError):
        taps = np.array(math.nan)
    if not (taps.ndim == 1 and len(taps) <= _MAX_TAPS and (np.abs(taps) <= _MAX_TAP_CHIPS).all()):
        raise UsageError(
            f"{type(tracker).__name__}.taps_chips cannot be {given!r}. Give up to {_MAX_TAPS} delays within "
            f"{_MAX_TAP_CHIPS:g} chips of the prompt, as in taps_chips = (-0.1, 0.1)."
        )
    return taps


def _correction(tracker: Tracker, steering: Any) -> Correction:
    try:
        if steering.keys() <= _STEERING.keys():
            values = [steering.get(name, 0.0) * factor for name, factor in _STEERING.items()]
            if not any(isinstance(value, np.complexfloating) for value in values):  # float() would cut those
                return Correction(*map(float, values))
    except (AttributeError, TypeError):
        pass
    raise UsageError(
        f"{type(tracker).__name__}.update returned {steering!r:.200}. "
        f"Return a dict of real numbers, with any of the keys {', '.join(_STEERING)}."
    )


@kernel
def _correlate_with_taps(
    samples: Ints,
    first_sample: int,
    correlator: Correlator,
    setup: Setup,
    states: Array,
    record: Array,
    row: int,
    taps_m: Floats,
    taps: Complexes,
) -> bool:
    """`correlate_next`, and the user's taps.

    Each tap is taken as a prompt of its own. The correlator's quicker taps are rounded to the rows of its
    table, which would add a jitter of metres to an early-late discriminator.
    """
    state, replica = states[0], correlator.replica
    middle = state["middle_sample"] - first_sample + state["middle_fraction"]
    period, cycles_per_sample = _period_samples(correlator, setup, state), state["doppler_hz"] / setup.rate_hz
    for tap in range(len(taps_m)):
        late = taps_m[tap] / replica.sample_m
        phase_cycles = state["phase_cycles"] + late * cycles_per_sample
        correlate_symbol(
            samples,
            correlator,
            state["symbol"],
            middle + late,
            period,
            phase_cycles,
            cycles_per_sample,
            False,
        )
        for role in (PILOT, DATA):
            taps[role, tap] = correlator.centre[role, PROMPT]
    return correlate_next(samples, first_sample, correlator, setup, state, record[row])


@kernel
def _period_samples(correlator: Correlator, setup: Setup, state: Any) -> float:
    code_rate = 1 + state["doppler_hz"] / setup.carrier_hz - state["drift_m_s"] / SPEED_OF_LIGHT_M_S
    return setup.symbol_s / correlator.codes_per_symbol * setup.rate_hz / code_rate


@kernel
def _steer(
    correction: Correction,
    correlator: Correlator,
    setup: Setup,
    states: Array,
    record: Array,
    row: int,
    chip_m: float,
) -> int:
    """`move_on`, unless the tracker gave NaN or has diverged: the correlator would read beyond its table."""
    state, replica, step_s = states[0], correlator.replica, setup.symbol_s
    turn_rad = abs(correction.phase_rad) + step_s * (
        abs(correction.doppler_rad_s) + step_s * abs(correction.doppler_rate_rad_s2)
    )
    move_m = abs(correction.delay_m) + step_s * abs(correction.drift_m_s)
    if turn_rad < math.tau * _MAX_STEP_CYCLES and move_m < _MAX_STEP_CHIPS * chip_m:
        status = move_on(correction, correlator, setup, state, record[row])
        stretch_m = (_period_samples(correlator, setup, state) - replica.period_samples) * replica.sample_m
        if abs(stretch_m) < _MAX_STRETCH_CHIPS * chip_m:
            return status
    record[row]["doubt"] = LOST_LOG_ODDS
    return Status.LOST.value
