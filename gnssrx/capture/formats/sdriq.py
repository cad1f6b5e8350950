"""SDRangel's .sdriq: a header of 32 bytes, and then I and Q."""

import struct
import zlib
from datetime import UTC, datetime, timedelta

from gnssrx.capture.description import Extent, Metadata
from gnssrx.capture.formats.sample_formats import SampleFormat
from gnssrx.errors import CaptureError

SUFFIX = ".sdriq"
_HEADER = struct.Struct("<IQQIII")  # rate, centre, start, bits in a value, filler, CRC-32 of those
HEADER_BYTES = _HEADER.size
_STORED_BITS = {16: 16, 24: 32}
_LATEST_START_S = 1e11  # early releases count seconds and later ones milliseconds, which are above this


def is_sdriq(head: bytes) -> bool:
    return len(head) >= HEADER_BYTES and zlib.crc32(head[: HEADER_BYTES - 4]) == _HEADER.unpack_from(head)[-1]


def read_sdriq(name: str, head: bytes, file_size: int) -> tuple[Extent, Metadata]:
    """Where the samples lie, and what the header says."""
    if not is_sdriq(head):
        raise CaptureError(
            f"The SDRangel header of {name} is damaged: its checksum is wrong. Pass --format (ci16, or ci32 "
            "for 24 bits), --rate and --center."
        )
    rate_hz, center_hz, start, bits, _, _ = _HEADER.unpack_from(head)
    try:
        since_1970 = timedelta(seconds=start if start < _LATEST_START_S else start / 1e3)
        start_utc = datetime(1970, 1, 1, tzinfo=UTC) + since_1970
    except OverflowError:
        start_utc = None
    return Extent(HEADER_BYTES, file_size - HEADER_BYTES), Metadata(
        packing=SampleFormat(True, "i", _STORED_BITS[bits]) if bits in _STORED_BITS else None,
        sample_rate_hz=rate_hz or None,
        center_hz=center_hz or None,
        start_utc=start_utc,
    )
