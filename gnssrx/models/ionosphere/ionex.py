"""Maps of the electron content in a thin shell, from IONEX files."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.gps_time import WEEK_S
from gnssrx.models.geometry import LookAngles, pierce_arc_rad
from gnssrx.models.ionosphere.interface import L1_DELAY_M_PER_TECU, Ionosphere
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.products.maps import vertical_tecu
from gnssrx.navigation.products.product import Product

_LEAST_SIGMA_M = 0.3  # 2 TECU: what maps miss over the best networks, which their own RMS leaves out
_MISSED_SHARE = 0.05  # of the delay: about the error of taking the ionosphere for a thin shell
_GEOCENTRIC = 1 - 0.00669438  # the ratio of the tangents of geocentric and geodetic latitude, on WGS 84


@dataclass(frozen=True)
class Ionex:
    """One file's maps. The next model takes over at places and times that they do not cover."""

    name: ClassVar[str] = "ionex"
    maps: Product
    fallback: Ionosphere

    def delay_m(self, seen: LookAngles, time: GpsTimes) -> Gaussian[Floats]:
        latitude, longitude, azimuth, elevation = seen.angles_rad
        latitude = np.arctan(_GEOCENTRIC * np.tan(latitude))
        arc = pierce_arc_rad(elevation, self.maps.rows["radius_ratio"][0])
        zenith = np.pi / 2 - elevation - arc  # at the shell
        meridian = (np.cos(arc) + 1j * np.sin(arc) * np.cos(azimuth)) * np.exp(1j * latitude)
        pierced = (
            np.arcsin(meridian.imag),
            longitude + np.arctan2(np.sin(arc) * np.sin(azimuth), meridian.real),
        )
        content, rms, weight = vertical_tecu(
            self.maps.rows, time.week * WEEK_S + time.tow_s, *np.degrees(pierced)
        )
        mean_m, rms_m = L1_DELAY_M_PER_TECU * content, L1_DELAY_M_PER_TECU * rms
        sigma_m = np.sqrt(_LEAST_SIGMA_M**2 + rms_m**2 + (_MISSED_SHARE * mean_m) ** 2)
        own = Gaussian(mean_m / np.cos(zenith), sigma_m / np.cos(zenith))
        other = own if np.all(weight == 1) else self.fallback.delay_m(seen, time)
        return Gaussian(
            weight * own.mean + (1 - weight) * other.mean, weight * own.sigma + (1 - weight) * other.sigma
        )
