"""Opens any capture as a `Source`."""

import os
import stat
from pathlib import Path

import numpy as np

from gnssrx.arrays import Array
from gnssrx.capture import sigmf
from gnssrx.capture.array_source import ArraySource
from gnssrx.capture.description import Extent, Flags, Metadata, Recording
from gnssrx.capture.file_source import FileSource
from gnssrx.capture.sample_formats import USUAL_FORMATS, SampleFormat, find_format, parse_format
from gnssrx.capture.source import Source
from gnssrx.errors import CaptureError, UsageError


def open_capture(
    capture: str | os.PathLike[str] | Array,
    *,
    format: str | None = None,
    rate: float | None = None,
    if_hz: float | None = None,
    center_hz: float | None = None,
    invert: bool | None = None,
    skip_s: float = 0.0,
    duration_s: float | None = None,
    gain_db: float | None = None,
    bias_tee: bool = False,
    save_samples: str | os.PathLike[str] | None = None,
) -> Source:
    """Open a file of samples or of their metadata, or an array. The caller closes the result."""
    flags = Flags(
        rate=rate, if_hz=if_hz, center_hz=center_hz, invert=invert, skip_s=skip_s, duration_s=duration_s
    )
    declared = None if format is None else parse_format(format)
    if gain_db is not None or bias_tee or save_samples is not None:
        raise UsageError("--gain, --bias-tee and --save-samples are for live input. Leave them out.")
    if isinstance(capture, np.ndarray):
        return ArraySource(capture, declared, flags)
    path = Path(capture)
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise CaptureError(f"{path} is a folder. Pass the file of samples in it, or their metadata file.")
        if not status.st_size:
            raise CaptureError(f"{path} is empty. Check that the recording ran, and record again.")
        recording = _find_recording(path, declared)
        packing = declared or recording.metadata.packing
        if path.suffix.lower().startswith(".sigmf"):
            packing = recording.metadata.packing or packing
        if packing is None:
            raise CaptureError(
                f"Nothing says what format {path.name} is. Pass --format with {USUAL_FORMATS}."
            )
        return FileSource(path.name, recording, packing, flags)
    except FileNotFoundError:
        raise CaptureError(f"There is no file {path}. Check the name and the folder.") from None
    except OSError as error:
        raise CaptureError(f"{path} cannot be read: {error.strerror}. Check its permissions.") from None


def _find_recording(path: Path, declared: SampleFormat | None) -> Recording:
    suffix = path.suffix.lower()
    if suffix == sigmf.META_SUFFIX:
        return sigmf.read_pair(path, declared)
    if suffix == ".sigmf":
        return sigmf.read_archive(path, declared)
    metadata = Metadata(packing=find_format(suffix[1:]))
    return sigmf.read_beside(path, declared) or Recording(path, (Extent(0, path.stat().st_size),), metadata)
