"""NTCM-G, the closed-form ionosphere model that runs on Galileo's three broadcast coefficients.

The model is defined in the European Union's "NTCM G Ionospheric Model Description", issue 1.0.
"""

from collections.abc import Sequence

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.models.geometry import SHELL_RATIO, LookAngles, pierce_arc_rad
from gnssrx.models.ionosphere.interface import L1_DELAY_M_PER_TECU, BroadcastIonosphere
from gnssrx.models.times import GpsTimes

_POLE_LATITUDE_RAD, _POLE_LONGITUDE_RAD = np.radians(79.74), np.radians(-71.78)  # geomagnetic north
_MEAN_SOLAR_FLUX = 110.0  # F10.7 over the last two solar cycles, in solar flux units


class NtcmG(BroadcastIonosphere):
    """Its coefficients are Galileo's ai0, ai1 and ai2."""

    name = "ntcm"

    def modelled_m(self, seen: LookAngles, time: GpsTimes) -> Floats:
        # GPS time stands in for UTC: the leap seconds move the delay by millimetres.
        hours = 24 * (time.mjd % 1)
        content_tecu = slant_content_tecu(self.coefficients, time.day_of_year, hours, *seen.angles_rad)
        return L1_DELAY_M_PER_TECU * content_tecu


class TypicalIonosphere(NtcmG):
    """For want of coefficients: NTCM-G under an average Sun, which still knows the hour, season and place."""

    name = "typical"
    missed_share = 0.7  # the delay halves in a quiet year, and doubles in an active one

    def __init__(self) -> None:
        super().__init__((_MEAN_SOLAR_FLUX, 0.0, 0.0))


def slant_content_tecu(
    coefficients: Sequence[float],
    day_of_year: Floats | float,
    utc_hours: Floats | float,
    latitude_rad: Floats | float,
    longitude_rad: Floats | float,
    azimuth_rad: Floats | float,
    elevation_rad: Floats | float,
) -> Floats:
    """The electrons along a line of sight, from ai0, ai1 and ai2. The other arguments broadcast."""
    earth_angle = pierce_arc_rad(elevation_rad)
    northward = np.sin(earth_angle) * np.cos(azimuth_rad)
    latitude = _arcsin(np.sin(latitude_rad) * np.cos(earth_angle) + np.cos(latitude_rad) * northward)
    longitude = longitude_rad + _arcsin(np.sin(earth_angle) * np.sin(azimuth_rad) / np.cos(latitude))
    vertical_tecu = (
        _daily_factor(day_of_year, utc_hours, latitude, longitude)
        * _seasonal_factor(day_of_year)
        * _geomagnetic_factor(latitude, longitude)
        * _solar_level_tecu(*coefficients)
    )
    return vertical_tecu / np.sqrt(1 - (SHELL_RATIO * np.sin(0.9782 * (np.pi / 2 - elevation_rad))) ** 2)


def _arcsin(sine: Floats) -> Floats:
    return np.arcsin(np.clip(sine, -1.0, 1.0))


def _daily_factor(
    day: Floats | float, utc_hours: Floats | float, latitude: Floats, longitude: Floats
) -> Floats:
    local = utc_hours * np.pi / 12 + longitude  # local time as an angle
    declination = np.radians(23.44) * np.sin(np.radians(0.9856 * (day - 80.7)))
    noon_sun = np.cos(latitude - declination)
    waves = (
        0.92519 * np.cos(local - 14 * np.pi / 12)
        + 0.16951 * np.cos(2 * local)
        + 0.00443 * np.sin(2 * local)
        + 0.06626 * np.cos(3 * local)
        + 0.00899 * np.sin(3 * local)
    )
    return noon_sun + 0.4 + (noon_sun - 2 / np.pi * latitude * np.sin(declination)) * waves


def _seasonal_factor(day: Floats | float) -> Floats:
    per_day = 2 * np.pi / 365.25
    return 1 + 0.21289 * np.cos(per_day * (day - 18)) - 0.15414 * np.cos(2 * per_day * (day - 6))


def _geomagnetic_factor(latitude: Floats, longitude: Floats) -> Floats:
    """The fall towards the poles, times the two crests beside the magnetic equator."""
    magnetic = _arcsin(
        np.sin(latitude) * np.sin(_POLE_LATITUDE_RAD)
        + np.cos(latitude) * np.cos(_POLE_LATITUDE_RAD) * np.cos(longitude - _POLE_LONGITUDE_RAD)
    )
    north = np.exp(-(((np.degrees(magnetic) - 16) / 12) ** 2) / 2)
    south = np.exp(-(((np.degrees(magnetic) + 10) / 13) ** 2) / 2)
    return (1 - 0.38439 * np.cos(magnetic)) * (1 + 1.14023 * north + 1.20556 * south)


def _solar_level_tecu(ai0: float, ai1: float, ai2: float) -> float:
    ionisation_sfu = (ai0**2 + 1633.33 * ai1**2 + 4_802_000 * ai2**2 + 3266.67 * ai0 * ai2) ** 0.5
    return 1.41808 + 0.13985 * ionisation_sfu
