"""Shifting in frequency and changing the sample rate, with no delay."""

import math
from functools import lru_cache

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.kernels.jit import kernel

_PHASES = 128
_ZERO_CROSSINGS = 8
_KAISER_BETA = 5.0


def shift_down(samples: Complexes, first_index: int, cycles_per_sample: float) -> Complexes:
    """Multiply by exp(-2 pi j f n), with n counted so that blocks join without a step."""
    width = 1024
    # Whole integers keep the phase exact however long the capture is.
    numerator, denominator = cycles_per_sample.as_integer_ratio()
    first_cycles = first_index * numerator % denominator / denominator
    coarse = first_cycles + cycles_per_sample * np.arange(0, len(samples), width)
    fine = cycles_per_sample * np.arange(width)
    carrier = np.outer(*(np.exp(-2j * np.pi * cycles).astype(np.complex64) for cycles in (coarse, fine)))
    return samples * carrier.reshape(-1)[: len(samples)]


def filter_reach(cutoff_per_sample: float) -> int:
    """How many input samples `resample` reads on each side of an output."""
    return 8 * math.ceil(_ZERO_CROSSINGS / (2 * cutoff_per_sample) / 8)


@lru_cache(maxsize=8)
def _filter_bank(cutoff_per_sample: float) -> Floats:
    reach = filter_reach(cutoff_per_sample)
    lag = np.arange(1 - reach, reach + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (lag / reach) ** 2)) / np.i0(_KAISER_BETA)
    return (2 * cutoff_per_sample * np.sinc(2 * cutoff_per_sample * lag) * window).astype(np.float32)


def resample(
    samples: Complexes, first: float, step: float, count: int, cutoff_per_sample: float
) -> Complexes:
    """The low-passed signal at positions first, first + step, ...; it is zero outside `samples`."""
    reach = filter_reach(cutoff_per_sample)
    before = reach + max(0, math.ceil(-first))
    rows = np.zeros((2, before + max(len(samples), math.ceil(first + step * count)) + reach + 1), np.float32)
    rows[:, before : before + len(samples)] = samples.real, samples.imag
    out = np.empty(count, np.complex64)
    _interpolate(rows, float(first + before - reach + 1), float(step), _filter_bank(cutoff_per_sample), out)
    return out


@kernel
def _interpolate(rows: Floats, first: float, step: float, bank: Floats, out: Complexes) -> None:
    for index in range(len(out)):
        position = first + index * step
        whole = int(position)
        phase = np.uint64((position - whole) * _PHASES + 0.5)
        real = imag = np.float32(0)
        for n in range(bank.shape[1]):
            real += bank[phase, n] * rows[0, np.uint64(whole + n)]
            imag += bank[phase, n] * rows[1, np.uint64(whole + n)]
        out[index] = complex(real, imag)
