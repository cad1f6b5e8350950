"""A scale and densities for measurements of which some are outliers."""

import numpy as np

from gnssrx.arrays import Floats

_MEDIAN_CHI_SQUARE = 0.455  # of one degree of freedom


def variance_ratio(residual: Floats, variance: Floats) -> float:
    """The factor by which the variances are too small, from the median, so that outliers do not count."""
    return float(np.median(residual**2 / variance)) / _MEDIAN_CHI_SQUARE if residual.size else 1.0


def normal_density(value: Floats, variance: Floats) -> Floats:
    return np.exp(-(value**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def cauchy_density(value: Floats, scale: Floats | float) -> Floats:
    return scale / (np.pi * (scale**2 + value**2))
