"""Where symbols start: the place in a secondary code, or the edge of a symbol of many code periods."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gnssrx.arrays import Complexes, Floats, Ints

_BLOCK_PERIODS = 100  # in one coherent FFT; with more, a vehicle's acceleration would blur the frequency
_BLOCK_POINTS = 512  # the FFT is padded about fivefold, so that little is lost between its bins


def find_secondary(soft: Floats, code: Ints) -> tuple[int, float, float]:
    """The chip that `soft` starts on, the signed correlation there, and its log-odds over the next best."""
    shifts = sliding_window_view(np.resize(code, len(code) + len(soft) - 1).astype(np.float64), len(soft))
    correlation = np.einsum("ij,j->i", shifts, soft)
    runner_up, best = np.argsort(np.abs(correlation))[-2:]
    amplitude = abs(correlation[best]) / len(soft)
    log_odds = 2 * amplitude * (abs(correlation[best]) - abs(correlation[runner_up]))
    return int(best), float(correlation[best]), float(log_odds)


def find_secondary_and_frequency(prompts: Complexes, code: Ints) -> tuple[int, float, float]:
    """The chip that a pilot's prompts start on, their frequency in cycles a period, and the chip's log-odds.

    Searching both at once needs no squaring, and finds any frequency up to half the rate of the prompts.
    """
    blocks = math.ceil(len(prompts) / _BLOCK_PERIODS)
    length = len(prompts) // blocks
    shifts = sliding_window_view(np.resize(code, len(code) + blocks * length - 1), blocks * length)
    wiped = (shifts * prompts[: blocks * length].astype(np.complex64)).reshape(len(code), blocks, length)
    power = (np.abs(np.fft.fft(wiped, _BLOCK_POINTS)) ** 2).sum(axis=1) / length
    runner_up, best = np.argsort(power.max(axis=1))[-2:]
    cycles = np.fft.fftfreq(_BLOCK_POINTS)[power[best].argmax()]
    return int(best), float(cycles), float(power[best].max() - power[runner_up].max())


def find_symbol_edge(prompts: Complexes, codes_per_symbol: int) -> tuple[int, float]:
    """The code period on which symbols start, and its log-odds over the next best."""
    running = np.concatenate(([0], np.cumsum(_without_drift(prompts))))
    energy = np.empty(codes_per_symbol)
    for edge in range(codes_per_symbol):
        cuts = np.union1d([0, len(prompts)], np.arange(edge, len(prompts), codes_per_symbol))
        energy[edge] = (np.abs(np.diff(running[cuts])) ** 2 / np.diff(cuts) - 1).sum()
    runner_up, best = np.argsort(energy)[-2:]
    # Where the data never change, a strong signal's phase noise alone would favour one edge. A single change
    # of sign costs the worst edge a whole symbol's energy.
    has_changes = energy[best] - energy.min() > 0.7 * energy[best] * codes_per_symbol / len(prompts)
    return int(best), float(energy[best] - energy[runner_up]) if has_changes else 0.0


def _without_drift(prompts: Complexes) -> Complexes:
    """The prompts without a linear frequency drift, which could otherwise pass for changes of sign."""
    blocks = len(prompts) // _BLOCK_PERIODS
    if blocks < 3:
        return prompts
    pairs = prompts[: blocks * _BLOCK_PERIODS].reshape(blocks, -1, 2).sum(axis=2)
    # Squaring takes the data off, and with the pairing makes the frequency four times as high.
    cycles = np.fft.fftfreq(_BLOCK_POINTS)[np.abs(np.fft.fft(pairs**2, _BLOCK_POINTS)).argmax(axis=1)] / 4
    middles = (np.arange(blocks) + 0.5) * _BLOCK_PERIODS
    # Theil and Sen's line, which a few wrong readings do not move.
    early, late = np.triu_indices(blocks, 1)
    slope = np.median((cycles[late] - cycles[early]) / (middles[late] - middles[early]))
    period, first_cycles = np.arange(len(prompts)), np.median(cycles - slope * middles)
    return prompts * np.exp(-1j * math.tau * period * (first_cycles + slope * period / 2))
