"""The data symbols as the estimators see them: soft, and sharpened by the decoder (Yang and Geller)."""

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.information import soft_symbol_share
from gnssrx.signals.response import DATA, PILOT
from gnssrx.smoothing.windows import Window

Prior = Floats | float | None
"""Each data symbol's LLR from elsewhere: 0 is NDA, a decoder's CA, infinity DA. None ignores the data."""


def symbol_llr(window: Window, phase_rad: Floats) -> Floats:
    """What each data prompt alone says of its symbol: 4 a Re(prompt), for an amplitude a in unit noise."""
    return 4 * window.amplitude(DATA) * (window.prompt[DATA] * window.turn_to(phase_rad)).real


def soft_symbols(window: Window, phase_rad: Floats, prior: Prior) -> Floats:
    """The posterior mean of each data symbol: tanh(LLR / 2)."""
    if prior is None:
        return np.zeros(len(phase_rad))
    return np.tanh((symbol_llr(window, phase_rad) + prior) / 2)


def expected_prompts(window: Window, phase_rad: Floats, prior: Prior) -> Floats:
    """Amplitude times soft symbol, shaped (pilot or data, symbol)."""
    return np.array(
        [window.amplitude(PILOT), window.amplitude(DATA) * soft_symbols(window, phase_rad, prior)]
    )


def usable_snr(window: Window, prior: Prior) -> Floats:
    """Es/N0 shaped (pilot or data, symbol), with the data's cut to what its unknown symbols leave."""
    snr = np.outer(window.response.share, window.snr)
    snr[DATA] *= 0 if prior is None else soft_symbol_share(snr[DATA], prior)
    return snr
