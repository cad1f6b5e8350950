"""The taps of every track, from a file's samples, from a stream's, or from a results folder."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor

import numpy as np

from gnssrx.arrays import Array, Rows
from gnssrx.capture.baseband import Baseband
from gnssrx.multipath.shape import path_offset_m
from gnssrx.multipath.stretches import Stretch
from gnssrx.multipath.taps import BLOCK_S, TapTaker, blocks_within, take_taps
from gnssrx.runtime.spool import Spool
from gnssrx.smoothing.tables import SHAPE
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.tracking.record import Track

_LEAST_PROBES = 3  # blocks of each stretch, in which to look for an echo that stands still
_PROBE_EVERY_BLOCKS = 64
_FAST_HZ, _FAST_PARTS = 0.6, 5  # an echo that turns faster than this gets that many blocks for each
_SAME_PATH_M = 50.0
_ROWS_AT_ONCE = 1 << 15


class TapStore:
    """Takes each block's taps once. Without `baseband_of`, the estimates must bring their own `shape`."""

    def __init__(
        self,
        count: int | None,
        threads: Executor,
        spool: Spool,
        baseband_of: Callable[[Track], Baseband] | None,
    ) -> None:
        self._count, self._threads, self._spool, self._baseband_of = count, threads, spool, baseband_of
        # Both are by the track's origin; a file's then by the stretch's start and stop.
        self._followed: dict[object, TapTaker] = {}
        self._taken: dict[object, dict[tuple[float, float], TapTaker]] = {}

    def follow(self, tracks: Sequence[Track]) -> None:
        """Take taps along the loops' own paths, while a stream's samples are still there."""
        if self._baseband_of is None:
            return
        takers = []
        for track in tracks:
            taker = self._followed.get(track.origin)
            if len(track.record) < 2 or (taker and taker.track.ending):
                continue
            blocks = blocks_within(track.start_s, track.stop_s - (0 if track.ending else BLOCK_S))
            taker = self._followed[track.origin] = taker or TapTaker(
                track, None, (), self._count, self._spool
            )
            taker.track, taker.blocks = track, range(max(blocks.start, taker.next_block), blocks.stop)
            takers.append(taker)
        take_taps(takers, self._baseband_of, self._threads)
        for taker in takers:
            if taker.track.ending:
                taker.finish()

    def take(self, stretches: Sequence[Stretch], only_probes: bool = False) -> None:
        """Take taps along the smoothed paths, if the samples can be read again."""
        if self._baseband_of is None or self._followed:
            return
        takers = []
        for stretch in stretches:
            track, span_s = stretch.estimate.track, (stretch.start_s, stretch.stop_s)
            blocks = _probe_blocks(stretch) if only_probes else blocks_within(*span_s)
            taken = self._taken.setdefault(track.origin, {})
            if not any(
                start_s < span_s[0] + BLOCK_S
                and stop_s > span_s[1] - BLOCK_S
                and len(taker.blocks) >= len(blocks)
                for (start_s, stop_s), taker in taken.items()
            ):
                parts = _FAST_PARTS if (stretch.turning_hz or 0) > _FAST_HZ else 1
                taken[span_s] = TapTaker(
                    track, stretch.estimate, blocks, self._count, self._spool, parts, span_s
                )
                takers.append(taken[span_s])
        take_taps(takers, self._baseband_of, self._threads)

    def rows_of(self, stretch: Stretch, only_probes: bool = False) -> Array:
        rows = np.concatenate(
            [np.empty(0, SHAPE), *self.pieces(stretch.estimate, stretch.start_s, stretch.stop_s)]
        )
        return rows[np.isin(rows["capture_s"] // BLOCK_S, _probe_blocks(stretch))] if only_probes else rows

    def pieces(self, estimate: TrackEstimate, start_s: float, stop_s: float) -> Iterator[Array]:
        """The SHAPE rows that there are of a track between two times, with nothing fitted."""
        delay = estimate.delay[:]
        start_s, stop_s = max(start_s, estimate.track.start_s), min(stop_s, estimate.track.stop_s)
        for source in self._sources(estimate, start_s, stop_s):
            for rows in _between(source, start_s, stop_s):
                # A loop may have strayed from where the track is now known to lie.
                offset_m = np.interp(rows["capture_s"], delay["capture_s"], delay[f"{estimate.stage}_m"])
                kept = rows[np.abs(path_offset_m(estimate, rows) - offset_m) < _SAME_PATH_M]
                kept["fitted"] = kept["direct"] = complex(math.nan, math.nan)
                yield kept

    def _sources(self, estimate: TrackEstimate, start_s: float, stop_s: float) -> list[Rows]:
        track = estimate.track
        if self._baseband_of is None:
            return [estimate.shape]
        if track.origin in self._followed:
            return [self._followed[track.origin].rows]
        for taker in self._followed.values():
            whole = taker.track
            is_same = (whole.satellite, whole.signal) == (track.satellite, track.signal)
            if is_same and whole.start_s <= track.start_s and whole.stop_s >= track.stop_s:
                return [taker.rows]  # the track has been cut from that one
        taken = self._taken.get(track.origin, {})
        return [taken[span].rows for span in sorted(taken) if span[0] < stop_s and span[1] > start_s]


def _between(rows: Rows, start_s: float, stop_s: float) -> Iterator[Array]:
    """In pieces, of rows that are in order of time."""
    first, stop = (
        bisect_left(range(len(rows)), time_s, key=lambda row: rows[row : row + 1]["capture_s"][0])
        for time_s in (start_s, stop_s)
    )
    for start in range(first, stop, _ROWS_AT_ONCE):
        yield rows[start : min(start + _ROWS_AT_ONCE, stop)]


def _probe_blocks(stretch: Stretch) -> list[int]:
    """On one grid for all tracks, so that they share the samples."""
    blocks = blocks_within(stretch.start_s + BLOCK_S, stretch.stop_s - BLOCK_S)
    every = _PROBE_EVERY_BLOCKS
    while every > 2 and len(blocks) < (_LEAST_PROBES - 1) * every + 2:
        every //= 2
    return [block for block in blocks if block % every == 1]
