"""The correlation's shape: taps along the tracks' paths, with each block of samples shared by all of them."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.multipath.folding import Folder
from gnssrx.multipath.shape import tap_lags_m
from gnssrx.runtime.spool import Spool, SpooledRows
from gnssrx.smoothing.tables import SHAPE
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.tracking.correlate import Path
from gnssrx.tracking.record import Track

BLOCK_S = 0.5  # a longer block costs less, and a shorter one follows an echo that turns faster
_MARGIN_S = 0.011  # half of the longest symbol
_PATH_S = 8.0  # of a smoothed path is worked out at once


class TapTaker:
    """Gathers the SHAPE rows of one track, for some blocks of the capture.

    With an estimate they are along its smoothed path; without, along the loop's own.
    """

    def __init__(
        self,
        track: Track,
        estimate: TrackEstimate | None,
        blocks: Sequence[int],
        taps: int | None,
        spool: Spool,
        parts: int = 1,
        span_s: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        self.track, self.blocks, self.rows = track, blocks, SpooledRows(spool, SHAPE)
        self.next_block = 0
        self._estimate, self._parts, self._span_s = estimate, parts, span_s
        self._lags_m = tap_lags_m(track.response, track.rate_hz, taps)
        self._folder: Folder | None = None
        self._known: tuple[Floats, Path, Floats] | None = None

    def take(self, samples: Ints, first_sample: int, block: int) -> None:
        self.next_block = block + 1
        edges_s = np.clip(BLOCK_S * np.linspace(block, block + 1, self._parts + 1), *self._span_s)
        time_s, path, soft_symbols = self._path(edges_s[0], edges_s[-1])
        edges = np.searchsorted(time_s, edges_s)
        for part in (slice(*edges[at : at + 2]) for at in range(self._parts) if edges[at] < edges[at + 1]):
            self.rows.append(self._rows(samples, first_sample, time_s[part], path[part], soft_symbols[part]))

    def finish(self) -> None:
        """Let go of the replica, which is large."""
        self._folder = self._known = None
        self.rows.flush()

    def _path(self, start_s: float, stop_s: float) -> tuple[Floats, Path, Floats]:
        """Times, path and soft symbols of at least the symbols between those times."""
        track, estimate = self.track, self._estimate
        if (
            self._known
            and len(self._known[0])
            and self._known[0][0] <= start_s < stop_s <= self._known[0][-1]
        ):
            return self._known
        first = track.row_at(start_s)
        if estimate:
            is_dense = len(self.blocks) > (self.blocks[-1] - self.blocks[0]) / 2
            stop = min(track.row_at(stop_s + _PATH_S * is_dense) + 1, len(estimate.carrier))
            path, soft_symbols = estimate.path(first, stop), estimate.carrier[first:stop]["soft_symbol"]
        else:
            stop = track.row_at(stop_s)
            path, soft_symbols = track.path(first, stop), np.sign(track.record[first:stop]["data"].real)
        self._known = (path.middle_sample + path.middle_fraction) / track.rate_hz, path, soft_symbols
        return self._known

    def _rows(
        self, samples: Ints, first_sample: int, time_s: Floats, path: Path, soft_symbols: Floats
    ) -> Array:
        track, signal = self.track, self.track.signal
        if self._folder is None:
            code_doppler_hz = float(path.code_doppler_hz.mean())
            self._folder = Folder(
                track.response, track.satellite, track.rate_hz, code_doppler_hz, self._lags_m
            )
        folded = self._folder.correlate(samples, first_sample, path, soft_symbols)
        path_m = SPEED_OF_LIGHT_M_S * (time_s - (path.symbol + 0.5) * signal.symbol_s)
        path_m += signal.wavelength_m * path.phase_cycles
        rows = np.empty(len(folded.taps), SHAPE)
        rows["capture_s"], rows["span_s"] = time_s.mean(), len(path) * signal.symbol_s
        rows["path_m"], rows["jitter_m2"] = path_m.mean() + folded.late_m, path_m.var() + folded.jitter_m2
        rows["lag_m"], rows["correlation"] = folded.lags_m, folded.taps
        rows["fitted"] = rows["direct"] = complex(math.nan, math.nan)
        return rows


def blocks_within(start_s: float, stop_s: float) -> range:
    return range(int(max(start_s, 0) / BLOCK_S), math.ceil(stop_s / BLOCK_S))


def take_taps(
    takers: Sequence[TapTaker], baseband_of: Callable[[Track], Baseband], threads: Executor
) -> None:
    """One pass through the blocks that any of them wants."""
    takers = [taker for taker in takers if len(taker.blocks)]
    first, last = (
        min((t.blocks[0] for t in takers), default=0),
        max((t.blocks[-1] for t in takers), default=-1),
    )
    for block in range(first, last + 1):
        by_baseband: dict[Baseband, list[TapTaker]] = {}
        for taker in takers:
            if block in taker.blocks:
                by_baseband.setdefault(baseband_of(taker.track), []).append(taker)
        for baseband, wanting in by_baseband.items():
            start = math.floor((block * BLOCK_S - _MARGIN_S) * baseband.rate_hz)
            count = math.ceil((BLOCK_S + 2 * _MARGIN_S) * baseband.rate_hz)
            if baseband.earliest and start < baseband.earliest:
                continue  # a stream has moved on
            list(threads.map(lambda prepare: prepare(), baseband.preparations(start, count)))
            take = partial(
                TapTaker.take, samples=baseband.read(start, count), first_sample=start, block=block
            )
            list(threads.map(take, wanting))
            for taker in wanting:
                if block == taker.blocks[-1] and taker.track.ending:
                    taker.finish()
