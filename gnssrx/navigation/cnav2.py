"""The CNAV-2 message on GPS and QZSS L1C (IS-GPS-800)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from math import pi

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.fec import ldpc
from gnssrx.fec.bch import bch_51_8
from gnssrx.gps_time import GpsTime
from gnssrx.navigation import gps_fields, long_frames
from gnssrx.navigation.elements import distinct, from_values, nearest_time, on_grid, referred_to, to_values
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.navigation.fields import (
    Layout,
    Values,
    angle,
    counter,
    frame_bits,
    pack,
    signed,
    unpack,
    unsigned,
)
from gnssrx.navigation.frames import Decoded, Frame, Message
from gnssrx.navigation.long_frames import SUBFRAME_2, SUBFRAME_3, Format, Subframe
from gnssrx.signals import Satellite

FRAME_S = long_frames.FRAME_S
FRAME_START_S = 0

_INTERVAL_S = 7200
_TOE_STEP_S = 300
_REFERENCE_AXIS_M = {"G": 26_559_710.0, "J": 42_164_200.0}
_REFERENCE_NODE_RATE_RAD_S = -2.6e-9 * pi
_GROUP_DELAYS = ("TGD", "ISC_L1CP", "ISC_L1CD")
_IONOSPHERE_PAGE = 1  # QZSS's page 61 has the same layout, but is fitted to Japan alone

_SECOND_BITS = 576
_SECOND: Layout = {
    "week": counter(0, 13),
    "interval_s": unsigned(13, 8, _INTERVAL_S),
    "predicted_s": unsigned(21, 11, _TOE_STEP_S),
    "health": unsigned(32, 1),
    "accuracy_index": signed(33, 5),
    "toe_s": unsigned(38, 11, _TOE_STEP_S),
    "axis_offset_m": signed(49, 26, 2**-9),
    "semi_major_axis_rate_m_s": signed(75, 25, 2**-21),
    "mean_motion_offset_rad_s": signed(100, 17, 2**-44 * pi),
    "mean_motion_rate_rad_s2": signed(117, 23, 2**-57 * pi),
    "mean_anomaly_rad": angle(140, 33),
    "eccentricity": unsigned(173, 33, 2**-34),
    "perigee_rad": angle(206, 33),
    "node_rad": angle(239, 33),
    "inclination_rad": angle(272, 33),
    "node_rate_offset_rad_s": signed(305, 17, 2**-44 * pi),
    "inclination_rate_rad_s": signed(322, 15, 2**-44 * pi),
    "cis_rad": signed(337, 16, 2**-30),
    "cic_rad": signed(353, 16, 2**-30),
    "crs_m": signed(369, 24, 2**-8),
    "crc_m": signed(393, 24, 2**-8),
    "cus_rad": signed(417, 21, 2**-30),
    "cuc_rad": signed(438, 21, 2**-30),
    "af0_s": signed(470, 26, 2**-35),
    "af1_s_s": signed(496, 20, 2**-48),
    "af2_s_s2": signed(516, 10, 2**-60),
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
    seconds = {f.first_symbol: unpack(_SECOND, frame_bits(f)) for f in frames if f.kind == SUBFRAME_2}
    thirds = [unpack(_THIRD, frame_bits(f)) for f in frames if f.kind == SUBFRAME_3]
    intervals = {symbol: GpsTime(int(v["week"]), 0) + v["interval_s"] for symbol, v in seconds.items()}
    tags = long_frames.time_tags(frames, intervals, _INTERVAL_S, 0)
    ephemerides = distinct(
        _ephemeris(satellite, values, long_frames.sent_at(tags[symbol], intervals[symbol]))
        for symbol, values in seconds.items()
    )
    pages = [values for values in thirds if values["page"] == _IONOSPHERE_PAGE]
    return Message(tuple(tags.values()), gps_fields.navigation_data(ephemerides, pages))


def encode_frames(ephemeris: Ephemeris, navigation: NavigationData, starts: Sequence[GpsTime]) -> Ints:
    """The symbols of the frames that start at these times. Subframe 3 is always the ionosphere's page."""
    values = _values(ephemeris)
    page = gps_fields.ionosphere_page(navigation, starts[0])
    third = pack(_THIRD, page | {"prn": ephemeris.satellite.prn, "page": _IONOSPHERE_PAGE}, _THIRD_BITS)
    frames = []
    for start in starts:
        into_s = int(start.tow_s) % _INTERVAL_S
        second = pack(
            _SECOND, values | {"week": start.week, "interval_s": start.tow_s - into_s}, _SECOND_BITS
        )
        frames.append(long_frames.encode(_format(), into_s // FRAME_S, second, third))
    return np.array(frames)


def as_broadcast(ephemeris: Ephemeris) -> Ephemeris:
    bits = pack(_SECOND, _values(ephemeris) | {"week": 0, "interval_s": 0}, _SECOND_BITS)
    rounded = _ephemeris(ephemeris.satellite, unpack(_SECOND, bits), ephemeris.toe)
    return replace(rounded, transmitted=ephemeris.transmitted)


def _ephemeris(satellite: Satellite, values: Values, sent: GpsTime) -> Ephemeris:
    toe = nearest_time(values["toe_s"], sent)
    issue = int(values["toe_s"]) // _TOE_STEP_S  # the message has none: toe tells its sets apart
    return from_values(
        values,
        satellite=satellite,
        message="CNV2",
        issue=issue,
        clock_issue=issue,
        healthy=not values["health"],
        health_bits=int(values["health"]),
        accuracy_m=gps_fields.accuracy_m(values["accuracy_index"]),
        transmitted=sent,
        toe=toe,
        toc=toe,
        # The lowest value of a field marks it as not available.
        group_delays_s={name: values[name] for name in _GROUP_DELAYS if values[name] > -(2**-23)},
        semi_major_axis_m=_REFERENCE_AXIS_M[satellite.system] + values["axis_offset_m"],
        node_rate_rad_s=_REFERENCE_NODE_RATE_RAD_S + values["node_rate_offset_rad_s"],
    )


def _values(ephemeris: Ephemeris) -> Values:
    toe = on_grid(ephemeris, _TOE_STEP_S).toe
    e = referred_to(ephemeris, toe, toe)
    return {
        **to_values(e),
        **{name: e.group_delays_s.get(name, 0.0) for name in _GROUP_DELAYS},
        "predicted_s": toe.tow_s,
        "predicted_week": toe.week,
        "health": not e.healthy,
        "accuracy_index": gps_fields.accuracy_index(e.accuracy_m, lowest=-15),
        "toe_s": toe.tow_s,
        "axis_offset_m": e.semi_major_axis_m - _REFERENCE_AXIS_M[e.satellite.system],
        "node_rate_offset_rad_s": e.node_rate_rad_s - _REFERENCE_NODE_RATE_RAD_S,
    }
