"""The stretches of a track over which rays can be fitted, and the cheap tests for echoes in its record."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import NormalDist

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.smoothing.track_estimate import TrackEstimate

TimeSpan = tuple[float, float]  # from and to, in seconds of the capture

FALSE_ALARM = 1e-3  # of each test in this package for an echo, for scatter or for a signal's delay
SIGNIFICANT_SIGMAS = NormalDist().inv_cdf(1 - FALSE_ALARM)
LEAST_SATELLITES = 3  # with fewer, nothing tells one satellite's echo from the filter that all share
SHORTEST_PART_S = 8.0  # of a track that had to be cut. Shorter parts follow changes, and tell less of a ray.
NOTABLE_ECHO_M = 0.5  # RMS of code less carrier: about the error of broadcast orbits, so less matters little
TEST_STEP_S = 0.1  # the step of the delay's rows. The test for a fading echo sees up to 5 Hz with it.
_LEVEL_STEP_S = 5.0  # Prior: the ground's echo takes several such steps to turn once
LONGEST_STRETCH_S = 150.0  # an echo from 50 m away changes its delay by a metre in this time
_DEEPEST_FADE = 0.25  # Prior: below this share of its usual amplitude, the direct ray may be blocked
_WEAKEST_CN0_HZ = 10 ** (28 / 10)  # in a weaker signal, noise outweighs what a ray could take out
_LEAST_SWING_M = 0.3  # the amplitude of a fading echo's range error that is worth the cost of taps
_LEAST_GROUND_FADING = 0.01  # Prior: without any echo, a satellite's amplitude holds to this share


@dataclass(frozen=True, slots=True, eq=False)
class Stretch:
    """Part of a track without a slip or a deep fade, so that the carrier follows one ray throughout."""

    estimate: TrackEstimate
    start_s: float
    stop_s: float
    snr: float  # over all of it
    doppler_hz: float
    echo_fading_hz: float | None  # how fast an echo's phase turns, if the record shows one
    levels: dict[int, float]  # the log of the prompt's amplitude, by steps of a few seconds of the capture

    @property
    def span_s(self) -> float:
        return self.stop_s - self.start_s

    @property
    def shows_echo(self) -> bool:
        """An echo that stands still shows neither here nor in code less carrier: that takes taps."""
        return self.echo_fading_hz is not None or self.estimate.delay_noise.echo_m2 > NOTABLE_ECHO_M**2

    def shares_path_with(self, other: "Stretch") -> bool:
        """Whether it is of the same satellite, for most of the shorter one's time."""
        overlap_s = min(self.stop_s, other.stop_s) - max(self.start_s, other.start_s)
        is_same = self.estimate.track.satellite == other.estimate.track.satellite
        return is_same and overlap_s > min(self.span_s, other.span_s) / 2


def satellite_count(stretches: Sequence[Stretch]) -> int:
    return len({stretch.estimate.track.satellite for stretch in stretches})


def steady_stretches(
    estimate: TrackEstimate, shortest_s: float, left_out_s: Sequence[TimeSpan] = ()
) -> list[Stretch]:
    """The track, cut at cycle slips, deep fades and the spans that are left out."""
    track, ends_s = estimate.track, estimate.delay["capture_s"]
    amplitude = 1 / estimate.delay["measured_sigma_m"]
    is_steady = amplitude > _DEEPEST_FADE * np.percentile(amplitude, 90)
    is_steady[np.minimum(np.searchsorted(ends_s, estimate.slips_s), len(ends_s) - 1)] = False
    for start_s, stop_s in left_out_s:
        is_steady &= (ends_s < start_s - TEST_STEP_S) | (ends_s > stop_s + 2 * TEST_STEP_S)
    edges_s = np.append(track.start_s, ends_s)[
        np.flatnonzero(np.diff(is_steady, prepend=False, append=False))
    ]
    if not is_steady.all():
        shortest_s = max(shortest_s, SHORTEST_PART_S)
    stretches = [
        measure_stretch(estimate, *span_s)
        for start_s, stop_s in edges_s.reshape(-1, 2)
        if stop_s - start_s >= shortest_s
        for span_s in pairwise(
            np.linspace(start_s, stop_s, math.ceil((stop_s - start_s) / LONGEST_STRETCH_S) + 1)
        )
    ]
    return [stretch for stretch in stretches if stretch.snr > _WEAKEST_CN0_HZ * stretch.span_s]


def measure_stretch(estimate: TrackEstimate, start_s: float, stop_s: float) -> Stretch:
    """One ray leaves the slope in phase with the prompt. An echo that turns swings it into quadrature."""
    track, response = estimate.track, estimate.track.response
    rows = track.record[track.row_at(start_s) : track.row_at(stop_s)]
    power = np.abs(rows["pilot"]) ** 2 + np.abs(rows["data"]) ** 2 - np.count_nonzero(response.share)
    quadrature = (rows["pilot_slope"] * rows["pilot"].conj() + rows["data_slope"] * rows["data"].conj()).imag
    snr = float(power.sum(dtype=np.float64))

    per_step = max(round(TEST_STEP_S / track.signal.symbol_s), 1)
    by_step = quadrature[: len(rows) // per_step * per_step].reshape(-1, per_step).mean(axis=1)
    quadrature_m = by_step / (max(snr, 1) / len(rows) * float(response.share @ response.curvature_per_m2))

    steps = (track.times_s(rows) // _LEVEL_STEP_S).astype(np.int64)
    counts, sums = np.bincount(steps - steps[0]), np.bincount(steps - steps[0], power)
    whole = np.flatnonzero((counts * track.signal.symbol_s > 0.8 * _LEVEL_STEP_S) & (sums > 0))
    levels = {int(steps[0] + step): math.log(sums[step] / counts[step]) / 2 for step in whole}
    doppler_hz = float(rows["replica_doppler_hz"].mean())
    fading_hz = _strongest_line_hz(quadrature_m, per_step * track.signal.symbol_s)
    return Stretch(estimate, float(start_s), float(stop_s), snr, doppler_hz, fading_hz, levels)


def _strongest_line_hz(values_m: Floats, step_s: float) -> float | None:
    """The frequency of the periodogram's peak, if it stands clear and is large enough to matter."""
    count = len(values_m)
    if count < 16:  # too few for a median of the noise
        return None
    periodogram = np.abs(np.fft.rfft(values_m - values_m.mean(), 2 * count)) ** 2
    noise, peak = np.median(periodogram) / math.log(2), int(periodogram.argmax())
    is_clear = periodogram[peak] > noise * math.log(count / FALSE_ALARM)
    is_large = 2 * math.sqrt(periodogram[peak]) / count > _LEAST_SWING_M
    return peak / (2 * count * step_s) if is_clear and is_large else None


def has_ground_fading(stretches: Sequence[Stretch]) -> bool:
    """Whether many signals swell and fade, each in its own way. What all share is the radio's gain.

    Echoes too near to change the correlation's shape, such as the ground's, still cause such fading.
    """
    levels: dict[int, list[float]] = {}
    usable = [stretch for stretch in stretches if len(stretch.levels) >= 4]
    for stretch in usable:
        mean = np.mean([*stretch.levels.values()])
        for step, level in stretch.levels.items():
            levels.setdefault(step, []).append(float(level - mean))
    shared = {step: np.median(values) for step, values in levels.items()}

    def fades(stretch: Stretch) -> bool:
        variance = np.var([level - shared[step] for step, level in stretch.levels.items()], ddof=1)
        noise = stretch.span_s / (2 * stretch.snr * _LEVEL_STEP_S)
        return bool(variance > _LEAST_GROUND_FADING**2 + 4 * noise)

    fading = [stretch for stretch in usable if fades(stretch)]
    return satellite_count(fading) >= LEAST_SATELLITES and len(fading) >= len(usable) / 4
