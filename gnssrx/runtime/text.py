"""Text files as users' programs save them, and numbers as they go into one."""

import codecs
import io
import json
import math
from collections.abc import Iterable, Iterator
from functools import partial
from gzip import GzipFile
from pathlib import Path

LONGEST_LINE = 1 << 16  # characters; a row of a thousand numbers fits


def decode_text(content: bytes) -> str:
    """Unicode in any encoding, less its byte-order mark; unmarked text that is not UTF-8 is Windows-1252."""
    encoding = json.detect_encoding(content)
    # An incremental decoder accepts content that was cut in the middle of a character.
    decoder = codecs.getincrementaldecoder(encoding)("strict" if encoding == "utf-8" else "replace")
    try:
        return decoder.decode(content)
    except UnicodeError:
        return content.decode("cp1252", "replace")


def open_text(stream: io.BufferedReader | GzipFile) -> io.TextIOWrapper:
    """Decodes as it is read, for a file too large to hold. Bytes that are not Unicode are replaced."""
    return io.TextIOWrapper(stream, json.detect_encoding(stream.peek(4)), errors="replace")


def short_lines(lines: Iterable[str]) -> Iterator[str]:
    """Raises ValueError at a line that is too long, of which no more is then read from a file."""
    if isinstance(lines, io.TextIOBase):
        lines = iter(partial(lines.readline, LONGEST_LINE + 1), "")
    for number, line in enumerate(lines, 1):
        if len(line) > LONGEST_LINE:
            raise ValueError(f"line {number} has more than {LONGEST_LINE} characters")
        yield line


def three_digits(value: float) -> float | None:
    """A figure for JSON, which has no NaN."""
    return float(f"{value:.3g}") if math.isfinite(value) else None


def read_limited(path: Path, most_bytes: int, too_large: Exception) -> bytes:
    """The content of a file or a pipe. Raises `too_large` if there is more than `most_bytes` of it."""
    with path.open("rb") as file:
        content = file.read(most_bytes + 1)
    if len(content) > most_bytes:
        raise too_large
    return content
