"""One record for each system, and one for each signal: its carrier, codes, subcarriers and power split."""

from gnssrx.signals.catalog import B1C, B2A, E1, E5, E5A, E5B, L1C, L1CA, L1CB, L5, SIGNALS
from gnssrx.signals.model import Channel, Component, Satellite, Signal, Subcarrier
from gnssrx.signals.modulations import signal_named
from gnssrx.signals.names import channel_named, parse_signals
from gnssrx.signals.systems import SYSTEMS, System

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
    "SYSTEMS",
    "Channel",
    "Component",
    "Satellite",
    "Signal",
    "Subcarrier",
    "System",
    "channel_named",
    "parse_signals",
    "signal_named",
]
