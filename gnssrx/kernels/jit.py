"""The one way in which inner loops are compiled."""

import contextlib
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

from gnssrx.kernels.source_key import source_key

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_ANNOUNCEMENT = (
    "Compiling for this processor. That takes about a minute, and the result is kept for next time."
)
_REPORT_EVERY_S = 5.0
_kernels: set[Callable[..., Any]] = set()


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Beside the source, or in the user's cache folder where that is read-only."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        if function.__module__.startswith("gnssrx."):
            # numba dates a cache by the kernel's own file alone, and not by what that imports.
            self._cache_file._source_stamp = source_key(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first load its whole compiler, though finished code needs only the allocator."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def kernel(function: Function) -> Function:
    """Compile on first use, keep the code for the next process, and run without the GIL."""
    return _compiled(function, counts_references=True)


def lean_kernel(function: Function) -> Function:
    """A kernel that neither makes nor returns an array, and so need not count references to any.

    Counting costs a few nanoseconds for each array and call, which matters in what runs for every symbol.
    """
    return _compiled(function, counts_references=False)


def _compiled(function: Function, counts_references: bool) -> Function:
    # Always stated, since numba would otherwise take it from whichever kernel calls this one first.
    options = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "_nrt": counts_references}
    compiled = numba.njit(**options)(function)
    _kernels.add(function)
    with contextlib.suppress(RuntimeError):  # no folder at all can be written
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once why a run is slow to start, and then how far it has come."""

    def __init__(self) -> None:
        self._done: set[Callable[..., Any]] = set()
        self._reported_at: float | None = None

    # numba compiles under one lock, so these never run at the same time.
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func in _kernels and self._reported_at is None:
            self._say(_ANNOUNCEMENT)

    def on_end(self, ended: Any) -> None:
        if (function := ended.data["dispatcher"].py_func) in _kernels and self._reported_at is not None:
            self._done.add(function)
            if time.monotonic() > self._reported_at + _REPORT_EVERY_S:
                self._say(f"  {len(self._done)} of at most {len(_kernels)} routines are compiled.")

    def _say(self, line: str) -> None:
        self._reported_at = time.monotonic()
        with contextlib.suppress(OSError):
            print(line, file=sys.stderr, flush=True)


event.register("numba:compile", _Announcer())
