"""How wrong the models behind a range are under a real sky, as standard deviations in metres.

These are round figures for an open-sky receiver. They set the weights and the sigmas of a fix.
"""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.models.atmosphere import ionosphere_obliquity
from gnssrx.models.selection import overdue_s
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris
from gnssrx.navigation.group_delays import signal_delay_sigma_m
from gnssrx.signals import SYSTEMS

# How far each system's time may be from GPS time, as one antenna and front end see it.
SYSTEM_OFFSET_SIGMAS_M = {"E": 10.0, "C": 25.0, "J": 5.0}

_LEAST_EPHEMERIS_M = 0.3
_COARSE_EPHEMERIS_M = 4.0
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


def ephemeris_sigma_m(ephemeris: Ephemeris, signal_name: str, since_toe_s: Floats) -> Floats:
    return broadcast_sigma_m(ephemeris, signal_name, overdue_s(ephemeris, since_toe_s) / 3600)


def broadcast_sigma_m(ephemeris: Ephemeris, signal_name: str, overdue_h: Floats) -> Floats:
    """Orbit, clock and group delay together, at so many hours outside the ephemeris's fit interval."""
    least_m = _COARSE_EPHEMERIS_M if ephemeris.message == COARSE_MESSAGE else _LEAST_EPHEMERIS_M
    stated_m = ephemeris.accuracy_m * SYSTEMS[ephemeris.satellite.system].error_per_stated_accuracy
    fitted_m = np.hypot(np.fmax(least_m, stated_m), signal_delay_sigma_m(ephemeris, signal_name))
    return fitted_m + _HOUR_OVERDUE_M * overdue_h**2


def path_errors(
    elevation_rad: Floats,
    ionosphere_l1_m: Floats,
    ionosphere_scale: Floats,
    troposphere_m: Floats,
    standard_troposphere_m: Floats,
) -> PathErrors:
    """From the modelled delays; a zero ionosphere stands for no model.

    They grow so fast towards the horizon that no elevation mask is needed.
    """
    sine = np.maximum(np.sin(elevation_rad), 0.02)
    has_model = ionosphere_l1_m > 0
    vertical_m = np.where(has_model, _LEAST_VERTICAL_IONOSPHERE_M, _UNMODELLED_VERTICAL_IONOSPHERE_M)
    ionosphere_error_m = ionosphere_scale * np.maximum(
        _IONOSPHERE_SHARE * ionosphere_l1_m, vertical_m * ionosphere_obliquity(elevation_rad)
    )
    troposphere_error_m = np.hypot(
        _ZENITH_TROPOSPHERE_SHARE * standard_troposphere_m, troposphere_m - standard_troposphere_m
    )
    own_m2 = _MULTIPATH_M**2 * (1 + sine**-2) + (_PATCHY_IONOSPHERE_SHARE * ionosphere_error_m) ** 2
    return PathErrors(own_m2, np.stack((ionosphere_error_m, troposphere_error_m), axis=-1))


def unshared_variance_m2(elevation_rad: Floats, ionosphere_sigma_m: Floats) -> Floats:
    """Multipath, and the part of the ionosphere's error that differs from one line of sight to the next.

    Both grow so fast towards the horizon that no elevation mask is needed.
    """
    sine = np.maximum(np.sin(elevation_rad), 0.02)
    return _MULTIPATH_M**2 * (1 + sine**-2) + (_PATCHY_IONOSPHERE_SHARE * ionosphere_sigma_m) ** 2
