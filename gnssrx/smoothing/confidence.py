"""How well a measured RMS error is known."""

import math
from statistics import NormalDist

NOISE_PARTS = 10  # the independent readings, or degrees of freedom, of each track's tracking error


def rms_limits(freedom: float = NOISE_PARTS) -> tuple[float, float]:
    """Factors on an RMS that give its limits at 95%, by Wilson and Hilferty's form of chi-square."""
    variance = 2 / (9 * freedom)
    reach = NormalDist().inv_cdf(0.975) * math.sqrt(variance)
    return (1 - variance + reach) ** -1.5, (1 - variance - reach) ** -1.5
