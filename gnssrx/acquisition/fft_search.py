"""The search over delay and Doppler: one set of signal spectra serves every satellite."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gnssrx.acquisition import circular
from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.conditioning.balance import as_complex
from gnssrx.capture.conditioning.resampling import resample
from gnssrx.kernels.fourier import fourier_series, transform
from gnssrx.kernels.jit import kernel
from gnssrx.kernels.vectors import LANES, MOST_LANES
from gnssrx.signals import Satellite
from gnssrx.signals.prior import PEAK_REACH_CHIPS, Prior
from gnssrx.signals.replica import spectral_lines
from gnssrx.signals.response import Response, role

_BOC_POINTS_PER_CHIP, _BPSK_POINTS_PER_CHIP = 3.0, 2.0  # at least; a BOC peak is narrow
_POINTS_PER_HZ = 1.4  # of bandwidth: enough where a narrow filter has widened a BPSK peak
_MIN_SHARE = 0.35  # a weaker component adds less than a second period of the stronger one would
_MAX_KEPT_CHIPS = 4092  # the spectra of codes up to this length are cached: 300 kB each at most
_PARTS = 3  # that a long code's period is cut into; see `Spectra`
_MANY_BINS = 12  # of Doppler on each side, from which cutting a period saves more than it costs
_WORST_LEAK = 15.0  # over the mean: the highest of the three million exponential cells in a sky
_SURE_SIGMAS = 3.0  # by which a row must scatter more than noise does
_LENGTHS = sorted(MOST_LANES**2 * 2**twos * 3**threes for twos in range(7) for threes in range(4))


@dataclass(frozen=True, slots=True, eq=False)
class Spectra:
    """A stretch of the capture, cut into overlapping segments and transformed.

    A segment is one period longer than the periods that it yields, so each of them lies whole inside it
    and a sign change between periods costs nothing. Or else each holds a third of one period, in its place
    among zeros: the Doppler bins can then be three times as wide.
    """

    response: Response
    segments: Ints  # a packed spectrum in each row
    period_points: int
    periods_per_segment: int  # 0 for a capture too short to hold a whole period at every delay
    start_s: float
    point_s: float
    centre_hz: float  # the Doppler whose code rate the points keep step with
    in_parts: bool

    @property
    def sums(self) -> int:
        """How many correlations of each code are added in power."""
        return max(len(self.segments) * self.periods_per_segment, 1)

    @property
    def dwell_s(self) -> float:
        return self.response.signal.code_period_s * (1 if self.in_parts else self.sums)

    @property
    def points(self) -> int:
        return self.period_points * (1 if self.in_parts else max(self.periods_per_segment, 1) + 1)

    @property
    def bin_hz(self) -> float:
        return 1 / (self.points * self.point_s)


@dataclass(frozen=True, slots=True)
class Peak:
    """The strongest delay at one Doppler."""

    doppler_hz: float
    code_start_s: float
    power: float  # a sum of `terms` squares, each with a mean of 1 on noise
    terms: int
    cells: int  # searched for this satellite
    leak: float = 0.0  # the power that cross-correlation may add to a cell, judged by the other delays


def _spectrum(values: Complexes | Floats, points: int) -> Complexes:
    """Valid until this thread's next transform."""
    plan = transform(1, points)
    plan.input_array[0, : len(values)] = values
    plan.input_array[0, len(values) :] = 0
    plan.execute()
    return plan.output_array[0]


def prepare(
    baseband: Baseband, response: Response, priors: Sequence[Prior], dwell_s: float
) -> Spectra | None:
    """The spectra for priors of one signal and time; None if the capture holds no whole code period."""
    period_s, start_s = response.signal.code_period_s, priors[0].capture_s
    periods = max(round(dwell_s / period_s), 2)  # a second costs next to nothing
    centre_hz = (min(prior.low_hz for prior in priors) + max(prior.high_hz for prior in priors)) / 2
    chips = response.signal.code_chips
    plain_points = min(
        _BPSK_POINTS_PER_CHIP * chips, _POINTS_PER_HZ * response.passband.bandwidth_hz * period_s
    )
    wanted_points = _BOC_POINTS_PER_CHIP * chips if response.side_peak_chips else plain_points
    period_points = next(n for n in _LENGTHS if n >= wanted_points)
    rate_hz = period_points / period_s
    point_s = 1 / (rate_hz * response.signal.code_rate(centre_hz - priors[0].tuner_hz))
    first = round(start_s * baseband.rate_hz)
    count = baseband.available(first, math.ceil((periods + 1.01) * period_s * baseband.rate_hz))
    whole = int(count / baseband.rate_hz / period_s + 0.01)
    if whole < 1:
        return None
    per_segment = min(periods, whole - 1, 2)
    segments = min(periods, whole - 1) // per_segment if per_segment else 1
    # A long code needs fine Doppler bins, so a short and wide search takes only parts of a period. A capture
    # of only a period or two must give all that it has.
    in_parts = dwell_s < period_s and priors[0].reach_hz * period_s > _MANY_BINS and whole > periods
    points = resample(
        as_complex(baseband.read(first, count)),
        0,
        point_s * baseband.rate_hz,
        period_points * (1 if in_parts else segments * per_segment + 1),
        min(rate_hz / baseband.rate_hz, 1) / 2,
    )
    hop, length = per_segment * period_points, (max(per_segment, 1) + 1) * period_points
    stretches = [points[index * hop :][:length] for index in range(segments)]
    if in_parts:
        part_of_point = np.arange(period_points) * _PARTS // period_points
        stretches = [points * (part_of_point == part) for part in range(_PARTS)]
        per_segment, length = 1, period_points
    elif not per_segment:
        # The capture holds the end of one period and the start of the next, with either sign between them.
        stretches = [np.concatenate((points, sign * points)) for sign in (1, -1)]
    spectra = np.empty((len(stretches), 2 * (length + LANES)), np.int16)
    # By Parseval, a spectrum's mean power is its stretch's energy.
    scale = circular.SIGNAL_RMS / (max(float(np.linalg.norm(stretch)) for stretch in stretches) or 1.0)
    for stretch, packed in zip(stretches, spectra, strict=True):
        circular.pack_signal(scale * _spectrum(stretch, length), packed)
    return Spectra(
        response, spectra, period_points, per_segment, first / baseband.rate_hz, point_s, centre_hz, in_parts
    )


def _code_spectra(response: Response, satellite: Satellite, period_points: int, points: int) -> Ints:
    main = [c for c in response.components if abs(c.amplitude) ** 2 > _MIN_SHARE < response.share[role(c)]]
    packed = circular.aligned(len(main) * 2 * points, np.int16).reshape(len(main), -1)
    for row, component in zip(packed, main, strict=True):
        waveform = fourier_series(spectral_lines(response, component, satellite), period_points)
        row[:] = circular.pack_code(_spectrum(waveform, points).conj())
    return packed


# Every band of a wide search and every round comes back to each satellite, so short codes are kept.
_kept_code_spectra = lru_cache(maxsize=96)(_code_spectra)


def search(spectra: Spectra, prior: Prior) -> list[Peak]:
    """The two strongest peaks, at Dopplers that are not neighbours."""
    (codes, bins), period_points = _codes_and_bins(spectra, prior), spectra.period_points
    terms, cells = spectra.sums * len(codes), len(bins) * period_points
    hidden, per_chip = np.zeros(0, np.int64), period_points / prior.channel.signal.code_chips
    if prior.besides_s is not None:
        known = prior.chips_from(prior.besides_s, spectra.start_s) * per_chip
        reach = PEAK_REACH_CHIPS * per_chip + 0.5
        hidden = np.arange(math.ceil(known - reach), math.ceil(known + reach)) % period_points
    ratios, scatters, best_point, _ = _scan(
        spectra, codes, bins, hidden, math.ceil(PEAK_REACH_CHIPS * per_chip)
    )

    # Cross-correlation, even of a satellite that nobody has found, adds an exponential power to each cell.
    # That widens the scatter of a row, which in noise is 1/terms.
    margin = _SURE_SIGMAS * math.sqrt((2 + 6 / terms) / prior.channel.signal.code_chips)
    leaks = _WORST_LEAK * np.sqrt(terms * np.maximum(terms * scatters - 1 - margin, 0))
    peaks = []
    for _ in range(2):
        index = int(ratios.argmax())
        if ratios[index] > 0:
            start_s = float(spectra.start_s + best_point[index] * spectra.point_s)
            power, leak = terms * float(ratios[index]), float(leaks[index])
            peaks.append(Peak(float(bins[index] * spectra.bin_hz), start_s, power, terms, cells, leak))
        ratios[max(index - 1, 0) : index + 2] = 0
    return peaks


def surface(spectra: Spectra, prior: Prior) -> tuple[Floats, Floats]:
    """The Dopplers, and for each the power at every point of a code period, over its mean."""
    codes, bins = _codes_and_bins(spectra, prior)
    rows = np.empty((len(bins), spectra.period_points), np.float32)
    for row, one_bin in zip(rows, bins[:, None], strict=True):
        (ratio,), _, (best,), power = _scan(spectra, codes, one_bin, np.zeros(0, np.int64), 0)
        row[:] = power / power[best]  # the scan leaves the mean in the place of the strongest point
        row[best] = ratio
    return bins * spectra.bin_hz, rows


def _codes_and_bins(spectra: Spectra, prior: Prior) -> tuple[Ints, Ints]:
    """Moving the signal's spectrum by whole bins takes off a Doppler."""
    make_codes = _kept_code_spectra if prior.channel.signal.code_chips <= _MAX_KEPT_CHIPS else _code_spectra
    codes = make_codes(spectra.response, prior.channel.satellite, spectra.period_points, spectra.points)
    # 1/(2T) or 2/(3T), for sums over a time T.
    stride = 2 if spectra.in_parts else max(spectra.periods_per_segment, 1)
    lowest, highest = round(prior.low_hz / spectra.bin_hz), round(prior.high_hz / spectra.bin_hz)
    return codes, np.arange(lowest, highest + stride, stride)


def _scan(
    spectra: Spectra, codes: Ints, bins: Ints, hidden: Ints, peak_points: int
) -> tuple[Floats, Floats, Ints, Floats]:
    """The `ratios`, `scatters` and `best_point` of `_search_bins`, and its `power` in the last bin."""
    period_points, per_segment = spectra.period_points, spectra.periods_per_segment
    plan, power = circular.plan_for(spectra.points), circular.aligned(period_points)
    # One column more than the whole periods leaves room for the code to creep.
    lags = circular.aligned(min(max(per_segment, 1) * period_points + len(plan.down.rows), spectra.points))
    carrier_hz = spectra.response.signal.carrier_hz
    creep_points = (spectra.centre_hz - bins * spectra.bin_hz) / carrier_hz * period_points
    found = np.zeros(len(bins)), np.zeros(len(bins)), np.zeros(len(bins), np.int64)
    _search_bins(
        spectra.segments, codes, per_segment, bins, creep_points / (_PARTS if spectra.in_parts else 1),
        hidden, plan, circular.scratch_for(plan), lags, power, peak_points, *found,
    )  # fmt: skip
    return *found, power


@kernel
def _search_bins(
    segments: Ints,
    codes: Ints,
    per_segment: int,
    bins: Ints,
    creep_points: Floats,
    hidden: Ints,
    plan: circular.Plan,
    scratch: Ints,
    lags: Floats,
    power: Floats,
    peak_points: int,
    ratios: Floats,
    scatters: Floats,
    best_point: Ints,
) -> None:
    """For each bin, the strongest delay that is not `hidden`, and its power over the mean.

    `scatters` gets the variance of that ratio over the delays that are not within `peak_points` of it.
    """
    order = power.view(np.int32)  # positive floats sort as their bits do, and an integer maximum vectorises
    first_sign = np.empty(0 if per_segment else len(power), np.float32)
    for index in range(len(bins)):
        power[:] = 0
        for code in range(len(codes)):
            for segment in range(len(segments)):
                circular.correlate(segments[segment], bins[index], codes[code], plan, scratch, lags)
                if per_segment:
                    _accumulate(lags, per_segment, segment * per_segment, creep_points[index], power)
                    continue
                for n in range(len(power)):
                    if segment:
                        power[n] += max(first_sign[n], lags[n])
                    else:
                        first_sign[n] = lags[n]
        total, squares, highest, where = np.float32(0), np.float32(0), np.int32(0), np.int32(0)
        for n in range(len(power)):
            total += power[n]
        # Each Doppler has its own noise level, so that what is left of a tone raises no peak.
        mean = np.float32(max(float(total) / len(power), 1e-30))
        for n in hidden:
            power[n] = mean
        for n in range(len(power)):
            highest = max(highest, order[n])
        for n in range(len(power)):
            where = max(where, np.int32(n if order[n] == highest else 0))
        best_point[index], ratios[index] = where, power[where] / mean
        for n in range(where - peak_points, where + peak_points + 1):
            power[n % len(power)] = mean
        # Differences leave out a slow swell, which a tone gives.
        later = power[2 * peak_points :]
        for n in range(len(later)):
            squares += (later[n] - power[n]) * (later[n] - power[n])
        scatters[index] = squares / (2 * len(later) * np.float64(mean) ** 2)


@kernel
def _accumulate(
    lags: Floats, per_segment: int, first_period: int, creep_points: float, power: Floats
) -> None:
    """Add each period's power, following the code as it creeps against the points."""
    for period in range(per_segment):
        start = period * len(power) + math.floor((first_period + period) * creep_points + 0.5)
        values, out = lags[max(start, 0) :], power[max(-start, 0) :]
        for n in range(min(len(out), len(values))):
            out[n] += values[n]
