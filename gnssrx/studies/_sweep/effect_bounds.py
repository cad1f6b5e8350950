"""What a converter and an echo do to the sweep's bounds."""

import math

import numpy as np
from scipy.special import ndtr

from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.simulation.converter import BEST_STEPS
from gnssrx.simulation.scenario import Echo

_LAGS = 4096  # of the noise's autocorrelation: enough to resolve the narrowest filter's skirt
_HARMONICS = 200  # the higher ones hold under 4% of a hard limiter's power, and are nearly white


def quantisation_noise(bits: int, frequency_hz: Floats, noise: Floats, rate_hz: float) -> Floats:
    """The density that the converter adds to Gaussian `noise`, at its input and in the same unit.

    Each Hermite polynomial of the converter's curve gives a power of the autocorrelation (Van Vleck). The
    first is the gain that signal and noise share, and the others are distortion. The signal must be weak.
    """
    step, half = BEST_STEPS[bits], 1 << (bits - 1)
    edges = step * np.arange(1 - half, half)
    hermite, before, powers = np.exp(-(edges**2) / 2) / math.sqrt(math.tau), 0 * edges, np.zeros(_HARMONICS)
    for n in range(1, _HARMONICS):
        powers[n] = (step * hermite.sum()) ** 2 / n
        hermite, before = (edges * hermite - math.sqrt(n - 1) * before) / math.sqrt(n), hermite
    chances = np.diff(ndtr(edges), prepend=0, append=1)
    gain, total = powers[1], chances @ (step * (np.arange(-half, half) + 0.5)) ** 2
    powers[1] = 0
    sampled_hz = np.fft.fftfreq(_LAGS, 1 / rate_hz)
    correlation = np.fft.ifft(np.interp(sampled_hz, frequency_hz, noise))
    distortion = np.polyval(powers[::-1], correlation.view(float) / correlation[0].real).view(complex)
    distortion[0] = total - gain
    density = np.fft.fft(distortion).real * correlation[0].real / gain
    return np.interp(frequency_hz, sampled_hz, density, period=rate_hz)


def echo_inflation(echo: Echo, frequency_hz: Floats, spectrum: Floats) -> float:
    """The factor on the root of the delay's bound when the echo's delay, size and phase are unknown too."""
    direct = np.sqrt(spectrum).astype(complex)
    turn_rad = math.radians(echo.phase_deg) - math.tau * frequency_hz * echo.extra_path_m / SPEED_OF_LIGHT_M_S
    late, slope = direct * np.exp(1j * turn_rad), 1j * frequency_hz / frequency_hz.max()
    wanted = (slope * direct).view(float)
    others = np.array([direct, 1j * direct, late, 1j * late, slope * late]).view(float).T
    alone, left = (wanted - some @ np.linalg.lstsq(some, wanted)[0] for some in (others[:, :2], others))
    return float(np.linalg.norm(alone) / np.linalg.norm(left)) if echo.extra_path_m else math.inf
