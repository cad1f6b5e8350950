"""A stretch of taps, reduced to the few snapshots that hold more than noise.

Against the carrier's range a ray's delay holds while its gain turns. A cosine transform over time mixes only
the gains, so each of its bins is a sum of the same rays, and a slowly turning echo fills only a few bins.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.multipath.pulse import TapModel
from gnssrx.multipath.stretches import Stretch
from gnssrx.multipath.taps import path_offset_m, usual_taps

_SHIFT_TERMS = 6  # a shift of one radian then leaves an error of 0.02%
_NOISE_BIN_RATE = 0.02  # false alarms for each stretch and direction. A bin of noise costs only time.
_MOST_SNAPSHOTS = 48  # bounds the time of a fit; the strongest are kept
_SLOWEST_BINS = 16  # slow scatter shows in these, even where no single bin is significant
_NOMINAL_NOISE_VALUES = 30  # the record's own noise level counts as much as this many measured values


@dataclass(frozen=True, slots=True, eq=False)
class Snapshots:
    """Whitened taps, in noise of unit variance."""

    model: TapModel
    time_s: Floats  # of each block, from the stretch's middle
    noise_sigma: float  # of the taps as they came
    bins: Ints  # of the cosine transform: the first is the mean
    values: Complexes  # (snapshot, tap)
    per_drift: Complexes  # what a drift of 1 m/s in every delay adds to the values
    slowest: Complexes  # (values or per drift, bin, tap): the first bins, whether they were kept or not

    @property
    def bin_hz(self) -> float:
        return 1 / (2 * max(float(np.ptp(self.time_s)), 1e-3))

    def mean_only(self) -> Self:
        return replace(self, bins=self.bins[:1], values=self.values[:1], per_drift=self.per_drift[:1])

    def over_time(self, by_snapshot: Complexes) -> Complexes:
        """Back from the snapshots, along the first axis, to the blocks."""
        return _cosine_transform(len(self.time_s), self.bins).T @ by_snapshot


def _cosine_transform(length: int, bins: Ints) -> Floats:
    """Some rows of the orthonormal DCT-II."""
    rows = np.cos(np.pi / length * np.outer(bins, np.arange(length) + 0.5))
    return rows * np.sqrt(np.where(bins == 0, 1, 2) / length)[:, None]


def _shift_taps(model: TapModel, taps: Complexes, by_m: Floats) -> Complexes:
    """Each block's taps as a replica that much later would have given them, by Taylor's series."""
    term, total = taps, taps.astype(complex)
    for order in range(1, _SHIFT_TERMS + 1):
        term = term @ model.first_derivative * (by_m / order)[:, None]
        total += term
    return total


def take_snapshots(model: TapModel, time_s: Floats, taps: Complexes) -> Snapshots:
    """`taps` are shaped (block, tap), along a path on which the direct ray stands nearly still."""
    time_s = time_s - time_s.mean()
    transform = _cosine_transform(len(time_s), np.arange(len(time_s)))
    values = transform @ taps @ model.whitener

    # Near echoes lie along the pulse and its first two derivatives; far ones show in the total power.
    nominal = np.array([model.spectrum * model.rad_per_m**order for order in range(3)]) @ model.to_white
    along = np.abs(values @ np.linalg.qr(nominal.T)[0].conj()) ** 2
    total, tap_count = (np.abs(values) ** 2).sum(axis=1), values.shape[1]
    quiet = np.abs(values[len(values) // 2 :]) ** 2 if len(values) > 3 else np.ones(1)
    noise = np.average([np.median(quiet) / math.log(2), 1], weights=[quiet.size, _NOMINAL_NOISE_VALUES])
    threshold = math.log(len(values) / _NOISE_BIN_RATE)
    excess = np.maximum(total / noise / tap_count, 1)
    log_odds = np.maximum(along.max(axis=1) / noise, tap_count * (excess - 1 - np.log(excess)))
    log_odds[0] = math.inf
    strongest = np.argsort(-log_odds)[:_MOST_SNAPSHOTS]
    bins = np.sort(strongest[log_odds[strongest] > threshold])

    per_drift = transform @ (-time_s[:, None] * taps) @ model.first_derivative @ model.whitener
    both = np.array([values, per_drift]) / math.sqrt(noise)
    kept, slowest = both[:, bins], both[:, :_SLOWEST_BINS].copy()
    return Snapshots(model, time_s, math.sqrt(noise), bins, kept[0], kept[1], slowest)


@dataclass(frozen=True, slots=True, eq=False)
class AlignedTaps:
    """A stretch's taps, moved onto one straight path so that the direct ray stands still in them."""

    stretch: Stretch
    rows: Array  # SHAPE, as (block, tap)
    offset_m: float  # of that path, on the scale of the estimate's delay
    moved_m: Floats  # how much later it is than each block's own
    snapshots: Snapshots

    @property
    def time_s(self) -> Floats:
        return self.rows["capture_s"][:, 0]

    @property
    def covers_stretch(self) -> bool:
        """Whether most of the stretch has taps, and not only the few blocks that were probed."""
        return bool(self.rows["span_s"][:, 0].sum() > 0.6 * self.stretch.span_s)


def relative_amplitude(rows: Array) -> Floats:
    """In noise of unit variance a shorter block holds less signal, which must not look like a fade."""
    return np.sqrt(rows["span_s"][:, :1] / rows["span_s"].mean(dtype=np.float64))


def align_taps(stretch: Stretch, rows: Array) -> AlignedTaps:
    """`rows` are whole blocks of SHAPE, all with the same taps."""
    estimate, track = stretch.estimate, stretch.estimate.track
    rows = rows.reshape(-1, np.count_nonzero(rows["capture_s"] == rows["capture_s"][0]))
    rows = rows[rows["span_s"][:, 0] >= rows["span_s"].max() / 2]  # a stretch may end just inside a block
    time_s, lags_m = rows["capture_s"][:, 0], rows["lag_m"][0].astype(np.float64)
    early, late = usual_taps(track.response, track.rate_hz)
    wanted_m = SPEED_OF_LIGHT_M_S / track.rate_hz * np.arange(-early, late + 1)
    used = np.unique(np.abs(lags_m - wanted_m[:, None]).argmin(axis=1))
    model = TapModel(track.response, track.satellite, lags_m[used], stretch.doppler_hz)

    taps = rows["correlation"][:, used].astype(complex) / relative_amplitude(rows)
    taps -= rows["jitter_m2"][:, :1] / 2 * (taps @ model.second_derivative)
    path_m = path_offset_m(estimate, rows[:, 0])
    offset_m = float(path_m.mean())
    snapshots = take_snapshots(model, time_s, _shift_taps(model, taps, offset_m - path_m))
    return AlignedTaps(stretch, rows, offset_m, offset_m - path_m, snapshots)
