"""For property-based tests of readers: files that are nearly right, and a limit on what reading may cost."""

import re
import time
import tracemalloc
from contextlib import contextmanager

from hypothesis import strategies as st

_ODD_NUMBERS = [b"0", b"-1", b"1.5", b"4096", b"99999999999", b"1e308", b"1e999", b"nan", b"9" * 5000, b""]
_ODD_PIECES = [
    b"\xff" * 4,
    b"\0" * 4,
    b"\xff\xff\xff\x7f",
    b"null",
    b"[]",
    b"{}",
    b'"',
    b",",
    b"\n",
    b"\xef\xbb\xbf",
]


@st.composite
def damaged(draw, sound):
    """The bytes with a few changes, since bytes that are all random never get past a reader's first check."""
    content = sound
    for _ in range(draw(st.integers(1, 3))):
        numbers = [match.span() for match in re.finditer(rb"\d[\d.]*", content[:5000])]
        kind = draw(st.sampled_from(["number", "number", "overwrite", "insert", "remove", "cut"]))
        start = draw(st.integers(0, len(content)))
        piece = draw(st.sampled_from(_ODD_PIECES) | st.binary(max_size=8))
        if kind == "number" and numbers:
            (start, stop), piece = draw(st.sampled_from(numbers)), draw(st.sampled_from(_ODD_NUMBERS))
        elif kind in ("remove", "cut"):
            stop, piece = start + len(piece) if kind == "remove" else len(content), b""
        else:
            stop = start + len(piece) * (kind == "overwrite")
        content = content[:start] + piece + content[stop:]
    return content


@contextmanager
def bounded(cpu_s=10.0, memory_bytes=100e6):
    """Far above what a small file needs, so that only a cost that a number in it controls can fail."""
    tracemalloc.start()
    began_s = time.process_time()
    try:
        yield
    finally:
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak_bytes < memory_bytes
        assert time.process_time() - began_s < cpu_s
