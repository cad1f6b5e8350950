"""Where the antenna really was, as the user tells it: a point, a CSV, an RTKLIB solution or a folder."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain
from pathlib import Path

import numpy as np
import pymap3d

from gnssrx.arrays import Floats
from gnssrx.errors import UsageError
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.runtime.csv_tables import parse_csv
from gnssrx.runtime.text import decode_text, read_limited
from gnssrx.spellings import parse_place, parse_time

_LARGEST_FILE_BYTES = 200 << 20
_RADII_M = (6.3e6, 5e7)  # from below the ground to beyond the satellites
_GEODETIC_COLUMNS = ("latitude_deg", "longitude_deg", "height_m")
_PLACE_COLUMNS = (("ecef_x_m", "ecef_y_m", "ecef_z_m"), ("x_m", "y_m", "z_m"), _GEODETIC_COLUMNS)
_FORMS = "Give LAT,LON,HEIGHT, a CSV like position.csv, an RTKLIB .pos file or a truth folder."
_HOLE_STEPS = 2.5  # a step this many times the usual one is a hole, across which nothing is interpolated
_EDGE_S = 0.02  # an epoch is off the whole second by the receiver clock's error


@dataclass(frozen=True, slots=True, eq=False)
class Reference:
    """Earth-fixed positions of shape (rows, 3), in order of time. A single row holds for all time."""

    source: str
    position_m: Floats
    since_s: Floats  # from `first_tow_s`
    first_tow_s: float = 0.0
    first_week: float = math.nan

    def at(self, week: Floats, tow_s: Floats) -> Floats:
        """The positions at those true GPS times, by a cubic through the rows; NaN where there are none."""
        if len(self.since_s) == 1:
            return np.tile(self.position_m, (len(tow_s), 1))
        from scipy.interpolate import CubicSpline

        since_s = tow_s - self.first_tow_s
        nearest_weeks = np.round((self.since_s[-1] / 2 - since_s) / WEEK_S)
        since_s = since_s + WEEK_S * np.where(
            np.isnan(week - self.first_week), nearest_weeks, week - self.first_week
        )
        steps_s = np.diff(self.since_s)
        holes = np.flatnonzero(steps_s > _HOLE_STEPS * np.median(steps_s)) + 1
        position_m = np.full((len(tow_s), 3), np.nan)
        for times_s, places_m in zip(
            np.split(self.since_s, holes), np.split(self.position_m, holes), strict=True
        ):
            inside = (since_s >= times_s[0] - _EDGE_S) & (since_s <= times_s[-1] + _EDGE_S)
            if inside.any():
                is_line = len(times_s) > 1
                position_m[inside] = CubicSpline(times_s, places_m)(since_s[inside]) if is_line else places_m
        return position_m


def read_reference(given: str | os.PathLike[str] | Sequence[float]) -> Reference:
    """Heights are above the ellipsoid. Raises UsageError for anything that cannot be used."""
    # Path.exists raises for a name that is too long.
    if not isinstance(given, str | os.PathLike) or not os.path.exists(given):  # noqa: PTH110
        return _point(given)
    path = Path(given)
    if path.is_dir():
        inside = [path / name for name in ("trajectory.csv", "position.csv") if (path / name).is_file()]
        if not inside:
            raise UsageError(f"The folder {path} has no trajectory.csv or position.csv. {_FORMS}")
        path = inside[0]
    too_large = UsageError(f"{path} is over {_LARGEST_FILE_BYTES >> 20} MB. Cut it to the recording's hours.")
    try:
        return parse_reference(read_limited(path, _LARGEST_FILE_BYTES, too_large), str(path))
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}. Check that it is yours to read.") from error


def parse_reference(content: bytes, source: str) -> Reference:
    """From the content of a CSV or an RTKLIB solution."""
    text = decode_text(content)
    lines = [line for line in text.splitlines() if line.strip()]
    try:
        if not lines:
            raise ValueError("it is empty")
        with np.errstate(all="ignore"):
            rows = _rtklib_rows(lines) if re.match(r"\s*[%\d]", lines[0]) else _csv_rows(text)
            return _trajectory(source, rows)
    except (ValueError, OverflowError) as error:
        raise UsageError(f"Cannot use {source} as a reference: {str(error)[:200]}. {_FORMS}") from error


def _point(given: str | os.PathLike[str] | Sequence[float]) -> Reference:
    try:
        place = parse_place(os.fspath(given) if isinstance(given, os.PathLike) else given)
    except UsageError:
        raise UsageError(
            f"The reference {str(given)[:200]!r} is neither a file nor a place. {_FORMS}"
        ) from None
    if place.height_m is None:
        raise UsageError(
            f"The reference {given!r} lacks its height. Add that, in metres above the ellipsoid."
        )
    position_m = _from_geodetic(np.array([[place.latitude_deg, place.longitude_deg, place.height_m]]))
    return Reference(f"{place.latitude_deg},{place.longitude_deg},{place.height_m}", position_m, np.zeros(1))


def _from_geodetic(places: Floats) -> Floats:
    if (np.abs(places[:, 0]) > 90).any() or (np.abs(places[:, 1]) > 360).any():
        raise ValueError("a latitude or longitude is out of range")
    return np.column_stack(pymap3d.geodetic2ecef(*places.T))


def _trajectory(source: str, rows: Floats) -> Reference:
    """From rows of week, time of week, x, y and z. The week may be NaN; rows that lack more are dropped."""
    rows = rows[np.isfinite(rows[:, 1:]).all(axis=1)]
    if not len(rows):
        raise ValueError("it has no row with a time and a place")
    week, tow_s, position_m = rows[:, 0], rows[:, 1], rows[:, 2:]
    radius_m = np.linalg.norm(position_m, axis=1)
    if not ((radius_m > _RADII_M[0]) & (radius_m < _RADII_M[1])).all():
        raise ValueError("a place in it is not on or near the Earth")
    if (np.abs(tow_s) > 2 * WEEK_S).any() or (np.abs(week) > 1e5).any():
        raise ValueError("a time in it is not a GPS week and a second of that week")
    if np.isnan(week).any():
        week, since_s = np.full(len(week), np.nan), np.unwrap(tow_s, period=WEEK_S) - tow_s[0]
    else:
        since_s = (week - week[0]) * WEEK_S + (tow_s - tow_s[0])
    since_s, kept = np.unique(since_s.round(9), return_index=True)
    first = kept[0]
    return Reference(source, position_m[kept], since_s - since_s[0], float(tow_s[first]), float(week[first]))


def _csv_rows(text: str) -> Floats:
    numbers = ("gps_week", "gps_tow_s", *chain(*_PLACE_COLUMNS))
    table = parse_csv(text.lower().splitlines(), numbers=numbers, may_be_cut=True)
    axes = next((names for names in _PLACE_COLUMNS if set(names) <= table.keys()), None)
    if axes is None:
        raise ValueError(f"its header has neither x_m, y_m, z_m nor {', '.join(_GEODETIC_COLUMNS)}")
    place = np.column_stack([table[name] for name in axes])
    if "gps_tow_s" not in table and len(place) > 1:
        raise ValueError("it has several rows, but no column gps_tow_s")
    week = table.get("gps_week", np.full(len(place), np.nan))
    tow_s = table.get("gps_tow_s", np.zeros(len(place)))
    return np.column_stack((week, tow_s, _from_geodetic(place) if axes == _GEODETIC_COLUMNS else place))


def _rtklib_rows(lines: Sequence[str]) -> Floats:
    """The last comment before the data names the time scale and the coordinates."""
    comments = [line.strip() for line in lines if line.lstrip().startswith("%")]
    legend = next((line for line in comments if re.match(r"%\s*(GPST|UTC|JST)\b", line)), "")
    if not legend:
        raise ValueError("it has no header to say which time scale and coordinates it is in")
    if any("/geodetic" in line for line in comments) and "latitude" in legend:
        raise ValueError("its heights are above the sea; have RTKLIB write them ellipsoidal")
    scale, sexagesimal = re.split(r"\W+", legend)[1], "latitude(d'" in legend
    times, places = [], []
    for line in lines:
        fields = re.split(r"[\s,;]+", line.strip())
        is_cut_short = line is lines[-1] and len(fields) <= (9 if sexagesimal else 5)
        if not (fields[0].startswith("%") or is_cut_short):
            times.append(_rtklib_time(fields, scale))
            places.append(_rtklib_place(fields[2:], sexagesimal))
    place = np.array(places).reshape(-1, 3)
    if "latitude" in legend:
        place = _from_geodetic(place)
    elif "e-baseline" in legend:
        base = next((line.partition(":")[2] for line in comments if line.startswith("% ref pos")), "")
        fields = base.replace(",", " ").split()
        origin = _rtklib_place(fields, sexagesimal=len(fields) == 7)
        place = np.column_stack(pymap3d.enu2ecef(*place.T, *origin))
    return np.column_stack((np.array(times).reshape(-1, 2), place))


def _rtklib_time(fields: Sequence[str], scale: str) -> tuple[float, float]:
    first, second, *_ = fields
    if "/" in first:
        reading = parse_time(f"{first.replace('/', '-')} {second}")
    else:
        reading = GpsTime(int(first), float(second)).calendar()
    reading -= timedelta(hours=9 * (scale == "JST"))
    time = GpsTime.from_calendar(reading) if scale == "GPST" else GpsTime.from_utc(reading)
    return time.week, time.tow_s


def _rtklib_place(fields: Sequence[str], sexagesimal: bool) -> tuple[float, float, float]:
    def angle_deg(degrees: str, minutes: str, seconds: str) -> float:
        return math.copysign(
            abs(float(degrees)) + float(minutes) / 60 + float(seconds) / 3600, float(degrees)
        )

    if len(fields) < (7 if sexagesimal else 3):
        raise ValueError("a line of it lacks a coordinate")
    if sexagesimal:
        return angle_deg(*fields[:3]), angle_deg(*fields[3:6]), float(fields[6])
    return float(fields[0]), float(fields[1]), float(fields[2])
