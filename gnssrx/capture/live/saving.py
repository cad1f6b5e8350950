"""Keeps the samples of a stream as a SigMF recording."""

import contextlib
from pathlib import Path
from typing import Any

from gnssrx.arrays import Array
from gnssrx.capture.description import tuning_hz
from gnssrx.capture.formats.sample_formats import find_format
from gnssrx.capture.formats.sigmf import DATA_SUFFIX, INVERTED_KEY, META_SUFFIX, format_metadata
from gnssrx.capture.source import CaptureInfo
from gnssrx.errors import CaptureError

_RAW_SUFFIXES = (".bin", ".dat", ".raw", ".iq")


class SampleSaver:
    """Writes the metadata first and the samples unbuffered, so that the pair is valid however a run ends."""

    def __init__(self, target: Path, info: CaptureInfo, no_values: Array) -> None:
        """`no_values` is an empty block, which shows the type and the shape of those to come."""
        self.data_path, self._meta_path = free_paths(target)
        self._frame_bytes = no_values.itemsize * no_values.shape[1]
        self._saved_bytes = 0
        content = _metadata(info, no_values, self.data_path)
        created = []
        try:
            self.data_path.parent.mkdir(parents=True, exist_ok=True)
            with self._meta_path.open("x", encoding="utf-8") as file:
                created.append(self._meta_path)
                file.write(content)
            self._file = self.data_path.open("xb", buffering=0)
        except OSError as error:
            for path in created:
                path.unlink()
            raise CaptureError(
                f"The samples cannot be saved as {self.data_path}: {error.strerror}. "
                "Give --save-samples a place that has room and can be written to."
            ) from None

    def write(self, values: Array) -> None:
        rest = values.reshape(-1).view("u1").data
        try:
            while rest:
                written = self._file.write(rest)
                self._saved_bytes += written
                rest = rest[written:]
        except OSError as error:
            samples = self._saved_bytes // self._frame_bytes
            raise CaptureError(
                f"No more samples can be saved in {self.data_path}: {error.strerror}. The first {samples} "
                "are kept. Free some space, or give --save-samples a place on another disk."
            ) from None

    def close(self) -> None:
        if self._file.closed:
            return
        with contextlib.suppress(OSError), self._file:
            self._file.truncate(self._file.tell() // self._frame_bytes * self._frame_bytes)
        if not self._saved_bytes:
            # An empty recording would only block the next try.
            self.data_path.unlink(missing_ok=True)
            self._meta_path.unlink(missing_ok=True)


def free_paths(target: Path) -> tuple[Path, Path]:
    """The files for the samples and the metadata, neither of which may exist yet."""
    suffix = target.suffix.lower()
    if not target.name or target.is_dir():
        raise CaptureError(
            f"{target} is a folder. Give --save-samples a file's name, such as sky.sigmf-data."
        )
    if suffix in (DATA_SUFFIX, META_SUFFIX, ".sigmf"):
        data_path = target.with_suffix(DATA_SUFFIX)
    elif suffix in _RAW_SUFFIXES or find_format(suffix[1:]):
        data_path = target
    else:
        data_path = target.with_name(target.name + DATA_SUFFIX)
    paths = data_path, data_path.with_suffix(META_SUFFIX)
    for path in paths:
        if path.exists():
            raise CaptureError(f"{path} already exists. Give --save-samples a new name, or remove it first.")
    return paths


def _metadata(info: CaptureInfo, values: Array, data_path: Path) -> str:
    datatype = f"{'c' if info.is_complex else 'r'}{values.dtype.kind}{8 * values.itemsize}"
    fields: dict[str, Any] = {
        "core:datatype": datatype + ("_le" if values.itemsize > 1 else ""),
        "core:sample_rate": info.sample_rate_hz,
        "core:recorder": "gnssrx",
        "core:description": f"Samples from {info.name}"
        + (f": {info.description}" if info.description else ""),
    }
    if data_path.suffix != DATA_SUFFIX:
        fields["core:dataset"] = data_path.name
    if info.inverted:
        fields["core:extensions"] = [{"name": "gnssrx", "version": "1.0.0", "optional": True}]
        fields[INVERTED_KEY] = True
    return format_metadata(fields, tuning_hz(info), info.start_utc)
