"""Finding narrow-band tones and cutting them out of the spectrum."""

from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Complexes
from gnssrx.capture.spectrum import power_density, running_median

SEGMENT = 4096
GLANCE_SAMPLES = SEGMENT
_GLANCE_BINS = 1024
_GROUP_BINS = 64
_GLANCE_RATIO = 12.0  # about 2% of the noise power; noise alone passes it less than once in 10^9 glances
_TONE_RATIO = 3.0


@dataclass(frozen=True, slots=True)
class Tone:
    offset_hz: float  # from the carrier
    power_db: float  # over all the noise


def may_hold_a_tone(samples: Complexes) -> bool:
    """A quick look at a few thousand samples, so that a clean capture costs next to nothing."""
    if len(samples) < GLANCE_SAMPLES:
        return False
    density = power_density(samples, 1.0, _GLANCE_BINS)[1].reshape(-1, _GROUP_BINS)
    local = np.partition(density, _GROUP_BINS // 2, axis=1)[:, _GROUP_BINS // 2]
    return bool((density.max(axis=1) > _GLANCE_RATIO * np.maximum(local, np.median(local))).any())


def remove_tones(samples: Complexes, rate_hz: float) -> tuple[Complexes, list[Tone]]:
    """Zero the bins that stand far above their neighbours, by overlap-add. That adds no delay."""
    frequency_hz, density = power_density(samples[: 64 * SEGMENT], rate_hz, SEGMENT)
    noise = np.maximum(running_median(density, 129), np.median(density) / 4)
    occupied = density > _TONE_RATIO * noise
    if len(density) < SEGMENT or not occupied.any():
        return samples, []
    occupied = np.convolve(occupied, np.ones(5), "same") > 0

    hop = SEGMENT // 2
    halves = np.zeros((len(samples) // hop + 3, hop), np.complex64)
    halves.reshape(-1)[hop : hop + len(samples)] = samples
    window = np.hanning(SEGMENT + 1)[:-1].astype(np.float32)
    spectra = np.fft.fft(np.concatenate((halves[:-1], halves[1:]), axis=1) * window)
    spectra[:, np.fft.ifftshift(occupied)] = 0
    segments = np.fft.ifft(spectra)
    cleaned = (segments[:-1, hop:] + segments[1:, :hop]).reshape(-1)[: len(samples)]

    edges = np.flatnonzero(np.diff(occupied, prepend=False, append=False)).reshape(-1, 2)
    return cleaned, [
        Tone(
            float(frequency_hz[low + density[low:high].argmax()]),
            float(10 * np.log10(density[low:high].sum() / noise.sum())),
        )
        for low, high in edges
    ]
