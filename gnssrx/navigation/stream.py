"""Cutting frames out of a stretch of symbols, and telling the time along it."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.gps_time import GpsTime

Item = TypeVar("Item")


def cut(llr: Floats, starts: Ints, length: int) -> Floats:
    """A row of `length` symbols from each start. Those outside the stretch are erasures."""
    index = starts[:, None] + np.arange(length)
    return np.where((index >= 0) & (index < len(llr)), llr.take(index, mode="clip"), 0.0)


def paste(target: Floats, start: int, row: Floats) -> None:
    """Write what there is room for."""
    first, end = max(start, 0), min(start + len(row), len(target))
    if first < end:
        target[first:end] = row[first - start : end - start]


def nearest(marks: Sequence[tuple[int, Item]], symbol: int) -> tuple[int, Item]:
    """Of things marked with rising symbol numbers, the one closest to a symbol."""
    after = bisect_left(marks, symbol, key=lambda mark: mark[0])
    return min(marks[max(after - 1, 0) : after + 1], key=lambda mark: abs(mark[0] - symbol))


def time_at(marks: Sequence[tuple[int, GpsTime]], symbol: int, symbol_s: float) -> GpsTime:
    """The time at a symbol to the second, counted from the closest of the symbols whose time is known."""
    known_symbol, time = nearest(marks, symbol)
    return time + round((symbol - known_symbol) * symbol_s)


def count_failed(llr: Floats, passed_starts: Sequence[int], length: int) -> int:
    """How many frames' worth of signal lies between and around the frames that passed."""
    gaps = zip([0, *(start + length for start in passed_starts)], [*passed_starts, len(llr)], strict=True)
    return sum(int(np.count_nonzero(llr[first : max(end, 0)])) // length for first, end in gaps)
