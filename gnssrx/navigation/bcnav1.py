"""The B-CNAV1 message on BeiDou B1C (BDS-SIS-ICD-B1C)."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.fec import ldpc
from gnssrx.fec.bch import bch_21_6, bch_51_8
from gnssrx.gps_time import GpsTime
from gnssrx.navigation import beidou_fields, long_frames
from gnssrx.navigation.beidou_fields import BDGIM, CLOCK, FIRST_WEEK, LAG_S, ORBIT_1, ORBIT_2, UTC
from gnssrx.navigation.contents import (
    navigation_data,
)
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.navigation.fields import Layout, counter, pack, rounded, shifted, signed, unsigned
from gnssrx.navigation.frames import Decoded, Frame, Message
from gnssrx.navigation.long_frames import SUBFRAME_2, SUBFRAME_3, Format, Subframe
from gnssrx.navigation.stream import nearest
from gnssrx.signals import Satellite

FRAME_S = long_frames.FRAME_S
FRAME_START_S = LAG_S
SYMBOL_S = long_frames.SYMBOL_S

_INTERVAL_S = 3600
_IONOSPHERE_PAGE = 1
_KNOWN_PAGES = (1, 2, 3, 4)

_SECOND_BITS = 576
_SECOND: Layout = {
    "week": counter(0, 13),
    "interval_s": unsigned(13, 8, _INTERVAL_S),
    "clock_issue": counter(21, 10),
    "issue": counter(31, 8),
    **shifted(ORBIT_1, 39),
    **shifted(ORBIT_2, 242),
    **shifted(CLOCK, 464),
    "TGD_B2ap": signed(533, 12, 2**-34),
    "ISC_B1Cd": signed(545, 12, 2**-34),
    "TGD_B1Cp": signed(557, 12, 2**-34),
}
_THIRD_BITS = 240
_FLAGS: Layout = {"HS": unsigned(6, 2), "B1C DIF": unsigned(8, 1), "B1C SIF": unsigned(9, 1)}
_THIRD: Layout = {
    "page": unsigned(0, 6),
    **_FLAGS,
    **shifted(BDGIM, 42),  # these two blocks on the ionosphere's page only
    **shifted(UTC, 116),
}


@cache
def _format(prn: int) -> Format:
    numbers = np.arange(_INTERVAL_S // FRAME_S)
    headers = np.column_stack([bch_21_6(np.full_like(numbers, prn)), bch_51_8(numbers)])
    # The interleaver is filled by rows and sent by columns. Every third row but the last is subframe 3's.
    positions = headers.shape[1] + np.arange(48 * 36).reshape(48, 36).T
    is_third = np.isin(np.arange(36), np.arange(2, 33, 3))
    second = Subframe(ldpc.load("b1c_subframe2"), positions[~is_third].ravel())
    return Format(headers, second, Subframe(ldpc.load("b1c_subframe3"), positions[is_third].ravel()))


def decode(satellite: Satellite, llr: Floats, first_symbol: int) -> Decoded:
    return long_frames.decode(_format(satellite.prn), llr, first_symbol)


def read_message(satellite: Satellite, frames: Sequence[Frame], _near: GpsTime | None) -> Message:
    """Health is in subframe 3, so there is no ephemeris until one of those has passed too."""
    seconds = dict(long_frames.read_subframes(frames, SUBFRAME_2, _SECOND))
    thirds = long_frames.read_subframes(frames, SUBFRAME_3, _THIRD)
    thirds = [(symbol, values) for symbol, values in thirds if values["page"] in _KNOWN_PAGES]
    intervals = {s: beidou_fields.week_start(v["week"]) + v["interval_s"] for s, v in seconds.items()}
    tags, clock = long_frames.time_tags(frames, intervals, _INTERVAL_S, LAG_S)
    ephemerides = (
        beidou_fields.to_ephemeris(satellite, "CNV1", seconds[symbol] | nearest(thirds, symbol)[1], sent)
        for symbol, sent in clock.marks
        if thirds and seconds[symbol]["issue"] == seconds[symbol]["clock_issue"] % 256
    )
    flags = [(symbol, {name: values[name] for name in _FLAGS}) for symbol, values in thirds]
    pages = [(symbol, values) for symbol, values in thirds if values["page"] == _IONOSPHERE_PAGE]
    said = navigation_data(satellite, clock, ephemerides, flags, pages, beidou_fields.IONOSPHERE_AND_UTC)
    return Message(tags, said)


def encode_frames(ephemeris: Ephemeris, navigation: NavigationData, starts: Sequence[GpsTime]) -> Ints:
    """The symbols of the frames that start at these times. Subframe 3 is always the ionosphere's page."""
    values = beidou_fields.from_ephemeris(ephemeris) | beidou_fields.IONOSPHERE_AND_UTC.values(
        navigation, starts[0]
    )
    third = pack(_THIRD, values | {"page": _IONOSPHERE_PAGE}, _THIRD_BITS)
    frames = []
    for start in starts:
        own = start + -LAG_S
        into_s = int(own.tow_s) % _INTERVAL_S
        now = {"week": own.week - FIRST_WEEK, "interval_s": own.tow_s - into_s}
        second = pack(_SECOND, values | now, _SECOND_BITS)
        frames.append(long_frames.encode(_format(ephemeris.satellite.prn), into_s // FRAME_S, second, third))
    return np.array(frames)


def as_broadcast(ephemeris: Ephemeris) -> Ephemeris:
    values = rounded((_SECOND, _THIRD), beidou_fields.from_ephemeris(ephemeris))
    return beidou_fields.to_ephemeris(ephemeris.satellite, "CNV1", values, ephemeris.toe)
