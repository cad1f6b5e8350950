"""The likelihood of one symbol's correlations, and its score and information in phase and in delay.

A score is the slope of the log-likelihood, and the information is its curvature. Their ratio estimates the
error. In complex noise of unit variance, with a phase error φ and a code that is e metres later than the
replica, the pilot and the data component each give

    prompt = a s exp(jφ) + noise,    slope = a s exp(jφ) curvature e + noise,

where a is the amplitude and s the symbol. `expected` is a E[s]: the amplitude for a pilot, and the amplitude
times `soft_symbol` for data. Turn prompts and slopes to the estimated phase first, and add the results of the
two components. Every function takes numbers or arrays, and can be called inside a kernel.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

Values = Any  # a number or an array


def log_likelihood(prompt: Values, amplitude: Values) -> Values:
    """The log-likelihood of a symbol +1, without the terms that neither phase nor delay changes."""
    return 2 * amplitude * prompt.real


def either_sign(log_likelihood_of_plus: Values) -> Values:
    """The log-likelihood if the symbol is as likely to be -1 as +1: log(2 cosh x)."""
    return np.logaddexp(log_likelihood_of_plus, -log_likelihood_of_plus)


def soft_symbol(prompt: Values, amplitude: Values, prior_llr: Values) -> Values:
    """A data symbol's posterior mean, tanh(LLR / 2) (Yang and Geller, eq. 21)."""
    return np.tanh(log_likelihood(prompt, amplitude) + prior_llr / 2)


def phase_score(prompt: Values, expected: Values) -> tuple[Values, Values]:
    """The score in 1/rad and the information in 1/rad² (Vilà-Valls 2012, eq. 38)."""
    return 2 * expected * prompt.imag, 2 * expected**2


def delay_score(
    slope_per_m: Values,
    expected: Values,
    phase_variance_rad2: Values,
    curvature_per_m2: Values,
    slope_noise_per_m2: Values,
) -> tuple[Values, Values]:
    """The score in 1/m and the information in 1/m² of the EM step (Vilà-Valls 2012, eq. 48 and 49).

    E step: an uncertain phase shrinks the expected carrier by exp(-variance / 2). M step: Newton's. The
    curvature and the slope's noise variance are equal only if the replica is matched to the front end.
    """
    gain_per_m2 = expected * np.exp(-phase_variance_rad2 / 2) * curvature_per_m2
    return 2 * gain_per_m2 * slope_per_m.real / slope_noise_per_m2, 2 * gain_per_m2**2 / slope_noise_per_m2


for _formula in (log_likelihood, either_sign, soft_symbol, phase_score, delay_score):
    register_jitable(_formula)
