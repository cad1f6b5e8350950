"""Monte Carlo sweeps and the papers' experiments."""

from typing import TYPE_CHECKING, Any

from gnssrx.studies.catalog import run_study

if TYPE_CHECKING:
    from gnssrx.studies.sweep import run_sweep

__all__ = ["run_study", "run_sweep"]


def __getattr__(name: str) -> Any:
    """The sweep brings in the whole receiver, which a study has no use for."""
    if name != "run_sweep":
        raise AttributeError(f"module 'gnssrx.studies' has no attribute {name!r}")
    from gnssrx.studies.sweep import run_sweep

    return run_sweep
