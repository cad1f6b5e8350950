"""A capture's samples as plain numbers, for a user's own code."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.capture.history import History
from gnssrx.capture.opening import Capture, open_capture
from gnssrx.capture.source import CaptureInfo
from gnssrx.errors import UsageError
from gnssrx.runtime.keywords import also_takes, keywords_of

_MAX_SAMPLES = 1 << 28  # 2 GiB of complex64, which a laptop still holds


@also_takes(keywords_of(open_capture))
def read_samples(capture: Capture, **keywords: Any) -> tuple[Array, CaptureInfo]:
    """The samples in the file's own counts, as complex64 or float32, and their description.

    The keywords are those that describe a capture to `run`; `skip` and `duration` choose a part. A spectrum
    that is declared mirrored is put right. Nothing else is: the IF, DC and interference stay.
    """
    with closing(open_capture(capture, **keywords)) as source:
        info = source.info
        if info.sample_count is None or info.sample_count > _MAX_SAMPLES:
            raise UsageError(
                f"All of {info.name} cannot be held in memory. Choose a part with `skip`, and a `duration` "
                f"of at most {int(_MAX_SAMPLES / info.sample_rate_hz)} s."
            )
        samples = as_samples(in_counts(source.read(0, info.sample_count)))
    if info.inverted and info.is_complex:
        np.conjugate(samples, out=samples)
    if_hz = -info.if_hz if info.inverted and not info.is_complex else info.if_hz
    return samples, replace(info, if_hz=if_hz, inverted=False, sample_count=len(samples))


def in_counts(values: Array) -> Floats:
    """A copy of what `Source.read` gives, as float32 about zero."""
    return np.subtract(values, 127.5 if values.dtype == np.uint8 else 0, dtype=np.float32)


def finite_counts(values: Array) -> Floats:
    """The same, with missing values as zero."""
    counts = in_counts(values)
    return np.nan_to_num(counts, copy=False, posinf=0, neginf=0) if values.dtype.kind == "f" else counts


def as_samples(counts: Floats) -> Array:
    """A view of rows of I and Q as complex numbers, or of real values as a flat array."""
    return (counts.view(np.complex64) if counts.shape[1] == 2 else counts)[:, 0]


def spread_looks(history: History, most: int, length: int) -> Iterator[tuple[int, Floats]]:
    """Equal stretches, evenly spread over all that can be read: each one's first sample, and its counts.

    A stream must have been read to its `end`.
    """
    total = (history.end or 0) - history.earliest
    length = min(length, total)
    for start in np.linspace(0, total - length, min(most, total // length)).astype(int).tolist():
        first, values = history.read(history.earliest + start, length)
        yield first, finite_counts(values)
