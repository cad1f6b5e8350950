"""PocketSDR's tag: lines of `KEY = value`, in a file named like the samples with .tag added."""

import math
from pathlib import Path

from gnssrx.capture.bands import Band, tuning_rank
from gnssrx.capture.description import Extent, Metadata, Recording
from gnssrx.capture.formats import metadata_files as files
from gnssrx.capture.formats.packed import Field, PackedFormat, Piece
from gnssrx.capture.formats.sample_formats import Packing, SampleFormat
from gnssrx.errors import CaptureError
from gnssrx.runtime.text import decode_text

SUFFIX = ".tag"
MAX_TAG_BYTES = 1 << 20

_PLAIN = {
    "INT8": SampleFormat(False, "i", 8),
    "INT8X2": SampleFormat(True, "i", 8),
    "CS8": SampleFormat(True, "i", 8),
    "CS16": SampleFormat(True, "i", 16),
}
# The front end's own frames: how many channels each holds, and the bits of one. The first is lowest.
_PACKED = {"RAW8": (2, 4), "RAW16": (4, 4), "RAW16I": (8, 2), "RAW32": (8, 4)}
_UPRIGHT = ("CS8", "CS16")  # from other makers' radios; PocketSDR's own front end gives I - jQ


def read_beside(data_path: Path, band: Band | None) -> Recording | None:
    """The recording, if a PocketSDR tag lies beside these samples."""
    tag_path = data_path.with_name(data_path.name + SUFFIX)
    if len(tag_path.name) > 255 or not tag_path.is_file() or "F_S" not in _read_fields(tag_path):
        return None
    return read_tag(tag_path, band)


def read_tag(tag_path: Path, band: Band | None) -> Recording:
    """The channel nearest to the band."""
    name, fields, data_path = tag_path.name, _read_fields(tag_path), tag_path.with_suffix("")
    layout = fields.get("FMT", "").upper()
    if layout not in _PLAIN | _PACKED:
        raise CaptureError(
            f"{name}: FMT is {layout[:40]!r}, and a PocketSDR tag has one of {', '.join(_PLAIN | _PACKED)}. "
            "Correct it, or pass the samples with --format and --rate."
        )
    channels = _PACKED[layout][0] if layout in _PACKED else 1
    if _numbers(name, fields, "NCH", channels)[0] > channels:
        raise CaptureError(
            f"{name} describes the blocks of several radios in one file. Record one at a time."
        )
    if not data_path.is_file():
        raise CaptureError(f"The samples of {name} are missing. Put {data_path.name} in the same folder.")
    tunings_hz = [round(1e6 * mhz, 3) or None for mhz in _numbers(name, fields, "F_LO", 0)[:channels]]
    channel = min(range(len(tunings_hz)), key=lambda index: tuning_rank(tunings_hz[index], band))
    packing = _PLAIN.get(layout) or _packed_channel(name, fields, layout, channel)
    metadata = Metadata(
        packing=packing,
        sample_rate_hz=round(1e6 * _numbers(name, fields, "F_S", 0)[0], 3) or None,
        center_hz=tunings_hz[channel],
        inverted=packing.is_complex and layout not in _UPRIGHT,
        start_utc=files.stated_time(fields.get("TIME", "")),
        description=files.plain_text(fields.get("PROG", "")),
    )
    return Recording(data_path, (Extent(0, data_path.stat().st_size),), metadata)


def _read_fields(tag_path: Path) -> dict[str, str]:
    lines = decode_text(files.read_metadata(tag_path, MAX_TAG_BYTES)).splitlines()
    pairs = (line.partition("=") for line in lines)
    return {key.strip().upper(): value.strip() for key, _, value in pairs}


def _numbers(name: str, fields: dict[str, str], key: str, default: float) -> list[float]:
    try:
        numbers = [float(part) for part in (fields.get(key) or str(default)).split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(abs(number) < 1e6 for number in numbers):
        raise CaptureError(
            f"{name}: {key} is {fields[key][:40]!r}. Make it a number; frequencies are in MHz."
        )
    return numbers


def _packed_channel(name: str, fields: dict[str, str], layout: str, channel: int) -> Packing:
    """Two bits of sign and magnitude for I, and above them two for Q if the channel has it."""
    channels, channel_bits = _PACKED[layout]
    parts, bits = (_numbers(name, fields, key, 2)[: channel + 1][-1] for key in ("IQ", "BITS"))
    if bits != 2:
        raise CaptureError(f"{name} has raw samples of {bits:g} bits. Record without pocket_dump's -r.")
    is_complex = parts == 2 and channel_bits == 4
    lowest_bits = [channel * channel_bits + 2 * part for part in range(1 + is_complex)]
    values = tuple(Field((Piece(bit // 8, bit % 8, 2),)) for bit in lowest_bits)
    return PackedFormat(is_complex, "SMA", 2, channels * channel_bits // 8, values)
