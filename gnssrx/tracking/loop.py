"""What every closed loop does for a symbol: correlate it, watch for trouble, and move the replica on.

A tracker supplies the step in between, which turns the correlations into corrections; see `ekf` and `pll`.
A loop only has to keep the replica close. The estimates that users get are made afterwards from its record.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.kernels.jit import lean_kernel
from gnssrx.signals.correlator import PROMPT
from gnssrx.signals.response import DATA, PILOT
from gnssrx.tracking import monitors
from gnssrx.tracking.correlate import EARLY, LATE, Correlator, SampleSpan, correlate_symbol
from gnssrx.tracking.record import Track

STATE = np.dtype(
    [
        # The replica at the middle of the next symbol.
        ("middle_sample", np.int64),
        ("middle_fraction", np.float64),
        ("phase_cycles", np.float64),
        ("doppler_hz", np.float64),
        ("doppler_rate_hz_s", np.float64),
        ("drift_m_s", np.float64),  # of the code's range from the carrier's
        ("symbol", np.int64),
        # The monitors.
        ("age", np.int64),  # in symbols
        ("snr", np.float64),  # Es/N0 of pilot and data together
        ("mean_prompt", np.complex128),
        ("lock_cusum", np.float64),
        ("early_cusum", np.float64),
        ("late_cusum", np.float64),
        ("on_main_peak_age", np.int64),  # the last age at which both side-peak sums were zero
    ]
)

OPENING_SNR = 30.0  # pull-in takes the first phase from this much Es/N0, which gives a sigma of 0.13 rad
_SNR_MEMORY_S = 0.5  # longer gives a steadier amplitude, and shorter follows a fade sooner
_PROMPT_MEMORY_S = 0.012  # short, since a disturbance of the mean prompt has to date a loss of samples
# Side taps cost time, so they are taken for each of the first symbols, and then for one in every few.
_SIDE_TAPS_ALWAYS, _SIDE_TAPS_EVERY = 128, 4
# Only a whole track can tell a higher side peak from the main one, so the loop does not try.
_HIGHEST_TESTED_SIDE_PEAK = 0.9


class LockStatus(IntEnum):
    LOCKED = 0
    LOST = 1
    ON_SIDE_PEAK = 2


@dataclass(frozen=True, slots=True)
class Lock:
    """What pull-in hands to a loop: the state at the middle of the first symbol."""

    middle_sample: float
    phase_cycles: float
    doppler_hz: float
    symbol: int
    symbols_fitted: int
    synchronised: bool
    doppler_rate_hz_s: float = 0.0
    doppler_sigma_hz: float = 0.0
    doppler_rate_sigma_hz_s: float = 0.0
    drift_m_s: float = 0.0
    drift_sigma_m_s: float = 0.0
    snr: float = 0.0


class LoopSetup(NamedTuple):
    """A signal's constants, in a form that kernels can read. The arrays are those of its `Response`."""

    carrier_hz: float
    symbol_s: float
    main_role: int
    share: Floats
    curvature_per_m2: Floats
    slope_noise_per_m2: Floats
    side_peak_ratio: float


class LoopRun(NamedTuple):
    """Everything that a loop reads and writes while it goes through one span of samples."""

    span: SampleSpan
    correlator: Correlator
    setup: LoopSetup
    states: Array  # a single STATE, in an array so that a kernel can change it
    rows: Array  # RECORD rows to fill


class Correction(NamedTuple):
    """What a tracker adds to the replica, at the middle of the symbol that was just correlated."""

    phase_rad: float
    doppler_rad_s: float
    doppler_rate_rad_s2: float
    delay_m: float
    drift_m_s: float


# One channel's tracker. For each symbol that ends within the span it calls `correlate_next`, works out a
# Correction, and calls `move_on`. It returns the number of rows filled, and a LockStatus.
Loop = Callable[[LoopRun], tuple[int, int]]
LoopFactory = Callable[[Track, Lock], Loop]


@lean_kernel
def code_rate(setup: LoopSetup, state: Any) -> float:
    """Seconds of code for each second of capture."""
    return 1 + state["doppler_hz"] / setup.carrier_hz - state["drift_m_s"] / SPEED_OF_LIGHT_M_S


@lean_kernel
def code_period(run: LoopRun) -> float:
    """The code period in samples, at the present code rate."""
    nominal = run.setup.symbol_s / run.correlator.codes_per_symbol * run.span.rate_hz
    return nominal / code_rate(run.setup, run.states[0])


@lean_kernel
def correlate_next(run: LoopRun, index: int) -> bool:
    """Correlate the next symbol into row `index`. False if the symbol ends beyond the span."""
    state, period = run.states[0], code_period(run)
    middle = state["middle_sample"] - run.span.first + state["middle_fraction"]
    end = middle + run.correlator.codes_per_symbol * period / 2
    if index == len(run.rows) or end > run.span.samples.shape[1]:
        return False
    row = run.rows[index]
    row["middle_sample"], row["middle_fraction"] = state["middle_sample"], state["middle_fraction"]
    row["replica_phase_cycles"], row["replica_doppler_hz"] = state["phase_cycles"], state["doppler_hz"]
    with_sides = state["age"] < _SIDE_TAPS_ALWAYS or state["age"] % _SIDE_TAPS_EVERY == 0
    correlate_symbol(run.span, run.correlator, state["symbol"], period, with_sides, row)
    return True


@lean_kernel
def move_on(run: LoopRun, index: int, correction: Correction) -> int:
    """Correct the replica, carry it to the middle of the next symbol, and return the LockStatus."""
    setup, state = run.setup, run.states[0]
    state["doppler_hz"] += correction.doppler_rad_s / math.tau
    state["doppler_rate_hz_s"] += correction.doppler_rate_rad_s2 / math.tau
    state["drift_m_s"] += correction.drift_m_s
    # The carrier aids the code: a cycle more of phase is a wavelength less of range.
    later_s = correction.delay_m / SPEED_OF_LIGHT_M_S - correction.phase_rad / math.tau / setup.carrier_hz
    step_s = (setup.symbol_s + later_s) / code_rate(setup, state)
    mean_doppler_hz = state["doppler_hz"] + state["doppler_rate_hz_s"] * step_s / 2
    state["phase_cycles"] += correction.phase_rad / math.tau + step_s * mean_doppler_hz
    state["doppler_hz"] += state["doppler_rate_hz_s"] * step_s
    position = state["middle_fraction"] + step_s * run.span.rate_hz
    state["middle_sample"] += math.floor(position)
    state["middle_fraction"] = position - math.floor(position)

    status = _monitor(run.correlator, setup, state, run.rows[index])
    state["symbol"] += 1
    state["age"] += 1
    return status


@lean_kernel
def _monitor(correlator: Correlator, setup: LoopSetup, state: Any, row: Any) -> int:
    """Update the signal's strength, and the tests for lock and for a side peak."""
    centre, role, ratio = correlator.centre, setup.main_role, setup.side_peak_ratio
    sign = 1 if role == PILOT or centre[role, PROMPT].real > 0 else -1  # takes a data bit off
    prompt, amplitude = sign * centre[role, PROMPT], math.sqrt(state["snr"] * setup.share[role])
    weakest_snr = monitors.WEAKEST_CN0_HZ * setup.symbol_s
    # A strong signal is tested at a quarter of its amplitude, so that a sudden deep fade counts as a loss.
    weakest = max(math.sqrt(weakest_snr * setup.share[role]), amplitude / 4)
    state["lock_cusum"] = monitors.lock_cusum(state["lock_cusum"], prompt, weakest, role == PILOT)
    gain = min(setup.symbol_s / _PROMPT_MEMORY_S, 1.0)
    state["mean_prompt"] += gain * (prompt - state["mean_prompt"])
    row["doubt"] = state["lock_cusum"]
    row["disturbed"] = monitors.is_disturbed(state["mean_prompt"], amplitude, gain)

    power = 0.0
    for part in (DATA, PILOT):
        power += abs(centre[part, PROMPT]) ** 2 - 1 if setup.share[part] else 0.0
    state["snr"] = max(state["snr"] + setup.symbol_s / _SNR_MEMORY_S * (power - state["snr"]), weakest_snr)

    early, late = sign * correlator.taps[role, EARLY].real, sign * correlator.taps[role, LATE].real
    if abs(ratio) <= _HIGHEST_TESTED_SIDE_PEAK and not math.isnan(early):
        expectation = prompt.real, amplitude, ratio
        state["early_cusum"] = monitors.side_peak_cusum(state["early_cusum"], early, *expectation)
        state["late_cusum"] = monitors.side_peak_cusum(state["late_cusum"], late, *expectation)
        if state["early_cusum"] == state["late_cusum"] == 0:
            state["on_main_peak_age"] = state["age"]
    if state["lock_cusum"] > monitors.LOST_LOG_ODDS:
        return LockStatus.LOST.value
    if max(state["early_cusum"], state["late_cusum"]) > monitors.SIDE_PEAK_LOG_ODDS:
        return LockStatus.ON_SIDE_PEAK.value
    return LockStatus.LOCKED.value
