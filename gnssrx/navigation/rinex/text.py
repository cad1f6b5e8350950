"""Gets the lines of a RINEX navigation file, within limits on its size, or says what the file is instead."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path

from gnssrx.errors import NavigationFileError
from gnssrx.navigation.rinex.unpacking import VERSION_LABEL, file_kind, stream_lines

# A day of all systems in RINEX 4 is about 12 MB and 150 000 lines of 80 characters.
MAX_BYTES, MAX_LINES, MAX_LINE_CHARACTERS = 128 * 2**20, 2_000_000, 1000
HEAD_LINES = 100  # blank lines that may come before the header

WHAT_TO_PASS = (
    "Pass the navigation file for the day of the recording; such names end in _MN.rnx, .nav or .24n."
)

# The letters that declare orbits, and the system that they imply. All but N are extensions of RINEX 2.
ORBIT_TYPES = {"N": "", "E": "E", "L": "E", "J": "J"}


def ends_early(path: Path) -> NavigationFileError:
    return NavigationFileError(f"{path} is a damaged gzip file that ends early. Download it again.")


def read_lines(path: Path, opened: Iterator[str] | None = None) -> list[str]:
    """The file's lines, without trailing blanks. The first that is not empty declares navigation data."""
    try:
        with closing(stream_lines(path, NavigationFileError, WHAT_TO_PASS)) as unread:
            stream = opened or unread
            lines = list(islice(stream, HEAD_LINES))
            first = next(filter(None, lines), "")
            if VERSION_LABEL not in first or first[20:21].upper() not in ORBIT_TYPES:
                raise NavigationFileError(f"{path} is {file_kind(first)}. {WHAT_TO_PASS}")
            size = _unpacked_bytes(path)
            streamed = 0  # a pipe's size shows only as it is read
            for line in stream if size <= MAX_BYTES else ():
                lines.append(line)
                streamed += len(line)
                if streamed > MAX_BYTES or len(lines) > MAX_LINES:
                    break
    except EOFError:
        raise ends_early(path) from None
    if len(lines) > MAX_LINES or max(size, streamed) > MAX_BYTES:
        limit = f"{MAX_LINES} lines" if len(lines) > MAX_LINES else f"{MAX_BYTES >> 20} MiB, unpacked,"
        raise NavigationFileError(f"{path} is over the limit of {limit} for navigation data. {WHAT_TO_PASS}")
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_CHARACTERS:
            raise NavigationFileError(
                f"{path}, line {number}: the line is over the limit of {MAX_LINE_CHARACTERS} characters, "
                "where RINEX has 80. Download the file again."
            )
    return lines


def _unpacked_bytes(path: Path) -> int:
    """Measured without keeping anything, so that refusing a file takes no memory. A pipe counts as 0."""
    if not path.is_file():
        return 0
    with suppress(OSError, EOFError, zlib.error), gzip.open(path) as packed:  # reading reports any damage
        return packed.seek(MAX_BYTES + 1)
    return path.stat().st_size
