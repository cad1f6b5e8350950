"""Correlation of baseband samples with a tabulated replica.

Samples are int8 in two rows, I and Q. Positions count from the first column, and what lies outside the
array counts as zero.
"""

import cmath
import math

import numpy as np

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.kernels.jit import kernel, lean_kernel
from gnssrx.kernels.vectors import LANES, load, pair_products, splat, store, total
from gnssrx.signals.replica import Replica

PROMPT, SLOPE = 0, 1
_CHUNK = 2048  # the carrier and the wiped samples of a chunk stay in the first-level cache
_CARRIER_PEAK = 180  # the largest amplitude for which an int8 sample times the carrier fits in int16
# Steps of frequency in one cycle per sample. Half a step errs as much at a chunk's ends as rounding does.
_CARRIER_STEPS = 2**20
_COSINE, _SINE, _REAL, _IMAG, _STEP = (row * _CHUNK for row in range(5))  # where each lies in the workspace
_LINE = 32  # int16 in a cache line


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
def workspace() -> Ints:
    """Room for `make_carrier` and `correlate_span`, on a cache line's boundary."""
    room = np.empty(_STEP + 2 * _LINE, np.int16)
    work = room[(_LINE - np.int64(room.ctypes.data) // 2 % _LINE) :]
    work[_STEP : _STEP + 4].view(np.float64)[0] = math.nan
    return work


@lean_kernel
def make_carrier(cycles_per_sample: float, work: Ints) -> None:
    """Tabulate the conjugate carrier for one chunk, at the nearest step of frequency, if that has changed.

    Its phase is 0 in the middle, so that the errors of the two halves cancel.
    """
    step, tabulated = np.rint(cycles_per_sample * _CARRIER_STEPS), work[_STEP : _STEP + 4].view(np.float64)
    if step == tabulated[0]:
        return
    tabulated[0] = step
    real, imag = work[_REAL:_IMAG].view(np.float32), work[_IMAG : _IMAG + _CHUNK].view(np.float32)
    turn = cmath.exp(-1j * math.pi * step / _CARRIER_STEPS)
    real[0], imag[0] = _CARRIER_PEAK * turn.real, _CARRIER_PEAK * turn.imag
    filled = 1
    while filled < len(real):
        turn *= turn
        cos, sin = np.float32(turn.real), np.float32(turn.imag)
        new_real, new_imag = real[filled:], imag[filled:]
        for n in range(filled):
            new_real[n] = real[n] * cos - imag[n] * sin
            new_imag[n] = real[n] * sin + imag[n] * cos
        filled *= 2
    for values, start, mirror in ((real, _COSINE, 1), (imag, _SINE, -1)):
        later, earlier = work[start + filled :], work[start:]
        for n in range(filled):
            later[n] = np.int32(np.rint(values[n]))
        for n in range(filled):
            earlier[np.uint64(filled - 1 - n)] = mirror * later[n]


@lean_kernel
def table_offset(replica: Replica, step: int, component: int, kind: int) -> int:
    """Where the flat table holds the waveform `step` / rows samples after the period's start."""
    rows, components, kinds, columns = replica.table.shape
    return ((step % rows * components + component) * kinds + kind) * columns + replica.margin + step // rows


@lean_kernel
def correlate_span(
    samples: Ints,
    first: int,
    stop: int,
    phase_cycles: float,
    cycles_per_sample: float,
    work: Ints,
    table: Ints,
    offsets: Ints,
    sums: Complexes,
) -> None:
    """Wipe off the carrier, then take one dot product for each offset into the flat table.

    The phase and the offsets belong to sample `first`. Offsets come in pairs, which share their loads.
    """
    sums[:] = 0
    in_phase, quadrature = samples[0], samples[1]
    begin, stop = max(first, 0), min(stop, samples.shape[1])
    middle = begin - first + (_CHUNK - 1) / 2
    turn = cmath.exp(-2j * math.pi * ((phase_cycles + middle * cycles_per_sample) % 1)) / _CARRIER_PEAK
    chunk_turn = cmath.exp(-2j * math.pi * _CHUNK * cycles_per_sample)
    for start in range(begin, stop, _CHUNK):
        count = min(_CHUNK, stop - start)
        whole = count - count % LANES
        for n in range(0, whole, LANES):
            i, q = load(in_phase, start + n), load(quadrature, start + n)
            cos, sin = load(work, _COSINE + n), load(work, _SINE + n)
            store(work, _REAL + n, i * cos - q * sin)
            store(work, _IMAG + n, i * sin + q * cos)
        for n in range(whole, whole + LANES if whole < count else 0):
            i, q = (in_phase[start + n], quadrature[start + n]) if n < count else (np.int8(0), np.int8(0))
            work[_REAL + n] = i * work[_COSINE + n] - q * work[_SINE + n]
            work[_IMAG + n] = i * work[_SINE + n] + q * work[_COSINE + n]
        for pair in range(0, len(offsets), 2):
            one, other = offsets[pair] + start - first, offsets[pair + 1] + start - first
            one_real = one_imag = other_real = other_imag = splat(0)
            for n in range(0, count, LANES):
                a, b = load(table, one + n), load(table, other + n)
                real, imag = load(work, _REAL + n), load(work, _IMAG + n)
                one_real, one_imag = one_real + pair_products(a, real), one_imag + pair_products(a, imag)
                other_real = other_real + pair_products(b, real)
                other_imag = other_imag + pair_products(b, imag)
            sums[pair] += turn * complex(total(one_real), total(one_imag))
            sums[pair + 1] += turn * complex(total(other_real), total(other_imag))
        turn *= chunk_turn


@lean_kernel
def gather(replica: Replica, sums: Complexes, late_m: float, by_role: Complexes) -> None:
    """Add the components' sums to pilot and data, corrected for a table row that was `late_m` too late."""
    for component in range(len(replica.roles)):
        role = replica.roles[component]
        prompt = sums[2 * component] * replica.weights[component, PROMPT]
        slope = sums[2 * component + 1] * replica.weights[component, SLOPE]
        by_role[role, PROMPT] += prompt - late_m * slope
        by_role[role, SLOPE] += slope + late_m * replica.curvature_per_m2[role] * prompt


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
    work = workspace()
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
