"""Fisher information of one symbol on carrier phase and on delay."""

import math
from functools import cache

import numpy as np

from gnssrx.arrays import Floats

AIDINGS = ("pilot", "nda", "ca", "da")  # what a bound knows of the data symbols, from the least to the most


@cache
def _share_by_log_snr() -> tuple[Floats, Floats]:
    log_snr = np.linspace(math.log(1e-4), math.log(30), 200)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    snr = np.exp(log_snr)[:, None]
    return log_snr, np.tanh(2 * snr + np.sqrt(2 * snr) * nodes) ** 2 @ weights / weights.sum()


def soft_symbol_share(snr: Floats | float, prior_llr: Floats | float = 0.0) -> Floats:
    """The share of a known BPSK symbol's information that an unknown one keeps: E[tanh(LLR / 2)^2].

    `snr` is Es/N0 as a ratio. `prior_llr` is the mean size of a decoder's extrinsic LLR, taken as Gaussian
    with twice that variance: 0 gives the NDA share and infinity the DA share, 1.
    """
    effective_snr = np.maximum(snr + np.abs(prior_llr) / 4, 1e-300)
    log_snr, share = _share_by_log_snr()
    return np.where(effective_snr < 1e-4, 2 * effective_snr, np.interp(np.log(effective_snr), log_snr, share))


def phase_information(snr: Floats) -> Floats:
    """Information on the phase in 1/rad², from known symbols with a total Es/N0 of `snr`."""
    return 2 * snr


def delay_information(snr: Floats, rms_bandwidth_hz: Floats | float) -> Floats:
    """Information on the delay in 1/s², from known symbols with a total Es/N0 of `snr`."""
    return 2 * snr * (2 * math.pi * rms_bandwidth_hz) ** 2
