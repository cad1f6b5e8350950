"""How wrong the models behind a range are under a real sky, as standard deviations in metres.

These are round figures for an open-sky receiver. They set the weights and the sigmas of a fix.
"""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris
from gnssrx.positioning.atmosphere import ionosphere_obliquity
from gnssrx.positioning.selection import overdue_s

# How far each system's time may be from GPS time, as one antenna and front end see it.
SYSTEM_OFFSET_SIGMAS_M = {"E": 10.0, "C": 25.0, "J": 5.0}

# Broadcast accuracies are bounds for integrity, several times the usual error.
_SHARE_OF_BROADCAST_ACCURACY = {"G": 0.3, "J": 0.3, "E": 0.12, "C": 0.3}
_LEAST_EPHEMERIS_M = {COARSE_MESSAGE: 4.0, "D1": 0.8}  # D1 lacks B1C's group delay
_LEAST_USUAL_EPHEMERIS_M = 0.3
_GROUP_DELAY_M = 1.5  # until the word that carries it has come
_HOUR_OVERDUE_M = 25.0

_MULTIPATH_M = 0.3
_ZENITH_TROPOSPHERE_SHARE = 0.05
_UNMODELLED_VERTICAL_IONOSPHERE_M = 4.0
_LEAST_VERTICAL_IONOSPHERE_M = 0.7
_IONOSPHERE_SHARE = 0.3  # of the modelled delay
_PATCHY_IONOSPHERE_SHARE = 0.3  # of the error: what differs from one line of sight to the next


class PathErrors(NamedTuple):
    """The errors picked up on the way. All signals of a satellite share them."""

    own_variance_m2: Floats
    common_m: Floats  # (epochs, satellites, 2): ionosphere and troposphere, each one error over the whole sky


def ephemeris_sigma_m(ephemeris: Ephemeris, since_toe_s: Floats) -> Floats:
    """Orbit and clock together, growing quickly outside the span that they were fitted to."""
    least_m = _LEAST_EPHEMERIS_M.get(ephemeris.message, _LEAST_USUAL_EPHEMERIS_M)
    stated_m = ephemeris.accuracy_m * _SHARE_OF_BROADCAST_ACCURACY[ephemeris.satellite.system]
    unknown_delay_m = 0.0 if ephemeris.group_delays_s else _GROUP_DELAY_M
    fitted_m = np.hypot(np.fmax(least_m, stated_m), unknown_delay_m)
    return fitted_m + _HOUR_OVERDUE_M * (overdue_s(ephemeris, since_toe_s) / 3600) ** 2


def path_errors(elevation_rad: Floats, ionosphere_m: Floats, troposphere_m: Floats) -> PathErrors:
    """From the modelled delays; a zero ionosphere stands for no model. They grow so fast towards the horizon
    that no elevation mask is needed."""
    sine = np.maximum(np.sin(elevation_rad), 0.02)
    vertical_m = np.where(ionosphere_m > 0, _LEAST_VERTICAL_IONOSPHERE_M, _UNMODELLED_VERTICAL_IONOSPHERE_M)
    ionosphere_error_m = np.maximum(
        _IONOSPHERE_SHARE * ionosphere_m, vertical_m * ionosphere_obliquity(elevation_rad)
    )
    # Saastamoinen's flat layers overstate a low path by this much.
    curvature_m = troposphere_m * 0.001 / sine**2
    own_m2 = (
        _MULTIPATH_M**2 * (1 + sine**-2)
        + (_PATCHY_IONOSPHERE_SHARE * ionosphere_error_m) ** 2
        + curvature_m**2
    )
    return PathErrors(
        own_m2, np.stack((ionosphere_error_m, _ZENITH_TROPOSPHERE_SHARE * troposphere_m), axis=-1)
    )
