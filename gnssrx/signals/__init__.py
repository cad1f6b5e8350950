"""One record for each signal: its carrier, codes, subcarriers and power split."""

from gnssrx.signals.catalog import B1C, B2A, E1, E5, E5A, E5B, L1C, L1CA, L1CB, L5, SIGNALS
from gnssrx.signals.model import Component, Satellite, Signal, Subcarrier
from gnssrx.signals.modulations import signal_named
from gnssrx.signals.names import parse_signals

__all__ = [
    "B1C",
    "B2A",
    "E1",
    "E5",
    "E5A",
    "E5B",
    "L1C",
    "L1CA",
    "L1CB",
    "L5",
    "SIGNALS",
    "Component",
    "Satellite",
    "Signal",
    "Subcarrier",
    "parse_signals",
    "signal_named",
]
