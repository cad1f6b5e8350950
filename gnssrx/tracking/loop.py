"""What every closed loop does for a symbol: correlate it, watch for trouble, and move the replica on.

A tracker supplies the step in between, which turns the correlations into corrections; see `ekf` and `pll`.
A loop only has to keep the replica close. The estimates that users get are made afterwards from its record,
with a model fitted to the recording.
"""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from gnssrx.acquisition.calibration import Calibration
from gnssrx.arrays import Array, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.kernels.jit import lean_kernel
from gnssrx.signals.correlator import PROMPT, SLOPE
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking import monitors
from gnssrx.tracking.correlate import Correlator, correlate_symbol
from gnssrx.tracking.pull_in import Lock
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
        ("on_main_peak_age", np.int64),
    ]
)
EARLY, LATE = 0, 1  # the taps on the side peaks

_SNR_MEMORY_S, _PROMPT_MEMORY_S = 0.5, 0.012
_SIDE_TAPS_ALWAYS, _SIDE_TAPS_EVERY = 128, 4  # symbols
# Side peaks this high are told from the main one only by a whole track, so the loop stays where it is.
_HIGHEST_TELLING_SIDE_PEAK = 0.9


class Status(IntEnum):
    LOCKED = 0
    LOST = 1
    MAIN_PEAK_IS_EARLIER = 2
    MAIN_PEAK_IS_LATER = 3


class Setup(NamedTuple):
    """What stays the same from symbol to symbol. Arrays of two are for the pilot and the data."""

    rate_hz: float
    carrier_hz: float
    symbol_s: float
    share: Floats
    curvature_per_m2: Floats
    slope_noise_per_m2: Floats
    side_peak_ratio: float


class Correction(NamedTuple):
    """What a tracker adds to the replica, at the middle of the symbol that was just correlated."""

    phase_rad: float
    doppler_rad_s: float
    doppler_rate_rad_s2: float
    delay_m: float
    drift_m_s: float


class Loop(Protocol):
    """One channel's tracker."""

    def run(
        self, samples: Ints, first_sample: int, correlator: Correlator, states: Array, record: Array
    ) -> tuple[int, int]:
        """Track every symbol that ends within `samples`. Returns the rows written to `record`, and a Status.

        For each symbol it calls `correlate_next`, works out a Correction, and calls `move_on`.
        """


LoopFactory = Callable[[Setup, Lock, Calibration, Track], Loop]


def loop_setup(response: Response, rate_hz: float) -> Setup:
    return Setup(
        rate_hz,
        response.signal.carrier_hz,
        response.signal.symbol_s,
        response.share,
        response.curvature_per_m2,
        response.slope_noise_per_m2,
        response.side_peak_ratio,
    )


@lean_kernel
def _code_rate(setup: Setup, state: Any) -> float:
    """Seconds of code for each second of capture."""
    return 1 + state["doppler_hz"] / setup.carrier_hz - state["drift_m_s"] / SPEED_OF_LIGHT_M_S


@lean_kernel
def correlate_next(
    samples: Ints, first_sample: int, correlator: Correlator, setup: Setup, state: Any, row: Any
) -> bool:
    """Correlate the next symbol and write its row of the record. False if it ends beyond `samples`."""
    middle = state["middle_sample"] - first_sample + state["middle_fraction"]
    period = setup.symbol_s / correlator.codes_per_symbol * setup.rate_hz / _code_rate(setup, state)
    if middle + correlator.codes_per_symbol * period / 2 > samples.shape[1]:
        return False
    sides_are_due = state["age"] < _SIDE_TAPS_ALWAYS or state["age"] % _SIDE_TAPS_EVERY == 0
    correlate_symbol(
        samples, correlator, state["symbol"], middle, period, state["phase_cycles"],
        state["doppler_hz"] / setup.rate_hz, sides_are_due and setup.side_peak_ratio != 0,
    )  # fmt: skip
    centre, main = correlator.centre, correlator.replica.roles[0]
    row["middle_sample"], row["middle_fraction"] = state["middle_sample"], state["middle_fraction"]
    row["replica_phase_cycles"], row["replica_doppler_hz"] = state["phase_cycles"], state["doppler_hz"]
    row["pilot"], row["pilot_slope"] = centre[PILOT, PROMPT], centre[PILOT, SLOPE]
    row["data"], row["data_slope"] = centre[DATA, PROMPT], centre[DATA, SLOPE]
    row["early_side"], row["late_side"] = correlator.taps[main, EARLY], correlator.taps[main, LATE]
    return True


@lean_kernel
def move_on(correction: Correction, correlator: Correlator, setup: Setup, state: Any, row: Any) -> int:
    """Correct the replica, carry it to the middle of the next symbol, and return the monitors' Status."""
    state["doppler_hz"] += correction.doppler_rad_s / math.tau
    state["doppler_rate_hz_s"] += correction.doppler_rate_rad_s2 / math.tau
    state["drift_m_s"] += correction.drift_m_s
    # The carrier aids the code: a cycle more of phase is a wavelength less of range.
    later_s = correction.delay_m / SPEED_OF_LIGHT_M_S - correction.phase_rad / math.tau / setup.carrier_hz
    step_s = (setup.symbol_s + later_s) / _code_rate(setup, state)
    state["phase_cycles"] += correction.phase_rad / math.tau + step_s * (
        state["doppler_hz"] + state["doppler_rate_hz_s"] * step_s / 2
    )
    state["doppler_hz"] += state["doppler_rate_hz_s"] * step_s
    position = state["middle_fraction"] + step_s * setup.rate_hz
    state["middle_sample"] += math.floor(position)
    state["middle_fraction"] = position - math.floor(position)

    status = _monitor(correlator, setup, state, row)
    state["symbol"] += 1
    state["age"] += 1
    return status


@lean_kernel
def _monitor(correlator: Correlator, setup: Setup, state: Any, row: Any) -> int:
    """Update the signal's strength and the tests for lock and for a side peak."""
    centre, has_pilot = correlator.centre, setup.share[PILOT] > 0
    role = PILOT if has_pilot else DATA
    prompt, amplitude = centre[role, PROMPT], math.sqrt(state["snr"] * setup.share[role])
    weakest_snr = monitors.WEAKEST_CN0_HZ * setup.symbol_s
    weakest = max(math.sqrt(weakest_snr * setup.share[role]), amplitude / 4)
    row["doubt"] = state["lock_cusum"] = monitors.lock_cusum(state["lock_cusum"], prompt, weakest, has_pilot)
    gain = min(setup.symbol_s / _PROMPT_MEMORY_S, 1.0)
    without_data = prompt if has_pilot or prompt.real > 0 else -prompt
    state["mean_prompt"] += gain * (without_data - state["mean_prompt"])
    row["disturbed"] = monitors.is_disturbed(state["mean_prompt"], amplitude, gain)

    power = 0.0
    for part in (DATA, PILOT):
        power += abs(centre[part, PROMPT]) ** 2 - 1 if setup.share[part] else 0.0
    state["snr"] = max(state["snr"] + setup.symbol_s / _SNR_MEMORY_S * (power - state["snr"]), weakest_snr)

    early, late, ratio = (
        correlator.taps[role, EARLY].real,
        correlator.taps[role, LATE].real,
        setup.side_peak_ratio,
    )
    if not math.isnan(early):
        state["early_cusum"] = monitors.side_peak_cusum(
            state["early_cusum"], early, prompt.real, amplitude, ratio
        )
        state["late_cusum"] = monitors.side_peak_cusum(
            state["late_cusum"], late, prompt.real, amplitude, ratio
        )
        if state["early_cusum"] == state["late_cusum"] == 0:
            state["on_main_peak_age"] = state["age"]
    if state["lock_cusum"] > monitors.LOST_LOG_ODDS:
        return Status.LOST.value
    can_tell = abs(ratio) <= _HIGHEST_TELLING_SIDE_PEAK
    if can_tell and max(state["early_cusum"], state["late_cusum"]) > monitors.SIDE_PEAK_LOG_ODDS:
        is_earlier = state["early_cusum"] > state["late_cusum"]
        return Status.MAIN_PEAK_IS_EARLIER.value if is_earlier else Status.MAIN_PEAK_IS_LATER.value
    return Status.LOCKED.value
