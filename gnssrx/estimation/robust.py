"""Weights for measurements of which some are outliers."""

import numpy as np

from gnssrx.arrays import Floats

_MEDIAN_CHI_SQUARE = 0.455  # of one degree of freedom


def weighted_median(values: Floats, weights: Floats) -> float:
    """The value with half of the weight on either side."""
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(running, running[-1] / 2)]])


def variance_ratio(residual: Floats, variance: Floats) -> float:
    """The factor by which the variances are too small, from the median, so that outliers do not count."""
    return float(np.median(residual**2 / variance)) / _MEDIAN_CHI_SQUARE if residual.size else 1.0


def leave_one_out(residual: Floats, fitted_variance: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Each residual against the fit made without that measurement, and that fit's variance there."""
    redundancy = np.maximum(1 - weight * fitted_variance, 1e-6)
    return residual / redundancy, fitted_variance / redundancy


def normal_density(value: Floats, variance: Floats) -> Floats:
    return np.exp(-(value**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def cauchy_density(value: Floats, scale: Floats | float) -> Floats:
    return scale / (np.pi * (scale**2 + value**2))


def mixture_variance(residual: Floats, fit_variance: Floats, noise_variance: Floats, sound: Floats) -> Floats:
    """The variance to give a measurement that is sound with that probability, from its left-out residual.

    An outlier counts as if its error were one sigma, so it pulls less the further off it is. A measurement
    that the others are too few to check keeps a share of their variance, and so cannot make the fit sure.
    """
    return noise_variance + (1 - sound) * (residual**2 + fit_variance)
