"""Thermal noise, as a function of the sample's number, so that any stretch can be made alone."""

import math
from functools import cache, lru_cache

import numpy as np
from scipy.special import ndtri

from gnssrx.arrays import Floats
from gnssrx.kernels.jit import kernel
from gnssrx.simulation.passband import Passband

_QUANTILES = 1 << 16
_TAPS_AT_ONCE = 8
_PIECE_SAMPLES = 2048  # made and filtered while they are in the fastest cache


def add_noise(out: Floats, passband: Passband, deviation: float, key: int, start: int) -> None:
    """Add the filtered Gaussian noise that `key` names, from sample `start`, to float32 rows of I and Q."""
    even, odd = _taps(passband) * np.float32(deviation)
    _add_filtered(out, even, _quantiles(), np.uint64(key), start)
    if passband.nulls_hz:  # a lopsided filter has complex taps, which mix I and Q
        _add_filtered(crossed := np.zeros_like(out), odd, _quantiles(), np.uint64(key), start)
        out[0] -= crossed[1]
        out[1] += crossed[0]


@lru_cache(maxsize=4)
def _taps(passband: Passband) -> Floats:
    """Real and imaginary parts, of unit energy. They follow the response to within a ten-thousandth."""
    half = _TAPS_AT_ONCE // 2 * math.ceil(0.75 * passband.tail_samples / (_TAPS_AT_ONCE // 2))
    frequency_hz = np.fft.rfftfreq(16 * half, 1 / passband.sample_rate_hz)
    above, below = (np.sqrt(passband.noise_shape(side * frequency_hz)) for side in (1, -1))
    # The kernel correlates, and does not convolve, which swaps the two sides.
    taps = np.roll(np.fft.irfft([(above + below) / 2, (below - above) / 2j]), half, axis=1)[:, : 2 * half]
    return (taps / np.linalg.norm(taps)).astype(np.float32)


@cache
def _quantiles() -> Floats:
    """Evenly likely Gaussian values of variance one half. The sum of two reaches six deviations."""
    values = ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    return (values / (np.sqrt(2) * values.std())).astype(np.float32)


@kernel
def _add_filtered(out: Floats, taps: Floats, quantiles: Floats, key: np.uint64, start: int) -> None:
    word = np.uint64
    gamma, part = word(0x9E3779B97F4A7C15), word(_QUANTILES - 1)
    white = np.empty((2, _PIECE_SAMPLES + len(taps)), np.float32)
    for first in range(0, out.shape[1], _PIECE_SAMPLES):
        # A white sample takes the four 16-bit parts of one output of SplitMix64, which can start anywhere.
        for n in range(white.shape[1]):
            z = key + word(start + first + n) * gamma
            z = (z ^ (z >> word(30))) * word(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> word(27))) * word(0x94D049BB133111EB)
            z ^= z >> word(31)
            white[0, n] = quantiles[z & part] + quantiles[(z >> word(16)) & part]
            white[1, n] = quantiles[(z >> word(32)) & part] + quantiles[z >> word(48)]
        for row in range(2):
            piece = out[row, first : first + _PIECE_SAMPLES]
            for tap in range(0, len(taps), _TAPS_AT_ONCE):
                a, b, c, d, e, f, g, h = taps[tap : tap + _TAPS_AT_ONCE]
                x = white[row, tap:]
                for n in range(len(piece)):
                    early = a * x[n] + b * x[n + 1] + c * x[n + 2] + d * x[n + 3]
                    piece[n] += early + e * x[n + 4] + f * x[n + 5] + g * x[n + 6] + h * x[n + 7]
