"""One record for each signal: its codes, subcarriers and power split."""

from gnssrx.signals.catalog import B1C, E1, L1C, L1CA, SIGNALS, parse_signals
from gnssrx.signals.model import Component, Satellite, Signal, Subcarrier

__all__ = [
    "B1C",
    "E1",
    "L1C",
    "L1CA",
    "SIGNALS",
    "Component",
    "Satellite",
    "Signal",
    "Subcarrier",
    "parse_signals",
]
