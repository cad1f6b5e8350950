"""Monte Carlo sweeps and the papers' experiments."""

from gnssrx.studies.catalog import run_study

__all__ = ["run_study"]
