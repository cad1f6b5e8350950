"""The CNAV-2 message on GPS and QZSS L1C (IS-GPS-800)."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.fec import ldpc
from gnssrx.fec.bch import bch_51_8
from gnssrx.gps_time import GpsTime
from gnssrx.navigation import gps_fields, long_frames
from gnssrx.navigation.contents import (
    navigation_data,
)
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.navigation.fields import Layout, Values, counter, pack, rounded, shifted, signed, unsigned
from gnssrx.navigation.frames import Decoded, Frame, Message
from gnssrx.navigation.gps_fields import MODERN_CLOCK, MODERN_ORBIT_1, MODERN_ORBIT_2, MODERN_TOE_STEP_S
from gnssrx.navigation.long_frames import SUBFRAME_2, SUBFRAME_3, Format, Subframe
from gnssrx.signals import Satellite

FRAME_S = long_frames.FRAME_S
FRAME_START_S = 0
SYMBOL_S = long_frames.SYMBOL_S

_INTERVAL_S = 7200
_IONOSPHERE_PAGE = 1  # QZSS's page 61 has the same layout, but is fitted to Japan alone

_SECOND_BITS = 576
_SECOND: Layout = {
    "week": counter(0, 13),
    "interval_s": unsigned(13, 8, _INTERVAL_S),
    "predicted_s": unsigned(21, 11, MODERN_TOE_STEP_S),
    "health": unsigned(32, 1),
    **shifted(MODERN_ORBIT_1, 33),
    **shifted(MODERN_ORBIT_2, 239),
    **shifted(MODERN_CLOCK, 470),
    "TGD": signed(526, 13, 2**-35),
    "ISC_L1CP": signed(539, 13, 2**-35),
    "ISC_L1CD": signed(552, 13, 2**-35),
    "predicted_week": counter(566, 8),
}
_THIRD_BITS = 250
_THIRD: Layout = {
    "prn": unsigned(0, 8),
    "page": unsigned(8, 6),
    "leap_seconds": signed(50, 8),
    "next_leap_seconds": signed(104, 8),
    **gps_fields.klobuchar_fields(112),
}


@cache
def _format() -> Format:
    # A header gives the number of the next frame. Its highest bit is sent first, and added to the rest.
    highest, rest = np.divmod(np.roll(np.arange(_INTERVAL_S // FRAME_S), -1), 256)
    headers = np.column_stack([highest, bch_51_8(rest) ^ highest[:, None]]).astype(np.uint8)
    positions = headers.shape[1] + np.arange(46 * 38).reshape(46, 38).T.ravel()
    second = Subframe(ldpc.load("l1c_subframe2"), positions[:1200])
    return Format(headers, second, Subframe(ldpc.load("l1c_subframe3"), positions[1200:]))


def decode(_satellite: Satellite, llr: Floats, first_symbol: int) -> Decoded:
    return long_frames.decode(_format(), llr, first_symbol)


def read_message(satellite: Satellite, frames: Sequence[Frame], _near: GpsTime | None) -> Message:
    seconds = dict(long_frames.read_subframes(frames, SUBFRAME_2, _SECOND))
    thirds = long_frames.read_subframes(frames, SUBFRAME_3, _THIRD)
    intervals = {symbol: GpsTime(int(v["week"]), 0) + v["interval_s"] for symbol, v in seconds.items()}
    tags, clock = long_frames.time_tags(frames, intervals, _INTERVAL_S, 0)
    ephemerides = (_ephemeris(satellite, seconds[symbol], sent) for symbol, sent in clock.marks)
    flags = [(symbol, {"L1C health": values["health"]}) for symbol, values in seconds.items()]
    pages = [(symbol, values) for symbol, values in thirds if values["page"] == _IONOSPHERE_PAGE]
    said = navigation_data(satellite, clock, ephemerides, flags, pages, gps_fields.IONOSPHERE_AND_UTC)
    return Message(tags, said)


def encode_frames(ephemeris: Ephemeris, navigation: NavigationData, starts: Sequence[GpsTime]) -> Ints:
    """The symbols of the frames that start at these times. Subframe 3 is always the ionosphere's page."""
    values = _values(ephemeris)
    page = gps_fields.IONOSPHERE_AND_UTC.values(navigation, starts[0])
    third = pack(_THIRD, page | {"prn": ephemeris.satellite.prn, "page": _IONOSPHERE_PAGE}, _THIRD_BITS)
    frames = []
    for start in starts:
        into_s = int(start.tow_s) % _INTERVAL_S
        now = {"week": start.week, "interval_s": start.tow_s - into_s}
        second = pack(_SECOND, values | now, _SECOND_BITS)
        frames.append(long_frames.encode(_format(), into_s // FRAME_S, second, third))
    return np.array(frames)


def as_broadcast(ephemeris: Ephemeris) -> Ephemeris:
    return _ephemeris(ephemeris.satellite, rounded([_SECOND], _values(ephemeris)), ephemeris.toe)


def _ephemeris(satellite: Satellite, values: Values, sent: GpsTime) -> Ephemeris:
    return gps_fields.to_modern_ephemeris(satellite, "CNV2", values, int(values["health"]), sent)


def _values(ephemeris: Ephemeris) -> Values:
    return gps_fields.from_modern_ephemeris(ephemeris) | {"health": not ephemeris.healthy}
