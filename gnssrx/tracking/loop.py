"""The closed loop: correlate a symbol, update the carrier EKF and the delay, and move the replica.

The loop only has to keep the replica close, so its noise model is a fixed and generous one. The estimates
that users get are made afterwards from the record, with a model fitted to the recording.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from gnssrx import matrix3 as m3
from gnssrx.arrays import Array, Complexes, Floats, Ints
from gnssrx.constants import CHIP_M, L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.jit import kernel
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
from gnssrx.signals.replica import Replica
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking import kalman, monitors

STATE = np.dtype(
    [
        # Predictions for the middle of the next symbol.
        ("middle_sample", np.int64),
        ("middle_fraction", np.float64),
        ("phase_cycles", np.float64),
        ("doppler_hz", np.float64),
        ("doppler_rate_hz_s", np.float64),
        ("drift_m_s", np.float64),  # of the code's range from the carrier's
        ("snr", np.float64),  # Es/N0 of pilot and data together
        ("symbol", np.int64),
        ("age", np.int64),
        ("row_error", np.float64),
        ("recent", np.complex128),
        ("doubt", np.float64),
        ("early_doubt", np.float64),
        ("late_doubt", np.float64),
        ("on_main_peak_age", np.int64),
    ]
)
CARRIER, DELAY = 0, 1  # in the stack of covariances

_DELAY_WALK_M2_S, _DRIFT_WALK_M2_S3 = 0.1, 1e-3
_SNR_MEMORY_S, _RECENT_MEMORY_S = 0.5, 0.012
_SIDE_TAPS_ALWAYS, _SIDE_TAPS_EVERY = 128, 4  # symbols


class Status(IntEnum):
    LOCKED = 0
    LOST = 1
    MAIN_PEAK_IS_EARLIER = 2
    MAIN_PEAK_IS_LATER = 3


class Setup(NamedTuple):
    """What stays the same from symbol to symbol."""

    rate_hz: float
    symbol_s: float
    codes_per_symbol: int
    secondary: Floats
    share: Floats
    slope_noise_per_m2: Floats
    side_peak_m: float
    side_peak_ratio: float
    models: Floats  # (CARRIER or DELAY) x 2 + (transition or process noise), 3, 3


def loop_setup(response: Response, satellite: Satellite, rate_hz: float) -> Setup:
    signal = response.signal
    step_s = signal.symbol_s
    carrier = kalman.carrier_model(step_s, kalman.CarrierNoise())
    delay_transition = np.array([[1, step_s, 0], [0, 1, 0], [0, 0, 1]])
    delay_noise = np.diag([_DELAY_WALK_M2_S, _DRIFT_WALK_M2_S3, 0]) * step_s
    return Setup(
        rate_hz,
        step_s,
        signal.codes_per_symbol,
        signal.secondary(satellite).astype(np.float64),
        response.share,
        response.slope_noise_per_m2,
        response.side_peak_chips * CHIP_M,
        response.side_peak_ratio,
        np.array([carrier.transition, carrier.process_noise, delay_transition, delay_noise]),
    )


@kernel
def code_rate(state: Any) -> float:
    """Seconds of code for each second of capture."""
    return 1 + state["doppler_hz"] / L1_HZ - state["drift_m_s"] / SPEED_OF_LIGHT_M_S


@kernel
def _correlate_symbol(
    samples: Ints,
    middle: float,
    replica: Replica,
    setup: Setup,
    state: Any,
    with_sides: bool,
    work: Ints,
    offsets: Ints,
    sums: Complexes,
    total: Complexes,
) -> None:
    """Fills `total` with prompt and slope for pilot and data, and its last row with the side taps."""
    rows, slots = len(replica.table), 2 * len(replica.roles)
    table = replica.table.reshape(-1)
    period = setup.symbol_s / setup.codes_per_symbol * setup.rate_hz / code_rate(state)
    cycles_per_sample = state["doppler_hz"] / setup.rate_hz
    side_steps = round(setup.side_peak_m / replica.sample_m * rows)
    make_carrier(cycles_per_sample, work)
    total[:] = 0
    for code in range(setup.codes_per_symbol):
        start = middle + (code - setup.codes_per_symbol / 2) * period
        first = math.ceil(start)
        wanted = (first - start - (period - replica.period_samples) / 2) * rows
        # Carrying the rounding error forward makes it average zero even when the code stands still.
        step = math.floor(wanted + state["row_error"] + 0.5)
        state["row_error"] += wanted - step
        for slot in range(slots):
            offsets[slot] = table_offset(replica, step, slot // 2, slot % 2)
        offsets[slots] = table_offset(replica, step + side_steps, 0, PROMPT)
        offsets[slots + 1] = table_offset(replica, step - side_steps, 0, PROMPT)
        phase_cycles = state["phase_cycles"] % 1 + (first - middle) * cycles_per_sample
        taken = offsets[: slots + 2 * with_sides]
        stop = math.ceil(start + period)
        correlate_span(samples, first, stop, phase_cycles, cycles_per_sample, work, table, taken, sums)
        gather(replica, sums, (wanted - step) / rows * replica.sample_m, total)
        for side in range(2):
            total[2, side] += sums[slots + side] * replica.weights[0, PROMPT]
    chip = setup.secondary[state["symbol"] % len(setup.secondary)]
    for kind in range(2):
        total[PILOT, kind] *= chip
        total[DATA, kind] /= math.sqrt(setup.codes_per_symbol)
        total[2, kind] *= chip if with_sides else math.nan


@kernel
def _steer(total: Complexes, replica: Replica, setup: Setup, state: Any, covariances: Floats) -> None:
    """One EKF update for the carrier and one EM step for the delay, then on to the next symbol."""
    phase_score = phase_information = delay_score = delay_information = 0.0
    for role in (PILOT, DATA):
        amplitude = math.sqrt(state["snr"] * setup.share[role])
        if role == DATA:
            amplitude *= math.tanh(2 * amplitude * total[DATA, PROMPT].real)
        steepness = replica.curvature_per_m2[role] / setup.slope_noise_per_m2[role]
        phase_score += 2 * amplitude * total[role, PROMPT].imag
        phase_information += 2 * amplitude**2
        delay_score += 2 * amplitude * steepness * total[role, SLOPE].real
        delay_information += 2 * amplitude**2 * steepness * replica.curvature_per_m2[role]

    first = (1.0, 0.0, 0.0)
    turn, carrier = kalman.update(m3.load(covariances, CARRIER), first, phase_score, phase_information)
    shrink = math.exp(-carrier[0][0] / 2)
    move, delay = kalman.update(
        m3.load(covariances, DELAY), first, shrink * delay_score, shrink**2 * delay_information
    )
    for index, covariance in enumerate((carrier, delay)):
        moved = m3.sandwich(m3.load(setup.models, 2 * index), covariance)
        m3.store(m3.add(moved, m3.load(setup.models, 2 * index + 1)), covariances, index)

    state["doppler_hz"] += turn[1] / math.tau
    state["doppler_rate_hz_s"] += turn[2] / math.tau
    state["drift_m_s"] += move[1]
    step_s = (setup.symbol_s + move[0] / SPEED_OF_LIGHT_M_S - turn[0] / math.tau / L1_HZ) / code_rate(state)
    state["phase_cycles"] += turn[0] / math.tau + step_s * (
        state["doppler_hz"] + state["doppler_rate_hz_s"] * step_s / 2
    )
    state["doppler_hz"] += state["doppler_rate_hz_s"] * step_s
    position = state["middle_fraction"] + step_s * setup.rate_hz
    state["middle_sample"] += math.floor(position)
    state["middle_fraction"] = position - math.floor(position)


@kernel
def _watch(total: Complexes, setup: Setup, state: Any, row: Any) -> int:
    """Update the signal's strength and the monitors."""
    has_pilot = setup.share[PILOT] > 0
    role = PILOT if has_pilot else DATA
    prompt, amplitude = total[role, PROMPT], math.sqrt(state["snr"] * setup.share[role])
    weakest_snr = monitors.WEAKEST_CN0_HZ * setup.symbol_s
    weakest = max(math.sqrt(weakest_snr * setup.share[role]), amplitude / 4)
    state["doubt"] = monitors.lock_doubt(state["doubt"], prompt, weakest, has_pilot)
    gain = min(setup.symbol_s / _RECENT_MEMORY_S, 1.0)
    state["recent"] += gain * ((prompt if has_pilot or prompt.real > 0 else -prompt) - state["recent"])
    row["doubt"], row["disturbed"] = state["doubt"], monitors.is_disturbed(state["recent"], amplitude, gain)

    power = abs(total[DATA, PROMPT]) ** 2 - 1 + (abs(total[PILOT, PROMPT]) ** 2 - 1 if has_pilot else 0)
    state["snr"] = max(state["snr"] + setup.symbol_s / _SNR_MEMORY_S * (power - state["snr"]), weakest_snr)

    early, late, ratio = total[2, 0].real, total[2, 1].real, setup.side_peak_ratio
    if not math.isnan(early):
        state["early_doubt"] = monitors.side_peak_doubt(
            state["early_doubt"], early, prompt.real, amplitude, ratio
        )
        state["late_doubt"] = monitors.side_peak_doubt(
            state["late_doubt"], late, prompt.real, amplitude, ratio
        )
        if state["early_doubt"] == state["late_doubt"] == 0:
            state["on_main_peak_age"] = state["age"]
    if state["doubt"] > monitors.LOST_DOUBT:
        return Status.LOST.value
    if max(state["early_doubt"], state["late_doubt"]) > monitors.SIDE_PEAK_DOUBT:
        is_earlier = state["early_doubt"] > state["late_doubt"]
        return Status.MAIN_PEAK_IS_EARLIER.value if is_earlier else Status.MAIN_PEAK_IS_LATER.value
    return Status.LOCKED.value


@kernel
def run_loop(
    samples: Ints,
    first_sample: int,
    replica: Replica,
    setup: Setup,
    states: Array,
    covariances: Floats,
    record: Array,
) -> tuple[int, int]:
    """Track every symbol that ends within `samples`. Returns the rows written to `record`, and a Status."""
    state = states[0]
    work = workspace()
    offsets = np.empty(2 * len(replica.roles) + 2, np.int64)
    sums = np.empty(len(offsets), np.complex128)
    total = np.empty((3, 2), np.complex128)
    for count in range(len(record)):
        middle = state["middle_sample"] - first_sample + state["middle_fraction"]
        if middle + setup.symbol_s * setup.rate_hz / code_rate(state) / 2 > samples.shape[1]:
            return count, Status.LOCKED.value
        is_due = state["age"] < _SIDE_TAPS_ALWAYS or state["age"] % _SIDE_TAPS_EVERY == 0
        with_sides = is_due and setup.side_peak_m > 0
        _correlate_symbol(samples, middle, replica, setup, state, with_sides, work, offsets, sums, total)

        row = record[count]
        row["middle_sample"], row["middle_fraction"] = state["middle_sample"], state["middle_fraction"]
        row["replica_phase_cycles"], row["replica_doppler_hz"] = state["phase_cycles"], state["doppler_hz"]
        row["pilot"], row["pilot_slope"] = total[PILOT, PROMPT], total[PILOT, SLOPE]
        row["data"], row["data_slope"] = total[DATA, PROMPT], total[DATA, SLOPE]
        row["early_side"], row["late_side"] = total[2, 0], total[2, 1]

        _steer(total, replica, setup, state, covariances)
        status = _watch(total, setup, state, row)
        state["symbol"] += 1
        state["age"] += 1
        if status != Status.LOCKED.value:
            return count + 1, status
    return len(record), Status.LOCKED.value
