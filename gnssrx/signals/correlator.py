"""Correlation of baseband samples with a tabulated replica.

Samples are int8 in two rows, I and Q. Positions count from the first column, and what lies outside the
array counts as zero.
"""

import cmath
import math

import numpy as np

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.jit import kernel
from gnssrx.signals.replica import Replica

PROMPT, SLOPE = 0, 1
CHUNK = 1024  # the carrier and the wiped samples of a chunk stay in the first-level cache


def correlate_periods(
    samples: Ints,
    replica: Replica,
    *,
    first_start: float,
    periods: int,
    cycles_per_sample: float,
    taps_m: Floats,
    pieces: int = 1,
) -> Complexes:
    """Open-loop correlations, shaped (period, piece, tap, pilot or data, prompt or slope).

    Each period is summed in `pieces` equal parts. A tap delays the replica. The carrier's phase is 0 at the
    first column. Summed over a whole period, a prompt's noise has unit variance.
    """
    sums = np.zeros((periods, pieces, len(taps_m), 2, 2), np.complex128)
    _correlate_periods(samples, replica, float(first_start), float(cycles_per_sample), taps_m, sums)
    return sums


@kernel
def make_carrier(cycles_per_sample: float, work: Floats) -> None:
    """Fill the first two rows of `work`, of shape (4, CHUNK), with the conjugate carrier."""
    work[0, 0], work[1, 0] = 1, 0
    turn = cmath.exp(-2j * math.pi * cycles_per_sample)
    filled = 1
    while filled < CHUNK:
        cos, sin = np.float32(turn.real), np.float32(turn.imag)
        new_real, new_imag = work[0, filled:], work[1, filled:]
        for n in range(filled):
            new_real[n] = work[0, n] * cos - work[1, n] * sin
            new_imag[n] = work[0, n] * sin + work[1, n] * cos
        turn *= turn
        filled *= 2


@kernel
def table_offset(replica: Replica, step: int, component: int, kind: int) -> int:
    """Where the flat table holds the waveform `step` / rows samples after the period's start."""
    rows, components, _, columns = replica.table.shape
    return ((step % rows * components + component) * 2 + kind) * columns + replica.margin + step // rows


@kernel
def correlate_span(
    samples: Ints,
    first: int,
    stop: int,
    phase_cycles: float,
    cycles_per_sample: float,
    work: Floats,
    table: Ints,
    offsets: Ints,
    sums: Complexes,
) -> None:
    """Wipe off the carrier, then take one dot product for each offset into the flat table.

    The phase and the offsets belong to sample `first`. Offsets come in pairs, which share their loads.
    """
    sums[:] = 0
    carrier_real, carrier_imag, real, imag = work[0], work[1], work[2], work[3]
    begin, stop = max(first, 0), min(stop, samples.shape[1])
    turn = cmath.exp(-2j * math.pi * ((phase_cycles + (begin - first) * cycles_per_sample) % 1))
    chunk_turn = cmath.exp(-2j * math.pi * CHUNK * cycles_per_sample)
    for start in range(begin, stop, CHUNK):
        count = min(CHUNK, stop - start)
        in_phase, quadrature = samples[0, start:], samples[1, start:]
        for n in range(count):
            i, q = np.float32(in_phase[n]), np.float32(quadrature[n])
            real[n] = i * carrier_real[n] - q * carrier_imag[n]
            imag[n] = i * carrier_imag[n] + q * carrier_real[n]
        for pair in range(0, len(offsets), 2):
            one, other = table[offsets[pair] + start - first :], table[offsets[pair + 1] + start - first :]
            one_real = one_imag = other_real = other_imag = np.float32(0)
            for n in range(count):
                a, b = np.float32(one[n]), np.float32(other[n])
                one_real += a * real[n]
                one_imag += a * imag[n]
                other_real += b * real[n]
                other_imag += b * imag[n]
            sums[pair] += turn * complex(one_real, one_imag)
            sums[pair + 1] += turn * complex(other_real, other_imag)
        turn *= chunk_turn


@kernel
def gather(replica: Replica, sums: Complexes, late_m: float, total: Complexes) -> None:
    """Add the components' sums to pilot and data, undoing a table row that was `late_m` too late."""
    for component in range(len(replica.roles)):
        role = replica.roles[component]
        prompt = sums[2 * component] * replica.weights[component, PROMPT]
        slope = sums[2 * component + 1] * replica.weights[component, SLOPE]
        total[role, PROMPT] += prompt - late_m * slope
        total[role, SLOPE] += slope + late_m * replica.curvature_per_m2[role] * prompt


@kernel
def _correlate_periods(
    samples: Ints,
    replica: Replica,
    first_start: float,
    cycles_per_sample: float,
    taps_m: Floats,
    out: Complexes,
) -> None:
    periods, pieces, taps = out.shape[:3]
    rows, per_tap = len(replica.table), 2 * len(replica.roles)
    table = replica.table.reshape(-1)
    work = np.empty((4, CHUNK), np.float32)
    offsets = np.empty(taps * per_tap, np.int64)
    sums = np.empty(taps * per_tap, np.complex128)
    late_m = np.empty(taps)
    make_carrier(cycles_per_sample, work)
    for period in range(periods):
        start = first_start + period * replica.period_samples
        for piece in range(pieces):
            first = math.ceil(start + piece * replica.period_samples / pieces)
            stop = math.ceil(start + (piece + 1) * replica.period_samples / pieces)
            for tap in range(taps):
                wanted = (first - start - taps_m[tap] / replica.sample_m) * rows
                step = math.floor(wanted + 0.5)
                late_m[tap] = (wanted - step) / rows * replica.sample_m
                for slot in range(per_tap):
                    offsets[tap * per_tap + slot] = table_offset(replica, step, slot // 2, slot % 2)
            phase_cycles = first * cycles_per_sample
            correlate_span(samples, first, stop, phase_cycles, cycles_per_sample, work, table, offsets, sums)
            for tap in range(taps):
                gather(replica, sums[tap * per_tap :], late_m[tap], out[period, piece, tap])
