"""What a file's name says: its extension, and the fields that recording programs put in it."""

import re
from datetime import UTC, datetime
from pathlib import Path

from gnssrx.capture.description import Metadata
from gnssrx.capture.sample_formats import find_format

_FLAGS = re.ASCII | re.IGNORECASE
_GQRX = re.compile(r"gqrx_(?P<time>\d{8}_\d{6})_(?P<hz>\d{1,12})_(?P<rate>\d{1,12})_fc", _FLAGS)
_STAMPED = re.compile(
    r"(?P<program>HackRF|AirSpy|SDRSharp|HDSDR|SDRuno)_(?P<time>\d{8}_\d{6})(?P<zulu>Z?)"
    r"_(?P<hz>\d{1,12})(?P<kilo>k?)Hz",
    _FLAGS,
)
_SDR_PLUS_PLUS = re.compile(r"baseband_(?P<hz>\d{1,12})Hz_", _FLAGS)
_LOCAL_TIME_DESPITE_Z = ("hackrf", "airspy")


def read_name(name: str) -> Metadata:
    """The format, rate, tuning and time that the name of a file gives."""
    packing = find_format(Path(name).suffix[1:])
    if match := _GQRX.search(name):
        return Metadata(
            packing=packing or find_format("cf32"),
            sample_rate_hz=float(match["rate"]) or None,
            center_hz=float(match["hz"]) or None,
            start_utc=_stamp_utc(match["time"]),
        )
    if match := _STAMPED.search(name):
        is_utc = match["zulu"] and match["program"].lower() not in _LOCAL_TIME_DESPITE_Z
        return Metadata(
            packing=packing,
            center_hz=float(match["hz"]) * (1e3 if match["kilo"] else 1) or None,
            start_utc=_stamp_utc(match["time"]) if is_utc else None,
        )
    if match := _SDR_PLUS_PLUS.search(name):
        return Metadata(packing=packing, center_hz=float(match["hz"]) or None)
    return Metadata(packing=packing)


def _stamp_utc(stamp: str) -> datetime | None:
    try:
        return datetime.fromisoformat(stamp.replace("_", "T")).replace(tzinfo=UTC)
    except ValueError:
        return None
