"""Reads samples again: any part of a file or an array, and the last few seconds of a stream."""

import math
import threading
from collections import deque

import numpy as np

from gnssrx.arrays import Array
from gnssrx.capture.alignment import Alignment
from gnssrx.capture.source import Source

_STREAM_MEMORY_S = 8.0  # trades memory against how far back a search or a new track can start
_STREAM_MEMORY_BYTES = 160e6  # shortens the memory of fast streams
_CHUNKS_PER_S = 20  # a stream is received in pieces this short, to keep the latency low


class History:
    """The samples of a source by index, from any thread.

    Attributes:
        memory_s: How far behind the newest sample reading can still start. Infinite for a file or an array.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        # A separate object, so that no reference cycle keeps the samples until the garbage collector runs.
        self._store = _Store(source) if source.seekable else _StreamStore(source)
        self.memory_s = self._store.memory_s
        self.alignment = Alignment(self._store.read, source.info, is_file=source.seekable)

    @property
    def forgets(self) -> bool:
        """Whether this is live input, whose older samples cannot be read again."""
        return self.memory_s < math.inf

    @property
    def earliest(self) -> int:
        """The index of the oldest sample that can still be read."""
        return self._store.earliest

    @property
    def end(self) -> int | None:
        """The number of samples; None until a stream has ended. Setting it cuts a stream short."""
        return self._store.end

    @end.setter
    def end(self, end: int) -> None:
        self._store.end = end

    def read(self, start: int, count: int) -> tuple[int, Array]:
        """As much of that span as there is, with I and Q in step, and the index of its first sample."""
        return self.alignment.read(start, count)


class _Store:
    """The values as they were recorded, from a source that can be read anywhere."""

    memory_s = math.inf

    def __init__(self, source: Source) -> None:
        self.source = source
        self.earliest = 0
        self.end = source.info.sample_count

    def read(self, start: int, count: int) -> tuple[int, Array]:
        first = max(start, 0)
        return first, self.source.read(first, max(start + count - first, 0))


class _StreamStore(_Store):
    """The latest values of a source that can be read only once, and in order."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        no_values = source.read(0, 0)
        bytes_per_s = no_values.itemsize * no_values.shape[1] * source.info.sample_rate_hz
        self.memory_s = min(_STREAM_MEMORY_S, _STREAM_MEMORY_BYTES / bytes_per_s)
        self._received = 0
        self._chunks: deque[tuple[int, Array]] = deque()
        self._lock = threading.Lock()

    def read(self, start: int, count: int) -> tuple[int, Array]:
        stop = start + count
        with self._lock:
            self._receive(stop)
            stop = stop if self.end is None else min(stop, self.end)
            start = max(start, self.earliest)
            return start, np.concatenate(
                [values[max(start - first, 0) : max(stop - first, 0)] for first, values in self._chunks]
            )

    def _receive(self, stop: int) -> None:
        rate_hz = self.source.info.sample_rate_hz
        chunk = int(rate_hz / _CHUNKS_PER_S)
        while not self._chunks or self._received < (stop if self.end is None else min(stop, self.end)):
            values = self.source.read(self._received, chunk)
            self._chunks.append((self._received, values))
            self._received += len(values)
            if len(values) < chunk:
                self.end = self._received
            while self._received - self._chunks[0][0] > self.memory_s * rate_hz:
                self._chunks.popleft()
            self.earliest = self._chunks[0][0]
