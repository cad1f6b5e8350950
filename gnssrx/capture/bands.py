"""The bands that a capture may hold, and which of them a tuning or a choice of signals implies."""

from collections.abc import Iterable
from dataclasses import dataclass

from gnssrx.errors import UsageError
from gnssrx.signals import Signal


@dataclass(frozen=True, slots=True)
class Band:
    name: str
    carrier_hz: float
    useful_hz: float  # on each side of the carrier; a wider capture is cut down to this
    needed_hz: float = 0.0  # on each side; a capture that reaches less far holds none of its signals

    @property
    def in_mhz(self) -> str:
        return f"{self.carrier_hz / 1e6:.10g} MHz"

    def holds(self, signal: Signal) -> bool:
        return abs(signal.carrier_hz - self.carrier_hz) <= self.needed_hz


L1 = Band("L1", 1575.42e6, 12e6)
L5 = Band("L5", 1176.45e6, 12e6)
E5B = Band("E5b", 1207.14e6, 12e6)
E5 = Band("E5", 1191.795e6, 26e6, needed_hz=18e6)  # L5 and E5b lie 15.345 MHz below and above it
BANDS = {band.name: band for band in (L1, L5, E5B, E5)}

_OTHER_NAMES = {"E1": L1, "B1": L1, "B1C": L1, "E5A": L5, "B2A": L5, "B2B": E5B, "ALTBOC": E5}
_NEAR_HZ = 100e6


def parse_band(name: str) -> Band:
    known = {band.name.upper(): band for band in BANDS.values()} | _OTHER_NAMES
    band = known.get(str(name).strip().upper())
    if band is None:
        choices = ", ".join(f"{band.name} ({band.in_mhz})" for band in BANDS.values())
        raise UsageError(f"There is no band called {name!r}. Pass --band with one of {choices}.")
    return band


def band_of_signals(signals: Iterable[Signal]) -> Band | None:
    """The narrowest band that holds them all; None if there are none, or no band does."""
    wanted = tuple(signals)
    return next((band for band in BANDS.values() if wanted and all(map(band.holds, wanted))), None)


def band_of_tuning(center_hz: float | None, rate_hz: float) -> Band | None:
    """The nearest band that a capture with this tuning holds, if any."""
    if center_hz is None:
        return None
    offsets_hz = {band: abs(band.carrier_hz - center_hz) for band in BANDS.values()}
    held = [band for band, offset_hz in offsets_hz.items() if offset_hz + band.needed_hz < rate_hz / 2]
    return min(held, key=offsets_hz.__getitem__, default=None)


def signals_in(band: Band, signals: Iterable[Signal]) -> tuple[Signal, ...]:
    """Those of the signals that are sent in the band. There must be one."""
    wanted = tuple(signals)
    held = tuple(filter(band.holds, wanted))
    if not held:
        raise UsageError(
            f"The capture holds the {band.name} band, at {band.in_mhz}, and none of "
            f"{', '.join(signal.name for signal in wanted)} is sent there. Leave out --signals or --band."
        )
    return held


def tuning_rank(center_hz: float | None, wanted: Band | None) -> tuple[int, float]:
    """Sorts the streams of a recording: those near the wanted band (or L1), the unknown, then the rest."""
    if center_hz is None:
        return 1, 0.0
    offset_hz = abs(center_hz - (wanted or L1).carrier_hz)
    if offset_hz < _NEAR_HZ:
        return 0, offset_hz
    return 2, min(abs(center_hz - band.carrier_hz) for band in BANDS.values())
