"""The raised-cosine pulse g: a root-raised-cosine pulse after its matched filter. Time is in symbols."""

import math
from functools import lru_cache

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.errors import UsageError

__all__ = ["curvature", "derivative_taps", "spectrum"]


def spectrum(frequency: Floats, rolloff: float) -> Floats:
    """The Fourier transform of g, at frequencies in cycles a symbol."""
    _check(rolloff)
    into_skirt = np.clip((np.abs(frequency) - (1 - rolloff) / 2) / rolloff, 0, 1)
    return (1 + np.cos(np.pi * into_skirt)) / 2


def curvature(rolloff: float) -> float:
    """-g''(0), which is (2 pi times the RMS bandwidth)^2."""
    _check(rolloff)
    return math.pi**2 / 3 + rolloff**2 * (math.pi**2 - 8)


def derivative_taps(rolloff: float, order: int, count: int = 1024, offset: float = 0.0) -> Floats:
    """The derivative of that order of g at `offset` + 0, 1, 2, ..., around a cycle of `count` symbols."""
    return _taps(rolloff, order, count, offset).copy()


@lru_cache(maxsize=16)
def _taps(rolloff: float, order: int, count: int, offset: float) -> Floats:
    frequency = np.fft.fftfreq(2 * count, 1 / 2)
    turn = 2j * np.pi * frequency
    return 2 * np.fft.ifft(spectrum(frequency, rolloff) * turn**order * np.exp(turn * offset))[::2].real


def _check(rolloff: float) -> None:
    if not 0 < rolloff <= 1:
        raise UsageError(f"The roll-off is {rolloff}. Give a number above 0 and at most 1.")
