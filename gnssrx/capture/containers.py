"""Finds what holds the samples of a file, and the metadata that goes with them."""

from dataclasses import replace
from pathlib import Path

from gnssrx.capture import ion, sigmf, wav
from gnssrx.capture.description import Extent, Recording
from gnssrx.capture.file_names import read_name
from gnssrx.capture.sample_formats import SampleFormat
from gnssrx.errors import CaptureError, Notice

_COMPRESSED = {
    ".gz": b"\x1f\x8b",
    ".tgz": b"\x1f\x8b",
    ".bz2": b"BZh",
    ".xz": b"\xfd7zXZ",
    ".zst": b"\x28\xb5\x2f\xfd",
    ".zip": b"PK",
    ".7z": b"7z",
}


def find_recording(path: Path, declared: SampleFormat | None, has_rate: bool) -> Recording:
    """The recording that a file of samples or of metadata stands for, in the `declared` format if given."""
    suffix = path.suffix.lower()
    if suffix == sigmf.META_SUFFIX:
        return sigmf.read_pair(path, declared)
    if suffix in (".sigmf", ".tar"):
        return sigmf.read_archive(path, declared)
    if suffix in ion.SUFFIXES:
        return _with_format(ion.read_ion(path), declared)
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(12)
        if wav.is_wav(head):
            extent, metadata = wav.read_wav(path.name, file, size, declared)
            return Recording(path, (extent,), metadata)
    if suffix in _COMPRESSED and head.startswith(_COMPRESSED[suffix]):
        raise CaptureError(f"{path.name} is compressed. Unpack it first, or pipe its samples into `-`.")
    if suffix in (".wav", ".rf64") and declared is None:
        raise CaptureError(
            f"{path.name} has no WAV header. If it holds raw samples, pass --format and --rate."
        )
    raw = _with_format(Recording(path, (Extent(0, size),), read_name(path.name)), declared)
    try:
        if described := sigmf.read_beside(path, declared):
            return described
        if suffix == sigmf.DATA_SUFFIX and declared is None:
            raise CaptureError(
                f"The metadata of {path.name} is missing. Put {path.stem}{sigmf.META_SUFFIX} in the same "
                "folder, or pass --format and --rate."
            )
        described = ion.read_beside(path)
        return raw if described is None else _with_format(described, declared)
    except CaptureError as error:
        if declared is None or not has_rate:
            raise
        notice = Notice("metadata", f"The metadata beside {path.name} is not used. {error}")
        return replace(raw, metadata=replace(raw.metadata, notices=(notice,)))


def _with_format(recording: Recording, declared: SampleFormat | None) -> Recording:
    if declared is None:
        return recording
    return replace(recording, metadata=replace(recording.metadata, packing=declared))
