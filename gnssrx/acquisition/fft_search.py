"""The search over delay and Doppler: one set of signal spectra serves every satellite."""

import math
import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyfftw

from gnssrx.acquisition.detection import Target
from gnssrx.arrays import Complexes, Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.conditioning import as_complex
from gnssrx.capture.resampling import resample
from gnssrx.constants import L1_HZ
from gnssrx.jit import kernel
from gnssrx.signals import Satellite
from gnssrx.signals.replica import spectral_lines
from gnssrx.signals.response import Response, role

# Three and a half samples a chip catch a BOC peak; both rates give lengths that FFTW likes.
_BOC_RATE_HZ, _BPSK_RATE_HZ = 3.6e6, 2.048e6
_MIN_SHARE = 0.35  # a weaker component adds less than a second period of the stronger one would
_BATCH_POINTS = 1 << 15
_plans = threading.local()


@dataclass(frozen=True, slots=True, eq=False)
class Spectra:
    """A stretch of the capture, cut into overlapping segments and transformed.

    A segment is one period longer than the periods that it yields, so each of them lies whole inside it
    and a sign change between periods costs nothing.
    """

    response: Response
    segments: Complexes
    period_points: int
    periods_per_segment: int  # 0 for a capture too short to hold a whole period at every delay
    start_s: float
    point_s: float
    centre_hz: float  # the Doppler whose code rate the points keep step with

    @property
    def periods(self) -> int:
        return max(len(self.segments) * self.periods_per_segment, 1)


@dataclass(frozen=True, slots=True)
class Peak:
    """The strongest delay at one Doppler."""

    doppler_hz: float
    code_start_s: float
    power: float  # a sum of `terms` squares, each with a mean of 1 on noise
    terms: int
    cells: int  # searched for this satellite


def _transform(shape: tuple[int, int], direction: str) -> "pyfftw.FFTW":
    """This thread's plan. Plans are estimated, not measured, so that every run computes the same bits."""
    plans: dict[Any, pyfftw.FFTW] = _plans.__dict__
    if (shape, direction) not in plans:
        if len(plans) > 8:
            plans.clear()
        arrays = pyfftw.empty_aligned(shape, np.complex64), pyfftw.empty_aligned(shape, np.complex64)
        flags = "FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"
        plans[shape, direction] = pyfftw.FFTW(*arrays, direction=direction, flags=flags, threads=1)
    return plans[shape, direction]


def _spectrum(values: Complexes | Floats, points: int) -> Complexes:
    plan = _transform((1, points), "FFTW_FORWARD")
    plan.input_array[0, : len(values)] = values
    plan.input_array[0, len(values) :] = 0
    plan.execute()
    return plan.output_array[0].copy()


def prepare(
    baseband: Baseband,
    response: Response,
    start_s: float,
    periods: int,
    centre_hz: float,
    tuner_offset_hz: float,
) -> Spectra | None:
    """Spectra of up to that many code periods; None if the capture does not hold one."""
    period_s = response.signal.code_period_s
    rate_hz = _BOC_RATE_HZ if response.side_peak_chips else _BPSK_RATE_HZ
    period_points = round(period_s * rate_hz)
    point_s = 1 / (rate_hz * (1 + (centre_hz - tuner_offset_hz) / L1_HZ))
    first = round(start_s * baseband.rate_hz)
    count = baseband.available(first, math.ceil((periods + 1.01) * period_s * baseband.rate_hz))
    whole = int(count / baseband.rate_hz / period_s + 0.01)
    if whole < 1:
        return None
    per_segment = min(periods, whole - 1, 2)
    segments = min(periods, whole - 1) // per_segment if per_segment else 1
    points = resample(
        as_complex(baseband.read(first, count)),
        0,
        point_s * baseband.rate_hz,
        (segments * per_segment + 1) * period_points,
        min(rate_hz / baseband.rate_hz, 1) / 2,
    )
    hop, length = per_segment * period_points, (max(per_segment, 1) + 1) * period_points
    spectra = np.array([_spectrum(points[index * hop :][:length], length) for index in range(segments)])
    return Spectra(
        response, spectra, period_points, per_segment, first / baseband.rate_hz, point_s, centre_hz
    )


@lru_cache(maxsize=16)
def _code_spectra(
    response: Response, satellite: Satellite, period_points: int, points: int
) -> list[Complexes]:
    main = [c for c in response.components if abs(c.amplitude) ** 2 > _MIN_SHARE < response.share[role(c)]]
    waveforms = (np.fft.irfft(spectral_lines(response, c, satellite), period_points) for c in main)
    return [_spectrum(waveform / np.linalg.norm(waveform), points).conj() / points for waveform in waveforms]


def search(spectra: Spectra, target: Target, most: int = 2) -> list[Peak]:
    """The strongest few peaks, at Dopplers that are not neighbours."""
    segments, points = spectra.segments.shape
    period_points, per_segment = spectra.period_points, spectra.periods_per_segment
    codes = _code_spectra(spectra.response, target.satellite, period_points, points)
    bin_hz = 1 / (points * spectra.point_s)
    stride = max(per_segment, 1)  # steps of 1/(2T) or 2/(3T)
    bins = range(round(target.low_hz / bin_hz), round(target.high_hz / bin_hz) + stride, stride)
    batch = max(size for size in range(1, max(_BATCH_POINTS // points, 1) + 1) if segments % size == 0)
    plan = _transform((batch, points), "FFTW_BACKWARD")
    products, lags = plan.input_array, plan.output_array
    power = np.empty(period_points, np.float32)
    terms = spectra.periods * len(codes)
    best_power, best_point = np.zeros(len(bins)), np.zeros(len(bins), int)

    for index, shift in enumerate(bins):
        creep_points = (spectra.centre_hz - shift * bin_hz) / L1_HZ * period_points
        power[:] = 0
        for first in range(0, segments, batch):
            for code in codes:
                _multiply(spectra.segments[first : first + batch], shift % points, code, products)
                plan.execute()
                _accumulate(lags, per_segment, first * per_segment, creep_points, power)
        best_point[index] = power.argmax()
        # Each Doppler has its own noise level, so that what is left of a tone raises no peak.
        best_power[index] = terms * power[best_point[index]] / max(power.sum() / period_points, 1e-30)

    peaks = []
    for _ in range(most):
        index = int(best_power.argmax())
        if best_power[index] > 0:
            start_s = spectra.start_s + best_point[index] * spectra.point_s
            cells = len(bins) * period_points
            peaks.append(Peak(bins[index] * bin_hz, float(start_s), float(best_power[index]), terms, cells))
        best_power[max(index - 1, 0) : index + 2] = 0
    return peaks


@kernel
def _multiply(segments: Complexes, shift: int, code: Complexes, products: Complexes) -> None:
    """Moving the signal's spectrum by whole bins takes off a Doppler."""
    split = len(code) - shift
    for index in range(len(segments)):
        for source, target, count in ((shift, 0, split), (0, split, shift)):
            a, b = segments[index, source:].view(np.float32), code[target:].view(np.float32)
            out = products[index, target:].view(np.float32)
            for n in range(count):
                out[2 * n] = a[2 * n] * b[2 * n] - a[2 * n + 1] * b[2 * n + 1]
                out[2 * n + 1] = a[2 * n] * b[2 * n + 1] + a[2 * n + 1] * b[2 * n]


@kernel
def _accumulate(
    lags: Complexes, per_segment: int, first_period: int, creep_points: float, power: Floats
) -> None:
    """Add each period's power, following the code as it creeps against the points."""
    length = len(power)
    if per_segment == 0:
        # The capture holds the end of one period and the start of the next, with either sign between them.
        for n in range(length):
            head, tail = lags[0, n], lags[0, n + length]
            power[n] += max(abs(head + tail), abs(head - tail)) ** 2
        return
    for period in range(len(lags) * per_segment):
        start = period % per_segment * length + math.floor((first_period + period) * creep_points + 0.5)
        values = lags[period // per_segment, max(start, 0) :].view(np.float32)
        out = power[max(-start, 0) :]
        for n in range(len(out)):
            out[n] += values[2 * n] * values[2 * n] + values[2 * n + 1] * values[2 * n + 1]
