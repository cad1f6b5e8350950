"""The channel of the timing studies: root-raised-cosine pulses, a delay, white noise and a matched filter.

Time is in symbols. A block is one period of a cyclic signal, so no pulse is cut short and no symbol lacks
neighbours. Symbol k peaks at time k + delay.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from gnssrx.arrays import Complexes, Floats
from gnssrx.bounds import pulse
from gnssrx.bounds.checks import require_positive
from gnssrx.errors import UsageError
from gnssrx.fec.turbo import TurboCode
from gnssrx.kernels.jit import kernel
from gnssrx.studies.modulation import Constellation, bit_llr, complex_noise

__all__ = ["OVERSAMPLING", "Filtered", "TimingBlock", "matched_filter", "transmit"]

OVERSAMPLING = 8


@dataclass(frozen=True, slots=True)
class Filtered:
    """The matched filter's output x(t), and its first two derivatives, at 8 samples a symbol."""

    outputs: Complexes  # (derivative, sample)
    rolloff: float

    @property
    def count(self) -> int:
        """The number of symbols."""
        return self.outputs.shape[1] // OVERSAMPLING

    def at(self, delay: float | Floats, derivative: int = 0) -> Complexes:
        """x(k + delay), or a derivative of it, for each symbol k. `delay` is one number, or one a symbol."""
        if not np.isfinite(delay).all():
            raise UsageError("A delay is not finite. Give it in symbols.")
        return _resample(self.outputs[derivative], np.arange(self.count, dtype=float) + delay)


@dataclass(frozen=True, slots=True)
class TimingBlock:
    """All that a delay estimator may use."""

    filtered: Filtered
    modulation: Constellation
    noise_variance: float  # N0, for symbols of unit energy
    code: TurboCode | None = None  # for code-aided estimators
    symbols: Complexes | None = None  # for data-aided estimators

    def __post_init__(self) -> None:
        require_positive("noise_variance", self.noise_variance)
        if self.symbols is not None and self.symbols.shape != (self.filtered.count,):
            raise UsageError(f"The symbols have shape {self.symbols.shape}. Give {self.filtered.count}.")

    def bit_llr(self, delay: float | Floats) -> Floats:
        """The LLR of each sent bit, from the samples at a delay."""
        return bit_llr(self.filtered.at(delay), self.modulation, self.noise_variance)


def transmit(
    symbols: Complexes, rolloff: float, delay: float | Floats, noise_variance: float, rng: np.random.Generator
) -> Complexes:
    """The received waveform s(t - delay(t)) + noise, at 8 samples a symbol.

    `delay` is one number, or one a symbol if it changes slowly. `noise_variance` is N0, which is what the
    noise's variance will be behind the matched filter.
    """
    count = len(symbols)
    if np.shape(delay) not in ((), (count,)) or not np.isfinite(delay).all():
        raise UsageError(f"Give one finite delay, or one for each of the {count} symbols.")
    turn, root = _response(count, rolloff)
    shaped = OVERSAMPLING * root * np.tile(fft.fft(symbols), OVERSAMPLING)
    waveform = fft.ifft(shaped * np.exp(-turn * np.mean(delay)))
    if np.ndim(delay):
        times = np.arange(len(waveform)) / OVERSAMPLING
        wander = np.interp(times, np.arange(count) + delay, delay - np.mean(delay))
        waveform = _resample(waveform, times - wander)
    return waveform + math.sqrt(OVERSAMPLING) * complex_noise(len(waveform), noise_variance, rng)


def matched_filter(waveform: Complexes, rolloff: float) -> Filtered:
    """Filter a waveform of 8 samples a symbol.

    The derivatives have filters of their own: the slope of an interpolating cubic would bias the delay by
    about 0.001 symbol.
    """
    if waveform.ndim != 1 or not len(waveform) or len(waveform) % OVERSAMPLING:
        raise UsageError(f"Give a row of whole symbols, at {OVERSAMPLING} samples each.")
    if not np.isfinite(waveform).all():
        raise UsageError("The waveform has samples that are not finite. Put 0 where one is missing.")
    turn, root = _response(len(waveform) // OVERSAMPLING, rolloff)
    spectrum = fft.fft(waveform) * root
    return Filtered(fft.ifft(np.stack([spectrum, spectrum * turn, spectrum * turn * turn])), rolloff)


@lru_cache(maxsize=4)
def _response(count: int, rolloff: float) -> tuple[Complexes, Floats]:
    """2 pi j f, and the pulse's spectrum, at each frequency f of a block's FFT."""
    frequency = np.fft.fftfreq(count * OVERSAMPLING, 1 / OVERSAMPLING)
    return 2j * np.pi * frequency, np.sqrt(pulse.spectrum(frequency, rolloff))


@kernel
def interpolate(samples: Complexes, time: float) -> complex:
    """The cubic through the four samples around `time`, which wraps around the block."""
    count = len(samples)
    place = time * OVERSAMPLING
    first = math.floor(place) - 1
    u = place - first - 1
    if 0 <= first < count - 3:
        a, b, c, d = samples[first], samples[first + 1], samples[first + 2], samples[first + 3]
    else:
        a, b = samples[first % count], samples[(first + 1) % count]
        c, d = samples[(first + 2) % count], samples[(first + 3) % count]
    outer, inner = u * (u - 1) / 6, (u + 1) * (u - 2) / 2
    return outer * (2 - u) * a + inner * (u - 1) * b - inner * u * c + outer * (u + 1) * d


@kernel
def _resample(samples: Complexes, times: Floats) -> Complexes:
    values = np.empty(len(times), np.complex128)
    for k in range(len(times)):
        values[k] = interpolate(samples, times[k])
    return values
