"""Lets the receiver go back a few seconds in a stream."""

import threading
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.arrays import Array
from gnssrx.capture.alignment import Alignment
from gnssrx.capture.source import CaptureInfo, Source
from gnssrx.errors import Notice

_KEPT_S = 8.0
_KEPT_BYTES = 160e6


class History:
    """Reads any recent part of a stream, or any part at all of a file, from any thread."""

    def __init__(self, source: Source) -> None:
        self.source = source
        # Apart from this object, so that no cycle keeps the samples until the garbage collector runs.
        self._store = _Store(source)
        self.alignment = Alignment(self._store.read, source.info, source.seekable)

    @property
    def earliest(self) -> int:
        return self._store.earliest

    @property
    def end(self) -> int | None:
        """None until a stream has ended. Setting it cuts a stream short."""
        return self._store.end

    @end.setter
    def end(self, end: int) -> None:
        self._store.end = end

    def read(self, start: int, count: int) -> tuple[int, Array]:
        """As much of that span as there is, with I and Q in step, and the index of its first sample."""
        return self.alignment.read(start, count)


@dataclass(frozen=True, slots=True)
class Excerpt:
    """Some values of a stream, as a `Source` that can be read again and again."""

    info: CaptureInfo
    values: Array
    seekable: bool = True
    notices: tuple[Notice, ...] = ()

    @classmethod
    def of(cls, info: CaptureInfo, values: Array) -> "Excerpt":
        return cls(replace(info, sample_count=len(values)), values)

    def read(self, start: int, count: int) -> Array:
        return self.values[start : start + count]

    def close(self) -> None:
        """It holds no file."""


class _Store:
    """The values as they were recorded."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.earliest = 0
        self.end = source.info.sample_count
        self._received = 0
        self._chunks: deque[tuple[int, Array]] = deque()
        self._lock = threading.Lock()

    def read(self, start: int, count: int) -> tuple[int, Array]:
        stop = start + count
        if self.source.seekable:
            start = max(start, 0)
            return start, self.source.read(start, max(stop - start, 0))
        with self._lock:
            self._receive(stop)
            stop = stop if self.end is None else min(stop, self.end)
            start = max(start, self.earliest)
            return start, np.concatenate(
                [values[max(start - first, 0) : max(stop - first, 0)] for first, values in self._chunks]
            )

    def _receive(self, stop: int) -> None:
        rate_hz = self.source.info.sample_rate_hz
        chunk = int(rate_hz / 20)
        while not self._chunks or self._received < (stop if self.end is None else min(stop, self.end)):
            values = self.source.read(self._received, chunk)
            self._chunks.append((self._received, values))
            self._received += len(values)
            if len(values) < chunk:
                self.end = self._received
            kept = min(_KEPT_S * rate_hz, _KEPT_BYTES / (values.itemsize * values.shape[1]))
            while self._received - self._chunks[0][0] > kept:
                self._chunks.popleft()
            self.earliest = self._chunks[0][0]
