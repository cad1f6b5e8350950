"""The signals that the receiver knows."""

from collections.abc import Iterable
from math import sqrt

from gnssrx.errors import UsageError
from gnssrx.signals import codes
from gnssrx.signals.model import Component, Satellite, Signal, Subcarrier

_BOC11 = (Subcarrier(1),)
_TMBOC_FAST_CHIPS = tuple(chip in (0, 4, 6, 29) for chip in range(33))
_TMBOC = (
    Subcarrier(1, chip_pattern=tuple(not fast for fast in _TMBOC_FAST_CHIPS)),
    Subcarrier(6, chip_pattern=_TMBOC_FAST_CHIPS),
)


def _cboc(sign: int) -> tuple[Subcarrier, ...]:
    return Subcarrier(1, sqrt(10 / 11)), Subcarrier(6, sign * sqrt(1 / 11))


def _satellites(system: str, first: int, last: int) -> tuple[Satellite, ...]:
    return tuple(Satellite(system, number) for number in range(first, last + 1))


_QZSS = _satellites("J", 1, 10)
_GPS_AND_QZSS = _satellites("G", 1, 32) + _QZSS
_ECCENTRIC_GALILEO = (14, 18)

E1 = Signal(
    name="E1",
    code_chips=4092,
    codes_per_symbol=1,
    components=(
        Component(True, sqrt(1 / 2), codes.e1_pilot, _cboc(-1)),
        Component(False, -sqrt(1 / 2), codes.e1_data, _cboc(+1)),
    ),
    secondary_code=codes.e1_secondary,
    satellites=_satellites("E", 1, 36),
    max_doppler_hz=lambda satellite: 6500 if satellite.number in _ECCENTRIC_GALILEO else 4300,
    time_lag_s=0,
    rinex_code="1X",
    rinex_phase_shift_cycles=0.5,
)

L1C = Signal(
    name="L1C",
    code_chips=10230,
    codes_per_symbol=1,
    components=(
        Component(True, sqrt(3 / 4), codes.l1c_pilot, _TMBOC),
        Component(False, 1 / 2, codes.l1c_data, _BOC11),
    ),
    secondary_code=codes.l1c_overlay,
    satellites=_GPS_AND_QZSS,
    max_doppler_hz=lambda _: 5000,
    time_lag_s=0,
    rinex_code="1L",  # the pilot's code: RTKLIB passes over 1X for GPS
    rinex_phase_shift_cycles=0.25,
)

B1C = Signal(
    name="B1C",
    code_chips=10230,
    codes_per_symbol=1,
    components=(
        Component(True, sqrt(29 / 44), codes.b1c_pilot, _BOC11),
        Component(False, -1j / 2, codes.b1c_data, _BOC11),
        Component(True, -1j * sqrt(1 / 11), codes.b1c_pilot, (Subcarrier(6),)),
    ),
    secondary_code=codes.b1c_secondary,
    # 1-5 and 59 upwards are geostationary and send no B1C.
    satellites=_satellites("C", 6, 50),
    max_doppler_hz=lambda _: 4600,
    time_lag_s=14,
    rinex_code="1X",
    rinex_phase_shift_cycles=0.25,
)

L1CA = Signal(
    name="L1CA",
    code_chips=1023,
    codes_per_symbol=20,
    components=(Component(False, 1.0, codes.l1ca, (Subcarrier(0),)),),
    secondary_code=None,
    satellites=_GPS_AND_QZSS,
    max_doppler_hz=lambda _: 5000,
    time_lag_s=0,
    rinex_code="1C",
    rinex_phase_shift_cycles=0.0,
    optional_for=_QZSS,  # the newer ones send L1C/B in its place
)

SIGNALS = {signal.name: signal for signal in (E1, L1C, B1C, L1CA)}


def parse_signals(names: str | Iterable[str] | None) -> tuple[Signal, ...]:
    """The signals named in a list or a comma-separated string; all of them for None."""
    if names is None:
        return tuple(SIGNALS.values())
    listed = names.split(",") if isinstance(names, str) else names
    wanted = {name.strip().upper() for name in listed} - {""}
    unknown = sorted(wanted - SIGNALS.keys())
    if unknown or not wanted:
        cause = f"There is no signal called {unknown[0]!r}" if unknown else "No signal was named"
        raise UsageError(f"{cause}. Choose from {', '.join(SIGNALS)}, for example --signals E1,B1C.")
    return tuple(signal for name, signal in SIGNALS.items() if name in wanted)
