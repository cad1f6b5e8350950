"""How wrong the models behind a range are under a real sky, as standard deviations in metres.

These are round figures for an open-sky receiver. They set the weights and the sigmas of a fix. The ionosphere
and the troposphere state their own errors.
"""

import math

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.geometry import LookAngles, pierce_arc_rad
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris
from gnssrx.navigation.group_delays import signal_delay_sigma_m
from gnssrx.signals import SYSTEMS

_LEAST_EPHEMERIS_M = 0.2  # about the range error of the best broadcast orbits and clocks, Galileo's
_COARSE_EPHEMERIS_M = 4.0  # I/NAV word 16 rounds its orbit and clock to steps of several metres
_HOUR_OVERDUE_M = 25.0  # an hour outside the fit interval: wide, so that such a range counts only when needed

# Prior: shares of the ionosphere model's error overhead. Its slopes are for each 10° of arc to the point
# where a signal pierces the shell, and a patch is what differs from one line of sight to the next.
_SLOPE_SHARE, _SLOPE_ARC_RAD, _PATCHY_SHARE = 0.7, math.radians(10), 0.25
_LEAST_PATCHY_SHARE = 0.04  # of the delay: travelling disturbances, which no map resolves
# Prior: correlation times. The ionosphere follows the Sun, and the weather its fronts.
IONOSPHERE_LASTS_S, PATCH_LASTS_S, WEATHER_LASTS_S = 2 * 3600.0, 2 * 3600.0, 24 * 3600.0
# Prior: a broadcast orbit's error turns with the satellite, and a precise one's is mostly the clock's noise.
ORBIT_LASTS_S, PRECISE_ORBIT_LASTS_S = 2 * 3600.0, 600.0
CODE_BIAS_LASTS_S = 3600.0  # Prior: with the lasting multipath, which changes as the satellite moves
_LASTING_MULTIPATH_M = 0.05  # Prior: of a code, from the ground and the antenna's own delays
_GRADIENT_M = 0.003  # the troposphere's gradients and its mapping's errors, times the cosecant squared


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


def unshared_variance_m2(elevation_rad: Floats, ionosphere_m: Gaussian[Floats]) -> Floats:
    """Multipath, and the part of the ionosphere's error that is independent between satellites.

    Both grow so fast towards the horizon that no elevation mask is needed.
    """
    multipath_m2 = SURROUNDINGS.code_multipath_m**2 * multipath_growth(elevation_rad)
    return multipath_m2 + patch_sigma_m(ionosphere_m) ** 2


def patch_sigma_m(ionosphere_m: Gaussian[Floats]) -> Floats:
    """The part of a model's error that each line of sight has to itself."""
    return np.maximum(_PATCHY_SHARE * ionosphere_m.sigma, _LEAST_PATCHY_SHARE * ionosphere_m.mean)


def multipath_growth(elevation_rad: Floats) -> Floats:
    """The usual factor on its variance: 2 overhead, and 34 at 10°."""
    return 1 + np.maximum(np.sin(elevation_rad), 0.02) ** -2


def lasting_multipath_m2(elevation_rad: Floats) -> Floats:
    return _LASTING_MULTIPATH_M**2 * multipath_growth(elevation_rad)


def low_troposphere_m2(elevation_rad: Floats) -> Floats:
    """What no delay at the zenith explains: 9 cm at 10°, and 30 m at the horizon and below."""
    return (_GRADIENT_M / (np.sin(np.maximum(elevation_rad, 0.0)) + 0.01) ** 2) ** 2


def ionosphere_shapes(seen: LookAngles) -> Floats:
    """Shape (..., 3): the model's error along each line of sight, in its sigmas, for a unit of each cause.

    The causes are an error overhead, and slopes to the east and to the north.
    """
    slope = _SLOPE_SHARE * pierce_arc_rad(np.maximum(seen.elevation_rad, 0.0)) / _SLOPE_ARC_RAD
    return np.stack(
        (np.ones_like(slope), slope * np.sin(seen.azimuth_rad), slope * np.cos(seen.azimuth_rad)), -1
    )
