"""Cutting frames out of a stretch of symbols, and telling the time along it."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.gps_time import WEEK_S, GpsTime, wrap_week_s
from gnssrx.navigation.frames import TimeTag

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


@dataclass(frozen=True, slots=True)
class Clock:
    """The date and time along a track, counted from the closest of the symbols at which a frame gave them."""

    marks: Sequence[tuple[int, GpsTime]]
    symbol_s: float

    def at(self, symbol: int) -> GpsTime | None:
        """To the second; None where no frame gave the week."""
        if not self.marks:
            return None
        known_symbol, time = nearest(self.marks, symbol)
        return time + round((symbol - known_symbol) * self.symbol_s)

    def tag(self, symbol: int, tow_s: float) -> TimeTag:
        """For a frame that gave its time of week."""
        counted = self.at(symbol)
        week = (counted + wrap_week_s(tow_s - counted.tow_s)).week if counted else None
        return TimeTag(symbol, int(tow_s), WEEK_S, week)


def best_run(scores: Floats) -> Floats:
    """The largest sum of consecutive scores along the last axis; zero for none."""
    total = np.cumsum(np.insert(scores, 0, 0.0, axis=-1), axis=-1)
    return np.max(total - np.minimum.accumulate(total, axis=-1), axis=-1)


def count_failed(llr: Floats, passed_starts: Sequence[int], length: int) -> int:
    """How many frames' worth of signal lies between and around the frames that passed."""
    gaps = zip([0, *(start + length for start in passed_starts)], [*passed_starts, len(llr)], strict=True)
    return sum(int(np.count_nonzero(llr[first : max(end, 0)])) // length for first, end in gaps)
