"""A user's own tracker: a Python class that is given each symbol's correlations, and steers the replica."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Complexes, Floats
from gnssrx.bounds.information import AIDINGS
from gnssrx.errors import UsageError
from gnssrx.kernels.jit import lean_kernel
from gnssrx.signals.correlator import PROMPT
from gnssrx.signals.response import DATA, PILOT
from gnssrx.tracking.correlate import correlate_symbol
from gnssrx.tracking.loop import Correction, Lock, LockStatus, LoopRun, code_period, correlate_next, move_on
from gnssrx.tracking.monitors import LOST_LOG_ODDS
from gnssrx.tracking.record import Track

# The keys that `update` may return, in the order of a Correction's fields.
_STEERING = ("phase_rad", "doppler_hz", "doppler_rate_hz_s", "delay_m", "drift_m_s")
_MAX_TAPS, _MAX_TAP_CHIPS = 64, 4.0  # limits on `taps_chips` that catch a mistake, such as metres for chips
_MAX_STEP = 2.0  # a tracker has diverged if one symbol moves the replica by this many cycles, or chips


class Handover:
    """What a tracker is told when it is given a channel, whose replica is already locked."""

    def __init__(self, track: Track, lock: Lock) -> None:
        signal, self._response = track.signal, track.response
        self.sat, self.signal, self.has_pilot = str(track.satellite), signal.name, signal.has_pilot
        self.symbol_s, self.chip_m = signal.symbol_s, signal.chip_m
        self.wavelength_m = track.channel.wavelength_m
        self.doppler_hz, self.cn0_dbhz = lock.doppler_hz, 10 * math.log10(lock.snr / signal.symbol_s)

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
    """A user's tracker, made anew for each track. It may set `taps_chips`, `name` and `aiding`."""

    def __init__(self, channel: Handover, /) -> None: ...

    def update(self, symbol: Symbol, /) -> Mapping[str, float]:
        """What to add to the replica at the middle of this symbol. NaN gives the channel up."""


def aiding_of(own: object) -> str:
    """How much a user's tracker or estimator knows of the data. The DA bound holds whatever it does."""
    if (aiding := getattr(own, "aiding", "da")) not in AIDINGS:
        name = getattr(own, "__name__", own)
        raise UsageError(f"{name!r} cannot have the aiding {aiding!r}. Choose from {', '.join(AIDINGS)}.")
    return aiding


class CustomLoop:
    """Calls a user's tracker once a symbol. The receiver's own tests for lock and side peaks watch it."""

    def __init__(self, tracker: type[Tracker], track: Track, lock: Lock) -> None:
        aiding_of(tracker)  # refused now, and not after the whole capture
        self._tracker, self._chip_m = tracker(Handover(track, lock)), track.signal.chip_m
        self._taps_m = self._chip_m * _taps_chips(self._tracker)

    def __call__(self, run: LoopRun) -> tuple[int, int]:
        count, status, shares = 0, LockStatus.LOCKED.value, run.setup.share.tolist()
        taps = np.empty((2, len(self._taps_m)), np.complex128)
        while status == LockStatus.LOCKED and _correlate_with_taps(run, count, self._taps_m, taps):
            (pilot, pilot_slope), (data, data_slope) = run.correlator.centre.tolist()
            amplitudes = (math.sqrt(run.states["snr"].item() * share) for share in shares)
            pilot_taps, data_taps = taps.copy()
            symbol = Symbol(pilot, data, pilot_taps, data_taps, pilot_slope, data_slope, *amplitudes)
            correction = _correction(self._tracker, self._tracker.update(symbol))
            status = _steer(run, count, correction, self._chip_m)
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
        if steering.keys() <= set(_STEERING):
            values = [steering.get(name, 0.0) * (math.tau if "_hz" in name else 1.0) for name in _STEERING]
            if not any(isinstance(value, np.complexfloating) for value in values):  # float() would cut those
                return Correction(*map(float, values))
    except (AttributeError, TypeError):
        pass
    raise UsageError(
        f"{type(tracker).__name__}.update returned {steering!r:.200}. "
        f"Return a dict of real numbers, with any of the keys {', '.join(_STEERING)}."
    )


@lean_kernel
def _correlate_with_taps(run: LoopRun, index: int, taps_m: Floats, taps: Complexes) -> bool:
    """`correlate_next`, and the user's taps.

    Each tap is taken as a prompt of its own. The correlator's quicker taps are rounded to the rows of its
    table, which would add a jitter of metres to an early-late discriminator.
    """
    if index == len(run.rows):
        return False
    state, row = run.states[0], run.rows[index]
    for tap in range(len(taps_m)):
        late = taps_m[tap] / run.correlator.replica.sample_m
        row["middle_sample"], row["middle_fraction"] = state["middle_sample"], state["middle_fraction"] + late
        row["replica_phase_cycles"] = state["phase_cycles"] + late * state["doppler_hz"] / run.span.rate_hz
        row["replica_doppler_hz"] = state["doppler_hz"]
        correlate_symbol(run.span, run.correlator, state["symbol"], code_period(run), False, row)
        for role in (PILOT, DATA):
            taps[role, tap] = run.correlator.centre[role, PROMPT]
    return correlate_next(run, index)


@lean_kernel
def _steer(run: LoopRun, index: int, correction: Correction, chip_m: float) -> int:
    """`move_on`, unless the tracker gave NaN or has diverged: the correlator would read beyond its table."""
    replica, step_s = run.correlator.replica, run.setup.symbol_s
    turn_rad_s = abs(correction.doppler_rad_s) + step_s * abs(correction.doppler_rate_rad_s2)
    turn_cycles = (abs(correction.phase_rad) + step_s * turn_rad_s) / math.tau
    move_chips = (abs(correction.delay_m) + step_s * abs(correction.drift_m_s)) / chip_m
    if turn_cycles < _MAX_STEP and move_chips < _MAX_STEP:
        status = move_on(run, index, correction)
        if abs(code_period(run) - replica.period_samples) * replica.sample_m < _MAX_STEP * chip_m:
            return status
    run.rows[index]["doubt"] = LOST_LOG_ODDS
    return LockStatus.LOST.value
