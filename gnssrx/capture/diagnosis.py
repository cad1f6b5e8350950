"""What the values alone say is wrong with a capture: its declared format, or the gain."""

from dataclasses import replace

from gnssrx.arrays import Array
from gnssrx.capture.formats.format_guess import likely_format
from gnssrx.capture.formats.sample_formats import SampleFormat, find_format
from gnssrx.capture.levels import Levels, dead_channel_notices, level_notices
from gnssrx.capture.source import CaptureInfo
from gnssrx.errors import Notice

_MAX_BYTES = 1 << 20
_ALIGNMENT_SAMPLES = 16
_KINDS = {"u": "unsigned integers", "i": "signed integers", "f": "floats"}


def other_format(values: Array, info: CaptureInfo) -> SampleFormat | None:
    """The format that these values point to, if it is clearly not the declared one."""
    declared = find_format(info.sample_format)
    # Only values that were not converted on reading still show the bytes of the file.
    if declared != SampleFormat(info.is_complex, values.dtype.kind, 8 * values.itemsize):
        return None
    kept = _MAX_BYTES // declared.frame_bytes
    first = max(0, len(values) - kept) // _ALIGNMENT_SAMPLES * _ALIGNMENT_SAMPLES
    likely = likely_format(values[first:].tobytes(), declared)
    # The bytes show how a value is stored. Whether values come in pairs is for the satellites to decide.
    return None if likely is None or replace(likely, is_complex=declared.is_complex) == declared else likely


def format_notice(values: Array, info: CaptureInfo) -> Notice | None:
    """Names the likely format of values as `Source.read` gives them, if the declared one is wrong."""
    declared, likely = find_format(info.sample_format), other_format(values, info)
    if declared is None or likely is None:
        return None
    return Notice(
        "format",
        f"The samples of {info.name} are read as {declared.name} ({_in_words(declared)}), but they look like "
        f"{likely.name} ({_in_words(likely)}). Pass --format {likely.name}.",
    )


def value_notices(
    values: Array, levels: Levels, info: CaptureInfo, doubt_format: bool = True
) -> list[Notice]:
    """The notice of a wrong format, or else those of the levels, which mean nothing in a wrong format."""
    wrong_format = format_notice(values, info) if doubt_format else None
    return [wrong_format] if wrong_format else level_notices(levels, info) + dead_channel_notices(values)


def _in_words(sample_format: SampleFormat) -> str:
    parts = "I and Q" if sample_format.is_complex else "real"
    if sample_format.bits == 1:
        return f"{parts}, packed bits"
    return f"{parts}, {sample_format.bits}-bit {_KINDS[sample_format.kind]}"
