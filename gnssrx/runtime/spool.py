"""Tables that grow with the recording, kept in a temporary file so that memory does not."""

import tempfile
import threading
import weakref
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from typing import Any

import numpy as np

from gnssrx.arrays import Array, Rows
from gnssrx.errors import ResultsError

_PAGE_ROWS = 4096  # are written at once; trades each table's memory against the count of writes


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

    def keep(self, rows: Array) -> Rows:
        """The same rows, but out of memory if they are many."""
        if len(rows) < _PAGE_ROWS:
            return rows
        kept = SpooledRows(self, rows.dtype)
        kept.append(rows)
        return kept

    def read_into(self, position: int, rows: Array) -> None:
        with self._lock:
            self._file.seek(position)
            self._file.readinto(rows.view(np.uint8).data)


class SpooledRows:
    """A structured array that can be appended to, and read by slices or by field."""

    def __init__(self, spool: Spool, dtype: np.dtype[Any]) -> None:
        self.dtype = dtype
        self._spool = spool
        self._as_bytes = np.dtype((np.void, dtype.itemsize))  # copying field by field is many times slower
        # Each part's first row; and its place in the file, or its rows while they are still in memory.
        self._starts: list[int] = []
        self._parts: list[int | Array] = []
        self._written = self._length = 0

    def __len__(self) -> int:
        return self._length

    def append(self, rows: Array) -> None:
        if len(rows):
            self._starts.append(self._length)
            self._parts.append(rows.view(self._as_bytes).copy())  # a view would keep its whole array
            self._length += len(rows)
        if self._length - self._written >= _PAGE_ROWS:
            self.flush()

    def flush(self) -> None:
        if self._length > self._written:
            position = self._spool.write(self[self._written :])
            first = bisect_left(self._starts, self._written)
            self._starts[first:], self._parts[first:] = [self._written], [position]
            self._written = self._length

    def __getitem__(self, rows_or_field: slice | str, /) -> Array:
        if isinstance(rows_or_field, str):
            return _field(self, rows_or_field)
        start, stop, step = rows_or_field.indices(self._length)
        if step < 0:
            return self[:][rows_or_field]
        if stop <= start:
            return np.empty(0, self.dtype)
        rows = np.empty(stop - start, self._as_bytes)
        for index in range(max(bisect_right(self._starts, start) - 1, 0), bisect_left(self._starts, stop)):
            first, part = self._starts[index], self._parts[index]
            end = self._starts[index + 1] if index + 1 < len(self._starts) else self._length
            low, high = max(first, start), min(end, stop)
            if isinstance(part, int):
                self._spool.read_into(
                    part + (low - first) * self.dtype.itemsize, rows[low - start : high - start]
                )
            else:
                rows[low - start : high - start] = part[low - first : high - first]
        return rows.view(self.dtype)[::step]

    def __reduce__(self) -> Any:
        return self[:].__reduce__()


@dataclass(frozen=True, slots=True, eq=False)
class RowSpan:
    """Some consecutive rows of a table, which can only be read. Nothing is copied."""

    _rows: Rows
    _span: range

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._rows.dtype

    def __len__(self) -> int:
        return len(self._span)

    def __getitem__(self, rows_or_field: slice | str, /) -> Array:
        if isinstance(rows_or_field, str):
            return _field(self, rows_or_field)
        span = self._span[rows_or_field]
        if span.step < 0:
            return self[:][rows_or_field]
        return self._rows[span.start : span.stop : span.step]

    def __reduce__(self) -> Any:
        return self[:].__reduce__()


def _field(rows: Rows, name: str) -> Array:
    """Read in pieces, so that the other fields are never all in memory."""
    size = 16 * _PAGE_ROWS
    return np.concatenate(
        [rows[start : start + size][name].copy() for start in range(0, max(len(rows), 1), size)]
    )
