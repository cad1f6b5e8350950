"""Lines of sight. Earth-fixed receivers have shape (..., 3), and their satellites (..., satellites, 3)."""

from typing import NamedTuple

import numpy as np
import pymap3d

from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals.systems import EARTH_RATE_RAD_S

SHELL_RATIO = 6371 / (6371 + 450)  # the Earth's radius over that of the ionosphere's usual thin shell


class Sight(NamedTuple):
    """From a receiver at rest on the turning Earth to where each satellite was when it sent."""

    range_m: Floats
    direction: Floats  # unit vectors
    range_rate_m_s: Floats


class LookAngles(NamedTuple):
    """Where the receiver is, with shape (..., 1), and where it sees each satellite."""

    latitude_rad: Floats
    longitude_rad: Floats
    height_m: Floats
    azimuth_rad: Floats
    elevation_rad: Floats

    @property
    def angles_rad(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Latitude, longitude, azimuth and elevation, with a satellite below the horizon raised onto it."""
        return self.latitude_rad, self.longitude_rad, self.azimuth_rad, np.maximum(self.elevation_rad, 0.0)


def sight(receiver_m: Floats, satellite_m: Floats, satellite_m_s: Floats) -> Sight:
    """Ranges and their rates, with the Earth's rotation during the signal's flight."""
    flight_s = _length(satellite_m - receiver_m[..., None, :]) / SPEED_OF_LIGHT_M_S
    offset_m = _turned(satellite_m, flight_s) - receiver_m[..., None, :]
    range_m = _length(offset_m)
    direction = offset_m / range_m[..., None]
    rate_m_s = np.einsum("...k,...k", direction, _turned(satellite_m_s, flight_s))
    # A growing range delays the time of sending, which slows the growth.
    return Sight(range_m, direction, rate_m_s / (1 + rate_m_s / SPEED_OF_LIGHT_M_S))


def look_angles(receiver_m: Floats, direction: Floats) -> LookAngles:
    """Geodetic coordinates, azimuths from 0 to 2 pi and elevations."""
    geodetic = pymap3d.ecef2geodetic(*np.moveaxis(receiver_m, -1, 0), deg=False)
    latitude, longitude, height = (np.reshape(values, (*receiver_m.shape[:-1], 1)) for values in geodetic)
    east, north, up = np.moveaxis(direction @ local_axes(latitude, longitude).mT, -1, 0)
    return LookAngles(
        latitude,
        longitude,
        height,
        np.arctan2(east, north) % (2 * np.pi),
        np.arctan2(up, np.hypot(east, north)),
    )


def pierce_arc_rad(elevation_rad: Floats | float, shell_ratio: float = SHELL_RATIO) -> Floats:
    """The angle at the Earth's centre, from the receiver to where a line of sight pierces the shell."""
    return np.pi / 2 - elevation_rad - np.arcsin(shell_ratio * np.cos(elevation_rad))


def local_axes(latitude_rad: Floats, longitude_rad: Floats) -> Floats:
    """For coordinates of shape (..., 1), the matrices whose rows are east, north and up."""
    return np.stack(pymap3d.ecef2enuv(*np.eye(3), latitude_rad, longitude_rad, deg=False), axis=-2)


def _length(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...k,...k", vectors, vectors))


def _turned(vectors: Floats, duration_s: Floats) -> Floats:
    """The vectors in the Earth's axes of `duration_s` later. For a time of flight it holds to 1 mm."""
    angle = EARTH_RATE_RAD_S * duration_s
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.stack((x + angle * y, y - angle * x, z), axis=-1)
