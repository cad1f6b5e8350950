"""A channel's stored taps and rays, reduced to what a plot can show."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats, Rows
from gnssrx.plots.history import capture_span_s, tracks_of
from gnssrx.results.folder import Results

_COLUMNS, _LAGS = 90, 96
_BLOCKS_AT_ONCE = 512
_MOST_TAPS = 1024


@dataclass(frozen=True, slots=True)
class TapHistory:
    sat: str
    span_s: tuple[float, float]
    lags_m: Floats  # behind the replica, and finer than the taps
    power_db: Floats  # (lag, time), against the direct ray's peak; NaN where there were no taps
    has_direct: bool  # whether that power includes the direct ray's
    rays: Array  # the stored rows of all the channel's tracks
    block: Array  # the taps of the one block that shows the echoes best


def between_taps(taps: Complexes, tap_lags_m: Floats, lags_m: Floats) -> Complexes:
    """The correlation at `lags_m`, by sinc interpolation along the last axis, as it is band-limited."""
    step_m = (tap_lags_m[-1] - tap_lags_m[0]) / (len(tap_lags_m) - 1)
    return taps @ np.sinc(np.subtract.outer(tap_lags_m, lags_m) / step_m)


def direct_gain(blocks: Array) -> Complexes:
    """Each block's peak: that of its direct ray, or where none was fitted, that of its taps."""
    taps = np.where(np.isfinite(blocks["direct"]), blocks["direct"], blocks["correlation"])
    nearest = np.abs(blocks["lag_m"][0]).argmin()  # the replica lies on the peak
    return taps[:, nearest]


def read_taps(results: Results, sat: str, signal: str, with_direct: bool = False) -> TapHistory | None:
    """None without taps. Where no rays were fitted at all, the direct one cannot be taken out."""
    tracks = [track for track in tracks_of(results, sat, signal) if len(track.shape)]
    if not tracks:
        return None
    rays = np.concatenate([track.rays[:] for track in tracks if len(track.rays)] or [np.empty(0, [])])
    with_direct |= not len(rays)
    first, span_s = next(_blocks(tracks[0].shape)), capture_span_s(results)
    lags_m = np.linspace(first["lag_m"][0, 0], first["lag_m"][0, -1], _LAGS)
    columns = min(max(math.floor(span_s[1] / first["span_s"].max()), 1), _COLUMNS)
    power, counts = np.zeros((columns, _LAGS)), np.zeros(columns)
    best, best_score = first[0], -math.inf
    for blocks in (blocks for track in tracks for blocks in _blocks(track.shape)):
        gain = direct_gain(blocks)[:, None]
        shown = (blocks["correlation"] - (0 if with_direct else blocks["direct"])) / gain
        has_taps = np.isfinite(shown).all(axis=1)
        column = (blocks["capture_s"][has_taps, 0] / span_s[1] * columns).astype(int).clip(0, columns - 1)
        np.add.at(power, column, np.abs(between_taps(shown[has_taps], blocks["lag_m"][0], lags_m)) ** 2)
        np.add.at(counts, column, 1)
        # An echo shows best while it is in phase with the direct ray. Failing that, take a strong block.
        in_phase = np.abs(((blocks["fitted"] - blocks["direct"]) / gain).real).max(axis=1)
        scores = np.nan_to_num((in_phase + 1e-3) * np.abs(gain[:, 0]), nan=-1.0) + 1e-9 * np.abs(gain[:, 0])
        if scores.max() > best_score:
            best, best_score = blocks[scores.argmax()].copy(), scores.max()
    mean = power / np.where(counts > 0, counts, np.nan)[:, None]
    return TapHistory(sat, span_s, lags_m, 10 * np.log10(mean.T + 1e-12), with_direct, rays, best)


def _blocks(shape: Rows) -> Iterator[Array]:
    """The rows as (block, tap), a few blocks at a time."""
    times_s = shape[:_MOST_TAPS]["capture_s"]
    taps = int(np.count_nonzero(times_s == times_s[0]))
    for start in range(0, len(shape), taps * _BLOCKS_AT_ONCE):
        yield shape[start : start + taps * _BLOCKS_AT_ONCE].reshape(-1, taps)
