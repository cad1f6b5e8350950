"""Several files as the consecutive parts of one recording."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from gnssrx.capture.description import Metadata, Recording
from gnssrx.capture.formats.sample_formats import Packing
from gnssrx.errors import CaptureError, Notice

_STAMP_TOLERANCE_S = 3.0  # recorders stamp a file to the second, and open it a little late


def join_parts(parts: Sequence[Recording], packing: Packing, rate_hz: float | None) -> list[Recording]:
    """The parts, checked against each other. The first one's metadata describes them all.

    Raw parts may be cut at any byte, as `split` does. One that is followed by a new header ends with its
    last whole sample, so that a stray byte cannot shift the next.
    """
    first = parts[0]
    for part in parts[1:]:
        _check_alike(first, part)
    joined = [
        _whole_samples(part, packing) if following.extents[0].offset else _continued(part)
        for part, following in pairwise(parts)
    ] + [parts[-1]]
    notices = [notice for part in joined for notice in part.metadata.notices]
    notices += _order_notices(parts, packing, rate_hz or first.metadata.sample_rate_hz)
    joined[0] = replace(joined[0], metadata=replace(first.metadata, notices=tuple(dict.fromkeys(notices))))
    return joined


def _facts(metadata: Metadata) -> dict[str, object]:
    return {
        "format": metadata.packing and metadata.packing.name,
        "rate": metadata.sample_rate_hz and f"{metadata.sample_rate_hz / 1e6:.10g} MS/s",
        "tuning": metadata.center_hz and f"{metadata.center_hz / 1e6:.10g} MHz",
    }


def _check_alike(first: Recording, part: Recording) -> None:
    for (fact, expected), found in zip(
        _facts(first.metadata).items(), _facts(part.metadata).values(), strict=True
    ):
        if expected and found and found != expected:
            raise CaptureError(
                f"{part.path.name} is no part of the recording in {first.path.name}: its {fact} is {found}, "
                f"not {expected}. To process separate recordings, use `gnssrx batch`."
            )


def _whole_samples(part: Recording, packing: Packing) -> Recording:
    *others, last = part.extents
    spare_bytes = min(part.size % packing.frame_bytes, last.size)
    return replace(part, extents=(*others, replace(last, size=last.size - spare_bytes)))


def _continued(part: Recording) -> Recording:
    """A header may promise more than its own file holds, when the rest is in the next."""
    notices = tuple(notice for notice in part.metadata.notices if notice.code != "truncated")
    return replace(part, metadata=replace(part.metadata, notices=notices))


def _order_notices(parts: Sequence[Recording], packing: Packing, rate_hz: float | None) -> list[Notice]:
    for part, following in pairwise(parts):
        names = part.path.name, following.path.name
        start, next_start = part.metadata.start_utc, following.metadata.start_utc
        if start and next_start and start != next_start and rate_hz:
            length_s = part.size // packing.frame_bytes * packing.frame_samples / rate_hz
            pause_s = (next_start - start).total_seconds() - length_s
            if abs(pause_s) > _STAMP_TOLERANCE_S:
                message = (
                    f"By their times, {names[1]} starts {abs(pause_s):.0f} s "
                    f"{'after' if pause_s > 0 else 'before'} {names[0]} ends, and yet they were joined. "
                    "Check their order, or use `gnssrx batch` for separate recordings."
                )
                return [Notice("parts", message)]
        elif _counts_down(*names):
            message = (
                f"{names[1]} was read after {names[0]}, in the order given. A shell sorts 10 before 2: name "
                "the parts in the order in which they were recorded."
            )
            return [Notice("parts", message)]
    return []


def _counts_down(name: str, next_name: str) -> bool:
    """Whether the names differ only in their numbers, and the later has the lower."""
    words, next_words = (re.split("([0-9]+)", each) for each in (name, next_name))
    numbers, next_numbers = ([int(digits) for digits in each[1::2]] for each in (words, next_words))
    return words[::2] == next_words[::2] and next_numbers < numbers
