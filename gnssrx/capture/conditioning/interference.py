"""Finding narrow-band tones and cutting them out of the spectrum."""

from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Complexes, Ints
from gnssrx.capture.conditioning.spectrum import cut_segments, hann, mean_power, running_median
from gnssrx.kernels.fourier import transform
from gnssrx.kernels.jit import kernel

SEGMENT = 4096
GLANCE_SAMPLES = SEGMENT
_GLANCE_BINS = 1024
_GROUP_BINS = 64
_GLANCE_RATIO = 12.0  # about 2% of the noise power; noise alone passes it less than once in 10^9 glances
_TONE_RATIO = 3.0
_MAPPING_SEGMENTS = 32
_BATCH = 4  # segments that are transformed together, within the cache


@dataclass(frozen=True, slots=True)
class Tone:
    offset_hz: float  # from the carrier
    power_db: float  # over all the noise


def may_hold_a_tone(samples: Complexes) -> bool:
    """A quick look at a few thousand samples, so that a clean capture costs next to nothing."""
    if len(samples) < GLANCE_SAMPLES:
        return False
    density = mean_power(samples[:GLANCE_SAMPLES], _GLANCE_BINS)
    groups = np.sort(density.reshape(-1, _GROUP_BINS))
    local = groups[:, _GROUP_BINS // 2]
    return bool((groups[:, -1] > _GLANCE_RATIO * np.maximum(local, np.sort(local)[len(local) // 2])).any())


def remove_tones(samples: Complexes, rate_hz: float) -> tuple[Complexes, list[Tone]]:
    """Zero the bins that stand far above their neighbours, by overlap-add. That adds no delay."""
    hop = SEGMENT // 2
    segments = min(len(samples) // hop - 1, _MAPPING_SEGMENTS)
    if segments < 1:
        return samples, []
    density = np.fft.fftshift(mean_power(samples[: (segments + 1) * hop], SEGMENT))
    frequency_hz = (np.arange(SEGMENT) - hop) * rate_hz / SEGMENT
    # The noise is smooth, so every eighth bin shows it well enough.
    noise = np.maximum(np.repeat(running_median(density[::8], 17), 8), np.median(density) / 4)
    occupied = density > _TONE_RATIO * noise
    if not occupied.any():
        return samples, []
    occupied = np.convolve(occupied, np.ones(5), "same") > 0

    cleaned, cut = np.zeros(len(samples), np.complex64), np.flatnonzero(np.fft.ifftshift(occupied))
    forward, inverse = transform(_BATCH, SEGMENT), transform(_BATCH, SEGMENT, inverse=True)
    for first in range(-hop, len(samples), _BATCH * hop):
        cut_segments(samples, first, hann(SEGMENT), forward.input_array)
        forward.execute()
        _copy_without(forward.output_array, cut, inverse.input_array)
        inverse.execute()
        _overlap_add(inverse.output_array, first, cleaned)

    edges = np.flatnonzero(np.diff(occupied, prepend=False, append=False)).reshape(-1, 2)
    return cleaned, [
        Tone(
            float(frequency_hz[low + density[low:high].argmax()]),
            float(10 * np.log10(density[low:high].sum() / noise.sum())),
        )
        for low, high in edges
    ]


@kernel
def _copy_without(spectra: Complexes, cut: Ints, out: Complexes) -> None:
    for index in range(len(spectra)):
        source, target = spectra[index].view(np.float32), out[index].view(np.float32)
        for n in range(len(source)):
            target[n] = source[n] * np.float32(1 / SEGMENT)
        for point in cut:
            out[index, point] = 0


@kernel
def _overlap_add(segments: Complexes, first: int, samples: Complexes) -> None:
    for index in range(len(segments)):
        start = first + index * (SEGMENT // 2)
        source = segments[index, max(-start, 0) :].view(np.float32)
        target = samples[max(start, 0) :].view(np.float32)
        for n in range(min(len(source), len(target))):
            target[n] += source[n]
