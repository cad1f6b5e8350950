"""Times and places as people and their programs write them. What could mean two things is refused."""

import math
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

from gnssrx.errors import UsageError
from gnssrx.gps_time import GpsTime

_MAX_CHARACTERS = 120
_TIME_EXAMPLE = "2021-11-22T12:40:00Z"
_HEIGHT_M = (-1e4, 5e7)  # from below any mine to beyond the geostationary orbit

# Only abbreviations that mean one offset the world over. CST, IST, BST and AST do not.
_ZONE_HOURS = {
    "Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MET": 1, "MEST": 2,
    "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "WAT": 1, "CAT": 2, "EAT": 3, "PKT": 5,
    "WIB": 7, "HKT": 8, "SGT": 8, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "ACDT": 10.5, "AEST": 10,
    "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9, "AKDT": -8, "PDT": -7, "MST": -7, "MDT": -6,
    "EST": -5, "EDT": -4, "NST": -3.5, "NDT": -2.5,
}  # fmt: skip

_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_ANGLE = (
    rf"([+-]?)({_NUMBER}) ?(?:[°:] ?(?:({_NUMBER}) ?(?:[':]|(?=[NSEW]))"
    rf" ?(?:({_NUMBER}) ?(?:\"|(?=[NSEW])))?)?)?"
)
_HEIGHT = rf"(?:[ ,;]+([+-]?{_NUMBER}) ?M?)?"
_PLACE_LETTERS_LAST = re.compile(rf"{_ANGLE} ?([NSEW]?)(?:[ ,;/]+|(?<=[NSEW])){_ANGLE} ?([NSEW]?){_HEIGHT}")
_PLACE_LETTERS_FIRST = re.compile(rf"([NSEW]) ?{_ANGLE}[ ,;/]*([NSEW]) ?{_ANGLE}{_HEIGHT}")
_TYPOGRAPHY = str.maketrans({
    "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{MASCULINE ORDINAL INDICATOR}": "°", "\N{RING ABOVE}": "°",
    "\N{PRIME}": "'", "\N{RIGHT SINGLE QUOTATION MARK}": "'", "\N{DOUBLE PRIME}": '"',
    "\N{RIGHT DOUBLE QUOTATION MARK}": '"', "\N{FULLWIDTH COMMA}": ",",
})  # fmt: skip


class Place(NamedTuple):
    latitude_deg: float
    longitude_deg: float
    height_m: float | None = None  # above the ellipsoid; None if it was not given


def parse_time(written: str | datetime) -> datetime:
    """The instant in UTC. A time that names no zone is taken as UTC, never as the computer's local time."""
    try:
        parsed = written if isinstance(written, datetime) else _read_time(_tidied(written))
        return parsed.astimezone(UTC) if parsed.tzinfo else parsed.replace(tzinfo=UTC)
    except UsageError:
        raise
    except (ValueError, ArithmeticError, TypeError, IndexError):
        raise UsageError(
            f"{_shown(written)} is not a time. Give the date and the time in UTC, as in {_TIME_EXAMPLE}."
        ) from None


def parse_place(written: str | Sequence[float]) -> Place:
    """Latitude and longitude, in degrees or with minutes and seconds, and then perhaps a height in metres."""
    try:
        place = Place(*(_read_place(_tidied(written)) if isinstance(written, str) else map(float, written)))
    except (ValueError, TypeError, OverflowError):
        place = Place(math.nan, math.nan)
    is_near_earth = place.height_m is None or _HEIGHT_M[0] <= place.height_m <= _HEIGHT_M[1]
    if not (abs(place.latitude_deg) <= 90 and abs(place.longitude_deg) <= 360 and is_near_earth):
        raise UsageError(
            f"{_shown(written)} is not a place. Give latitude, then longitude, in degrees, and perhaps a "
            "height in metres: 51.76,-1.26 or 51.76N,1.26W,113."
        )
    return place


def _shown(written: object) -> str:
    return repr(written)[:_MAX_CHARACTERS]


def _tidied(text: str) -> str:
    if not isinstance(text, str) or len(text) > _MAX_CHARACTERS:
        raise ValueError(text)
    return " ".join(text.translate(_TYPOGRAPHY).upper().split())


def _read_time(text: str) -> datetime:
    if re.fullmatch(r"@?\d{10}(\.\d+)?", text):  # Unix time, as `date +%s` prints it
        return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=float(text.lstrip("@")))
    if (on_gps_scale := re.sub(r" ?GPST?$", "", text)) != text:
        return GpsTime.from_calendar(_read_time(on_gps_scale)).utc()
    text = re.sub(r" ?\(.*\)$", "", text)  # JavaScript spells the zone out after its offset
    text = re.sub(r"([+-]00:?00)Z$", r"\1", text)  # some SigMF writers say UTC twice
    text = re.sub(r"(GMT|UTC) ?(?=[+-]\d)", "", text)  # dateutil would read GMT+2 as two hours behind
    text = re.sub(r"(?<=\d)_(?=\d)", " ", text)
    if (second_before := re.sub(r"(:\d\d):60", r"\1:59", text, count=1)) != text:  # a leap second
        return _read_time(second_before) + timedelta(seconds=1)
    with suppress(ValueError):  # the usual form, at a hundredth of dateutil's cost
        return datetime.fromisoformat(text.removesuffix("UTC").strip())
    return _read_free_form(text)


def _read_free_form(text: str) -> datetime:
    from dateutil import parser

    def read(default: datetime, day_first: bool = False) -> datetime:
        return parser.parse(text, default=default, dayfirst=day_first, tzinfos=_zone)

    # dateutil fills in what is missing, which shows when it is given two different things to fill it with.
    defaults = datetime(2000, 1, 1), datetime(2004, 3, 3, 1, 1)
    parsed = read(defaults[0])
    if parsed != read(defaults[1]) or f"{parsed.year:04d}" not in text:
        raise ValueError(text)
    is_year_first = re.search(rf"(?<![\d./-]){parsed.year:04d}([./ -]\d\d?[./ -]\d|\d{{4}})", text)
    if not is_year_first and (other := read(defaults[0], day_first=True)) != parsed:
        raise UsageError(
            f"The date in {text!r} is ambiguous: it could be {other.day} {other:%B} or {parsed.day} "
            f"{parsed:%B}. Write the year first: {other:%Y-%m-%d} or {parsed:%Y-%m-%d}."
        )
    return parsed


def _zone(name: str | None, offset_s: int | None) -> tzinfo | None:
    if offset_s is not None:
        return timezone(timedelta(seconds=offset_s))
    if name is None:
        return None
    if name in time.tzname:  # so the output of `date` on this computer is always understood
        return timezone(timedelta(seconds=-(time.timezone if name == time.tzname[0] else time.altzone)))
    if name not in _ZONE_HOURS:
        raise UsageError(
            f"The time zone {name} is unknown or ambiguous. Give its offset, such as +05:30, or the time in "
            f"UTC, as in {_TIME_EXAMPLE}."
        )
    return timezone(timedelta(hours=_ZONE_HOURS[name]))


def _read_place(text: str) -> list[float]:
    text = text.removeprefix("GEO:").strip("()[]@ ").replace("''", '"')
    # A comma is a decimal mark where each of the first two numbers has one, and something else parts them.
    if "." not in text and re.match(r"[^,;]*\d,\d+[^\d,;]*(?:[ ;]|, )[^,]*\d,\d", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    with suppress(ValueError):
        return [float(part) for part in re.split("[ ,;]+", text.strip(" ,;"))]
    if match := _PLACE_LETTERS_FIRST.fullmatch(text):
        letters, angles = (match[1], match[6]), (match.groups()[1:5], match.groups()[6:10])
    elif match := _PLACE_LETTERS_LAST.fullmatch(text):
        letters, angles = (match[5], match[10]), (match.groups()[:4], match.groups()[5:9])
    else:
        raise ValueError(text)
    degrees = [_degrees(letter, *angle) for letter, angle in zip(letters, angles, strict=True)]
    if letters[0] in ("E", "W") and letters[1] in ("N", "S"):
        degrees.reverse()
    elif letters[0] in ("E", "W") or letters[1] in ("N", "S"):
        raise ValueError(text)
    return degrees + ([float(match[11])] if match[11] else [])


def _degrees(letter: str, sign: str, whole: str, minutes: str | None, seconds: str | None) -> float:
    is_negative_twice = sign == "-" and bool(letter)
    if is_negative_twice or max(float(minutes or 0), float(seconds or 0)) >= 60 or (minutes and "." in whole):
        raise ValueError(whole)
    size = float(whole) + float(minutes or 0) / 60 + float(seconds or 0) / 3600
    return -size if sign == "-" or letter in ("S", "W") else size
