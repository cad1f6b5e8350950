"""Reads a RINEX 2, 3 or 4 observation file, one epoch at a time. This module knows the format alone."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from gnssrx.errors import GnssrxError
from gnssrx.gps_time import GpsTime, leap_seconds
from gnssrx.navigation.rinex.unpacking import VERSION_LABEL, file_kind, stream_lines
from gnssrx.signals import SYSTEMS

WHAT_TO_PASS = (
    "Pass a results folder or a RINEX observation file; such names end in _MO.rnx, .crx, .obs or .24o. "
    "Navigation files go after --nav."
)
L1CB_COMMENT = ": its 1C is L1C/B, which RINEX 4.01 names 1E"  # gnssrx writes it after a satellite's name
CODE_COMMENTS = {
    "smoothed": "Pseudoranges are smoothed by the carrier",
    "raw": "Pseudoranges are raw: gnssrx has not smoothed them",
}
_FIELD, _VALUE = 16, 14  # characters: an observation is its value, a loss-of-lock digit and a strength digit
_FIELDS_PER_LINE, _SATELLITES_PER_LINE = 5, 12  # in RINEX 2
_POWER_FAILURE, _SLIP_RECORDS = 1, 6  # epoch flags; those in between are followed by header lines
_MOST_HEADER_LINES = 10_000  # counts of every satellite's observations take under a thousand
_ANY_SYSTEM = ""  # RINEX 2 has one list of observation types for all systems


class ObservationFileError(GnssrxError):
    """A RINEX observation file cannot be used."""


@dataclass
class Header:
    """The header records that are in force. Records in mid-file change it."""

    version: float = 0.0
    system: str = ""  # a letter, or M for several
    time_system: str = ""
    marker: str = ""
    receiver: str = ""
    is_smoothed: bool = False  # by gnssrx, whose first release smoothed every code without saying so
    types: dict[str, list[str]] = field(default_factory=dict)  # by system or satellite: C1C, L1C, ...
    scale_factors: dict[tuple[str, str], int] = field(default_factory=dict)  # by system and type; "" is all

    def types_of(self, system: str) -> list[str]:
        return self.types.get(system) or self.types.get(_ANY_SYSTEM, [])

    def scale_factor(self, system: str, name: str) -> int:
        system = system if system in self.types else _ANY_SYSTEM
        return self.scale_factors.get((system, name)) or self.scale_factors.get((system, ""), 1)

    def gps_time(self, minute: datetime, seconds: float) -> GpsTime:
        """An epoch's time tag on the GPS scale. A file of one system may leave its time system unnamed."""
        if self.time_system in ("GLO", "UTC"):  # RINEX's GLONASS time is UTC, without the three hours
            return GpsTime.from_calendar(minute) + (seconds + leap_seconds(minute))
        named = (
            one for one in SYSTEMS.values() if one.abbreviation == self.time_system.replace("BDT", "BDS")
        )
        system = next(named, None) if self.time_system else SYSTEMS.get(self.system)
        return GpsTime.from_calendar(minute) + (seconds + (system.time_lag_s if system else 0))


class Observation(NamedTuple):
    value: float
    loss_of_lock: int
    strength: int  # 1 to 9, in steps of 6 dB-Hz; 0 is unknown


class Epoch(NamedTuple):
    time: GpsTime  # on the receiver's clock
    after_power_failure: bool
    records: dict[str, str]  # each satellite's fields, which `ObservationFile.observations` parses on demand


class ObservationFile:
    """Iterating gives the epochs. Afterwards `is_cut` says whether the file ended within one."""

    def __init__(self, path: Path) -> None:
        self.path, self.header, self.is_cut = path, Header(), False
        self._source = stream_lines(path, ObservationFileError, WHAT_TO_PASS)
        self._line_number, self._line = 0, ""
        self._lines = self._counted_lines()

    def __iter__(self) -> Iterator[Epoch]:
        with closing(self._source):
            try:
                first = next(filter(None, self._lines), "")
                if VERSION_LABEL not in first or first[20:21].upper() != "O":
                    raise ObservationFileError(f"{self.path} is {file_kind(first)}. {WHAT_TO_PASS}")
                for line in filter(None, chain([first], self._lines)):
                    if VERSION_LABEL in line:  # at the start, and again where files were joined
                        self.header = Header()
                        self._read_header(chain([line], iter(self._next_line, None)))
                    elif not line.endswith("COMMENT") and (epoch := self._read_epoch(line)):
                        yield epoch
            except EOFError:
                self.is_cut = True
            except ValueError:
                damaged = self._damaged(f"line {self._line_number}: cannot read {self._line[:80]!r}")
                if self._has_more_lines():
                    raise damaged from None
                self.is_cut = True

    def observations(self, sat: str, record: str) -> dict[str, Observation]:
        """A satellite's observations by type. Those that are blank, zero or overflowed are missing."""
        found = {}
        for index, name in enumerate(self.header.types.get(sat) or self.header.types_of(sat[0])):
            text = record[index * _FIELD : (index + 1) * _FIELD].ljust(_FIELD)
            try:
                value = float(text[:_VALUE].strip(" *") or 0)
                if value and math.isfinite(value):
                    digits = (int(digit.strip() or 0) for digit in text[_VALUE:])
                    found[name] = Observation(value / self.header.scale_factor(sat[0], name), *digits)
            except ValueError:
                place = f"the epoch that ends on line {self._line_number}"
                raise self._damaged(f"{place}: {name} of {sat} is {text.strip()!r}") from None
        return found

    def _damaged(self, cause: str) -> ObservationFileError:
        return ObservationFileError(
            f"{self.path}, {cause}. Get the file again, or use --duration to stop before the damage."
        )

    def _counted_lines(self) -> Iterator[str]:
        for number, line in enumerate(self._source, 1):
            self._line_number, self._line = number, line
            yield line

    def _next_line(self) -> str:
        for line in self._lines:
            return line
        raise EOFError

    def _has_more_lines(self) -> bool:
        try:
            return any(self._lines)
        except EOFError:
            return False

    def _read_header(self, lines: Iterator[str]) -> None:
        """Up to END OF HEADER. A record whose first columns are blank continues the record before."""
        header, system, factor = self.header, _ANY_SYSTEM, 1
        for count, line in enumerate(lines):
            if count == _MOST_HEADER_LINES:
                raise ObservationFileError(f"{self.path} has a header of over {count} lines. Get it again.")
            content, label = line[:60], line[60:].strip()
            if line.endswith("END OF HEADER"):
                return
            if label == VERSION_LABEL:
                header.version, header.system = float(content[:9]), content[40].strip().upper()
            elif label == "COMMENT" and content[3:].rstrip() == L1CB_COMMENT:
                header.types[content[:3]] = [name.replace("1C", "1E") for name in header.types_of(content[0])]
            elif label == "PGM / RUN BY / DATE":
                header.is_smoothed |= content[:20].strip() == "gnssrx"
            elif label == "COMMENT" and content.rstrip() in CODE_COMMENTS.values():
                header.is_smoothed = content.rstrip() == CODE_COMMENTS["smoothed"]
            elif label == "MARKER NAME":
                header.marker = content.strip()
            elif label == "REC # / TYPE / VERS":
                header.receiver = content[20:40].strip()
            elif label == "TIME OF FIRST OBS":
                header.time_system = content[48:51].strip().upper()
            elif label in ("SYS / # / OBS TYPES", "# / TYPES OF OBSERV"):
                if content[:6].strip():
                    system = content[0].strip()
                    header.types[system] = []
                names = (_rinex3_type(name, system, header.version) for name in content[6:].split())
                header.types.setdefault(system, []).extend(names)
            elif label in ("SYS / SCALE FACTOR", "OBS SCALE FACTOR"):
                if content[:6].strip():
                    system, factor = content[0].strip(), int(content[1:6])
                names = (
                    _rinex3_type(n, system, header.version) for n in content[6:].split() if n[0].isalpha()
                )
                header.scale_factors |= {(system, name): factor for name in [*names] or [""]}

    def _read_epoch(self, line: str) -> Epoch | None:
        """The epoch that starts with this line; None for an event, which holds no observations."""
        is_rinex2 = self.header.version < 3
        if not is_rinex2 and not line.startswith(">"):
            raise ValueError
        tag, rest = (line[:26], line[26:]) if is_rinex2 else (line[1:29], line[29:])
        flag, count = int(rest[:3].strip() or 0), int(rest[3:6])
        if _POWER_FAILURE < flag < _SLIP_RECORDS:
            self._read_header(self._next_line() for _ in range(count))
            return None
        *calendar, seconds = tag.split()
        year, month, day, hour, minute = map(int, calendar)
        if is_rinex2:
            year += 2000 if year < 80 else 1900
        if not 0 <= float(seconds) <= 61:
            raise ValueError
        time = self.header.gps_time(datetime(year, month, day, hour, minute), float(seconds))
        records = dict(self._rinex2_records(line, count) if is_rinex2 else self._rinex3_records(count))
        return Epoch(time, flag == _POWER_FAILURE, records) if flag < _SLIP_RECORDS else None

    def _rinex3_records(self, count: int) -> Iterator[tuple[str, str]]:
        for _ in range(count):
            line = self._next_line()
            yield _satellite(line[:3]), _whole_fields(line[3:])

    def _rinex2_records(self, epoch_line: str, count: int) -> Iterator[tuple[str, str]]:
        listing = [epoch_line, *(self._next_line() for _ in range((count - 1) // _SATELLITES_PER_LINE))]
        names = "".join(line[32:68] for line in listing)
        line_count = math.ceil(len(self.header.types_of(_ANY_SYSTEM)) / _FIELDS_PER_LINE)
        for sat in [_satellite(names[3 * index : 3 * index + 3]) for index in range(count)]:
            lines = (_whole_fields(self._next_line()) for _ in range(line_count))
            yield sat, "".join(line.ljust(_FIELD * _FIELDS_PER_LINE) for line in lines)


def _satellite(text: str) -> str:
    """A blank system letter means GPS, and a number may lack its leading zero."""
    system = text[:1].strip().upper() or "G"
    if not system.isalpha() or len(text) < 3:
        raise ValueError
    return f"{system}{int(text[1:]):02d}"


def _whole_fields(text: str) -> str:
    """Values are aligned to the right, so a line that ends within one was cut and would be misread."""
    if 0 < len(text) % _FIELD < _VALUE:
        raise ValueError
    return text


def _rinex3_type(name: str, system: str, version: float) -> str:
    """An observation type as RINEX 3.04 and later name it."""
    kind, band, attribute = name[:1], name[1:2], name[2:]
    if version < 3:  # no attribute: P is the P(Y) code, and the others are the band's open signal
        return f"C{band}W" if kind == "P" else f"{kind}{band}{'C' if band == '1' else 'X'}"
    if version < 3.04 and (system, band) == ("C", "1"):  # BeiDou's B1I, before B1C took over that number
        return f"{kind}2{attribute}"
    return name
