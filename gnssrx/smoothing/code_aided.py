"""The data symbols as the estimators see them: soft, and sharpened by the decoder (Yang and Geller)."""

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.information import soft_symbol_share
from gnssrx.signals.response import DATA
from gnssrx.smoothing.windows import Window
from gnssrx.tracking.scores import log_likelihood, soft_symbol

SymbolPrior = Floats | float | None
"""Each data symbol's LLR from elsewhere: 0 is NDA, a decoder's CA, infinity DA. None ignores the data."""


def symbol_llr(window: Window, phase_rad: Floats) -> Floats:
    """The log-likelihood ratio of each data symbol, from its own prompt alone."""
    return 2 * log_likelihood(window.prompt[DATA] * window.turn_to(phase_rad), window.amplitude[DATA])


def soft_symbols(window: Window, phase_rad: Floats, prior: SymbolPrior) -> Floats:
    """The posterior mean of each data symbol."""
    if prior is None:
        return np.zeros(len(phase_rad))
    return soft_symbol(window.prompt[DATA] * window.turn_to(phase_rad), window.amplitude[DATA], prior)


def expected_prompts(window: Window, phase_rad: Floats, prior: SymbolPrior) -> Floats:
    """Amplitude times the symbol's posterior mean, shaped (pilot or data, symbol)."""
    expected = window.amplitude
    expected[DATA] *= soft_symbols(window, phase_rad, prior)
    return expected


def usable_snr(window: Window, prior: SymbolPrior) -> Floats:
    """Es/N0 shaped (pilot or data, symbol). The data's is cut to the share that unknown symbols leave."""
    snr = np.outer(window.response.share, window.snr)
    snr[DATA] *= 0 if prior is None else soft_symbol_share(snr[DATA], prior)
    return snr
