"""How wrong the models behind a range are under a real sky, as standard deviations in metres.

These are round figures for an open-sky receiver. They set the weights and the sigmas of a fix. The ionosphere
and the troposphere state their own errors.
"""

import math

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris
from gnssrx.navigation.group_delays import signal_delay_sigma_m
from gnssrx.signals import SYSTEMS

_LEAST_EPHEMERIS_M = 0.2  # about the range error of the best broadcast orbits and clocks, Galileo's
_COARSE_EPHEMERIS_M = 4.0  # I/NAV word 16 rounds its orbit and clock to steps of several metres
_HOUR_OVERDUE_M = 25.0  # an hour outside the fit interval: wide, so that such a range counts only when needed
_PATCHY_IONOSPHERE_SHARE = 0.3  # of the model's error: what differs from one line of sight to the next


def broadcast_orbit_sigma_m(ephemeris: Ephemeris, overdue_h: Floats) -> Floats:
    """Orbit and clock together, at so many hours outside the ephemeris's fit interval."""
    least_m = _COARSE_EPHEMERIS_M if ephemeris.message == COARSE_MESSAGE else _LEAST_EPHEMERIS_M
    stated_m = ephemeris.accuracy_m * SYSTEMS[ephemeris.satellite.system].error_per_stated_accuracy
    return np.fmax(least_m, stated_m) + _HOUR_OVERDUE_M * overdue_h**2


def broadcast_delay_sigma_m(ephemeris: Ephemeris, signal_name: str) -> float:
    """What the broadcast group delay leaves in the signal's code."""
    return math.hypot(
        SYSTEMS[ephemeris.satellite.system].code_bias_m, signal_delay_sigma_m(ephemeris, signal_name)
    )


def unshared_variance_m2(elevation_rad: Floats, ionosphere_sigma_m: Floats) -> Floats:
    """Multipath, and the part of the ionosphere's error that is independent between satellites.

    Both grow so fast towards the horizon that no elevation mask is needed.
    """
    sine = np.maximum(np.sin(elevation_rad), 0.02)
    return (
        SURROUNDINGS.code_multipath_m**2 * (1 + sine**-2)
        + (_PATCHY_IONOSPHERE_SHARE * ionosphere_sigma_m) ** 2
    )
