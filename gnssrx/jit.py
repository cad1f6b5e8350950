"""The one way in which inner loops are compiled."""

import contextlib
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_ANNOUNCEMENT = (
    "Compiling for this processor. That takes under a minute, and the result is kept for next time."
)


def kernel(function: Function) -> Function:
    """Compile on first use, and run without the GIL.

    The code is cached beside the source, or in the user's cache folder where that is read-only. The cache
    notices edits to the kernel's own file only; scripts/environment.sh clears it after any other.
    """
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    with contextlib.suppress(RuntimeError):  # no folder at all can be written
        compiled.enable_caching()
    return cast(Function, compiled)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once why a run is slow to start."""

    def __init__(self) -> None:
        self._first = threading.Lock()

    def on_start(self, started: Any) -> None:
        is_ours = started.data["dispatcher"].py_func.__module__.startswith("gnssrx.")
        if is_ours and self._first.acquire(blocking=False):
            print(_ANNOUNCEMENT, file=sys.stderr, flush=True)

    def on_end(self, _ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
