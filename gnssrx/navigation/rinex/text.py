"""Gets the lines of a RINEX navigation file, packed or not, or says what the file is instead."""

import gzip
import zlib
from pathlib import Path

from gnssrx.errors import NavigationFileError
from gnssrx.runtime.text import decode_text

# A day of all systems in RINEX 4 is about 12 MB and 150 000 lines of 80 characters.
MAX_BYTES = 128 * 2**20
MAX_LINES = 2_000_000
MAX_LINE_CHARACTERS = 1000

VERSION_LABEL = "RINEX VERSION / TYPE"
WHAT_TO_PASS = (
    "Pass the navigation file for the day of the recording; such names end in _MN.rnx, .nav or .24n."
)

# The letters that declare orbits, and the system that they imply. All but N are extensions of RINEX 2.
ORBIT_TYPES = {"N": "", "E": "E", "L": "E", "J": "J"}

_HEAD_BYTES = 4096
_BLOCK_BYTES = 2**20
_GZIP_MAGIC = b"\x1f\x8b"
_OTHER_PACKINGS = {b"\x1f\x9d": "compress (.Z)", b"PK\x03\x04": "zip", b"BZh": "bzip2", b"\xfd7zXZ": "xz"}
_OTHER_TYPES = {
    "O": "a RINEX observation file, which holds no orbits",
    "M": "a RINEX weather file, which holds no orbits",
    "C": "a RINEX clock file, which holds no orbits",
    "G": "a navigation file for GLONASS alone, which this receiver does not use",
    "H": "a navigation file for SBAS alone, which this receiver does not use",
}


def read_lines(path: Path) -> list[str]:
    """The file's lines, without trailing blanks. The first that is not empty declares navigation data."""
    try:
        content = _read_bytes(path)
    except FileNotFoundError:
        raise NavigationFileError(f"There is no file {path}. Check the path. {WHAT_TO_PASS}") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise NavigationFileError(f"{path} is a damaged gzip file ({error}). Download it again.") from None
    except OSError as error:
        cause = "it is a folder" if path.is_dir() else error.strerror
        raise NavigationFileError(f"{path} cannot be read: {cause}. {WHAT_TO_PASS}") from None

    if max(content.count(b"\n"), content.count(b"\r")) > MAX_LINES:
        raise _too_large(path, f"{MAX_LINES} lines")
    lines = [line.rstrip() for line in _split(content)]
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE_CHARACTERS:
            raise NavigationFileError(
                f"{path}, line {number}: the line is over the limit of {MAX_LINE_CHARACTERS} characters, "
                "where RINEX has 80. Download the file again."
            )
    return lines


def _read_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        packed = file.peek(2).startswith(_GZIP_MAGIC)
        stream = gzip.GzipFile(fileobj=file) if packed else file
        head = stream.read(_HEAD_BYTES)
        _check_kind(path, head)
        too_large = _too_large(path, f"{MAX_BYTES >> 20} MiB" + " when unpacked" * packed)
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        if packed and file.seekable():
            # Measured before anything is kept, so that refusing takes no memory.
            while stream.read(_BLOCK_BYTES):
                if stream.tell() > MAX_BYTES:
                    raise too_large
            stream.seek(len(head))
        blocks = [head]
        while block := stream.read(_BLOCK_BYTES):
            blocks.append(block)
            if len(blocks) > MAX_BYTES // _BLOCK_BYTES + 1:
                raise too_large
        return b"".join(blocks)


def _too_large(path: Path, limit: str) -> NavigationFileError:
    return NavigationFileError(f"{path} is over the limit of {limit} for navigation data. {WHAT_TO_PASS}")


def _split(content: bytes) -> list[str]:
    text = decode_text(content)
    # DOS ends a file with Ctrl-Z and some loggers pad theirs with zeros. Joining leaves such marks inside.
    for mark in "\x1a\0\ufeff":
        text = text.replace(mark, "")
    text = text.replace("\xa0", " ")  # text that was copied from a web page has no-break spaces
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _check_kind(path: Path, head: bytes) -> None:
    for magic, packing in _OTHER_PACKINGS.items():
        if head.startswith(magic):
            raise NavigationFileError(
                f"{path} is packed with {packing}. Unpack it first; only gzip is read as it is."
            )
    first = next((line for line in _split(head) if line.strip()), "")
    if VERSION_LABEL in first and first[20:21].upper() in ORBIT_TYPES:
        return
    if not first:
        kind = "empty"
    elif "CRINEX" in first:
        kind = _OTHER_TYPES["O"]
    elif VERSION_LABEL in first:
        kind = _OTHER_TYPES.get(
            first[20:21], "a RINEX file whose first line does not declare navigation data"
        )
    elif first.lstrip().startswith("<"):
        kind = "a web page, perhaps the login page of the archive that it came from"
    else:
        kind = f"not a RINEX file: line 1 does not end in {VERSION_LABEL!r}"
    raise NavigationFileError(f"{path} is {kind}. {WHAT_TO_PASS}")
