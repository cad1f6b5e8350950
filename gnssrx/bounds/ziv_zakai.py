"""The Ziv-Zakai bound on a delay, which sees side peaks where the Cramér-Rao bound sees only the main one.

An estimator that errs by less than h / 2 tells two delays h apart, and it cannot do that more often than the
best test does. The form for any prior is that of Bell, Steinberg, Ephraim and Van Trees (1997).
"""

import numpy as np
from scipy.special import chndtr, i0e, ndtr

from gnssrx.arrays import Floats

_GAUSSIAN_ABOVE = 300.0  # of a b: the series grows slow there, and its Gaussian limit is within 3%


def noncoherent_error_probability(snr: float, correlation: Floats) -> Floats:
    """Of the best test between two signals with that correlation, E/N0 `snr`, and an unknown carrier phase.

    P = Q1(a, b) - exp(-(a² + b²) / 2) I0(a b) / 2, with a², b² = snr / 2 (1 ∓ sqrt(1 - correlation²)).
    """
    apart = np.sqrt(np.maximum(1 - np.abs(correlation) ** 2, 0))
    a, b = np.sqrt(snr / 2 * (1 - apart)), np.sqrt(snr / 2 * (1 + apart))
    probability = ndtr(a - b)
    is_exact = a * b < _GAUSSIAN_ABOVE
    a, b = a[is_exact], b[is_exact]
    # Marcum's Q1(a, b) + Q1(b, a) = 1 + exp(-(a² + b²) / 2) I0(a b) gives a form in which nothing cancels.
    probability[is_exact] = chndtr(a**2, 2, b**2) + np.exp(-((b - a) ** 2) / 2) * i0e(a * b) / 2
    return probability


def ziv_zakai_bound(snr: float, lags: Floats, correlation: Floats, prior_overlap: Floats) -> float:
    """A bound on the MSE, in the lags' unit squared: the integral of h V[overlap(h) P(h)] over the lag h.

    `lags` rise from 0, finely enough for the main peak. `prior_overlap` is the area that the prior shares
    with itself moved by each lag. V fills the valleys: an error beyond h is also beyond every shorter lag.
    """
    beyond = prior_overlap * noncoherent_error_probability(snr, correlation)
    return float(np.trapezoid(lags * np.maximum.accumulate(beyond[::-1])[::-1], lags))
