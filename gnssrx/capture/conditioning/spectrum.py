"""The noise spectrum, and the front end's passband as it shows there."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gnssrx.arrays import Complexes, Floats
from gnssrx.kernels.fourier import transform
from gnssrx.kernels.jit import kernel
from gnssrx.signals.passband import Passband, digital_skirt_hz

_MAIN_LOBE_HZ = (0.25e6, 0.85e6)  # inside the narrowest usable filter, and clear of the DC spike
_BATCH_POINTS = 8192  # transformed together, within the cache
_RESOLUTION_HZ = 25e3
_STEEP_SKIRT_BINS = 256  # fewer would smear a digital filter's skirt
_LEAST_POWER, _LEAST_DIGITAL_POWER = 0.1, 0.0005  # of the passband's: where a filter's skirt is given up


class Sides(NamedTuple):
    """The front end's filter at offsets from the carrier, with a row for below it and one for above."""

    offset_hz: Floats
    signal_gain: Floats  # of amplitude; 1 in the passband
    relative_noise: Floats  # 1 in the passband
    noise_counts2_hz: float  # the density in the passband


@lru_cache(maxsize=8)
def hann(length: int) -> Floats:
    return np.hanning(length + 1)[:-1].astype(np.float32)


def mean_power(samples: Complexes, bins: int) -> Floats:
    """The mean squared spectrum of half-overlapping segments, in FFT order. Silent ones are left out."""
    samples, hop = np.ascontiguousarray(samples, np.complex64), max(bins // 2, 1)
    segments = (len(samples) - bins) // hop + 1
    batch = max(_BATCH_POINTS // bins, 1)
    plan, total, alive = transform(batch, bins), np.zeros(bins), 0
    for first in range(0, segments, batch):
        cut_segments(samples, first * hop, hann(bins), plan.input_array)
        plan.execute()
        alive += _add_powers(plan.output_array[: segments - first], total)
    return total / max(alive, 1)


def power_density(samples: Complexes, rate_hz: float, bins: int) -> tuple[Floats, Floats]:
    """Welch's estimate: rising frequencies, and power per hertz."""
    bins = min(bins, len(samples))
    density = mean_power(samples, bins) / (rate_hz * (hann(bins) @ hann(bins)))
    return np.fft.fftshift(np.fft.fftfreq(bins, 1 / rate_hz)), np.fft.fftshift(density)


@kernel
def cut_segments(samples: Complexes, first: int, window: Floats, segments: Complexes) -> None:
    for index in range(len(segments)):
        start = first + index * (len(window) // 2)
        lead = max(-start, 0)
        inside, weights = samples[start + lead :].view(np.float32), window[lead:]
        out = segments[index, lead:].view(np.float32)
        count = min(len(inside) // 2, len(weights))
        for n in range(count):
            out[2 * n], out[2 * n + 1] = inside[2 * n] * weights[n], inside[2 * n + 1] * weights[n]
        segments[index, :lead] = segments[index, lead + count :] = 0


@kernel
def _add_powers(spectra: Complexes, total: Floats) -> int:
    """Returns how many of the spectra hold any power."""
    alive = 0
    for index in range(len(spectra)):
        parts, energy = spectra[index].view(np.float32), np.float32(0)
        for n in range(len(total)):
            power = parts[2 * n] ** 2 + parts[2 * n + 1] ** 2
            total[n] += power
            energy += power
        alive += 1 if energy > 0 else 0
    return alive


def running_median(values: Floats, width: int) -> Floats:
    return np.median(sliding_window_view(np.pad(values, width // 2, "edge"), width | 1), axis=1)


def _either_side(samples: Complexes, rate_hz: float, bins: int) -> tuple[Floats, Floats, float]:
    """Offsets from the carrier, the density below and above it, and its level in the passband."""
    frequency_hz, density = power_density(samples, rate_hz, bins)
    density = running_median(density, 5)
    offset_hz = np.linspace(0, rate_hz / 2, bins // 2 + 1)
    sides = np.array([np.interp(sign * offset_hz, frequency_hz, density) for sign in (-1, 1)])
    in_main_lobe = (offset_hz > _MAIN_LOBE_HZ[0]) & (offset_hz < _MAIN_LOBE_HZ[1])
    return offset_hz, sides, float(np.median(sides.mean(axis=0)[in_main_lobe]))


def measure_passband(samples: Complexes, rate_hz: float, below_hz: float, above_hz: float) -> Passband:
    """The mean of the two sides, since a replica is real."""
    offset_hz, gain, noise, level = measure_sides(samples, rate_hz, below_hz, above_hz)
    return Passband(offset_hz, gain.mean(axis=0), np.maximum(noise.mean(axis=0), 1e-4), level)


def measure_sides(samples: Complexes, rate_hz: float, below_hz: float, above_hz: float) -> Sides:
    """Read the filter's shape off the noise, for samples centred on the carrier.

    The capture reaches only `below_hz` under the carrier and `above_hz` over it. The noise is taken as white
    noise that went through the filter, plus a white floor from the quantiser.
    """
    bins = 1 << round(np.log2(rate_hz / _RESOLUTION_HZ))
    offset_hz, sides, level = _either_side(samples, rate_hz, bins)
    if level == 0:
        return Sides(offset_hz, np.ones_like(sides), np.ones_like(sides), 1 / rate_hz)
    is_digital = digital_skirt_hz(offset_hz, sides.mean(axis=0) / level) > 0
    if is_digital and bins < _STEEP_SKIRT_BINS:
        offset_hz, sides, level = _either_side(samples, rate_hz, _STEEP_SKIRT_BINS)
    sides /= level

    # A shallow dip is ripple, or the edge of the satellites' own power, and not a floor.
    beyond_main_lobe = offset_hz > _MAIN_LOBE_HZ[1]
    lowest = sides[:, beyond_main_lobe].min()
    floor = lowest * np.clip((0.7 - lowest) / 0.2, 0, 1)
    power_gain = np.clip((sides - floor) / (1 - floor), 0, 1)
    least = _LEAST_DIGITAL_POWER if is_digital else _LEAST_POWER
    stopped = np.logical_or.accumulate((power_gain < least) & beyond_main_lobe, axis=1)
    stopped |= offset_hz > np.array([[below_hz], [above_hz]])
    return Sides(offset_hz, np.where(stopped, 0, np.sqrt(power_gain)), sides, level)
