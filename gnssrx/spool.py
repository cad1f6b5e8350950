"""Tables that grow with the recording, kept in a temporary file so that memory does not."""

import tempfile
import threading
import weakref
from bisect import bisect_right
from typing import Any

import numpy as np

from gnssrx.arrays import Array
from gnssrx.errors import ResultsError

_PAGE_ROWS = 4096


class Spool:
    """One nameless temporary file, which goes when the last table in it does."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0, prefix="gnssrx-")  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def write(self, rows: Array) -> int:
        """Returns the byte at which the rows begin."""
        with self._lock:
            position = self._file.seek(0, 2)
            pending = memoryview(rows.tobytes())
            try:
                while pending:
                    pending = pending[self._file.write(pending) :]
            except OSError as error:
                raise ResultsError(
                    f"The correlation record cannot be kept in {tempfile.gettempdir()}: {error.strerror}. "
                    "Free some space there, or set TMPDIR to a roomier folder."
                ) from error
            return position

    def read_into(self, position: int, rows: Array) -> None:
        with self._lock:
            self._file.seek(position)
            self._file.readinto(rows.view(np.uint8).data)


class SpooledRows:
    """A structured array that can be appended to, cut short and read by slices or by field."""

    def __init__(self, spool: Spool, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self._spool = spool
        self._page_starts: list[int] = []
        self._page_positions: list[int] = []
        self._written = 0
        self._tail: list[Array] = []
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def append(self, rows: Array) -> None:
        self._tail.append(rows)
        self._length += len(rows)
        if self._length - self._written >= _PAGE_ROWS:
            self.flush()

    def flush(self) -> None:
        if self._length > self._written:
            self._page_positions.append(self._spool.write(self[self._written :]))
            self._page_starts.append(self._written)
        self._written, self._tail = self._length, []

    def truncate(self, length: int) -> None:
        self.flush()
        self._written = self._length = max(min(length, self._length), 0)
        pages = bisect_right(self._page_starts, self._length - 1)
        del self._page_starts[pages:], self._page_positions[pages:]

    def __getitem__(self, rows_or_field: slice | str, /) -> Array:
        if isinstance(rows_or_field, str):
            starts = range(0, max(self._length, 1), 16 * _PAGE_ROWS)
            return np.concatenate([self[s : s + 16 * _PAGE_ROWS][rows_or_field].copy() for s in starts])
        start, stop, step = rows_or_field.indices(self._length)
        if step < 0:
            return self[:][rows_or_field]
        rows = np.empty(max(stop - start, 0), self.dtype)
        for page in range(max(bisect_right(self._page_starts, start) - 1, 0), len(self._page_starts)):
            first = self._page_starts[page]
            if first >= stop:
                break
            end = self._page_starts[page + 1] if page + 1 < len(self._page_starts) else self._written
            low, high = max(first, start), min(end, stop)
            if low < high:
                position = self._page_positions[page] + (low - first) * self.dtype.itemsize
                self._spool.read_into(position, rows[low - start : high - start])
        first = self._written
        as_bytes = np.dtype((np.void, self.dtype.itemsize))  # copying field by field is many times slower
        for part in self._tail:
            low, high = max(first, start), min(first + len(part), stop)
            if low < high:
                rows.view(as_bytes)[low - start : high - start] = part.view(as_bytes)[
                    low - first : high - first
                ]
            first += len(part)
        return rows[::step]

    def __reduce__(self) -> Any:
        return self[:].__reduce__()
