"""The lines of a RINEX file as a stream, whether it is plain, gzipped or Hatanaka-compressed."""

import gzip
import io
import subprocess
import tempfile
import zlib
from collections.abc import Generator, Iterable, Iterator
from importlib import resources, util
from itertools import chain
from pathlib import Path

from gnssrx.errors import GnssrxError
from gnssrx.runtime.text import open_text

VERSION_LABEL = "RINEX VERSION / TYPE"
_HATANAKA_LABEL = "CRINEX VERS"
_LONGEST_LINE = 2**14  # RINEX 3 allows 999 observations of 16 characters on a line
_GZIP_MAGIC = b"\x1f\x8b"
_OTHER_PACKINGS = {b"\x1f\x9d": "compress (.Z)", b"PK\x03\x04": "zip", b"BZh": "bzip2", b"\xfd7zXZ": "xz"}
_KINDS = {
    "O": "a RINEX observation file",
    "N": "a RINEX navigation file",
    "M": "a RINEX weather file",
    "C": "a RINEX clock file",
    "G": "a navigation file for GLONASS alone",
    "H": "a navigation file for SBAS alone",
}
# DOS ends a file with Ctrl-Z, some loggers pad with zeros, and joined files have byte-order marks inside.
# Text that was copied from a web page has no-break spaces.
_STRAY_CHARACTERS = str.maketrans("\xa0", " ", "\x1a\0\ufeff")


def stream_lines(path: Path, error: type[GnssrxError], advice: str) -> Generator[str, None, None]:
    """The unpacked lines without trailing blanks. The packing is known by content, not by name.

    A file that cannot be read raises `error`, with `advice` on which file to pass. A gzip or Hatanaka file
    that ends early raises EOFError after its last whole line, so that the caller can choose to keep the rest.
    """
    try:
        with path.open("rb") as file:
            for magic, packing in _OTHER_PACKINGS.items():
                if file.peek().startswith(magic):
                    raise error(
                        f"{path} is packed with {packing}. Unpack it first; only gzip is read as it is."
                    )
            lines = _text_lines(gzip.GzipFile(fileobj=file) if file.peek().startswith(_GZIP_MAGIC) else file)
            first = next(lines, "")
            lines = chain([first], lines)
            yield from _expand_hatanaka(lines, path, error) if _HATANAKA_LABEL in first else lines
    except FileNotFoundError:
        raise error(f"There is no file {path}. Check the path. {advice}") from None
    except (gzip.BadGzipFile, zlib.error) as cause:
        raise error(f"{path} is a damaged gzip file ({cause}). Download it again.") from None
    except OSError as cause:
        reason = "it is a folder" if path.is_dir() else cause.strerror
        raise error(f"{path} cannot be read: {reason}. {advice}") from None


def file_kind(first_line: str) -> str:
    """What a file is, in words that follow "it is", from its first line that is not empty."""
    if not first_line:
        return "empty"
    if VERSION_LABEL in first_line:
        return _KINDS.get(first_line[20:21].upper(), "a RINEX file of an unknown type")
    if first_line.lstrip().startswith("<"):
        return "a web page, perhaps the login page of the archive that it came from"
    return f"not a RINEX file: line 1 does not end in {VERSION_LABEL!r}"


def _text_lines(stream: io.BufferedReader | gzip.GzipFile) -> Iterator[str]:
    with open_text(stream) as text:
        while line := text.readline(_LONGEST_LINE):
            line = line.rstrip()
            yield line if line.isprintable() else line.translate(_STRAY_CHARACTERS).rstrip()  # which is slow


def _expand_hatanaka(lines: Iterable[str], path: Path, error: type[GnssrxError]) -> Iterator[str]:
    """Runs the `hatanaka` package's program, since its Python function returns the whole file at once."""
    if util.find_spec("hatanaka") is None:
        raise error(
            f"{path} is Hatanaka-compressed, which needs the hatanaka package. "
            "Install it with: pip install 'gnssrx[hatanaka]'"
        )
    program = resources.files("hatanaka.bin") / "crx2rnx"
    with tempfile.TemporaryFile() as compact, tempfile.TemporaryFile() as messages:
        is_cut = False
        try:
            compact.writelines(f"{line}\n".encode("ascii", "replace") for line in lines)
        except EOFError:
            is_cut = True
        compact.seek(0)
        pipe = subprocess.PIPE
        with subprocess.Popen([str(program), "-"], stdin=compact, stdout=pipe, stderr=messages) as child:
            yield from (line.decode("ascii", "replace").rstrip() for line in child.stdout or ())
        messages.seek(0)
        message = " ".join(messages.read().decode("ascii", "replace").split())
    if is_cut or "truncated" in message:
        raise EOFError
    if child.returncode == 1:  # 2 stands for a warning
        raise error(f"{path} is a damaged Hatanaka file ({message[:200]}). Download it again.")
