"""Where the taps lie, and the way from a stretch's SHAPE rows to its snapshots and back."""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.multipath.front_end import Fit, View
from gnssrx.multipath.pulse import TapModel
from gnssrx.multipath.snapshots import later, take_snapshots
from gnssrx.multipath.stretches import Stretch
from gnssrx.signals.replica import max_tap_m
from gnssrx.signals.response import Response
from gnssrx.smoothing.track_estimate import TrackEstimate

# The pulse is two chips wide, and the filter makes it ring for some samples. An echo moves the range only
# while it is less than a chip late.
_EARLY_CHIPS, _LATE_CHIPS = 1.1, 1.5
_LEAST_EARLY, _LEAST_LATE = 4, 6
_FINEST_RAD = 0.2  # at the rms bandwidth: the replica's table has no finer steps


def _usual_taps(response: Response, rate_hz: float) -> tuple[int, int]:
    """How many lie before the path, and how many behind it."""
    per_chip = rate_hz / response.signal.chip_rate_hz
    early, late = (math.ceil(chips * per_chip) + 1 for chips in (_EARLY_CHIPS, _LATE_CHIPS))
    return max(early, _LEAST_EARLY), max(late, _LEAST_LATE)


def tap_lags_m(response: Response, rate_hz: float, count: int | None = None) -> Floats:
    """Taps one sample apart hold all of a band-limited correlation. More are set closer, and then wider."""
    early, late = _usual_taps(response, rate_hz)
    sample_m, count = SPEED_OF_LIGHT_M_S / rate_hz, count or early + late + 1
    finest = sample_m * math.sqrt(response.curvature_per_m2.max()) / _FINEST_RAD
    per_sample = max(min((count - 1) // (early + late), int(finest)), 1)
    lags_m = sample_m / per_sample * (np.arange(count) - round((count - 1) * early / (early + late)))
    reach_m = max_tap_m(response.signal)
    lags_m -= sample_m * math.ceil(max(lags_m[-1] - reach_m, 0) / sample_m)
    return lags_m[lags_m >= -reach_m]


@dataclass(frozen=True, slots=True, eq=False)
class Shape:
    """A stretch's taps, moved onto one straight path so that the direct ray stands still in them."""

    stretch: Stretch
    rows: Array  # SHAPE, as (block, tap)
    offset_m: float  # of that path, on the scale of the estimate's delay
    moved_m: Floats  # how much later it is than each block's own
    view: View

    @property
    def middle_s(self) -> float:
        return float(self.rows["capture_s"][:, 0].mean())

    @property
    def is_whole(self) -> bool:
        """Probes cover only a little of their stretch."""
        return bool(self.rows["span_s"][:, 0].sum() > 0.6 * self.stretch.span_s)

    def with_fit(self, fit: Fit) -> Array:
        """The rows, with what the fit makes of them."""
        rays, snapshots, rows = fit.rays, self.view.snapshots, self.rows.copy()
        gains = snapshots.over_time(rays.gains) * snapshots.noise_sigma * _relative_amplitude(rows)
        lags_m = np.subtract.outer(rows["lag_m"][0].astype(np.float64), rays.delays_m)
        early_m = (self.moved_m + rays.drift_m_s * snapshots.time_s)[:, None, None]
        pulses = sum(
            fit.fitter.pulse.correlation(lags_m.ravel(), order).reshape(lags_m.shape)
            * ((-early_m) ** order / math.factorial(order))
            for order in range(3)
        )
        each = pulses * gains[:, None]
        rows["fitted"], rows["direct"] = each.sum(axis=2), each[:, :, 0]
        return rows.ravel()


def _relative_amplitude(rows: Array) -> Floats:
    """In noise of unit variance a shorter block holds less signal, which must not pass for a fade."""
    return np.sqrt(rows["span_s"][:, :1] / rows["span_s"].mean(dtype=np.float64))


def shape_of(stretch: Stretch, rows: Array, drift_sigma_m_s: float) -> Shape:
    """`rows` are whole blocks of SHAPE, all with the same taps."""
    estimate, track = stretch.estimate, stretch.estimate.track
    rows = rows.reshape(-1, np.count_nonzero(rows["capture_s"] == rows["capture_s"][0]))
    rows = rows[rows["span_s"][:, 0] >= rows["span_s"].max() / 2]  # a stretch may end just inside a block
    time_s, lags_m = rows["capture_s"][:, 0], rows["lag_m"][0].astype(np.float64)
    early, late = _usual_taps(track.response, track.rate_hz)
    wanted_m = SPEED_OF_LIGHT_M_S / track.rate_hz * np.arange(-early, late + 1)
    used = np.unique(np.abs(lags_m - wanted_m[:, None]).argmin(axis=1))
    model = TapModel(track.response, track.satellite, lags_m[used], stretch.doppler_hz)

    taps = rows["correlation"][:, used].astype(complex) / _relative_amplitude(rows)
    taps -= rows["jitter_m2"][:, :1] / 2 * (taps @ model.second_derivative)
    path_m = path_offset_m(estimate, rows[:, 0])
    offset_m = float(path_m.mean())
    snapshots = take_snapshots(model, time_s, later(model, taps, offset_m - path_m))
    return Shape(stretch, rows, offset_m, offset_m - path_m, View(snapshots, drift_sigma_m_s))


def path_offset_m(estimate: TrackEstimate, rows: Array) -> Floats:
    """Where the path of those SHAPE rows lay, on the scale of the estimate's delay."""
    tuner_m_s = estimate.tuner_offset_hz * estimate.track.signal.wavelength_m
    return rows["path_m"] - estimate.origin_m - tuner_m_s * rows["capture_s"]
