"""Thermal noise, as a function of the sample's number, so that any stretch can be made alone."""

from functools import cache, lru_cache

import numpy as np
import scipy.fft
from scipy.special import ndtri

from gnssrx.arrays import Complexes, Floats
from gnssrx.jit import kernel
from gnssrx.simulation.passband import Passband

_QUANTILES = 1 << 16


def filtered_noise(passband: Passband, deviation: float, key: int, start: int, count: int) -> Complexes:
    """Samples from `start` of the Gaussian noise that `key` names, with that deviation in I and in Q."""
    gain, margin = _segment_gain(passband), passband.tail_samples
    hop = len(gain) - 2 * margin
    segments = np.empty((-(-count // hop), len(gain)), np.complex64)
    _fill_white(segments.view(np.float32), _quantiles(), np.uint64(key), start - margin, hop)
    spectra = scipy.fft.fft(segments, overwrite_x=True)
    spectra *= gain * np.float32(deviation)
    return scipy.fft.ifft(spectra, overwrite_x=True)[:, margin:-margin].reshape(-1)[:count]


@lru_cache(maxsize=4)
def _segment_gain(passband: Passband) -> Complexes:
    length = 1 << (16 * passband.tail_samples).bit_length()
    density = passband.noise_shape(np.fft.fftfreq(length, 1 / passband.sample_rate_hz))
    return np.sqrt(density / density.mean()).astype(np.complex64)


@cache
def _quantiles() -> Floats:
    """Evenly likely Gaussian values of variance one half. The sum of two reaches six deviations."""
    values = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    return (values / (np.sqrt(2) * values.std())).astype(np.float32)


@kernel
def _fill_white(segments: Floats, quantiles: Floats, key: np.uint64, start: int, hop: int) -> None:
    """Each sample takes the four 16-bit parts of one output of SplitMix64, which can start anywhere."""
    word = np.uint64
    gamma, part = word(0x9E3779B97F4A7C15), word(_QUANTILES - 1)
    for segment in range(len(segments)):
        values = segments[segment]
        state = key + word(start + segment * hop) * gamma
        for n in range(len(values) // 2):
            z = state + word(n) * gamma
            z = (z ^ (z >> word(30))) * word(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> word(27))) * word(0x94D049BB133111EB)
            z ^= z >> word(31)
            values[2 * n] = quantiles[z & part] + quantiles[(z >> word(16)) & part]
            values[2 * n + 1] = quantiles[(z >> word(32)) & part] + quantiles[z >> word(48)]
