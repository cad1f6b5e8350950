"""The noise spectrum, and the front end's passband as it shows there."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gnssrx.arrays import Complexes, Floats
from gnssrx.signals.passband import Passband

_MAIN_LOBE_HZ = (0.25e6, 0.85e6)  # inside the narrowest usable filter, and clear of the DC spike
_RESOLUTION_HZ = 25e3


def power_density(samples: Complexes, rate_hz: float, bins: int) -> tuple[Floats, Floats]:
    """Welch's estimate: rising frequencies, and power per hertz. Silent segments are left out."""
    bins = min(bins, len(samples))
    segments = sliding_window_view(samples, bins)[:: max(bins // 2, 1)]
    alive = segments[:, :: max(bins // 8, 1)].any(axis=1)
    window = np.hanning(bins + 1)[:-1].astype(np.float32)
    power = np.abs(np.fft.fft((segments[alive] if alive.any() else segments[:1]) * window)) ** 2
    density = power.mean(axis=0, dtype=np.float64) / (rate_hz * (window @ window))
    return np.fft.fftshift(np.fft.fftfreq(bins, 1 / rate_hz)), np.fft.fftshift(density)


def running_median(values: Floats, width: int) -> Floats:
    return np.median(sliding_window_view(np.pad(values, width // 2, "edge"), width | 1), axis=1)


def measure_passband(samples: Complexes, rate_hz: float, below_hz: float, above_hz: float) -> Passband:
    """Read the filter's shape off the noise, for samples centred on the carrier.

    The capture reaches only `below_hz` under the carrier and `above_hz` over it. The noise is taken as white
    noise that went through the filter, plus a white floor from the quantiser.
    """
    bins = 1 << round(np.log2(rate_hz / _RESOLUTION_HZ))
    frequency_hz, density = power_density(samples, rate_hz, bins)
    density = running_median(density, 5)
    offset_hz = np.linspace(0, rate_hz / 2, bins // 2 + 1)
    sides = np.array([np.interp(sign * offset_hz, frequency_hz, density) for sign in (-1, 1)])
    in_main_lobe = (offset_hz > _MAIN_LOBE_HZ[0]) & (offset_hz < _MAIN_LOBE_HZ[1])
    level = float(np.median(sides.mean(axis=0)[in_main_lobe]))
    if level == 0:
        return Passband(offset_hz, np.ones_like(offset_hz), np.ones_like(offset_hz), 1 / rate_hz)
    sides /= level

    # A shallow dip is ripple, or the edge of the satellites' own power, and not a floor.
    beyond_main_lobe = offset_hz > _MAIN_LOBE_HZ[1]
    lowest = sides[:, beyond_main_lobe].min()
    floor = lowest * np.clip((0.7 - lowest) / 0.2, 0, 1)
    power_gain = np.clip((sides - floor) / (1 - floor), 0, 1)
    stopped = np.logical_or.accumulate((power_gain < 0.1) & beyond_main_lobe, axis=1)
    stopped |= offset_hz > np.array([[below_hz], [above_hz]])
    gain = np.where(stopped, 0, np.sqrt(power_gain)).mean(axis=0)
    return Passband(offset_hz, gain, np.maximum(sides.mean(axis=0), 1e-3), level)
