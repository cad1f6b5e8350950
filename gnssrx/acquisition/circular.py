"""Circular correlation from two spectra: their product and its inverse FFT, in one pass.

A search spends nearly all its time here. FFTW slows to a third of its speed once a transform outgrows the
first-level cache, so this is Bailey's four-step FFT: the spectrum is a matrix, and a vector of columns is
transformed side by side within that cache.

The arithmetic is in int16, which is twice as fast as float32. Rounding adds under 1% to the noise. A
complex vector is stored as LANES real parts and then LANES imaginary ones.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats, Ints
from gnssrx.kernels.jit import kernel
from gnssrx.kernels.vectors import (
    LANES,
    MOST_LANES,
    Vector,
    doubled,
    load,
    splat,
    splat_doubled,
    store,
    store_power,
    times_fraction,
    transpose,
)

_WIDTH = 2 * LANES
_ONE = 2**15  # as a fraction; the largest that int16 holds is one less
SIGNAL_RMS = 2048.0  # of a packed spectrum: int16 then holds a line 16 times that
# What each step would put out if the signal were the code and nothing else. A code fills at most half of a
# signal's stretch, so the last peak is at most 0.71 of this. One that repeats three times fills only every
# third column, where the first is then 1.73 times this. int16 holds both.
_FIRST_PEAK, _SECOND_PEAK = 16_000.0, 44_000.0
_CACHE_LINE_BYTES = 64  # on x86-64; a vector that straddles two lines takes two loads
Pair = tuple[Vector, Vector]


class _Columns(NamedTuple):
    """How to transform columns of one length."""

    radices: Ints
    butterflies: Ints  # a row for each, in their order: its first vector's index, then up to three turns
    rows: Ints  # where each output is left


class Plan(NamedTuple):
    down: _Columns
    across: _Columns
    turns: Ints  # between the two steps; they also make room for the second


def aligned(size: int, dtype: Any = np.float32) -> Array:
    """An array that starts on a cache line."""
    room = np.empty(size * np.dtype(dtype).itemsize + _CACHE_LINE_BYTES, np.uint8)
    return room[-room.ctypes.data % _CACHE_LINE_BYTES :][: len(room) - _CACHE_LINE_BYTES].view(dtype)


def _rounded(values: Complexes, scale: float) -> Ints:
    """With one more axis, for the real and the imaginary part."""
    parts = np.ascontiguousarray(values, np.complex64).view(np.float32) * np.float32(scale)
    return np.rint(parts).clip(1 - _ONE, _ONE - 1).astype(np.int16).reshape(*values.shape, 2)


def _as_vectors(values: Complexes, scale: float) -> Ints:
    """From an array whose last axis is the lanes."""
    vectors = aligned(2 * values.size, np.int16)
    vectors.reshape(*values.shape[:-1], 2, LANES)[:] = _rounded(values, scale).swapaxes(-1, -2)
    return vectors


def _turns(numerators: Ints, points: int) -> Complexes:
    return np.exp(2j * np.pi * numerators / points)


def _plan_columns(length: int) -> _Columns:
    radices, rest = [], length
    for radix in (2, 3, 4):
        while rest % radix == 0 and (radix > 2 or (rest & -rest).bit_length() % 2 == 0):
            radices.append(radix)
            rest //= radix
    if rest > 1:
        raise ValueError(f"A length of {length} has factors other than 2 and 3.")
    rows = np.arange(length).reshape(radices).T.reshape(-1)
    butterflies, span = [], length
    for radix in radices:
        span //= radix
        first = np.arange(length).reshape(-1, radix, span)[:, 0].reshape(-1, 1)
        turns = _rounded(_turns(first % span * np.arange(1, 4), radix * span), _ONE)
        butterflies.append(np.hstack((_WIDTH * first, doubled(turns).reshape(len(first), -1))))
    return _Columns(np.array(radices), np.concatenate(butterflies).astype(np.int32), rows)


@lru_cache(maxsize=8)
def plan_for(points: int) -> Plan:
    """The length must be MOST_LANES² times powers of 2 and 3. Every processor then cuts it alike."""
    heights = range(MOST_LANES, math.isqrt(points) + 1, MOST_LANES)
    height = max(n for n in heights if points % (n * MOST_LANES) == 0)
    columns = np.arange(points // height).reshape(-1, 1, LANES)
    turns = _turns(columns * np.arange(height)[:, None], points)
    scale = _ONE * _SECOND_PEAK / _FIRST_PEAK / (points // height)
    return Plan(_plan_columns(height), _plan_columns(points // height), _as_vectors(turns, scale))


def pack_signal(spectrum: Complexes, packed: Ints) -> None:
    """Fill 2 (points + LANES) int16 with the spectrum that shifts, whose RMS is SIGNAL_RMS at most."""
    rows = packed.reshape(2, -1)
    rows[:, :-LANES] = _rounded(spectrum, 1.0).T
    rows[:, -LANES:] = rows[:, :LANES]


def pack_code(spectrum: Complexes) -> Ints:
    """The spectrum that stays put, in the order in which it is read."""
    height = len(plan_for(len(spectrum)).down.rows)
    rms = math.sqrt(np.vdot(spectrum, spectrum).real / len(spectrum))
    scale = _ONE * _FIRST_PEAK / (height * SIGNAL_RMS * rms)
    return _as_vectors(spectrum.reshape(height, -1, LANES).swapaxes(0, 1), scale)


def scratch_for(plan: Plan) -> Ints:
    height, width = len(plan.down.rows), len(plan.across.rows)
    return aligned(_WIDTH * (height + LANES) + 2 * height * width, np.int16)


@kernel
def _get(values: Ints, index: int) -> Pair:
    return load(values, index), load(values, index + LANES)


@kernel
def _put(values: Ints, index: int, pair: Pair) -> None:
    store(values, index, pair[0])
    store(values, index + LANES, pair[1])


@kernel
def _times(a: Pair, b: Pair) -> Pair:
    real = times_fraction(a[0], b[0]) - times_fraction(a[1], b[1])
    return real, times_fraction(a[0], b[1]) + times_fraction(a[1], b[0])


@kernel
def _turned(a: Pair, butterflies: Ints, index: int, leg: int) -> Pair:
    row = np.uint64(index)
    return _times(a, (splat_doubled(butterflies[row, 2 * leg - 1]), splat_doubled(butterflies[row, 2 * leg])))


@kernel
def _sum_and_difference(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@kernel
def _quarter_turns(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    """a + j b and a - j b"""
    return (a[0] - b[1], a[1] + b[0]), (a[0] + b[1], a[1] - b[0])


@kernel
def _radix_4(values: Ints, at: int, gap: int) -> tuple[Pair, Pair, Pair]:
    """Leaves the first output in place, and returns those that are still to be turned."""
    even, even_off = _sum_and_difference(_get(values, at), _get(values, at + 2 * gap))
    odd, odd_off = _sum_and_difference(_get(values, at + gap), _get(values, at + 3 * gap))
    first, third = _sum_and_difference(even, odd)
    second, fourth = _quarter_turns(even_off, odd_off)
    _put(values, at, first)
    return second, third, fourth


@kernel
def _radix_3(values: Ints, at: int, gap: int) -> tuple[Pair, Pair]:
    half, sine = splat(np.int16(_ONE // 2 - 1)), splat(np.int16(_ONE * math.sqrt(0.75)))
    head = _get(values, at)
    both, off = _sum_and_difference(_get(values, at + gap), _get(values, at + 2 * gap))
    middle = head[0] - times_fraction(both[0], half), head[1] - times_fraction(both[1], half)
    _put(values, at, (head[0] + both[0], head[1] + both[1]))
    return _quarter_turns(middle, (times_fraction(off[0], sine), times_fraction(off[1], sine)))


@kernel
def _transform_columns(values: Ints, start: int, radices: Ints, butterflies: Ints, length: int) -> None:
    """An inverse FFT in place, by decimation in frequency, of the complex vectors from `start` on."""
    gap, stop = _WIDTH * length, 0
    for stage in range(len(radices)):
        radix = radices[stage]
        gap, first, stop = gap // radix, stop, stop + length // radix
        if radix == 4 and gap == _WIDTH:  # the last stage turns nothing
            for at in range(start, start + _WIDTH * length, 4 * _WIDTH):
                second, third, fourth = _radix_4(values, at, _WIDTH)
                _put(values, at + _WIDTH, second)
                _put(values, at + 2 * _WIDTH, third)
                _put(values, at + 3 * _WIDTH, fourth)
        elif radix == 4:
            for n in range(first, stop):
                at = start + butterflies[np.uint64(n), 0]
                second, third, fourth = _radix_4(values, at, gap)
                _put(values, at + gap, _turned(second, butterflies, n, 1))
                _put(values, at + 2 * gap, _turned(third, butterflies, n, 2))
                _put(values, at + 3 * gap, _turned(fourth, butterflies, n, 3))
        elif radix == 3:
            for n in range(first, stop):
                at = start + butterflies[np.uint64(n), 0]
                second, third = _radix_3(values, at, gap)
                _put(values, at + gap, _turned(second, butterflies, n, 1))
                _put(values, at + 2 * gap, _turned(third, butterflies, n, 2))
        else:
            for n in range(first, stop):
                at = start + butterflies[np.uint64(n), 0]
                both, off = _sum_and_difference(_get(values, at), _get(values, at + gap))
                _put(values, at, both)
                _put(values, at + gap, _turned(off, butterflies, n, 1))


@kernel
def correlate(signal: Ints, shift: int, code: Ints, plan: Plan, scratch: Ints, power: Floats) -> None:
    """The squared magnitude of the inverse FFT of signal[k + shift] code[k], on a scale of its own.

    `power` may be shorter than the transform, by whole columns of the matrix.
    """
    down, across, turns = plan
    down_rows, across_rows = down.rows, across.rows
    height, width = len(down_rows), len(across_rows)
    points, tile, turned = height * width, _WIDTH * height, _WIDTH * (height + LANES)
    for group in range(width // LANES):
        at = (group * LANES + shift) % points
        for row in range(height):
            shifted = load(signal, at), load(signal, at + points + LANES)
            _put(scratch, _WIDTH * row, _times(shifted, _get(code, _WIDTH * (group * height + row))))
            at += width if at + width < points else width - points
        _transform_columns(scratch, 0, down.radices, down.butterflies, height)
        for first in range(0, height, LANES):
            for lane in range(LANES):
                row = first + lane
                turn = _get(turns, _WIDTH * (group * height + row))
                real, imag = _times(_get(scratch, _WIDTH * down_rows[row]), turn)
                store(scratch, tile + LANES * lane, real)
                store(scratch, tile + LANES * (LANES + lane), imag)
            target = turned + 2 * first * width + _WIDTH * LANES * group
            transpose(scratch, tile, scratch, target, _WIDTH)
            transpose(scratch, tile + LANES * LANES, scratch, target + LANES, _WIDTH)

    for first in range(0, height, LANES):
        start = turned + 2 * first * width
        _transform_columns(scratch, start, across.radices, across.butterflies, width)
        for row in range(len(power) // height):
            real, imag = _get(scratch, start + _WIDTH * across_rows[row])
            store_power(power, row * height + first, real, imag)
