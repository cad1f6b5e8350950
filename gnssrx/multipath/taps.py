"""The correlation's shape: taps along each track's path, with a SHAPE row for each tap of each block."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from operator import call, methodcaller

import numpy as np

from gnssrx.arrays import Array, Floats, Ints, Rows
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.multipath.folding import FoldingCorrelator
from gnssrx.multipath.stretches import TEST_STEP_S, Stretch, TimeSpan
from gnssrx.runtime.spool import Spool, SpooledRows
from gnssrx.signals.path import Path
from gnssrx.signals.replica import max_tap_m
from gnssrx.signals.response import Response
from gnssrx.smoothing.tables import SHAPE
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.tracking.record import Track

BLOCK_S = 0.5  # a longer block costs less, and a shorter one follows an echo that turns faster
# How far the taps reach. The pulse ends a chip from its peak, and an echo moves the range only while it is
# less than a chip late. The least counts leave room for a narrow filter's ringing.
_EARLY_CHIPS, _LATE_CHIPS, _LEAST_EARLY, _LEAST_LATE = 1.1, 1.5, 4, 6
_FINEST_RAD = 0.2  # at the rms bandwidth: the replica's table has no finer steps
_LEAST_PROBES = 3  # blocks of a stretch that are searched for a standing echo: its start, middle and end
_PATH_AHEAD_S = 8.0  # of a smoothed path is computed at once, which trades memory against time
_ROWS_AT_ONCE = 1 << 15  # bounds the memory of reading


def usual_taps(response: Response, rate_hz: float) -> tuple[int, int]:
    """How many taps, one sample apart, lie before the path and how many behind it."""
    per_chip = rate_hz / response.signal.chip_rate_hz
    early, late = (math.ceil(chips * per_chip) + 1 for chips in (_EARLY_CHIPS, _LATE_CHIPS))
    return max(early, _LEAST_EARLY), max(late, _LEAST_LATE)


def tap_lags_m(response: Response, rate_hz: float, count: int | None = None) -> Floats:
    """Taps one sample apart hold all of a band-limited correlation. More are set closer, and then wider."""
    early, late = usual_taps(response, rate_hz)
    sample_m, count = SPEED_OF_LIGHT_M_S / rate_hz, count or early + late + 1
    finest = sample_m * math.sqrt(response.curvature_per_m2.max()) / _FINEST_RAD
    per_sample = max(min((count - 1) // (early + late), int(finest)), 1)
    lags_m = sample_m / per_sample * (np.arange(count) - round((count - 1) * early / (early + late)))
    reach_m = max_tap_m(response.signal)
    lags_m -= sample_m * math.ceil(max(lags_m[-1] - reach_m, 0) / sample_m)
    return lags_m[lags_m >= -reach_m]


def path_offset_m(estimate: TrackEstimate, rows: Array) -> Floats:
    """Where the path of some SHAPE rows lay, on the scale of the estimate's delay."""
    tuner_m_s = estimate.tuner_offset_hz * estimate.track.signal.wavelength_m
    return rows["path_m"] - estimate.origin_m - tuner_m_s * rows["capture_s"]


@dataclass(eq=False)
class _TapSeries:
    """The taps of one track in some blocks: along the estimate's smoothed path, or else the loop's own."""

    track: Track
    lags_m: Floats
    rows: SpooledRows
    blocks: Sequence[int] = range(0)
    estimate: TrackEstimate | None = None
    span_s: TimeSpan = (0.0, math.inf)
    parts: int = 1  # into which each block is cut
    next_block: int = 0
    _correlator: FoldingCorrelator | None = None
    _cached_path: tuple[Floats, Path, Floats] | None = None

    def take(self, samples: Ints, first_sample: int, block: int) -> None:
        self.next_block = block + 1
        edges_s = np.clip(BLOCK_S * np.linspace(block, block + 1, self.parts + 1), *self.span_s)
        time_s, path, soft_symbols = self._path(edges_s[0], edges_s[-1])
        edges = np.searchsorted(time_s, edges_s)
        for part in (slice(*edges[at : at + 2]) for at in range(self.parts) if edges[at] < edges[at + 1]):
            self._correlator = self._correlator or FoldingCorrelator(self.track, path[part], self.lags_m)
            self.rows.append(
                self._correlator.correlate(samples, first_sample, path[part], soft_symbols[part])
            )

    def finish(self) -> None:
        """Frees the replica, which is large."""
        self._correlator = self._cached_path = None
        self.rows.flush()

    def _path(self, start_s: float, stop_s: float) -> tuple[Floats, Path, Floats]:
        """Times, path and soft symbols of at least the symbols between two times."""
        track, estimate, cached = self.track, self.estimate, self._cached_path
        if cached and len(cached[0]) and cached[0][0] <= start_s < stop_s <= cached[0][-1]:
            return cached
        first = track.row_at(start_s)
        if estimate:
            is_dense = len(self.blocks) > (self.blocks[-1] - self.blocks[0]) / 2
            stop = min(track.row_at(stop_s + _PATH_AHEAD_S * is_dense) + 1, len(estimate.carrier))
            path, soft_symbols = estimate.path(first, stop), estimate.carrier[first:stop]["soft_symbol"]
        else:
            stop = track.row_at(stop_s)
            path, soft_symbols = track.path(first, stop), np.sign(track.record[first:stop]["data"].real)
        self._cached_path = (path.middle_sample + path.middle_fraction) / track.rate_hz, path, soft_symbols
        return self._cached_path


class TapStore:
    """Takes each block's taps once, and keeps them on disk. Without samples it reads stored ones."""

    def __init__(self, count: int | None, threads: Executor, spool: Spool, baseband: Baseband | None) -> None:
        self._count, self._threads, self._spool, self._baseband = count, threads, spool, baseband
        self._series: dict[object, dict[TimeSpan, _TapSeries]] = {}  # by the track's origin, then by span

    def take_along_loops(self, tracks: Sequence[Track]) -> None:
        """Takes the blocks that the tracking loops have finished since the last call."""
        due = []
        for track in (track for track in tracks if len(track.record) > 1):
            series = next(iter(self._series.get(track.origin, {}).values()), None)
            if series is None or not series.track.ending:
                due.append(series := series or self._add(track))
                blocks = _blocks_within(track.start_s, track.stop_s - (0 if track.ending else BLOCK_S))
                series.track, series.blocks = track, range(max(blocks.start, series.next_block), blocks.stop)
        self._correlate(due)

    def take(self, stretches: Sequence[Stretch], only_probes: bool = False) -> None:
        """Takes the stretches that have no taps yet along their smoothed paths, if the samples are there."""
        due = []
        for stretch in stretches if self._baseband else ():
            track, span_s = stretch.estimate.track, (stretch.start_s, stretch.stop_s)
            blocks = _probe_blocks(stretch) if only_probes else _blocks_within(*span_s)
            if not any(
                series.span_s[0] < span_s[0] + BLOCK_S
                and series.span_s[1] > span_s[1] - BLOCK_S
                and (series.estimate is None or len(series.blocks) >= len(blocks))
                for series in self._series_of(track)
            ):
                due.append(series := self._add(track, span_s))
                series.estimate, series.blocks = stretch.estimate, blocks
                # An echo may turn by a quarter of a cycle in each part of a block.
                parts = math.ceil(4 * (stretch.echo_fading_hz or 0) * BLOCK_S)
                series.parts = max(min(parts, round(BLOCK_S / TEST_STEP_S)), 1)
        self._correlate(due)

    def rows_of(self, stretch: Stretch, only_probes: bool = False) -> Array:
        pieces = self.pieces(stretch.estimate, stretch.start_s, stretch.stop_s)
        rows = np.concatenate([np.empty(0, SHAPE), *pieces])
        return rows[np.isin(rows["capture_s"] // BLOCK_S, _probe_blocks(stretch))] if only_probes else rows

    def pieces(self, estimate: TrackEstimate, start_s: float, stop_s: float) -> Iterator[Array]:
        """The SHAPE rows that a track has between two times, with nothing fitted."""
        track, delay = estimate.track, estimate.delay[:]
        start_s, stop_s = max(start_s, track.start_s), min(stop_s, track.stop_s)
        for source in [one.rows for one in self._series_of(track)] if self._baseband else [estimate.shape]:
            for rows in rows_between(source, start_s, stop_s):
                # A loop may have strayed. Taps can be moved back by about a radian at the rms bandwidth.
                offset_m = np.interp(rows["capture_s"], delay["capture_s"], delay[f"{estimate.stage}_m"])
                stray_m = path_offset_m(estimate, rows) - offset_m
                kept = rows[stray_m**2 * track.response.curvature_per_m2.max() < 1]
                kept["fitted"] = kept["direct"] = complex(math.nan, math.nan)
                yield kept

    def _add(self, track: Track, span_s: TimeSpan = (0.0, math.inf)) -> _TapSeries:
        lags_m = tap_lags_m(track.response, track.rate_hz, self._count)
        series = _TapSeries(track, lags_m, SpooledRows(self._spool, SHAPE), span_s=span_s)
        self._series.setdefault(track.origin, {})[span_s] = series
        return series

    def _series_of(self, track: Track) -> list[_TapSeries]:
        """In order of time. A track that was cut from a longer one shares the taps along that one's loop."""
        if own := self._series.get(track.origin):
            return [own[span_s] for span_s in sorted(own)]
        return [
            series
            for by_span in self._series.values()
            for series in by_span.values()
            if series.estimate is None
            and (series.track.satellite, series.track.signal) == (track.satellite, track.signal)
            and series.track.start_s <= track.start_s <= track.stop_s <= series.track.stop_s
        ][:1]

    def _correlate(self, due: Sequence[_TapSeries]) -> None:
        """One pass through the blocks that any series wants, so that they share the samples."""
        wanted: dict[tuple[int, float], list[_TapSeries]] = {}
        for series in due:
            for block in series.blocks:
                wanted.setdefault((block, series.track.signal.carrier_hz), []).append(series)
        for (block, carrier_hz), sharing in sorted(wanted.items()):
            assert self._baseband
            baseband = self._baseband.tuned_to(carrier_hz)
            margin_s = max(series.track.signal.symbol_s for series in sharing)
            start = math.floor((block * BLOCK_S - margin_s) * baseband.rate_hz)
            count = math.ceil((BLOCK_S + 2 * margin_s) * baseband.rate_hz)
            if max(start, 0) >= baseband.earliest:  # a stream forgets its older samples
                list(self._threads.map(call, baseband.preparations(start, count)))
                list(
                    self._threads.map(
                        methodcaller("take", baseband.read(start, count), start, block), sharing
                    )
                )
            for series in (one for one in sharing if block == one.blocks[-1] and one.track.ending):
                series.finish()
        for series in (one for one in due if one.track.ending and not one.blocks):
            series.finish()


def _blocks_within(start_s: float, stop_s: float) -> range:
    return range(int(max(start_s, 0) / BLOCK_S), math.ceil(stop_s / BLOCK_S))


def _probe_blocks(stretch: Stretch) -> list[int]:
    """A few blocks, a power of two apart, so that all stretches probe the same samples."""
    blocks = _blocks_within(stretch.start_s + BLOCK_S, stretch.stop_s - BLOCK_S)
    every = 2 ** int(math.log2(max((len(blocks) - 2) / (_LEAST_PROBES - 1), 2)))
    return [block for block in blocks if block % every == 1]


def rows_between(rows: Rows, start_s: float, stop_s: float) -> Iterator[Array]:
    """The rows between two times, in pieces."""
    first, stop = (
        bisect_left(range(len(rows)), time_s, key=lambda row: rows[row : row + 1]["capture_s"][0])
        for time_s in (start_s, stop_s)
    )
    for start in range(first, stop, _ROWS_AT_ONCE):
        yield rows[start : min(start + _ROWS_AT_ONCE, stop)]
