"""Reads RINEX 2, 3 and 4 navigation files."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from gnssrx.errors import NavigationFileError, Notice
from gnssrx.gps_time import DAY_S
from gnssrx.navigation.ephemeris import (
    Ephemeris,
    HealthReport,
    IonosphereSet,
    NavigationData,
    joined_ionospheres,
)
from gnssrx.navigation.rinex import notes, records
from gnssrx.navigation.rinex.layout import IONOSPHERE_SIZES
from gnssrx.navigation.rinex.records import CutError, Line, LineError, read_number
from gnssrx.navigation.rinex.text import ORBIT_TYPES, WHAT_TO_PASS, read_lines
from gnssrx.navigation.rinex.unpacking import VERSION_LABEL
from gnssrx.signals.systems import BEIDOU

AnyPath = str | os.PathLike[str]

_LINE_WIDTH = 80
_LABEL_COLUMN = 60
_IONOSPHERE_NAMES = {"ION ALPHA": "GPSA", "ION BETA": "GPSB"}
_LINE_SIZES = {"GPSA": 4, "GPSB": 4, "GAL": 3}
_HEADER_PRECISION = 1e-3


@dataclass(slots=True)
class _Header:
    system: str  # of the records that name none
    program: str = ""
    coefficients: dict[str, tuple[float, ...]] = field(default_factory=dict)  # by RINEX's names
    leap_seconds: int | None = None
    noted: notes.Notes = field(default_factory=notes.Notes)


@dataclass(slots=True)
class _Contents:
    """What has been read so far, of one file or of several that were joined."""

    ephemerides: list[Ephemeris] = field(default_factory=list)
    ionospheres: list[IonosphereSet] = field(default_factory=list)
    health: list[HealthReport] = field(default_factory=list)
    leap_seconds: int | None = None
    records: int = 0
    cuts: list[CutError] = field(default_factory=list)


def read_navigation(path: AnyPath, opened: Iterator[str] | None = None) -> NavigationData:
    """The GPS, Galileo, BeiDou and QZSS data in a navigation file, which may be gzipped or several joined.

    Left out are other systems, BeiDou's geostationary satellites, records with an impossible orbit, and, with
    a notice, a last record that is cut short. A header's ionosphere coefficients take the dates of its
    records. `text` states the limits on size. `opened` has the lines, if the caller began to read them.
    """
    path = Path(path)
    lines = list(_unjoined(read_lines(path, opened)))
    starts = [index for index, (_, text) in enumerate(lines) if _is_labelled(text, VERSION_LABEL)]
    contents = _Contents()
    try:
        if not starts:
            raise LineError(1, f"there is text after {VERSION_LABEL!r}")
        for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
            _read_file(lines[start:end], contents)
        if contents.cuts and not contents.ephemerides:
            raise contents.cuts[0]
    except LineError as error:
        raise NavigationFileError(f"{path}, {error}. Repair that line or download the file again.") from None
    if contents.records and not contents.ephemerides:
        raise NavigationFileError(f"{path} has no orbit of GPS, Galileo, BeiDou or QZSS. {WHAT_TO_PASS}")

    advice = "That record was left out. Download the file again if later orbits are missing."
    return NavigationData(
        tuple(contents.ephemerides),
        leap_seconds=contents.leap_seconds,
        ionospheres=joined_ionospheres(contents.ionospheres),
        health=tuple(contents.health),
        notices=tuple(
            Notice("truncated", f"{path} is cut short at {cut}. {advice}") for cut in contents.cuts
        ),
    )


def _is_labelled(text: str, label: str) -> bool:
    return text.endswith(label) or text.startswith(label, _LABEL_COLUMN)


def _unjoined(texts: list[str]) -> Iterator[Line]:
    """The numbered lines, with a new one begun wherever a file was appended to an unfinished line."""
    for number, text in enumerate(texts, 1):
        if text.endswith(VERSION_LABEL) and len(text) > _LINE_WIDTH and number > 1:
            yield number, text[:-_LINE_WIDTH].rstrip()
            yield number, text[-_LINE_WIDTH:]
        else:
            yield number, text


def _read_file(lines: list[Line], contents: _Contents) -> None:
    number, first = lines[0]
    version = int(read_number(first[:9], number))
    if version not in (2, 3, 4):
        raise LineError(number, f"the version is {first[:9].strip()}, and only RINEX 2, 3 and 4 are read")
    if first[20:21].upper() not in ORBIT_TYPES:
        return  # such as GLONASS's own file, joined to the others
    end = next((index for index, (_, text) in enumerate(lines) if _is_labelled(text, "END OF HEADER")), None)
    if end is None:
        raise LineError(lines[-1][0], "the file ends without END OF HEADER")
    header = _read_header(lines[:end])

    body = lines[end + 1 :]
    is_version_4 = version == 4 or next((text for _, text in body if text), "").startswith(">")
    last_line = next((number for number, text in reversed(body) if text), 0)
    ephemerides = list(header.noted.sets)
    ionospheres = [one for one in header.noted.ionospheres if one.first]
    for record in records.split(body, is_version_4):
        contents.records += 1
        try:
            item = records.read(record, header.system, header.noted.is_folded, header.program)
        except CutError as cut:
            if record[-1][0] < last_line:
                raise
            contents.cuts.append(cut)
            continue
        if isinstance(item, Ephemeris) and notes.record_key(item) not in header.noted.stand_ins:
            ephemerides.append(item)
        elif isinstance(item, IonosphereSet) and any(item.coefficients):
            ionospheres.append(item)

    contents.ephemerides += ephemerides
    contents.health += header.noted.health
    contents.leap_seconds = header.leap_seconds or contents.leap_seconds
    stated = (
        one if one.first or not ephemerides else _dated(one, ephemerides) for one in _header_sets(header)
    )
    contents.ionospheres += [*stated, *ionospheres]


def _read_header(lines: list[Line]) -> _Header:
    first = lines[0][1]
    named = first[40:41].upper()
    system = ORBIT_TYPES[first[20].upper()] or (named if named in ("E", "J", "C") else "G")
    header = _Header(system)
    comments: list[tuple[int, list[str]]] = []
    for number, text in lines[1:]:
        content, label = text[:_LABEL_COLUMN], text[_LABEL_COLUMN:].strip()
        if label == "COMMENT" and content.startswith(notes.PREFIX):
            comments.append((number, [content.removeprefix(notes.PREFIX)]))
        elif label == "COMMENT" and comments and content.startswith(notes.CONTINUATION):
            comments[-1][1].append(content.removeprefix(notes.CONTINUATION))
        elif label == "PGM / RUN BY / DATE":
            header.program = header.program or content
        elif label == "LEAP SECONDS" and text[:6].strip():
            lag_s = BEIDOU.time_lag_s if text[24:27] == BEIDOU.abbreviation else 0
            header.leap_seconds = int(read_number(text[:6], number)) + lag_s
        else:
            is_named = label == "IONOSPHERIC CORR"
            name, start = (text[:4].strip(), 5) if is_named else (_IONOSPHERE_NAMES.get(label, ""), 2)
            columns = range(start, start + 12 * _LINE_SIZES.get(name, 0), 12)
            values = tuple(read_number(text[column : column + 12], number) for column in columns)
            if any(values):  # receivers write zeros until they have heard the real ones
                header.coefficients[name] = values
    for number, parts in comments:
        try:
            header.noted.read(" ".join(parts))
        except ValueError as error:
            raise LineError(number, f"the comment that gnssrx wrote here is damaged: {error}") from None
    return header


def _header_sets(header: _Header) -> Iterator[IonosphereSet]:
    """The coefficients in a header. A note that agrees with the header's lines is used, for its digits."""
    stated = {
        "klobuchar": header.coefficients.get("GPSA", ()) + header.coefficients.get("GPSB", ()),
        "ntcm": header.coefficients.get("GAL", ()),
    }
    for model, size in IONOSPHERE_SIZES.items():
        values = stated.get(model, ())
        noted = next((one for one in header.noted.ionospheres if one.model == model), None)
        pairs = zip(noted.coefficients, values, strict=False) if noted else ()
        if noted and all(math.isclose(*pair, rel_tol=_HEADER_PRECISION) for pair in pairs):
            yield noted
        elif len(values) == size:
            yield IonosphereSet(model, values)


def _dated(one: IonosphereSet, ephemerides: list[Ephemeris]) -> IonosphereSet:
    """With the span of the records, apart from strays: files often keep a silent satellite's last set."""
    times = sorted(ephemeris.toc for ephemeris in ephemerides)
    times = [time for time in times if abs(time - times[len(times) // 2]) <= DAY_S]
    return replace(one, first=times[0], last=times[-1])
