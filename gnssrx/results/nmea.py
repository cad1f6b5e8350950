"""Fixes as NMEA 0183 sentences: RMC, GGA, GSA and GST, in the layout of version 4.11."""

import math
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import reduce
from operator import xor
from pathlib import Path

from gnssrx.arrays import Table
from gnssrx.results.fixes import Fix
from gnssrx.results.tables import rows_of

_KNOT_M_S = 1852 / 3600
_SYSTEM_IDS = {"G": "1", "E": "3", "C": "4", "J": "5"}
_GSA_SLOTS = 12


def write_nmea(path: Path, fixes: Iterable[tuple[datetime, Fix]], observables: Table) -> None:
    used: dict[float, set[str]] = {}
    if "used" in observables:
        for capture_s, sat, is_used in rows_of(observables, ("capture_s", "sat", "used")):
            if is_used == 1:
                used.setdefault(round(capture_s, 6), set()).add(sat)
    with path.open("wb") as file:
        for utc, fix in fixes:
            for fields in _sentences(utc, fix, sorted(used.get(round(fix["capture_s"], 6), ()))):
                body = f"GN{','.join(fields)}".encode("ascii")
                file.write(b"$%s*%02X\r\n" % (body, reduce(xor, body)))


def _sentences(utc: datetime, fix: Fix, used: list[str]) -> Iterator[list[str]]:
    time = f"{utc:%H%M%S.%f}"[:-3]
    place = [*_angle(fix["latitude_deg"], 2, "NS"), *_angle(fix["longitude_deg"], 3, "EW")]
    pdop, hdop, vdop = (_number(fix[name], ".1f") for name in ("pdop", "hdop", "vdop"))

    east_m_s, north_m_s = _ground_velocity_m_s(fix)
    knots = _number(math.hypot(east_m_s, north_m_s) / _KNOT_M_S, ".2f")
    course = _bearing(math.atan2(east_m_s, north_m_s), 360)
    yield ["RMC", time, "A", *place, knots, course, f"{utc:%d%m%y}", "", "", "A", "V"]

    # There is no geoid model. With a separation of zero, altitude plus separation is still the right height.
    height = [_number(fix["height_m"], ".3f"), "M", "0.0", "M"]
    yield ["GGA", time, *place, "1", _number(fix["satellites"], "02.0f"), hdop, *height, "", ""]

    for system, system_id in _SYSTEM_IDS.items():
        numbers = [sat[1:] for sat in used if sat[0] == system]
        for start in range(0, len(numbers), _GSA_SLOTS):
            slots = (numbers[start:] + [""] * _GSA_SLOTS)[:_GSA_SLOTS]
            yield ["GSA", "A", "3", *slots, pdop, hdop, vdop, system_id]

    sigmas = [_number(fix[f"sigma_{axis}_m"], ".3f") for axis in ("north", "east", "up")]
    yield ["GST", time, "", *_error_ellipse(fix), *sigmas]


def _number(value: float, style: str) -> str:
    return format(value, f"z{style}") if math.isfinite(value) else ""


def _bearing(angle_rad: float, turn_deg: int) -> str:
    return _number(round(math.degrees(angle_rad), 1) % turn_deg, ".1f")


def _angle(angle_deg: float, degree_digits: int, hemispheres: str) -> tuple[str, str]:
    degrees, microminutes = divmod(round(abs(angle_deg) * 60e6), 60_000_000)
    return f"{degrees:0{degree_digits}d}{microminutes / 1e6:09.6f}", hemispheres[angle_deg < 0]


def _ground_velocity_m_s(fix: Fix) -> tuple[float, float]:
    import pymap3d  # only runs with a fix pay for the import

    velocity_m_s = fix["vx_m_s"], fix["vy_m_s"], fix["vz_m_s"]
    east, north, _ = pymap3d.ecef2enuv(*velocity_m_s, fix["latitude_deg"], fix["longitude_deg"])
    return float(east), float(north)


def _error_ellipse(fix: Fix) -> tuple[str, str, str]:
    """The one-sigma semi-axes in metres, and the bearing of the longer."""
    east_m2, north_m2 = fix["sigma_east_m"] ** 2, fix["sigma_north_m"] ** 2
    cross_m2 = fix["covariance_east_north_m2"]
    mean_m2, spread_m2 = (east_m2 + north_m2) / 2, math.hypot((north_m2 - east_m2) / 2, cross_m2)
    major_m, minor_m = math.sqrt(mean_m2 + spread_m2), math.sqrt(max(mean_m2 - spread_m2, 0))
    bearing_rad = math.atan2(2 * cross_m2, north_m2 - east_m2) / 2
    return _number(major_m, ".3f"), _number(minor_m, ".3f"), _bearing(bearing_rad, 180)
