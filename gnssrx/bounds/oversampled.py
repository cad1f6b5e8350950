"""Bounds for a matched-filtered BOC(1,1) signal, sampled S times a chip (Vilà-Valls and others, 2012).

    y[k] = A[k] exp(j phase[k]) + b[k],    phase[k] = phase[k-1] + drift + step

The noise b has covariance Gamma[k, l] = noise_variance g((k - l) / S), for the pulse's autocorrelation g.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from gnssrx.arrays import Floats
from gnssrx.bounds.checks import require_positive
from gnssrx.errors import UsageError

__all__ = ["CarrierBound", "boc_autocorrelation", "carrier_bound", "delay_bound", "phase_information_matrix"]

_MOST_SAMPLES = 8192  # the matrices are dense


@dataclass(frozen=True, slots=True)
class CarrierBound:
    """Bounds on the MSE at the last sample."""

    phase_rad2: float
    drift_rad2: float  # of the drift in one sample


def boc_autocorrelation(lag_chips: Floats) -> Floats:
    """g: 1 at no lag, -1/2 at half a chip, 0 from one chip on, and straight in between."""
    return np.interp(np.abs(lag_chips), [0, 0.5, 1], [1, -0.5, 0])


def phase_information_matrix(
    amplitudes: Floats, oversampling: int, noise_variance: float, phase_variance: float, drift_rad: float
) -> Floats:
    """The samples' information on their phases, averaged over the random walk.

        H[k, l] = 2 A[k] A[l] inv(Gamma)[k, l] cos(drift (k - l)) exp(-phase_variance |k - l| / (2 S))

    `phase_variance` is the walk's growth in one chip, in rad², and `drift_rad` is for one sample.
    """
    require_positive("phase_variance", phase_variance)
    whitener = _inverse_correlation(len(amplitudes), oversampling, noise_variance)
    lag = np.arange(len(amplitudes))
    coherence = np.cos(drift_rad * lag) * np.exp(-phase_variance * lag / (2 * oversampling))
    return 2 * np.outer(amplitudes, amplitudes) * whitener * linalg.toeplitz(coherence)


def carrier_bound(
    amplitudes: Floats,
    oversampling: int,
    noise_variance: float,
    phase_variance: float,
    drift_rad: float,
    *,
    as_printed: bool = False,
) -> CarrierBound:
    """The on-line hybrid bound (HCRB) on the random phase and the constant drift.

    `as_printed` keeps only the diagonal of `phase_information_matrix`, as the paper's eq. 28 does. That is
    not the bound: for S > 1 it is far too low. It is here to redraw the paper's figures.
    """
    count = len(amplitudes)
    if count < 2:
        raise UsageError("A drift cannot be seen in one sample. Give two or more.")
    hybrid = phase_information_matrix(amplitudes, oversampling, noise_variance, phase_variance, drift_rad)
    if as_printed:
        hybrid = np.diag(np.diag(hybrid))
    hybrid = np.pad(hybrid, (0, 1))
    # Each step of the walk informs on phase[k] - phase[k-1] - drift.
    k = np.arange(1, count)
    terms = (k, 1), (k - 1, -1), (np.full_like(k, count), -1)
    for rows, row_sign in terms:
        for columns, column_sign in terms:
            np.add.at(hybrid, (rows, columns), row_sign * column_sign * oversampling / phase_variance)
    # The last two unknowns' covariance needs only the last corner of the Cholesky factor.
    corner = linalg.cholesky(hybrid.T, lower=True, overwrite_a=True, check_finite=False)[-2:, -2:]
    covariance = np.linalg.inv(corner @ corner.T)
    return CarrierBound(float(covariance[0, 0]), float(covariance[1, 1]))


def delay_bound(slopes: Floats, oversampling: int, noise_variance: float) -> float:
    """The bound on a constant delay in chips², with no carrier on the samples: 1 / (2 A'^T inv(Gamma) A').

    `slopes` is A', the derivative of the amplitudes with respect to the delay.
    """
    return float(1 / (2 * slopes @ _inverse_correlation(len(slopes), oversampling, noise_variance) @ slopes))


def _inverse_correlation(count: int, oversampling: int, noise_variance: float) -> Floats:
    require_positive("noise_variance", noise_variance)
    require_positive("oversampling", oversampling)
    if not 0 < count <= _MOST_SAMPLES:
        raise UsageError(f"This bound takes 1 to {_MOST_SAMPLES} samples, not {count}. Use a shorter block.")
    return _inverse_for_unit_noise(count, oversampling) / noise_variance


@lru_cache(maxsize=1)
def _inverse_for_unit_noise(count: int, oversampling: int) -> Floats:
    diagonals = boc_autocorrelation(np.arange(min(oversampling + 1, count)) / oversampling)
    factor = linalg.cholesky_banded(np.repeat(diagonals[:, None], count, axis=1), lower=True)
    return linalg.cho_solve_banded((factor, True), np.eye(count)).T
