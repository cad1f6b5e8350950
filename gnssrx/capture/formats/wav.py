"""WAV and RF64 as SDR programs write them, also when they were stopped before filling in the sizes."""

import math
import struct
from dataclasses import replace
from datetime import UTC, datetime
from typing import BinaryIO

from gnssrx.capture.description import Extent, Metadata
from gnssrx.capture.formats.file_names import names_a_recorder, read_name, sdrangel_start_utc
from gnssrx.capture.formats.sample_formats import SampleFormat
from gnssrx.capture.formats.xml_tree import parse_xml
from gnssrx.errors import CaptureError, Notice

MAX_CHUNKS = 1000
MAX_AUXI_BYTES = 1 << 20

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_KINDS = {(_PCM, 8): "u", (_PCM, 16): "i", (_PCM, 24): "i", (_PCM, 32): "i"}
_KINDS |= {(_FLOAT, 32): "f", (_FLOAT, 64): "f"}
_WRAP = 1 << 32
# Writers that cannot seek back put zero, or something near the largest signed or unsigned size.
_PLACEHOLDER_MARGIN = 1 << 17


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def read_wav(
    name: str, file: BinaryIO, file_size: int, declared: SampleFormat | None
) -> tuple[Extent, Metadata]:
    """Where the samples lie, and what the header and the name say. A `declared` format replaces theirs."""
    bodies: dict[bytes, bytes] = {}
    data: Extent | None = None
    notices: tuple[Notice, ...] = ()
    position = 12
    for _ in range(MAX_CHUNKS):
        file.seek(position)
        header = file.read(8)
        if len(header) < 8:
            break
        kind, size = struct.unpack("<4sI", header)
        position += 8
        if kind == b"data" and data is None:
            if size == _WRAP - 1 and len(bodies.get(b"ds64", b"")) >= 16:
                size = struct.unpack_from("<Q", bodies[b"ds64"], 8)[0]
            held = file_size - position
            if size > held and not _is_placeholder(size):
                message = f"{name} is cut short: its last {size - held} bytes of samples are missing."
                notices = (Notice("truncated", message),)
            size = _true_size(file, position, size, file_size)
            data = Extent(position, size)
        elif kind in (b"fmt ", b"ds64", b"auxi"):
            bodies.setdefault(kind, file.read(min(size, MAX_AUXI_BYTES)))
        position += size + size % 2
    else:
        if data is None:
            raise CaptureError(f"{name} has more than {MAX_CHUNKS} chunks before its samples. Save it again.")
    if data is None or len(bodies.get(b"fmt ", b"")) < 16:
        raise CaptureError(
            f"{name} is a WAV file without a whole {'data' if data is None else 'fmt'} chunk. "
            "It is damaged or was cut short: copy or record it again."
        )
    named = read_name(name)
    try:
        center_hz, start_utc = _read_auxi(name, bodies.get(b"auxi", b""))
    except CaptureError as error:
        center_hz = start_utc = None
        notices += (Notice("metadata", f"The tuning and time were not read. {error}"),)
    rate_hz = struct.unpack_from("<I", bodies[b"fmt "], 4)[0]
    if _may_be_local_time(name, bodies.get(b"auxi", b""), rate_hz):
        start_utc = None
    return data, replace(
        named,
        packing=declared or _sample_format(name, bodies[b"fmt "]),
        sample_rate_hz=rate_hz or None,
        center_hz=center_hz or named.center_hz,
        start_utc=start_utc or named.start_utc,
        notices=notices,
    )


def _may_be_local_time(name: str, auxi: bytes, rate_hz: int) -> bool:
    """SDRangel writes local time where the others write UTC. After the tuning it fills in the rate alone."""
    is_laid_out_so = auxi[36:] == struct.pack("<I", rate_hz) + bytes(124)
    return sdrangel_start_utc(name) is not None or (is_laid_out_so and not names_a_recorder(name))


def _is_placeholder(size: int) -> bool:
    return size == 0 or any(abs(size - top) <= _PLACEHOLDER_MARGIN for top in (_WRAP // 2, _WRAP))


def _true_size(file: BinaryIO, offset: int, stated: int, file_size: int) -> int:
    """The stated size, with any wraps at 4 GiB, if chunks or the file's end follow it; else all the rest."""
    held = file_size - offset
    if not 0 < stated <= held:
        return held
    size = stated + (held - stated) // _WRAP * _WRAP
    following = offset + size + size % 2
    if file_size - following < 8:
        return size
    file.seek(following)
    kind, length = struct.unpack("<4sI", file.read(8))
    is_chunk = kind.replace(b" ", b"").replace(b"_", b"").isalnum() and following + 8 + length <= file_size
    return size if is_chunk else held


def _sample_format(name: str, fmt: bytes) -> SampleFormat:
    tag, channels, _, _, _, bits = struct.unpack_from("<HHIIHH", fmt)
    if tag == _EXTENSIBLE and len(fmt) >= 26:
        tag = struct.unpack_from("<H", fmt, 24)[0]
    bits = -(-bits // 8) * 8  # 12 bits are stored in 16
    if (tag, bits) not in _KINDS:
        raise CaptureError(
            f"{name}: the fmt chunk gives encoding {tag} with {bits} bits, which is not plain PCM or float. "
            "Record uncompressed baseband, or pass the true --format."
        )
    if channels not in (1, 2):
        raise CaptureError(
            f"{name}: the fmt chunk gives {channels} channels. Save I and Q as 2, or real samples as 1."
        )
    return SampleFormat(channels == 2, _KINDS[tag, bits], bits)


def _read_auxi(name: str, body: bytes) -> tuple[float | None, datetime | None]:
    """The tuning and the start time, from SDR Console's XML or from the other programs' fixed fields."""
    # The binary kind starts with a year, whose second byte is 7 or 8, so it cannot pass for XML.
    if body.lstrip(b"\xef\xbb\xbf\xfe\xff").replace(b"\0", b"")[:2] not in (b"<?", b"<S", b"<D"):
        if len(body) < 36:
            return None, None
        year, month, _, day, hour, minute, second, ms = struct.unpack_from("<8H", body)
        try:
            start_utc = datetime(year, month, day, hour, minute, second, ms * 1000, UTC)
        except ValueError:
            start_utc = None
        return struct.unpack_from("<I", body, 32)[0], start_utc
    place = f"The auxi chunk of {name}"
    elements = parse_xml(place, body).walk()
    fields = next((element.attributes for element in elements if element.tag == "definition"), {})
    try:
        center_hz, seconds = float(fields.get("radiocenterfreq", 0)), float(fields.get("utcseconds", 0))
        if math.isfinite(center_hz):
            return center_hz, datetime.fromtimestamp(seconds, UTC) if seconds else None
    except (ValueError, OverflowError, OSError):
        pass
    raise CaptureError(f"{place} has no usable RadioCenterFreq or UTCSeconds. Pass the tuning with --center.")
