"""A GNSS software receiver for recorded BOC signals, with Cramér-Rao diagnostics."""

import importlib
from typing import TYPE_CHECKING, Any

from gnssrx.errors import GnssrxError

if TYPE_CHECKING:
    from gnssrx.receiver.api import acquire, run
    from gnssrx.receiver.stages import decode, estimate, solve, track
    from gnssrx.results.folder import Results, load

__all__ = ["GnssrxError", "Results", "acquire", "decode", "estimate", "load", "run", "solve", "track"]

# Imported on first use, so that `gnssrx --help` does not wait for numba.
_HOMES = {
    **dict.fromkeys(("acquire", "run"), "receiver.api"),
    **dict.fromkeys(("track", "estimate", "decode", "solve"), "receiver.stages"),
    **dict.fromkeys(("Results", "load"), "results.folder"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gnssrx' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gnssrx.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
