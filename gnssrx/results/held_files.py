"""Files that stay open while results are in use, and can let go when those results are saved over them.

Windows will not move or remove a file that is open. The reader then goes on with a nameless copy.
"""

import io
import os
import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

_held: "weakref.WeakSet[HeldFile]" = weakref.WeakSet()


class HeldFile(io.RawIOBase):
    """For reading. It is closed when nothing refers to it any more."""

    def __init__(self, path: Path) -> None:
        self._lock = threading.Lock()
        self._file: IO[bytes] = io.BytesIO()  # something to close, should the opening fail
        self._file = path.open("rb", buffering=0)
        _held.add(self)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self._lock:
            return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        with self._lock:
            return self._file.readinto(buffer)  # type: ignore[attr-defined]

    def close(self) -> None:
        self._file.close()
        super().close()

    def let_go_of(self, path: Path) -> None:
        with self._lock:
            if self.closed or not os.path.samestat(os.fstat(self._file.fileno()), path.stat()):
                return
            position, copy = self._file.tell(), tempfile.TemporaryFile()  # noqa: SIM115
            self._file.seek(0)
            shutil.copyfileobj(self._file, copy)
            copy.seek(position)
            self._file.close()
            self._file = copy


def release(path: Path) -> None:
    """Close this process's hold on the file, if it has one."""
    for held in list(_held):
        with suppress(FileNotFoundError):
            held.let_go_of(path)
