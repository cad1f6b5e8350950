"""Lines of sight. Receivers have shape (epochs, 3) and satellites (epochs, satellites, 3), Earth-fixed."""

from typing import NamedTuple

import numpy as np
import pymap3d

from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.models.orbits import EARTH_RATE_RAD_S


class Sight(NamedTuple):
    """From a receiver at rest on the turning Earth to where each satellite was when it sent."""

    range_m: Floats
    direction: Floats  # unit vectors
    range_rate_m_s: Floats


class Sky(NamedTuple):
    """Where the receiver is, with shape (epochs, 1), and where it sees each satellite."""

    latitude_rad: Floats
    longitude_rad: Floats
    height_m: Floats
    azimuth_rad: Floats
    elevation_rad: Floats


def sight(receiver_m: Floats, satellite_m: Floats, satellite_m_s: Floats) -> Sight:
    """Ranges and their rates, with the Earth's rotation during the signal's flight."""
    flight_s = _length(satellite_m - receiver_m[:, None]) / SPEED_OF_LIGHT_M_S
    offset_m = _turned(satellite_m, flight_s) - receiver_m[:, None]
    range_m = _length(offset_m)
    direction = offset_m / range_m[..., None]
    rate_m_s = np.einsum("...k,...k", direction, _turned(satellite_m_s, flight_s))
    # A growing range delays the time of sending, which slows the growth.
    return Sight(range_m, direction, rate_m_s / (1 + rate_m_s / SPEED_OF_LIGHT_M_S))


def sky(receiver_m: Floats, direction: Floats) -> Sky:
    """Geodetic coordinates, azimuths from 0 to 2 pi and elevations."""
    geodetic = pymap3d.ecef2geodetic(*receiver_m.T, deg=False)
    latitude, longitude, height = (np.reshape(values, (-1, 1)) for values in geodetic)
    east, north, up = np.moveaxis(direction @ local_axes(latitude, longitude).mT, -1, 0)
    return Sky(
        latitude,
        longitude,
        height,
        np.arctan2(east, north) % (2 * np.pi),
        np.arctan2(up, np.hypot(east, north)),
    )


def local_axes(latitude_rad: Floats, longitude_rad: Floats) -> Floats:
    """For coordinates of shape (epochs, 1), the matrices whose rows are east, north and up."""
    return np.stack(pymap3d.ecef2enuv(*np.eye(3), latitude_rad, longitude_rad, deg=False), axis=1)


def _length(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...k,...k", vectors, vectors))


def _turned(vectors: Floats, duration_s: Floats) -> Floats:
    """In the Earth's axes of that much later. At microradians, first order holds to a millimetre."""
    angle = EARTH_RATE_RAD_S * duration_s
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.stack((x + angle * y, y - angle * x, z), axis=-1)
