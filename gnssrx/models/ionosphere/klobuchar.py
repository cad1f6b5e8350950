"""Klobuchar's model, which GPS and QZSS broadcast: a cosine by day and a constant by night."""

from collections.abc import Sequence

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.models.geometry import LookAngles
from gnssrx.models.ionosphere.interface import BroadcastIonosphere, obliquity
from gnssrx.models.times import GpsTimes


class Klobuchar(BroadcastIonosphere):
    """Its coefficients are four alphas, then four betas."""

    name = "klobuchar"

    def modelled_m(self, seen: LookAngles, time: GpsTimes) -> Floats:
        return slant_delay_m(self.coefficients, time.tow_s, *seen.angles_rad)


def slant_delay_m(
    coefficients: Sequence[float],
    tow_s: Floats | float,
    latitude_rad: Floats | float,
    longitude_rad: Floats | float,
    azimuth_rad: Floats | float,
    elevation_rad: Floats | float,
) -> Floats:
    """The group delay on L1 by the algorithm of IS-GPS-200, which works in semicircles."""
    earth_angle = 0.0137 / (np.maximum(elevation_rad, 0.0) / np.pi + 0.11) - 0.022
    latitude = np.clip(latitude_rad / np.pi + earth_angle * np.cos(azimuth_rad), -0.416, 0.416)
    longitude = longitude_rad / np.pi + earth_angle * np.sin(azimuth_rad) / np.cos(np.pi * latitude)
    magnetic_latitude = latitude + 0.064 * np.cos(np.pi * (longitude - 1.617))
    local_time_s = (43_200 * longitude + tow_s) % 86_400

    amplitude_s = np.maximum(np.polyval(coefficients[:4][::-1], magnetic_latitude), 0.0)
    period_s = np.maximum(np.polyval(coefficients[4:][::-1], magnetic_latitude), 72_000.0)
    phase_squared = (2 * np.pi * (local_time_s - 50_400) / period_s) ** 2
    daylight = np.where(phase_squared < 1.57**2, 1 - phase_squared / 2 + phase_squared**2 / 24, 0.0)
    return SPEED_OF_LIGHT_M_S * obliquity(elevation_rad) * (5e-9 + amplitude_s * daylight)
