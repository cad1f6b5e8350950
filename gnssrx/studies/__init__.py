"""Monte Carlo sweeps and the papers' experiments."""

import importlib
from typing import TYPE_CHECKING, Any

from gnssrx.studies.catalog import run_study

if TYPE_CHECKING:
    from gnssrx.studies._sweep.figures import draw_sweep
    from gnssrx.studies.sweep import run_sweep

__all__ = ["draw_sweep", "run_study", "run_sweep"]

_HOMES = {"run_sweep": "sweep", "draw_sweep": "_sweep.figures"}


def __getattr__(name: str) -> Any:
    """The sweep brings in the whole receiver, which a study has no use for."""
    if name not in _HOMES:
        raise AttributeError(f"module 'gnssrx.studies' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gnssrx.studies.{_HOMES[name]}"), name)
