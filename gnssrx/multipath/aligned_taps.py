"""A stretch's taps on one straight path: the way from its SHAPE rows to its snapshots, and back."""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.multipath.pulse import TapModel
from gnssrx.multipath.rays import RayFit
from gnssrx.multipath.snapshots import Snapshots, shift_taps, take_snapshots
from gnssrx.multipath.stretches import Stretch
from gnssrx.multipath.taps import path_offset_m, usual_taps

# Residual power above which the rays are taken to have changed: against the noise, and against the signal.
# Found by trial. Lower values halve more stretches, and higher ones keep poorer fits.
_WORST_MISFIT, _HARMLESS_MISFIT = 12.0, 1e-3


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

    def is_explained_by(self, fit: RayFit) -> bool:
        """Whether the same few rays fit throughout. A strong signal shows even the pulse's own errors."""
        against_signal = fit.misfit * len(self.snapshots.model.lags_m) / self.stretch.snr
        return fit.misfit < _WORST_MISFIT or against_signal < _HARMLESS_MISFIT

    def rows_with(self, fit: RayFit) -> Array:
        """The SHAPE rows, with their `fitted` and `direct` taps."""
        snapshots, rows = self.snapshots, self.rows.copy()
        gains = snapshots.over_time(fit.gains) * snapshots.noise_sigma * _relative_amplitude(rows)
        lags_m = np.subtract.outer(rows["lag_m"][0].astype(np.float64), fit.delays_m)
        early_m = (self.moved_m + fit.drift_m_s * snapshots.time_s)[:, None, None]
        pulses = sum(
            fit.fitter.pulse.correlation(lags_m.ravel(), order).reshape(lags_m.shape)
            * ((-early_m) ** order / math.factorial(order))
            for order in range(3)
        )
        each = pulses * gains[:, None]
        rows["fitted"], rows["direct"] = each.sum(axis=2), each[:, :, 0]
        return rows.ravel()


def _relative_amplitude(rows: Array) -> Floats:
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

    taps = rows["correlation"][:, used].astype(complex) / _relative_amplitude(rows)
    taps -= rows["jitter_m2"][:, :1] / 2 * (taps @ model.second_derivative)
    path_m = path_offset_m(estimate, rows[:, 0])
    offset_m = float(path_m.mean())
    snapshots = take_snapshots(model, time_s, shift_taps(model, taps, offset_m - path_m))
    return AlignedTaps(stretch, rows, offset_m, offset_m - path_m, snapshots)
