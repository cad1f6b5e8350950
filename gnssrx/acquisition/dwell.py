"""Detection theory: how thresholds and dwells follow from a false-alarm rate and a C/N0."""

import math
from functools import lru_cache

import numpy as np

from gnssrx.signals import L1CA, Signal
from gnssrx.signals.prior import Prior

FALSE_ALARM_RATE = 1e-5  # for one satellite in one search of white noise, at most
# False proposals for one satellite, at a few milliseconds each. The first rate is for a search that is made
# once, the second for one that is wide or repeated, and the third for taps, which are tried every 0.2 s.
PROPOSAL_RATE, SPARING_PROPOSAL_RATE, TAP_PROPOSAL_RATE = 0.3, 0.03, 0.002

QUICK_S = 0.008  # two periods of E1. It finds about 35 dB-Hz, and each doubling gains 2 dB
MEDIUM_S, DEEP_S = 3 * QUICK_S, 16 * QUICK_S
LEAST_LOOK_S = 0.04  # of taps and of the look at a proposal, which are cheap: two data bits of C/A
_FADE_MARGIN_DB = 9.0  # 3 dB for a fade, and 6 for a peak between cells and for adding periods in power
_CELL_LOSS_DB = 1.5  # on average, for a peak that lies between the cells


def dwell_for(prior: Prior) -> float:
    """Long enough for the strength expected. For an unseen signal, the narrower its prior, the longer."""
    if prior.cn0_dbhz is None:
        return 2 * DEEP_S if prior.code_start_s is not None else DEEP_S / 2 if prior.has_orbit else MEDIUM_S
    snr = threshold(1, _cell_count(prior.channel.signal, 2 * prior.reach_hz), FALSE_ALARM_RATE)
    needed_s = snr * 10 ** ((_FADE_MARGIN_DB - prior.cn0_dbhz) / 10)
    # In steps of 3 dB, so that many signals share one set of spectra.
    return min(QUICK_S * 2.0 ** max(round(math.log2(needed_s / QUICK_S)), 0), 2 * DEEP_S)


def deep_dwell_s(signal: Signal) -> float:
    """For a blind search down to about 30 dB-Hz. A longer code period loses less by squaring."""
    return DEEP_S * math.sqrt(L1CA.code_period_s / signal.code_period_s)


def sensitivity_dbhz(signal: Signal, dwell_s: float, span_hz: float) -> float:
    """About the weakest signal that a sparing search of that dwell and span of Doppler finds."""
    terms = max(round(dwell_s / signal.code_period_s), 2) * (1 + signal.has_pilot)
    snr = threshold(terms, _cell_count(signal, span_hz), SPARING_PROPOSAL_RATE) - terms
    return 10 * math.log10(snr / dwell_s) + _CELL_LOSS_DB


def _cell_count(signal: Signal, span_hz: float) -> int:
    """Of an FFT search, roughly: three delays to a chip, and Dopplers 2/(3T) apart for a code period T."""
    return 3 * signal.code_chips * max(round(1.5 * span_hz * signal.code_period_s), 1)


@lru_cache(maxsize=1024)
def threshold(terms: int, cells: float, false_alarm_rate: float) -> float:
    """The level that any of `cells` sums of `terms` unit exponentials passes at that rate, at most.

    Newton's method on the logarithm of the tail, which is a Poisson sum. scipy has this inverse, but takes
    longer to import than the search does to run.
    """
    counts = np.arange(terms)
    log_factorials = np.cumsum(np.log(np.maximum(counts, 1)))
    wanted = math.log(false_alarm_rate / cells)
    level = terms - wanted
    for _ in range(12):
        log_terms = counts * math.log(level) - level - log_factorials
        log_tail = float(np.logaddexp.reduce(log_terms))
        level += (log_tail - wanted) / math.exp(log_terms[-1] - log_tail)
    return level
