"""Circular correlation from two spectra: their product and its inverse FFT, in one pass.

A search spends nearly all its time here. FFTW slows to a third of its speed once a transform outgrows the
first-level cache, so this is Bailey's four-step FFT: the spectrum is a matrix, and sixteen columns at a
time are transformed side by side within that cache.

A complex vector is stored as LANES real parts and then LANES imaginary ones.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.jit import kernel
from gnssrx.simd import LANES, Vector, load, splat, store, transpose

_WIDTH = 2 * LANES
Pair = tuple[Vector, Vector]


class _Columns(NamedTuple):
    """How to transform columns of one length."""

    radices: Ints
    roots: Complexes
    rows: Ints  # where each output is left


class Plan(NamedTuple):
    down: _Columns
    across: _Columns
    # The turn between the two steps, as the product of a part for each lane and one for each group of lanes.
    lane_turns: Floats
    group_turns: Complexes


def aligned(size: int) -> Floats:
    """float32 that starts on a cache line."""
    room = np.empty(size + LANES, np.float32)
    return room[-room.ctypes.data // 4 % LANES :][:size]


def _as_vectors(values: Complexes) -> Floats:
    """From an array whose last axis is the lanes."""
    vectors = aligned(2 * values.size)
    parts = vectors.reshape(*values.shape[:-1], 2, LANES)
    parts[..., 0, :], parts[..., 1, :] = values.real, values.imag
    return vectors


def _turns(numerators: Ints, points: int) -> Complexes:
    return np.exp(2j * np.pi * numerators / points).astype(np.complex64)


def _plan_columns(length: int) -> _Columns:
    radices, rest = [], length
    for radix in (2, 3, 4):
        while rest % radix == 0 and (radix > 2 or (rest & -rest).bit_length() % 2 == 0):
            radices.append(radix)
            rest //= radix
    if rest > 1:
        raise ValueError(f"A length of {length} has factors other than 2 and 3.")
    rows = np.arange(length).reshape(radices).T.reshape(-1)
    return _Columns(np.array(radices), _turns(np.arange(length), length), rows)


@lru_cache(maxsize=8)
def plan_for(points: int) -> Plan:
    """The length must be LANES² times powers of 2 and 3."""
    height = max(n for n in range(LANES, math.isqrt(points) + 1, LANES) if points % (n * LANES) == 0)
    outputs = np.arange(height)
    return Plan(
        _plan_columns(height),
        _plan_columns(points // height),
        _as_vectors(_turns(np.outer(outputs, np.arange(LANES)), points)),
        _turns(np.outer(np.arange(0, points // height, LANES), outputs), points),
    )


def pack_code(spectrum: Complexes) -> Floats:
    """The spectrum that stays put, in the order in which it is read."""
    height = len(plan_for(len(spectrum)).down.rows)
    return _as_vectors(spectrum.reshape(height, -1, LANES).swapaxes(0, 1))


def pack_signal(spectrum: Complexes, packed: Floats) -> None:
    """Fill 2 (points + LANES) floats with the spectrum that shifts: real parts, then imaginary ones."""
    rows = packed.reshape(2, -1)
    rows[:, :-LANES] = spectrum.real, spectrum.imag
    rows[:, -LANES:] = rows[:, :LANES]


def scratch_for(plan: Plan) -> Floats:
    height, width = len(plan.down.rows), len(plan.across.rows)
    return aligned(_WIDTH * (height + LANES) + 2 * height * width)


@kernel
def _get(values: Floats, index: int) -> Pair:
    return load(values, index), load(values, index + LANES)


@kernel
def _put(values: Floats, index: int, pair: Pair) -> None:
    store(values, index, pair[0])
    store(values, index + LANES, pair[1])


@kernel
def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@kernel
def _everywhere(value: complex) -> Pair:
    return splat(value.real), splat(value.imag)


@kernel
def _sum_and_difference(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@kernel
def _quarter_turns(a: Pair, b: Pair) -> tuple[Pair, Pair]:
    """a + j b and a - j b"""
    return (a[0] - b[1], a[1] + b[0]), (a[0] + b[1], a[1] - b[0])


@kernel
def _transform_columns(values: Floats, start: int, radices: Ints, roots: Complexes) -> None:
    """An inverse FFT in place, by decimation in frequency, of the complex vectors from `start` on."""
    stop, span, groups = start + _WIDTH * len(roots), len(roots), 1
    half, sine = splat(0.5), splat(math.sqrt(0.75))
    for stage in range(len(radices)):
        radix = radices[stage]
        span //= radix
        gap = _WIDTH * span
        for n in range(span):
            at, one = start + _WIDTH * n, _everywhere(roots[n * groups])
            two = _times(one, one)
            three = _times(one, two)
            while radix == 4 and at < stop:
                even, even_off = _sum_and_difference(_get(values, at), _get(values, at + 2 * gap))
                odd, odd_off = _sum_and_difference(_get(values, at + gap), _get(values, at + 3 * gap))
                first, third = _sum_and_difference(even, odd)
                second, fourth = _quarter_turns(even_off, odd_off)
                _put(values, at, first)
                _put(values, at + gap, _times(second, one))
                _put(values, at + 2 * gap, _times(third, two))
                _put(values, at + 3 * gap, _times(fourth, three))
                at += 4 * gap
            while radix == 3 and at < stop:
                head = _get(values, at)
                both, off = _sum_and_difference(_get(values, at + gap), _get(values, at + 2 * gap))
                middle = head[0] - half * both[0], head[1] - half * both[1]
                second, third = _quarter_turns(middle, (sine * off[0], sine * off[1]))
                _put(values, at, (head[0] + both[0], head[1] + both[1]))
                _put(values, at + gap, _times(second, one))
                _put(values, at + 2 * gap, _times(third, two))
                at += 3 * gap
            while radix == 2 and at < stop:
                first, second = _sum_and_difference(_get(values, at), _get(values, at + gap))
                _put(values, at, first)
                _put(values, at + gap, _times(second, one))
                at += 2 * gap
        groups *= radix


@kernel
def correlate(signal: Floats, shift: int, code: Floats, plan: Plan, scratch: Floats, power: Floats) -> None:
    """The squared magnitude of the unscaled inverse FFT of signal[k + shift] code[k].

    `power` may be shorter than the transform, by whole columns of the matrix.
    """
    down, across, lane_turns, group_turns = plan
    down_rows, across_rows = down.rows, across.rows
    height, width = len(down_rows), len(across_rows)
    points, tile, turned = height * width, _WIDTH * height, _WIDTH * (height + LANES)
    for group in range(width // LANES):
        at = (group * LANES + shift) % points
        for row in range(height):
            shifted = load(signal, at), load(signal, at + points + LANES)
            _put(scratch, _WIDTH * row, _times(shifted, _get(code, _WIDTH * (group * height + row))))
            at += width if at + width < points else width - points
        _transform_columns(scratch, 0, down.radices, down.roots)
        for first in range(0, height, LANES):
            for lane in range(LANES):
                row = first + lane
                turn = _times(_get(lane_turns, _WIDTH * row), _everywhere(group_turns[group, row]))
                real, imag = _times(_get(scratch, _WIDTH * down_rows[row]), turn)
                store(scratch, tile + LANES * lane, real)
                store(scratch, tile + LANES * (LANES + lane), imag)
            target = turned + 2 * first * width + _WIDTH * LANES * group
            transpose(scratch, tile, scratch, target, _WIDTH)
            transpose(scratch, tile + LANES * LANES, scratch, target + LANES, _WIDTH)

    for first in range(0, height, LANES):
        start = turned + 2 * first * width
        _transform_columns(scratch, start, across.radices, across.roots)
        for row in range(len(power) // height):
            real, imag = _get(scratch, start + _WIDTH * across_rows[row])
            store(power, row * height + first, real * real + imag * imag)
