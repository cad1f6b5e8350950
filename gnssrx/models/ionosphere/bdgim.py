"""BDGIM, BeiDou's ionosphere: spherical harmonics in a geomagnetic frame that turns with the Sun.

It is defined in BDS-SIS-ICD-B1C 1.0. Nine terms are broadcast, and seventeen are predicted from a table.
"""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from math import factorial, prod

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.models.geometry import LookAngles
from gnssrx.models.ionosphere.interface import L1_DELAY_M_PER_TECU, BroadcastIonosphere
from gnssrx.models.times import GpsTimes

_SHELL_RATIO = 6378 / (6378 + 400)  # the Earth's radius over that of the thin shell
_POLE_LATITUDE_RAD, _POLE_LONGITUDE_RAD = np.radians(80.27), np.radians(-72.58)  # geomagnetic north
# The degree and order of the harmonic that each broadcast coefficient weights.
_BROADCAST_TERMS = ((0, 0), (1, 0), (1, 1), (1, -1), (2, 0), (2, 1), (2, -1), (2, 2), (2, -2))
# The periods of the table's columns, from the interface document.
_PERIODS_DAYS = (1, 0.5, 0.33, 14.6, 27, 121.6, 182.51, 365.25, 4028.71, 2014.35, 1342.9, 1007.18)
_LEAST_SHARE = 0.1  # of the global mean: the series can dip below zero at night


class Bdgim(BroadcastIonosphere):
    """Its coefficients are alpha1 to alpha9, in TECU."""

    name = "bdgim"

    def modelled_m(self, seen: LookAngles, time: GpsTimes) -> Floats:
        return L1_DELAY_M_PER_TECU * slant_content_tecu(self.coefficients, time.mjd, *seen.angles_rad)


def slant_content_tecu(
    alphas: Sequence[float],
    mjd: Floats,
    latitude_rad: Floats,
    longitude_rad: Floats,
    azimuth_rad: Floats,
    elevation_rad: Floats,
) -> Floats:
    """The electrons along a line of sight, at that modified Julian date. All but `alphas` broadcast."""
    sine_at_shell = _SHELL_RATIO * np.cos(elevation_rad)
    earth_angle = np.pi / 2 - elevation_rad - np.arcsin(sine_at_shell)
    # The pierce point, from the Earth's centre: towards the receiver's meridian, east of that, and north.
    northward = np.sin(earth_angle) * np.cos(azimuth_rad)
    outward = np.cos(latitude_rad) * np.cos(earth_angle) - np.sin(latitude_rad) * northward
    east = np.sin(earth_angle) * np.sin(azimuth_rad)
    north = np.sin(latitude_rad) * np.cos(earth_angle) + np.cos(latitude_rad) * northward
    pierce_point = np.arctan2(north, np.hypot(outward, east)), longitude_rad + np.arctan2(east, outward)
    return vertical_content_tecu(alphas, mjd, *pierce_point) / np.sqrt(1 - sine_at_shell**2)


def vertical_content_tecu(
    alphas: Sequence[float], mjd: Floats, latitude_rad: Floats, longitude_rad: Floats
) -> Floats:
    """The electron content straight above a geographic point."""
    latitude, longitude = _geomagnetic(latitude_rad, longitude_rad)
    longitude = longitude - _geomagnetic(np.zeros_like(mjd), np.pi * (1 - 2 * (mjd % 1)))[1]
    table = _predicted_table()
    odd_hour = (np.floor(12 * mjd) + 0.5) / 12  # the prediction is renewed every two hours
    angles = 2 * np.pi * odd_hour[..., None] / np.array(_PERIODS_DAYS)
    betas = (table[:, 2] + np.cos(angles) @ table[:, 3::2].T + np.sin(angles) @ table[:, 4::2].T) / 100
    terms = (*_BROADCAST_TERMS, *table[:, :2].astype(int).tolist())
    content_tecu = sum(
        weight * spherical_harmonic(degree, order, latitude, longitude)
        for weight, (degree, order) in zip((*alphas, *np.moveaxis(betas, -1, 0)), terms, strict=True)
    )
    return np.maximum(content_tecu, _LEAST_SHARE * alphas[0])


def spherical_harmonic(degree: int, order: int, latitude_rad: Floats, longitude_rad: Floats) -> Floats:
    """A real harmonic of unit mean square, with no Condon-Shortley sign. A negative order takes the sine."""
    m, sine = abs(order), np.sin(latitude_rad)
    below, legendre = 0 * sine, prod(range(1, 2 * m, 2)) * np.cos(latitude_rad) ** m
    for n in range(m + 1, degree + 1):
        below, legendre = legendre, ((2 * n - 1) * sine * legendre - (n + m - 1) * below) / (n - m)
    norm = ((2 if m else 1) * (2 * degree + 1) * factorial(degree - m) / factorial(degree + m)) ** 0.5
    return norm * legendre * (np.sin if order < 0 else np.cos)(m * longitude_rad)


def _geomagnetic(latitude_rad: Floats, longitude_rad: Floats) -> tuple[Floats, Floats]:
    """Latitude and longitude after tilting the pole onto the dipole's."""
    x = np.cos(latitude_rad) * np.cos(longitude_rad - _POLE_LONGITUDE_RAD)
    y = np.cos(latitude_rad) * np.sin(longitude_rad - _POLE_LONGITUDE_RAD)
    z, sine, cosine = np.sin(latitude_rad), np.sin(_POLE_LATITUDE_RAD), np.cos(_POLE_LATITUDE_RAD)
    x, z = sine * x - cosine * z, cosine * x + sine * z
    return np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)


@cache
def _predicted_table() -> Floats:
    return np.loadtxt((files(__package__) / "tables" / "bdgim.csv").read_text().splitlines(), delimiter=",")
