"""Reads RINEX 2, 3 and 4 navigation files."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from gnssrx.errors import NavigationFileError
from gnssrx.gps_time import WEEK_S, GpsTime, wrap_week_s
from gnssrx.navigation import rinex_layout as layout
from gnssrx.navigation.ephemeris import Ephemeris, Klobuchar, NavigationData
from gnssrx.navigation.rinex_layout import FIELD_WIDTH
from gnssrx.navigation.rinex_text import VERSION_LABEL, WHAT_TO_PASS, read_lines
from gnssrx.signals import Satellite

_Line = tuple[int, str]  # its number, from 1, and its text

_SYSTEMS = "GECJRSI"
_BEIDOU_GEOSTATIONARY = frozenset((*range(1, 6), *range(59, 64)))
_NEVER_BLANK = frozenset((
    "af0_s", "eccentricity", "root_axis", "toe", "mean_anomaly_rad",
    "node_rad", "inclination_rad", "perigee_rad",
))  # fmt: skip
_UNREAD = ("-", "epoch")
_LARGEST_VALUE = 1e10  # "not known" is written as 0.9999e9
_WHOLE_EXPONENT = re.compile(r"[DEde][+-]\d\d+$")
_NOMINAL_ACCURACY_M = 2.0

# The health bits that concern L1. QZSS's others speak of other bands, or tell C/A from its successor.
_L1_HEALTH_BITS = {("E", "INAV"): 0b111, ("E", "FNAV"): 0b111_111, ("J", "LNAV"): 0b100_010}
_IONOSPHERE_NAMES = {"ION ALPHA": "GPSA", "ION BETA": "GPSB"}
_IONOSPHERE_SIZES = {"GPSA": 4, "GPSB": 4, "GAL": 3}


class _LineError(Exception):
    """What is wrong at one line; `read_navigation` adds the file's name."""

    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


@dataclass(slots=True)
class _Contents:
    """What has been read so far."""

    ephemerides: list[Ephemeris] = field(default_factory=list)
    ionosphere: dict[str, list[tuple[float, ...]]] = field(default_factory=dict)
    leap_seconds: int | None = None
    records: int = 0

    def add_ionosphere(self, name: str, coefficients: list[float]) -> None:
        if any(coefficients):  # receivers write zeros until they have heard the real ones
            self.ionosphere.setdefault(name, []).append(tuple(coefficients))

    def middle_ionosphere(self, name: str) -> tuple[float, ...] | None:
        sets = self.ionosphere.get(name)
        return sets[len(sets) // 2] if sets else None


def read_navigation(path: str | os.PathLike[str]) -> NavigationData:
    """The GPS, Galileo, BeiDou and QZSS data in a navigation file, which may be gzipped or several joined.

    Left out are other systems, messages that do not serve L1, BeiDou's geostationary satellites, and records
    with an impossible orbit, which archives that merge many stations' logs sometimes hold. Of several sets of
    ionosphere coefficients, the middle one is kept. `rinex_text` states the limits on size.
    """
    path = Path(path)
    lines = list(enumerate(read_lines(path), 1))
    starts = [index for index, (_, text) in enumerate(lines) if text.endswith(VERSION_LABEL)]
    contents = _Contents()
    try:
        if not starts:
            raise _LineError(1, f"there is text after {VERSION_LABEL!r}")
        for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
            _read_file(lines[start:end], contents)
    except _LineError as error:
        raise NavigationFileError(f"{path}, {error}. Repair that line or download the file again.") from None
    if contents.records and not contents.ephemerides:
        raise NavigationFileError(f"{path} has no orbit of GPS, Galileo, BeiDou or QZSS. {WHAT_TO_PASS}")
    alpha, beta = contents.middle_ionosphere("GPSA"), contents.middle_ionosphere("GPSB")
    return NavigationData(
        tuple(contents.ephemerides),
        Klobuchar(alpha, beta) if alpha and beta else None,
        contents.middle_ionosphere("GAL"),
        contents.leap_seconds,
    )


def _read_file(lines: list[_Line], contents: _Contents) -> None:
    number, first = lines[0]
    version = int(_number(first[:9], number))
    if version not in (2, 3, 4):
        raise _LineError(number, f"the version is {first[:9].strip()}, and only RINEX 2, 3 and 4 are read")
    end = next((index for index, (_, text) in enumerate(lines) if text.endswith("END OF HEADER")), None)
    if end is None:
        raise _LineError(lines[-1][0], "the file ends without END OF HEADER")
    for line in lines[1:end]:
        _read_header_line(line, contents)
    for record in _records(lines[end + 1 :], version):
        contents.records += 1
        _read_record(record, version, contents)


def _read_header_line(line: _Line, contents: _Contents) -> None:
    number, text = line
    label = text[60:].strip()
    if label == "LEAP SECONDS":
        lag_s = layout.BEIDOU_LAG_S if text[24:27] == "BDS" else 0
        contents.leap_seconds = int(_number(text[:6], number)) + lag_s if text[:6].strip() else None
        return
    name, start = (
        (text[:4].strip(), 5) if label == "IONOSPHERIC CORR" else (_IONOSPHERE_NAMES.get(label, ""), 2)
    )
    if name in _IONOSPHERE_SIZES:
        columns = range(start, start + 12 * _IONOSPHERE_SIZES[name], 12)
        contents.add_ionosphere(name, [_number(text[column : column + 12], number) for column in columns])


def _records(lines: list[_Line], version: int) -> Iterator[list[_Line]]:
    """The lines of each record. Going by how records start lets us skip kinds of unknown length."""
    record: list[_Line] = []
    for line in lines:
        text = line[1]
        if text.startswith(">") if version == 4 else text[:2].strip():
            if record:
                yield record
            record = [line]
        elif record:
            record.append(line)
        elif text:
            raise _LineError(line[0], f"a RINEX {version} record should start here")
    if record:
        yield record


def _read_record(record: list[_Line], version: int, contents: _Contents) -> None:
    number, text = record[0]
    if version == 4:
        kind, system, message, record = text[2:5], text[6:7], text[10:14].strip(), record[1:]
        if kind not in ("EPH", "ION", "STO", "EOP"):
            raise _LineError(number, f"{text[:14]!r} is not a kind of record")
        if kind == "ION":
            _read_ionosphere(system, number, record, contents)
        if kind != "EPH":
            return
    else:
        system = "G" if version == 2 else text[0]
        message = layout.LEGACY_MESSAGES.get(system, "")
    if not system or system not in _SYSTEMS:
        raise _LineError(number, f"{text[:14]!r} does not name a satellite")
    names = layout.LAYOUTS.get((system, message))
    if names is None:
        return
    record = _exactly(len(names), number, record)
    indent = 3 if version == 2 else 4
    satellite, toc = _epoch(system, record[0], indent)
    ephemeris = _ephemeris(satellite, message, toc, _fields(names, record, indent))
    if ephemeris:
        contents.ephemerides.append(ephemeris)


def _read_ionosphere(system: str, number: int, record: list[_Line], contents: _Contents) -> None:
    if system == "G":
        names = (("epoch", "a0", "a1", "a2"), ("a3", "b0", "b1", "b2"), ("b3",))
        values = _fields(names, _exactly(3, number, record), 4)
        contents.add_ionosphere("GPSA", [values[f"a{power}"] for power in range(4)])
        contents.add_ionosphere("GPSB", [values[f"b{power}"] for power in range(4)])
    elif system == "E":
        values = _fields((("epoch", "a0", "a1", "a2"), ()), _exactly(2, number, record), 4)
        contents.add_ionosphere("GAL", list(values.values()))


def _exactly(count: int, number: int, record: list[_Line]) -> list[_Line]:
    """The record's lines. An empty one counts only as the last, where every field may be blank."""
    filled = [line for line in record if line[1]]
    if len(filled) == count - 1 and record[:count] == [*filled, (filled[-1][0] + 1, "")]:
        return record[:count]
    if len(filled) != count:
        raise _LineError(number, f"the record that starts here has {len(filled)} lines instead of {count}")
    return filled


def _number(text: str, line_number: int) -> float:
    """A Fortran number; blank is zero."""
    try:
        value = float(text.replace("D", "E").replace("d", "e")) if text.strip() else 0.0
    except ValueError:
        raise _LineError(line_number, f"{text.strip()!r} is not a number") from None
    if not abs(value) < _LARGEST_VALUE:
        raise _LineError(line_number, f"{text.strip()!r} is not a possible value")
    return value


def _fields(names: layout.Layout, record: list[_Line], indent: int) -> dict[str, float]:
    """The named numbers of a record. Checking each is slow, so it is done only where one pass fails."""
    width = indent + 4 * FIELD_WIDTH
    if not any((len(text) - indent) % FIELD_WIDTH or len(text) > width for _, text in record):
        joined = "".join([text.ljust(width) for _, text in record]).replace("D", "E")
        with contextlib.suppress(ValueError):
            values = {name: float(joined[columns]) for name, columns in _columns(names, indent)}
            if sum(map(abs, values.values())) < _LARGEST_VALUE:
                return values
    return _checked_fields(names, record, indent)


@functools.cache
def _columns(names: layout.Layout, indent: int) -> list[tuple[str, slice]]:
    """Where each field lies once the record's lines are padded and joined."""
    starts = {
        name: row * (indent + 4 * FIELD_WIDTH) + indent + index * FIELD_WIDTH
        for row, line_names in enumerate(names)
        for index, name in enumerate(line_names)
        if name not in _UNREAD
    }
    return [(name, slice(start, start + FIELD_WIDTH)) for name, start in starts.items()]


def _checked_fields(names: layout.Layout, record: list[_Line], indent: int) -> dict[str, float]:
    values = {}
    for line_names, (number, text) in zip(names, record, strict=True):
        used = len(text) - indent
        if (
            0 < used < FIELD_WIDTH * len(line_names)
            and used % FIELD_WIDTH
            and not _WHOLE_EXPONENT.search(text)
        ):
            raise _LineError(number, "the line ends in the middle of a number")
        for index, name in enumerate(line_names):
            if name not in _UNREAD:
                start = indent + index * FIELD_WIDTH
                digits = text[start : start + FIELD_WIDTH]
                values[name] = value = _number(digits, number)
                if not value and name in _NEVER_BLANK and not digits.strip():
                    raise _LineError(number, f"field {index + 1} is blank, and the orbit needs it")
    return values


def _epoch(system: str, line: _Line, indent: int) -> tuple[Satellite, GpsTime]:
    """The satellite, and its clock's reference time on its own system's scale."""
    number, text = line
    try:
        satellite = Satellite(system, int(text[indent - 3 : indent - 1]))
        *whole, second = text[indent - 1 : indent + FIELD_WIDTH].split()
        year, month, day, hour, minute = map(int, whole)
        if year < 100:
            year += 1900 if year >= 80 else 2000
        if satellite.number < 1 or not (0 <= float(second) <= 60 and 1980 <= year < 2200):
            raise ValueError
        return satellite, GpsTime.from_calendar(datetime(year, month, day, hour, minute)) + float(second)
    except (ValueError, OverflowError):
        raise _LineError(number, f"{text[: indent + FIELD_WIDTH]!r} is not a satellite and a date") from None


def _ephemeris(
    satellite: Satellite, message: str, toc: GpsTime, values: dict[str, float]
) -> Ephemeris | None:
    system = satellite.system
    if system == "C" and satellite.number in _BEIDOU_GEOSTATIONARY:
        return None
    if not (4000 < values["root_axis"] < 7000 and 0 <= values["eccentricity"] < 0.5):
        return None
    if system == "E" and int(values["source"]) & layout.GALILEO_FNAV_SOURCE:
        message = "INAV" if int(values["source"]) & layout.GALILEO_INAV_SOURCE else "FNAV"
    lag_s = layout.BEIDOU_LAG_S if system == "C" else 0

    def near_toc(tow_s: float) -> GpsTime:
        # Writers disagree on the week field (cut to 10 bits, or Galileo's own count), never on the date.
        return toc + (wrap_week_s(tow_s - toc.tow_s) + lag_s)

    toe = near_toc(values.get("toe", toc.tow_s))
    health = int(values["health"])
    accuracy_m = values.get("accuracy", _NOMINAL_ACCURACY_M)
    if "accuracy_index" in values:
        index = min(values["accuracy_index"], 15)
        accuracy_m = 2 ** (1 + index / 2 if index <= 6 else index - 2)
    issue = int(values.get("issue", toe.tow_s // 300))
    return Ephemeris(
        satellite=satellite,
        message=message,
        issue=issue,
        clock_issue=int(values.get("clock_issue", issue)),
        # A negative accuracy is Galileo's "no prediction available".
        healthy=not health & _L1_HEALTH_BITS.get((system, message), -1) and accuracy_m >= 0,
        health_bits=health,
        accuracy_m=accuracy_m,
        transmitted=near_toc(values["transmitted"]) if abs(values["transmitted"]) < 2 * WEEK_S else toe,
        toc=toc + lag_s,
        toe=toe,
        group_delays_s={name: values[name] for name in layout.GROUP_DELAY_FIELDS if name in values},
        semi_major_axis_m=values["root_axis"] ** 2,
        **{name: values[name] for name in layout.PLAIN_FIELDS if name in values},
    )
