"""How well a measured RMS error is known."""

import math
from statistics import NormalDist

TRACKING_FREEDOM = 10  # the degrees of freedom, or independent readings, of each track's tracking error


def rms_limits(freedom: float = TRACKING_FREEDOM) -> tuple[float, float]:
    """Factors on an RMS that give its limits at 95%, by Wilson and Hilferty's form of chi-square."""
    variance = 2 / (9 * freedom)
    reach = NormalDist().inv_cdf(0.975) * math.sqrt(variance)
    return (1 - variance + reach) ** -1.5, (1 - variance - reach) ** -1.5
