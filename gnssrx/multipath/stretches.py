"""The stretches of a track over which rays can be fitted, and the cheap tests for echoes in its record."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.smoothing.track_estimate import TrackEstimate

Span = tuple[float, float]  # from and to, in seconds of the capture

SHORTEST_PART_S = 8.0  # of a track that had to be cut: less than this tells little of its rays
_LONGEST_S = 150.0  # an echo from 50 m away changes its delay by a metre in this time
_DEEPEST_FADE = 0.25  # of the usual amplitude: below it the direct ray may be blocked
_WEAKEST_CN0_HZ = 10 ** (28 / 10)
_STEP_S, _FADING_STEP_S = 0.1, 5.0
_LINE_LOG_ODDS = 7.0
_LEAST_SWING_M, _LEAST_WANDER_M = 0.3, 0.5
_LEAST_FADING = 0.01


@dataclass(frozen=True, slots=True, eq=False)
class Stretch:
    """Part of a track without a slip or a deep fade, so that the carrier follows one ray throughout."""

    estimate: TrackEstimate
    start_s: float
    stop_s: float
    snr: float  # over all of it
    doppler_hz: float
    turning_hz: float | None  # how fast an echo turns, if the record shows one
    amplitudes: dict[int, float]  # the log of the prompt's, by steps of a few seconds of the capture

    @property
    def span_s(self) -> float:
        return self.stop_s - self.start_s

    @property
    def shows_echo(self) -> bool:
        """An echo that stands still shows neither here nor in code less carrier: that takes taps."""
        return self.turning_hz is not None or self.estimate.delay_noise.echo_m2 > _LEAST_WANDER_M**2

    def shares_path_with(self, other: "Stretch") -> bool:
        """Whether it is of the same satellite, for most of the shorter one's time."""
        overlap_s = min(self.stop_s, other.stop_s) - max(self.start_s, other.start_s)
        is_same = self.estimate.track.satellite == other.estimate.track.satellite
        return is_same and overlap_s > min(self.span_s, other.span_s) / 2


def steady_stretches(
    estimate: TrackEstimate, shortest_s: float, left_out_s: Sequence[Span] = ()
) -> list[Stretch]:
    track, ends_s = estimate.track, estimate.delay["capture_s"]
    amplitude = 1 / estimate.delay["measured_sigma_m"]
    is_steady = amplitude > _DEEPEST_FADE * np.percentile(amplitude, 90)
    is_steady[np.minimum(np.searchsorted(ends_s, estimate.slips_s), len(ends_s) - 1)] = False
    for start_s, stop_s in left_out_s:
        is_steady &= (ends_s < start_s - _STEP_S) | (ends_s > stop_s + 2 * _STEP_S)
    edges_s = np.append(track.start_s, ends_s)[
        np.flatnonzero(np.diff(is_steady, prepend=False, append=False))
    ]
    if not is_steady.all():
        shortest_s = max(shortest_s, SHORTEST_PART_S)
    stretches = [
        examine(estimate, *span_s)
        for start_s, stop_s in edges_s.reshape(-1, 2)
        if stop_s - start_s >= shortest_s
        for span_s in pairwise(np.linspace(start_s, stop_s, math.ceil((stop_s - start_s) / _LONGEST_S) + 1))
    ]
    return [stretch for stretch in stretches if stretch.snr > _WEAKEST_CN0_HZ * stretch.span_s]


def examine(estimate: TrackEstimate, start_s: float, stop_s: float) -> Stretch:
    """One ray leaves the slope in phase with the prompt. An echo that turns swings it into quadrature."""
    track, response = estimate.track, estimate.track.response
    rows = track.record[track.row_at(start_s) : track.row_at(stop_s)]
    power = np.abs(rows["pilot"]) ** 2 + np.abs(rows["data"]) ** 2 - np.count_nonzero(response.share)
    quadrature = (rows["pilot_slope"] * rows["pilot"].conj() + rows["data_slope"] * rows["data"].conj()).imag
    snr = float(power.sum(dtype=np.float64))

    per_step = max(round(_STEP_S / track.signal.symbol_s), 1)
    by_step = quadrature[: len(rows) // per_step * per_step].reshape(-1, per_step).mean(axis=1)
    quadrature_m = by_step / (max(snr, 1) / len(rows) * float(response.share @ response.curvature_per_m2))

    steps = (track.times_s(rows) // _FADING_STEP_S).astype(np.int64)
    counts, sums = np.bincount(steps - steps[0]), np.bincount(steps - steps[0], power)
    whole = np.flatnonzero((counts * track.signal.symbol_s > 0.8 * _FADING_STEP_S) & (sums > 0))
    amplitudes = {int(steps[0] + step): math.log(sums[step] / counts[step]) / 2 for step in whole}
    doppler_hz = float(rows["replica_doppler_hz"].mean())
    turning_hz = strongest_line_hz(quadrature_m, per_step * track.signal.symbol_s)
    return Stretch(estimate, float(start_s), float(stop_s), snr, doppler_hz, turning_hz, amplitudes)


def strongest_line_hz(values_m: Floats, step_s: float) -> float | None:
    """The frequency of the periodogram's peak, if it stands clear and is large enough to matter."""
    count = len(values_m)
    if count < 16:
        return None
    periodogram = np.abs(np.fft.rfft(values_m - values_m.mean(), 2 * count)) ** 2
    noise, peak = np.median(periodogram) / math.log(2), int(periodogram.argmax())
    is_clear = periodogram[peak] > noise * (math.log(count) + _LINE_LOG_ODDS)
    is_large = 2 * math.sqrt(periodogram[peak]) / count > _LEAST_SWING_M
    return peak / (2 * count * step_s) if is_clear and is_large else None


def sky_fades(stretches: Sequence[Stretch]) -> bool:
    """Whether many signals swell and fade, each in its own way. Echoes too near to change the correlation's
    shape, such as the ground's, still do that. What all share is the radio's gain."""
    levels: dict[int, list[float]] = {}
    usable = [stretch for stretch in stretches if len(stretch.amplitudes) >= 4]
    for stretch in usable:
        mean = np.mean([*stretch.amplitudes.values()])
        for step, level in stretch.amplitudes.items():
            levels.setdefault(step, []).append(float(level - mean))
    shared = {step: np.median(values) for step, values in levels.items()}

    def fades(stretch: Stretch) -> bool:
        variance = np.var([level - shared[step] for step, level in stretch.amplitudes.items()], ddof=1)
        noise = stretch.span_s / (2 * stretch.snr * _FADING_STEP_S)
        return bool(variance > _LEAST_FADING**2 + 4 * noise)

    fading = [stretch for stretch in usable if fades(stretch)]
    return len({s.estimate.track.satellite for s in fading}) >= 3 and len(fading) >= len(usable) / 4
