"""Pulses and sweeps: noticing them, and keeping the signal that lies between them.

In noise of uneven power, the best detector weights each part by the inverse of its power. A fast sweep
crosses a narrow band as pulses, so its parts are samples. A slow one stays in the band, and its parts are the
cells of a spectrogram. Whitening then takes out what the weights leave: a periodic jammer's spectral lines.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gnssrx.arrays import Array, Complexes, Floats
from gnssrx.kernels.fourier import transform
from gnssrx.kernels.jit import kernel

GLANCE_BINS = 64
_GLANCE_SEGMENTS = 64
_SHORT_BINS = 16  # short enough that a sweep of 10 µs moves from one segment to the next
_UNEVEN = 2.25  # Gaussian noise gives 2.01, give or take 0.03 in a glance
_UNSEEN_POWER = 1.25  # a block's power over its glance's, beyond which the glance has missed some pulses

_CELL_BINS = (1, 16, 64, 256)  # 1 weights samples
_WHITENING_BINS, _WHITENING_SEGMENTS = 1024, 128
_PIECE, _PIECES = 2048, 4  # the excerpt on which weightings are compared
_WORTHWHILE = 10**0.05  # half a decibel
_BATCH_SAMPLES = 1 << 15

Treatment = Callable[[Complexes], Complexes]


@dataclass(frozen=True, slots=True)
class Glance:
    """A look at a few thousand samples from all over a block, so that a clean one costs next to nothing."""

    density: Floats  # power per sample as if each bin's level were everywhere, at rising frequencies
    is_uneven: bool


@dataclass(frozen=True, slots=True)
class Treated:
    samples: Complexes
    noise_power: float  # white noise of this power would leave a satellite as strong as the treatment does
    quiet_power: float  # of the noise between the pulses, which is at least that without any jammer
    is_pulsed: bool


def _power(samples: Complexes) -> Floats:
    return np.square(samples.real) + np.square(samples.imag)


@lru_cache(maxsize=8)
def _window(bins: int) -> Floats:
    """A sine, whose squares add up to one at half overlap."""
    return np.sin(np.pi * (np.arange(bins) + 0.5) / bins).astype(np.float32)


@lru_cache(maxsize=8)
def _analysis_window(bins: int) -> Floats:
    """Scaled so that white noise has its own power in each bin."""
    return _window(bins) * np.float32(math.sqrt(2 / bins))


def _spectra(segments: Complexes) -> Complexes:
    return np.fft.fft(segments * _analysis_window(segments.shape[-1]))


def spread_segments(samples: Array) -> Array | None:
    """The rows that a glance takes; None if there are too few samples."""
    stride = len(samples) // _GLANCE_SEGMENTS
    if stride < GLANCE_BINS:
        return None
    return samples[: stride * _GLANCE_SEGMENTS].reshape(_GLANCE_SEGMENTS, stride, -1)[:, :GLANCE_BINS]


def glance_at(pairs: Array, block_power: float) -> Glance:
    """`pairs` are the I and Q of `spread_segments`."""
    whole, short = (transform(pairs.size // 2 // bins, bins) for bins in (GLANCE_BINS, _SHORT_BINS))
    segments = pairs.astype(np.float32).view(np.complex64).ravel()
    power = _remove_mean(segments)
    for plan in (whole, short):
        bins = plan.input_array.shape[1]
        np.multiply(segments.reshape(-1, bins), _analysis_window(bins), out=plan.input_array)
        plan.execute()
    is_uneven = (
        block_power > _UNSEEN_POWER * power
        or max(_unevenness(segments.reshape(-1, 1))[0], _unevenness(short.output_array)[0]) > _UNEVEN
    )
    density = _unevenness(whole.output_array)[1]
    return Glance(np.concatenate((density[GLANCE_BINS // 2 :], density[: GLANCE_BINS // 2])), is_uneven)


@kernel
def _remove_mean(samples: Complexes) -> float:
    """In place, with missing samples as zero. Gives the mean power that is left."""
    total, energy = 0j, 0.0
    for n in range(len(samples)):
        if not abs(samples[n].real) + abs(samples[n].imag) < math.inf:
            samples[n] = 0
        total += samples[n]
    for n in range(len(samples)):
        samples[n] -= total / len(samples)
        energy += samples[n].real ** 2 + samples[n].imag ** 2
    return energy / len(samples)


@kernel
def _unevenness(cells: Complexes) -> tuple[float, Floats]:
    """The mean of P / (p + P / 10), for each cell's power p and its column's mean power P; and those means.

    It is about what inverse weighting would gain. The tenth keeps the smallest cells from ruling it.
    """
    rows, columns = cells.shape
    means, total = np.zeros(columns), 0.0
    for column in range(columns):
        for row in range(rows):
            means[column] += (cells[row, column].real ** 2 + cells[row, column].imag ** 2) / rows
        mean = means[column] + 1e-30
        for row in range(rows):
            total += mean / (cells[row, column].real ** 2 + cells[row, column].imag ** 2 + 0.1 * mean)
    return total / cells.size, means


def treat(samples: Complexes, block: slice, step_power: float) -> Treated | None:
    """Weight and whiten; None if no weighting would gain anything.

    The samples reach a little beyond their `block`. `step_power` is the square of the converter's step, near
    which samples only seem quiet.
    """
    excerpt = _excerpt(samples[block])
    weightings = [_weighting(excerpt, bins, step_power) for bins in _CELL_BINS]
    noise_powers = [_equivalent_noise(weighting, excerpt) for weighting in weightings]
    best = int(np.argmin(noise_powers))
    if not _WORTHWHILE * noise_powers[best] < _power(excerpt).mean():
        return None
    weighted = weightings[best](samples)
    whitening = _whitening(weighted[block])
    return Treated(
        samples=whitening(weighted),
        noise_power=_equivalent_noise(lambda part: whitening(weightings[best](part)), excerpt),
        quiet_power=_quiet_power(excerpt, _CELL_BINS[best]),
        is_pulsed=_CELL_BINS[best] == 1,
    )


def _excerpt(samples: Complexes) -> Complexes:
    """Pieces from all over the block, and its loudest, since pulses may be rare."""
    pieces = samples[: len(samples) // _PIECE * _PIECE].reshape(-1, _PIECE)
    values = pieces.view(np.float32)
    loudest = np.einsum("ij,ij->i", values, values).argmax()
    spread = (np.arange(1, _PIECES) * len(pieces)) // _PIECES
    return pieces[[loudest, *spread]].ravel()


def _local_power(samples: Complexes) -> Floats:
    """The mean of three. Its own power alone would treat a sample of noise that is merely large as jammed."""
    power = np.pad(_power(samples), 1, "edge")
    return (power[:-2] + power[1:-1] + power[2:]) * np.float32(1 / 3)


def _cell_powers(excerpt: Complexes, bins: int) -> Floats:
    return _power(_spectra(excerpt.reshape(-1, bins)))


def _quiet_power(excerpt: Complexes, bins: int) -> float:
    """The noise's mean power, from a quantile that lies below the jammer."""
    if bins == 1:
        return float(np.quantile(_local_power(excerpt), 0.15)) / 0.44  # that of a mean of three exponentials
    return float(np.median(_cell_powers(excerpt, bins))) / math.log(2)


def _weighting(excerpt: Complexes, bins: int, step_power: float) -> Treatment:
    """Divides by the local power, down to a floor below which all is taken as plain noise."""
    quiet_power = _quiet_power(excerpt, bins)
    if bins > 1:
        floor = np.float32(max(3 * quiet_power, step_power))
        return lambda samples: _filtered(
            samples, bins, lambda cells: floor / np.maximum(_power(cells), floor)
        )
    # Where pulses fill much of the time, the quantile is already well up among the quiet samples.
    quiet_share = np.mean(_local_power(excerpt) < 3 * quiet_power)
    floor = np.float32(max((1 + 2 * quiet_share**4) * quiet_power, 4 * step_power))
    return lambda samples: samples * (floor / np.maximum(_local_power(samples), floor))


def _whitening(samples: Complexes) -> Treatment:
    """Divides the spectrum by its own power wherever that stands out. With no phase, it adds no delay."""
    segments = sliding_window_view(samples, _WHITENING_BINS)
    stride = max(len(segments) // _WHITENING_SEGMENTS, _WHITENING_BINS // 2)
    density = _power(_spectra(segments[::stride])).mean(axis=0)
    floor = np.float32(1.2 * np.median(density) + 1e-30)
    gain = floor / np.maximum(density, floor)
    return lambda part: _filtered(part, _WHITENING_BINS, lambda _: gain)


def _filtered(samples: Complexes, bins: int, gains: Callable[[Complexes], Floats]) -> Complexes:
    """Multiplies each cell of the short-time spectrum by its gain, by overlap-add."""
    hop = bins // 2
    padded = np.pad(samples, (hop, bins + -len(samples) % hop))
    segments, halves = sliding_window_view(padded, bins)[::hop], np.zeros_like(padded).reshape(-1, hop)
    synthesis, batch = _window(bins) * np.float32(math.sqrt(bins / 2)), _BATCH_SAMPLES // bins
    for first in range(0, len(segments), batch):
        cells = _spectra(segments[first : first + batch])
        pieces = np.fft.ifft(cells * gains(cells)) * synthesis
        halves[first : first + len(pieces)] += pieces[:, :hop]
        halves[first + 1 : first + 1 + len(pieces)] += pieces[:, hop:]
    return halves.ravel()[hop : hop + len(samples)]


@lru_cache(maxsize=1)
def _probe() -> Complexes:
    """Stands for a satellite: weak, noise-like and of unit power."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random(_PIECE * _PIECES)).astype(np.complex64)


def _equivalent_noise(treatment: Treatment, excerpt: Complexes) -> float:
    """The power that comes out, over the square of the gain for a weak signal that is put in."""
    size = 0.05 * math.sqrt(np.quantile(_power(excerpt[::8]), 0.25)) or 1.0
    without = treatment(excerpt)
    response = treatment(excerpt + np.float32(size) * _probe()) - without
    gain = abs(np.vdot(_probe(), response)) / (size * len(excerpt))
    return float(_power(without).mean() / gain**2) if gain else math.inf
