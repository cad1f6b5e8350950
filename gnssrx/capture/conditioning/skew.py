"""Whether the I and the Q of each sample were taken at the same instant, as a satellite shows it.

Noise cannot tell, for its I and Q are independent however they are paired. A satellite's code is in both.
Correlate each alone, as A and B: in step, A ± jB holds all of the signal. Out of step, part of it goes to an
image at the opposite Doppler, and what remains has the shape of the code plus its neighbour a sample later.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats
from gnssrx.capture.conditioning.balance import to_complex
from gnssrx.kernels.fourier import transform

_PEAK_CHIPS = 1.2  # on each side of a correlation peak, with its BOC side peaks
_SKEW_SIGMAS = 6.0
_SLIP_SIGMAS = 7.0  # higher, because it is the largest of thousands of delays
_TONE_OVER_NOISE = 5.0  # in amplitude
_MOST_SAMPLES = 1 << 21


class Pairing(Enum):
    """How stored values a0 b0 a1 b1 ... make samples: how many values later I and Q lie than they seem to."""

    AS_STORED = (0, 0)
    SLIPPED = (1, 1)  # (b0, a1): a stray value came first, or one was lost
    LATE_Q = (0, 2)  # (a0, b1): the converter delays one channel


@dataclass(frozen=True, slots=True, eq=False)
class Beacon:
    """A strong satellite to judge by."""

    code: Floats  # one period, at the capture's rate
    period_samples: float  # without Doppler
    stretch: (
        float  # Doppler over carrier; it lengthens or shortens the code, since the sign may be an image's
    )
    chip_samples: float
    cycles_per_sample: float  # of its carrier in the stored samples
    snr_per_period: float
    sign: int = 1  # the signal is in A + sign jB

    def samples_for(self, snr: float, most_periods: int) -> int:
        """A length that gives about that signal-to-noise ratio, and suits an FFT."""
        periods = min(max(snr / self.snr_per_period, 1), most_periods) + 1.01
        size = min(periods * self.period_samples, max(_MOST_SAMPLES, 2.1 * self.period_samples))
        power_of_two = 1 << math.ceil(math.log2(size))
        return next(
            power_of_two * eighths // 8 for eighths in (5, 6, 8) if power_of_two * eighths >= 8 * size
        )


def _fft(samples: Array, points: int, inverse: bool = False) -> Complexes:
    plan = transform(1, points, inverse=inverse)
    plan.input_array[0, : len(samples)] = samples
    plan.input_array[0, len(samples) :] = 0
    plan.execute()
    return plan.output_array[0].copy()


@lru_cache(maxsize=2)
def _matched_filter(beacon: Beacon, points: int) -> Complexes:
    carrier = np.exp(2j * np.pi * beacon.cycles_per_sample * np.arange(len(beacon.code)))
    return _fft(beacon.code * carrier / np.linalg.norm(beacon.code), points).conj() / np.float32(points)


def _without_tones(spectrum: Complexes) -> Complexes:
    """The noise is measured high among the bins, since a narrow filter may leave most of them empty."""
    size = np.abs(spectrum)
    few = np.sort(size[:: max(len(size) // 256, 1)])
    spectrum[size > _TONE_OVER_NOISE * few[7 * len(few) // 8]] = 0
    return spectrum


def _correlations(beacon: Beacon, values: Array, points: int) -> tuple[Complexes, Complexes]:
    """A and B, at every delay at which a whole period fits."""
    spectrum, matched = _without_tones(_fft(to_complex(values), points)), _matched_filter(beacon, points)
    mirrored = np.roll(spectrum[::-1], 1).conj()
    delays = len(values) - len(beacon.code) + 1
    a, b = (_fft(part * matched, points, inverse=True) for part in (spectrum + mirrored, spectrum - mirrored))
    return a[:delays], b[:delays] * np.complex64(-1j)


def _power(a: Complexes, b: Complexes, pairing: Pairing, sign: int) -> Floats:
    i, q = {
        Pairing.AS_STORED: (a[:-1], b[:-1]),
        Pairing.SLIPPED: (b[:-1], a[1:]),
        Pairing.LATE_Q: (a[:-1], b[1:]),
    }[pairing]
    paired = i + np.complex64(sign * 1j) * q
    return np.square(paired.real) + np.square(paired.imag)


def _by_period(power: Floats, period_samples: float) -> Floats:
    """A row for each code period, and a column for each delay."""
    width = int(period_samples)
    starts = [round(k * period_samples) for k in range(int((len(power) - width) / period_samples) + 1)]
    return np.array([power[start : start + width] for start in starts])


def _over_peak(beacon: Beacon, rows: Floats) -> Floats:
    """Summed over a peak's width, which makes it the same wherever the samples fall on the chips."""
    reach = math.ceil(_PEAK_CHIPS * beacon.chip_samples)
    wrapped = np.concatenate((rows[..., -reach - 1 :], rows, rows[..., :reach]), axis=-1)
    sums = np.cumsum(wrapped, axis=-1, dtype=np.float64)
    return sums[..., 2 * reach + 1 :] - sums[..., : -2 * reach - 1]


def _best_period(beacon: Beacon, power: Floats) -> float:
    periods = [beacon.period_samples * (1 + sign * beacon.stretch) for sign in (1, -1)]
    if beacon.stretch * len(power) < 0.25 * beacon.chip_samples:
        return beacon.period_samples
    return max(periods, key=lambda period: np.abs(_by_period(power, period).mean(axis=0)).max())


def _scatter(sums: Floats) -> float:
    """The standard deviation of what is not a peak."""
    return 1.25 * float(np.abs(sums - sums.mean()).mean()) or math.inf


def best_pairing(beacons: Sequence[Beacon], values: Array, points: int) -> tuple[Pairing, list[int]]:
    """The pairing that gathers most of the satellites' power, and each one's sign in it.

    The stored one stands unless another is clearly better.
    """
    gains, variances = dict.fromkeys(Pairing, 0.0), dict.fromkeys(Pairing, 0.0)
    signs: dict[Pairing, list[int]] = {pairing: [] for pairing in Pairing}
    for beacon in beacons:
        a, b = _correlations(beacon, values, points)
        period = _best_period(beacon, np.abs(a) ** 2 + np.abs(b) ** 2)
        sums = {
            (pairing, sign): _over_peak(beacon, _by_period(_power(a, b, pairing, sign), period).sum(axis=0))
            for pairing in Pairing
            for sign in (1, -1)
        }
        peak = int(np.argmax(sum(sums.values())))
        for pairing in Pairing:
            signs[pairing].append(1 if sums[pairing, 1][peak] > sums[pairing, -1][peak] else -1)
            gain = sums[pairing, signs[pairing][-1]] - sums[Pairing.AS_STORED, signs[Pairing.AS_STORED][-1]]
            gains[pairing] += beacon.snr_per_period * gain[peak]
            variances[pairing] += (beacon.snr_per_period * _scatter(gain)) ** 2
    best = max(Pairing, key=gains.__getitem__)
    if gains[best] <= _SKEW_SIGMAS * math.sqrt(variances[best]):
        best = Pairing.AS_STORED
    return best, signs[best]


def _slip_evidence(beacon: Beacon, values: Array, points: int) -> Floats:
    """For each delay, the power that pairing the values one later would gain."""
    a, b = _correlations(beacon, values, points)
    return _power(a, b, Pairing.SLIPPED, beacon.sign) - _power(a, b, Pairing.AS_STORED, beacon.sign)


def slip_score(beacon: Beacon, values: Array, points: int) -> float:
    """Above 1 if the values have surely slipped, and below -1 if they surely have not."""
    evidence = _slip_evidence(beacon, values, points)
    sums = _over_peak(beacon, _by_period(evidence, _best_period(beacon, evidence)).sum(axis=0))
    return float(sums[np.abs(sums).argmax()]) / (_SLIP_SIGMAS * _scatter(sums))


def slip_sample(beacon: Beacon, values: Array, points: int, to_slipped: bool) -> int:
    """Where the pairing changes, in values that hold some of each kind."""
    evidence = _slip_evidence(beacon, values, points) * (1 if to_slipped else -1)
    period = _best_period(beacon, evidence)
    rows = _over_peak(beacon, _by_period(evidence, period))
    # Samples may have been lost with the odd value, so the peak has its own delay on each side.
    running = np.concatenate((np.zeros((1, rows.shape[1])), np.cumsum(rows, axis=0)))
    before, after = running, running[-1] - running
    change = int(np.argmax(after.max(axis=1) - before.min(axis=1)))
    delay = int(after[change].argmax() if change < len(rows) else before[change].argmin())
    return round(change * period) + delay
