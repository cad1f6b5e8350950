"""The Sun and the Moon, and the tide that they raise in the solid Earth."""

import numpy as np

from gnssrx.arrays import Floats

_J2000_MJD = 51_544.5  # noon on 1 January 2000, from which the series count
_ECLIPTIC_TILT_RAD = np.radians(23.437)  # of 2015; it changes by 0.013 degrees in a century
# IERS Conventions 2010, tables 1.1 and 7.2: the Earth's radius, the masses of the Sun and the Moon in Earths,
# the Love and Shida numbers, and the rise that they overstate at the frequency K1, where the core resonates.
_RADIUS_M, _MASSES, _LOVE, _SHIDA, _K1_M = 6_378_136.6, (332_946.05, 0.0123), 0.6078, 0.0847, 0.012


def sun_and_moon_m(mjd: Floats) -> tuple[Floats, Floats]:
    """Earth-fixed, with shape (..., 3), to 0.3 degrees: the largest terms of the almanacs' series."""
    days = mjd - _J2000_MJD
    solar, lunar = (
        np.radians(357.529 + 0.98560028 * days),
        np.radians(134.963 + 13.064993 * days),
    )  # anomalies
    node, phase = np.radians(93.272 + 13.22935 * days), np.radians(235.7 + 24.381498 * days)  # F and 2 D
    sun_deg = 280.459 + 0.98564736 * days + 1.915 * np.sin(solar)
    moon_deg = 218.316 + 13.176396 * days + 6.289 * np.sin(lunar) + 1.274 * np.sin(phase - lunar)
    moon_deg += 0.658 * np.sin(phase) + 0.214 * np.sin(2 * lunar) - 0.186 * np.sin(solar)
    north_deg = (5.128 + 0.559 * np.cos(lunar)) * np.sin(node) + 0.173 * np.sin(phase - node)
    moon_km = 385_001 - 20_905 * np.cos(lunar) - 3699 * np.cos(phase - lunar) - 2956 * np.cos(phase)
    longitude, latitude = np.radians([sun_deg, moon_deg]), np.radians([0 * north_deg, north_deg])
    # The ecliptic's y and z, tilted onto the equator's; then x and y, turned with the Earth.
    yz = (np.cos(latitude) * np.sin(longitude) + 1j * np.sin(latitude)) * np.exp(1j * _ECLIPTIC_TILT_RAD)
    xy = (np.cos(latitude) * np.cos(longitude) + 1j * yz.real) / _sidereal_turn(mjd)
    distance_m = np.array([1.496e11 * (1 - 0.0167 * np.cos(solar)), 1e3 * moon_km])
    sun_m, moon_m = distance_m[..., None] * np.stack((xy.real, xy.imag, yz.imag), axis=-1)
    return sun_m, moon_m


def solid_tide_m(place_m: Floats, mjd: Floats) -> Floats:
    """How far the ground has moved from its tide-free place, to 5 mm: degree 2 of the IERS Conventions."""
    up = place_m / np.maximum(np.linalg.norm(place_m, axis=-1, keepdims=True), 1.0)
    k1_m = -2 * _K1_M * up[..., 2] * ((up[..., 0] + 1j * up[..., 1]) * _sidereal_turn(mjd)).imag
    tide_m = k1_m[..., None] * up
    for mass, body_m in zip(_MASSES, sun_and_moon_m(mjd), strict=True):
        distance_m = np.linalg.norm(body_m, axis=-1, keepdims=True)
        cosine = np.vecdot(body_m, up)[..., None] / distance_m
        shape = _LOVE * (1.5 * cosine**2 - 0.5) * up + 3 * _SHIDA * cosine * (
            body_m / distance_m - cosine * up
        )
        tide_m = tide_m + mass * _RADIUS_M**4 / distance_m**3 * shape
    return tide_m


def _sidereal_turn(mjd: Floats) -> Floats:
    """Greenwich's angle as a complex number. GPS time stands in for UT1, at a cost of under 1 mm."""
    return np.exp(1j * np.radians(280.4606 + 360.98564737 * (mjd - _J2000_MJD)))
