"""The way from a satellite to the antenna: light time, the Earth's rotation, clocks and the atmosphere.

The geometry is worked out apart from the receiver's `RangeModel`, so that each checks the other.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymap3d

from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime
from gnssrx.models.ionosphere import klobuchar, ntcm
from gnssrx.models.ionosphere.interface import L1_DELAY_M_PER_TECU
from gnssrx.models.orbits.kepler import satellite_state
from gnssrx.models.tides import solid_tide_m
from gnssrx.models.times import GpsTimes
from gnssrx.models.troposphere import TROPOSPHERES, zenith_troposphere_m
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.signals.systems import EARTH_RATE_RAD_S
from gnssrx.simulation.scenario import Sky

_LIGHT_TIME_STEPS = 3  # each divides the error by 100 000 or more


@dataclass(frozen=True)
class Journey:
    """The antenna at a row of true times."""

    start: GpsTime
    times_s: Floats
    position_m: Floats
    geodetic: Floats  # rows of latitude and longitude in radians, and height

    @cached_property
    def with_tide_m(self) -> Floats:
        """Where the antenna really is. Its stated position is tide-free, as a fix is."""
        times = GpsTimes.repeated(self.start, len(self.times_s)) + self.times_s
        return self.position_m + solid_tide_m(self.position_m, times.mjd)


@dataclass(frozen=True, slots=True)
class Sightline:
    """A satellite as seen at those times."""

    range_m: Floats  # with the satellite's clock taken off, and no atmosphere
    azimuth_rad: Floats
    elevation_rad: Floats


def sightline(ephemeris: Ephemeris, journey: Journey) -> Sightline:
    since_toe_s = (journey.start - ephemeris.toe) + journey.times_s
    flight_s = np.full(len(since_toe_s), 0.08)
    for _ in range(_LIGHT_TIME_STEPS):
        state = satellite_state(ephemeris, since_toe_s - flight_s)
        x, y, z = state.position_m.T
        turned = (x + 1j * y) * np.exp(-1j * EARTH_RATE_RAD_S * flight_s)
        satellite_m = np.stack([turned.real, turned.imag, z], axis=-1)
        towards_m = satellite_m - journey.with_tide_m
        flight_s = np.linalg.norm(towards_m, axis=1) / SPEED_OF_LIGHT_M_S
    east, north, up = pymap3d.ecef2enuv(*towards_m.T, *journey.geodetic[:2], deg=False)
    return Sightline(
        SPEED_OF_LIGHT_M_S * (flight_s - state.clock_s),
        np.arctan2(east, north) % (2 * np.pi),
        np.arctan2(up, np.hypot(east, north)),
    )


def troposphere_m(sky: Sky, line: Sightline, journey: Journey) -> Floats:
    latitude_rad, _, height_m = journey.geodetic
    mapping = TROPOSPHERES[sky.troposphere_mapping].mapping(line.elevation_rad)
    return sky.troposphere * zenith_troposphere_m(latitude_rad, height_m) * mapping


def ionosphere_m(sky: Sky, navigation: NavigationData, line: Sightline, journey: Journey) -> Floats:
    """What delays the code and advances the carrier."""
    start, coefficients = journey.start, navigation.coefficients(sky.ionosphere)
    angles = *journey.geodetic[:2], line.azimuth_rad, line.elevation_rad
    if sky.ionosphere == "klobuchar" and coefficients:
        return klobuchar.slant_delay_m(coefficients, start.tow_s + journey.times_s, *angles)
    if sky.ionosphere == "ntcm" and coefficients:
        # The day stays the first one: the model's step at midnight is no part of the real ionosphere.
        utc = start.utc()
        hours = utc.hour + utc.minute / 60 + (utc.second + journey.times_s) / 3600
        content = ntcm.slant_content_tecu(coefficients, utc.timetuple().tm_yday, hours, *angles)
        return L1_DELAY_M_PER_TECU * content
    return np.zeros(len(journey.times_s))
