"""The signals that the receiver knows."""

from dataclasses import replace
from math import sqrt

from gnssrx.constants import L1_HZ
from gnssrx.signals import codes
from gnssrx.signals.model import Code, Component, Satellite, Signal, Subcarrier, square_wave
from gnssrx.signals.systems import BEIDOU, GALILEO, GPS, QZSS, System

BASE_RATE_HZ = 1.023e6  # the unit of m and n in BOC(m,n)
_L5_HZ, _E5_HZ, _E5B_HZ = 1176.45e6, 1191.795e6, 1207.14e6  # from the Galileo OS SIS ICD
_BPSK = (square_wave(0),)
_BOC11 = (square_wave(1),)
_BOC61 = (square_wave(6),)
# IS-GPS-800: four chips in every 33 have the BOC(6,1) subcarrier.
_TMBOC_FAST_CHIPS = tuple(int(chip in (0, 4, 6, 29)) for chip in range(33))
TMBOC = (
    replace(square_wave(1), chip_pattern=tuple(1 - fast for fast in _TMBOC_FAST_CHIPS)),
    replace(square_wave(6), chip_pattern=_TMBOC_FAST_CHIPS),
)


def _cboc(sign: int) -> tuple[Subcarrier, ...]:
    return replace(square_wave(1), weight=sqrt(10 / 11)), replace(square_wave(6), weight=sign * sqrt(1 / 11))


def altboc(late_slots: int, cycles_per_chip: float = 1.5) -> tuple[Subcarrier, ...]:
    """AltBOC's four-level cosine, or two slots later its sine.

    A cycle has 8 slots and E5's chip 12, so every other chip starts half a cycle on, with its sign turned.
    """
    high = sqrt(2) + 1
    cycle = high, 1, -1, -high, -high, -1, 1, high
    rms = sqrt((high**2 + 1) / 2)
    levels = tuple(cycle[(slot - late_slots) % 8] / rms for slot in range(round(8 * cycles_per_chip)))
    return (Subcarrier(cycles_per_chip, levels, chip_pattern=(1, -1) if cycles_per_chip % 1 else (1,)),)


def _quadrature_pair(
    pilot: Code, pilot_secondary: Code, data: Code, data_secondary: Code, data_turn: complex
) -> tuple[Component, ...]:
    """A pilot and data of equal power, with plain chips."""
    return (
        Component(True, sqrt(1 / 2), pilot, _BPSK, pilot_secondary),
        Component(False, data_turn * sqrt(1 / 2), data, _BPSK, data_secondary),
    )


def _satellites(system: System, first: int, last: int) -> tuple[Satellite, ...]:
    return tuple(Satellite(system.letter, number) for number in range(first, last + 1))


_QZSS = _satellites(QZSS, 1, 10)
_GPS_AND_QZSS = _satellites(GPS, 1, 32) + _QZSS
_GALILEO = _satellites(GALILEO, 1, 36)
_ECCENTRIC_GALILEO = (14, 18)  # launched into the wrong orbits, so their Dopplers are larger

E1 = Signal(
    name="E1",
    other_names=("E1B", "E1C", "E1BC", "E1OS"),
    carrier_hz=L1_HZ,
    chip_rate_hz=BASE_RATE_HZ,
    code_chips=4092,
    codes_per_symbol=1,
    components=(
        Component(True, sqrt(1 / 2), codes.e1_pilot, _cboc(-1), codes.e1_secondary),
        Component(False, -sqrt(1 / 2), codes.e1_data, _cboc(+1)),
    ),
    satellites=_GALILEO,
    max_doppler_hz=lambda satellite: 6500 if satellite.number in _ECCENTRIC_GALILEO else 4300,
    rinex_codes=("1X", "1C", "1B"),
    rinex_phase_shift_cycles=0.5,
)

L1C = Signal(
    name="L1C",
    other_names=("L1CP", "L1CD"),
    carrier_hz=L1_HZ,
    chip_rate_hz=BASE_RATE_HZ,
    code_chips=10230,
    codes_per_symbol=1,
    components=(
        Component(True, sqrt(3 / 4), codes.l1c_pilot, TMBOC, codes.l1c_overlay),
        Component(False, 1 / 2, codes.l1c_data, _BOC11),
    ),
    satellites=_GPS_AND_QZSS,
    max_doppler_hz=lambda _: 5000,
    rinex_codes=("1L", "1X", "1S"),  # the pilot's first: RTKLIB passes over 1X for GPS
    rinex_phase_shift_cycles=0.25,
)

B1C = Signal(
    name="B1C",
    other_names=("B1CP", "B1CD"),
    carrier_hz=L1_HZ,
    chip_rate_hz=BASE_RATE_HZ,
    code_chips=10230,
    codes_per_symbol=1,
    components=(
        Component(True, sqrt(29 / 44), codes.b1c_pilot, _BOC11, codes.b1c_secondary),
        Component(False, -1j / 2, codes.b1c_data, _BOC11),
        Component(True, -1j * sqrt(1 / 11), codes.b1c_pilot, _BOC61, codes.b1c_secondary),
    ),
    # 1-5 and 59 upwards are geostationary and send no B1C.
    satellites=_satellites(BEIDOU, 6, 50),
    max_doppler_hz=lambda _: 4600,
    rinex_codes=("1X", "1P", "1D"),
    rinex_phase_shift_cycles=0.25,
)

L1CA = Signal(
    name="L1CA",
    other_names=("CA",),
    carrier_hz=L1_HZ,
    chip_rate_hz=BASE_RATE_HZ,
    code_chips=1023,
    codes_per_symbol=20,
    components=(Component(False, 1.0, codes.l1ca, _BPSK),),
    satellites=_GPS_AND_QZSS,
    max_doppler_hz=lambda _: 5000,
    rinex_codes=("1C",),
    rinex_phase_shift_cycles=0.0,
    optional_for=_QZSS,  # the newer ones send L1C/B in its place
)

L1CB = replace(
    L1CA,
    name="L1CB",
    other_names=("CB",),
    components=(Component(False, 1.0, codes.l1cb, _BOC11),),
    # Two more have their C/A code's number, and no search could tell which of the two signals they sent.
    satellites=tuple(s for s in _QZSS if codes.L1CB_CODE_NUMBERS.get(s.prn, s.prn) != s.prn),
    rinex_codes=("1E",),
    sent_in_place_of=L1CA,
)

E5A = Signal(
    name="E5a",
    other_names=("E5AI", "E5AQ"),
    carrier_hz=_L5_HZ,
    chip_rate_hz=10 * BASE_RATE_HZ,
    code_chips=10230,
    codes_per_symbol=20,
    components=_quadrature_pair(
        codes.e5a_pilot, codes.e5a_secondary, codes.e5a_data, codes.e5a_data_secondary, -1j
    ),
    satellites=_GALILEO,
    max_doppler_hz=lambda satellite: E1.max_doppler_hz(satellite) * _L5_HZ / L1_HZ,
    rinex_codes=("5Q", "5X", "5I"),
    rinex_phase_shift_cycles=0.25,
)

L5 = replace(
    E5A,
    name="L5",
    other_names=("L5I", "L5Q"),
    codes_per_symbol=10,
    components=_quadrature_pair(
        codes.l5_pilot, codes.l5_secondary, codes.l5_data, codes.l5_data_secondary, 1j
    ),
    satellites=_GPS_AND_QZSS,
    max_doppler_hz=lambda satellite: L1CA.max_doppler_hz(satellite) * _L5_HZ / L1_HZ,
    rinex_phase_shift_cycles=-0.25,
)

B2A = replace(
    E5A,
    name="B2a",
    other_names=("B2AD", "B2AP"),
    codes_per_symbol=5,
    components=_quadrature_pair(
        codes.b2a_pilot, codes.b2a_secondary, codes.b2a_data, codes.b2a_data_secondary, -1j
    ),
    satellites=B1C.satellites,
    max_doppler_hz=lambda satellite: B1C.max_doppler_hz(satellite) * _L5_HZ / L1_HZ,
    rinex_codes=("5P", "5X", "5D"),
)

E5B = replace(
    E5A,
    name="E5b",
    other_names=("E5BI", "E5BQ"),
    carrier_hz=_E5B_HZ,
    codes_per_symbol=4,
    components=_quadrature_pair(
        codes.e5b_pilot, codes.e5b_secondary, codes.e5b_data, codes.e5b_data_secondary, -1j
    ),
    max_doppler_hz=lambda satellite: E1.max_doppler_hz(satellite) * _E5B_HZ / L1_HZ,
    rinex_codes=("7Q", "7X", "7I"),
)

# The AltBOC pilot: E5a's on cos - j sin, which lies below the carrier, and E5b's on cos + j sin, above it.
E5 = replace(
    E5B,
    name="E5",
    other_names=("ALTBOC", "E5ALTBOC", "E5AB"),
    carrier_hz=_E5_HZ,
    components=(
        Component(True, 1 / 2, codes.e5a_pilot, altboc(0), codes.e5a_secondary),
        Component(True, -1j / 2, codes.e5a_pilot, altboc(2), codes.e5a_secondary),
        Component(True, 1 / 2, codes.e5b_pilot, altboc(0), codes.e5b_secondary),
        Component(True, 1j / 2, codes.e5b_pilot, altboc(2), codes.e5b_secondary),
    ),
    max_doppler_hz=lambda satellite: E1.max_doppler_hz(satellite) * _E5_HZ / L1_HZ,
    rinex_codes=("8Q", "8X", "8I"),
    sidebands=(E5A, E5B),
)

SIGNALS = {signal.name: signal for signal in (E1, L1C, B1C, L1CA, L1CB, E5A, L5, B2A, E5B, E5)}
