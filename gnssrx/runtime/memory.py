"""Hands freed memory back to the system."""

import ctypes
import sys
from contextlib import suppress


def release_free_memory() -> None:
    """glibc keeps what large arrays have left between small ones. Other allocators need no asking."""
    if sys.platform == "linux":
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)
