"""The B-CNAV2 message on BeiDou B2a (BDS-SIS-ICD-B2a). A frame lasts 3 s, and three make an ephemeris."""

from collections.abc import Iterator, Sequence

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.fec import ldpc
from gnssrx.fec.bits import to_bits
from gnssrx.fec.crc import append_crc
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation import beidou_fields, long_frames, synced_frames
from gnssrx.navigation.beidou_fields import BDGIM, CLOCK, FIRST_WEEK, LAG_S, ORBIT_1, ORBIT_2, UTC
from gnssrx.navigation.contents import (
    Received,
    navigation_data,
    read_by_type,
)
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.navigation.fields import Layout, Values, counter, pack, rounded, shifted, signed, unsigned
from gnssrx.navigation.frames import Decoded, Frame, Message
from gnssrx.navigation.stream import Clock, nearest
from gnssrx.navigation.synced_frames import Outcome
from gnssrx.signals import Satellite

FRAME_S = 3
FRAME_START_S = LAG_S
SYMBOL_S = 0.005

_PREAMBLE = to_bits(0xE24DE8, 24)
_CONTENT_BITS = 264
_SCHEDULE = (10, 11, 30, 34)
_FLAGS = ("HS", "B2a DIF", "B2a SIF")
_GROUP_DELAYS = ("TGD_B2ap", "ISC_B2ad", "TGD_B1Cp")

_HEADER = {"prn": unsigned(0, 6), "type": unsigned(6, 6), "sow_s": unsigned(12, 18, FRAME_S)}
_STATUS = _HEADER | {"HS": unsigned(30, 2), "B2a DIF": unsigned(32, 1), "B2a SIF": unsigned(33, 1)}
_LAYOUTS: dict[int, Layout] = {
    10: _HEADER | {
        "week": counter(30, 13),
        "B2a DIF": unsigned(43, 1),
        "B2a SIF": unsigned(44, 1),
        "issue": counter(53, 8),
        **shifted(ORBIT_1, 61),
    },
    11: _STATUS | shifted(ORBIT_2, 42),
    30: _STATUS | {
        **shifted(CLOCK, 42),
        "clock_issue": counter(111, 10),
        "TGD_B2ap": signed(121, 12, 2**-34),
        "ISC_B2ad": signed(133, 12, 2**-34),
        **shifted(BDGIM, 145),
        "TGD_B1Cp": signed(219, 12, 2**-34),
    },
    34: _STATUS | {**shifted(CLOCK, 64), "clock_issue": counter(133, 10), **shifted(UTC, 143)},
}  # fmt: skip


def encode_message(message: Ints) -> Ints:
    """The 600 symbols of a frame, as bits, from its content and CRC."""
    return np.r_[_PREAMBLE, ldpc.encode(ldpc.load("b2a"), message)]


def _decode_codewords(rows: Floats) -> list[Outcome]:
    return [long_frames.decode_codeword(ldpc.load("b2a"), row) for row in rows]


_FORMAT = synced_frames.Format(
    _PREAMBLE, symbols=600, secondary_symbols=20, decode_codewords=_decode_codewords
)


def decode(_satellite: Satellite, llr: Floats, first_symbol: int) -> Decoded:
    return synced_frames.decode(_FORMAT, llr, first_symbol)


def read_message(satellite: Satellite, frames: Sequence[Frame], _near: GpsTime | None) -> Message:
    """Frames that name another satellite are its cross-correlation, and are passed over."""
    heard = read_by_type(frames, _HEADER, _LAYOUTS)
    received = [(s, v) for s, v in heard if v["prn"] == satellite.prn and v["sow_s"] < WEEK_S]
    marks = [(s, beidou_fields.week_start(v["week"]) + v["sow_s"]) for s, v in received if "week" in v]
    clock = Clock(marks, SYMBOL_S)
    ephemerides = _ephemerides(satellite, received, clock)
    flags = [(symbol, {n: values[n] for n in _FLAGS if n in values}) for symbol, values in received]
    said = navigation_data(satellite, clock, ephemerides, flags, received, beidou_fields.IONOSPHERE_AND_UTC)
    return Message(tuple(clock.tag(s, (values["sow_s"] + LAG_S) % WEEK_S) for s, values in received), said)


def encode_frames(ephemeris: Ephemeris, navigation: NavigationData, starts: Sequence[GpsTime]) -> Ints:
    """The symbols of the frames that start at these times. No almanac is sent."""
    values = beidou_fields.from_ephemeris(ephemeris) | {"prn": ephemeris.satellite.prn}
    values |= beidou_fields.IONOSPHERE_AND_UTC.values(navigation, starts[0])
    frames = []
    for start in starts:
        own = start + -LAG_S
        kind = _SCHEDULE[int(own.tow_s) // FRAME_S % len(_SCHEDULE)]
        now = {"type": kind, "week": own.week - FIRST_WEEK, "sow_s": own.tow_s}
        frames.append(encode_message(append_crc(pack(_LAYOUTS[kind], values | now, _CONTENT_BITS))))
    return np.array(frames)


def as_broadcast(ephemeris: Ephemeris) -> Ephemeris:
    values = rounded(_LAYOUTS.values(), beidou_fields.from_ephemeris(ephemeris))
    return beidou_fields.to_ephemeris(ephemeris.satellite, "BCNAV2", values, ephemeris.toe)


def _ephemerides(satellite: Satellite, received: Received, clock: Clock) -> Iterator[Ephemeris]:
    """Each orbit with a clock of its issue, and the nearest group delays if any were received."""
    clocks = {values["clock_issue"] % 256: values for _, values in received if "clock_issue" in values}
    delays = [(s, {name: v[name] for name in _GROUP_DELAYS}) for s, v in received if v["type"] == 30]
    for symbol, orbit in _orbits(received):
        if orbit["issue"] in clocks and (sent := clock.at(symbol)):
            values = clocks[orbit["issue"]] | orbit | (nearest(delays, symbol)[1] if delays else {})
            yield beidou_fields.to_ephemeris(satellite, "BCNAV2", values, sent)


def _orbits(received: Received) -> Iterator[tuple[int, Values]]:
    """Types 10 and 11 together. Type 11 names no issue, so it must follow its 10 or lie between two alike."""
    first: tuple[int, Values] | None = None
    waiting: Values | None = None
    for symbol, values in received:
        if values["type"] == 10:
            if first and waiting and first[1]["issue"] == values["issue"]:
                yield first[0], first[1] | waiting
            first, waiting = (symbol, values), None
        elif values["type"] == 11 and first:
            if (values["sow_s"] - first[1]["sow_s"]) % WEEK_S == FRAME_S:
                yield first[0], first[1] | values
            else:
                waiting = values
