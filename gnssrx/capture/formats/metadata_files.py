"""What the readers of metadata share: limits, text, times, and the files that metadata may name."""

import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path, PureWindowsPath

from gnssrx.errors import CaptureError

MAX_METADATA_BYTES = 16 << 20
MAX_NESTING = 64
MAX_DESCRIPTION_CHARACTERS = 2000

_TIME = re.compile(
    r"(\d{4})[-/](\d\d?)[-/](\d\d?)[T ](\d\d?):(\d\d?)(?::(\d\d?(?:\.\d+)?))? ?"
    r"(?:([+-])(\d\d):?(\d\d)?)?(?:Z|UTC|GMT)?",
    re.ASCII | re.IGNORECASE,
)


def check_metadata_size(name: str, size: int, limit: int = MAX_METADATA_BYTES) -> None:
    if size > limit:
        raise CaptureError(
            f"{name} has {size / 2**20:.1f} MiB of metadata, and the limit is {limit >> 20} MiB. "
            "Remove what does not describe the samples, such as annotations."
        )


def read_metadata(path: Path, limit: int = MAX_METADATA_BYTES) -> bytes:
    check_metadata_size(path.name, path.stat().st_size, limit)
    with path.open("rb") as file:
        return file.read(limit)


def decode_text(content: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; failing those, Windows' code page."""
    try:
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def plain_text(text: str) -> str:
    """Free text as one short printable line, so that it can do nothing to a terminal or a header."""
    printable = "".join(c if c.isprintable() else " " for c in text[:MAX_DESCRIPTION_CHARACTERS])
    return " ".join(printable.split())


def parse_utc(text: str) -> datetime | None:
    """An ISO 8601 time, also with slashes or without seconds or leading zeros; UTC if it has no offset."""
    match = _TIME.fullmatch(text.strip())
    if not match:
        return None
    year, month, day, hour, minute = (int(part) for part in match.groups()[:5])
    seconds = float(match[6] or 0)
    offset = timedelta(hours=int(match[8] or 0), minutes=int(match[9] or 0)) * (-1 if match[7] == "-" else 1)
    try:
        start = datetime(year, month, day, hour, minute, tzinfo=UTC)
        return start + timedelta(seconds=seconds) - offset if seconds < 61 else None
    except (ValueError, OverflowError):
        return None


def inner_parts(name: str, named: str) -> tuple[str, ...]:
    """The parts of a path that the metadata `name` gives, which must not lead out of its folder."""
    path = PureWindowsPath(named)  # takes both kinds of slash, and knows drives
    if path.anchor or ".." in path.parts or not path.parts or not named.isprintable() or len(named) > 255:
        raise CaptureError(
            f"{name} names {named[:80]!r} as its samples, which is not a file in its own folder. "
            "Put the samples beside it and name them without a folder."
        )
    return path.parts


def file_beside(metadata_path: Path, named: str) -> Path:
    """The file that metadata names, whether or not it exists. No link may lead it out of the folder."""
    path = metadata_path.parent.joinpath(*inner_parts(metadata_path.name, named))
    if path.exists() and not path.resolve().is_relative_to(metadata_path.parent.resolve()):
        raise CaptureError(
            f"{metadata_path.name} names {named!r} as its samples, which is a link out of its folder. "
            "Put the samples themselves beside it."
        )
    return path


def sibling(path: Path, suffix: str) -> Path | None:
    """The file with the same stem and that suffix, in small or capital letters."""
    for spelling in (suffix, suffix.upper(), suffix.title()):
        if (candidate := path.with_suffix(spelling)).is_file():
            return candidate
    return None
