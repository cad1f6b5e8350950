"""The B-CNAV1 message on BeiDou B1C (BDS-SIS-ICD-B1C)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from math import pi

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.fec import ldpc
from gnssrx.fec.bch import bch_21_6, bch_51_8
from gnssrx.gps_time import GpsTime, leap_seconds
from gnssrx.navigation import long_frames
from gnssrx.navigation.elements import distinct, from_values, nearest_time, on_grid, to_values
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
from gnssrx.navigation.stream import nearest
from gnssrx.signals import B1C, Satellite

FRAME_S = long_frames.FRAME_S
FRAME_START_S = _LAG_S = B1C.time_lag_s

_FIRST_WEEK = 1356
_INTERVAL_S = 3600
_TOE_STEP_S = 300
_INCLINED_ORBIT, _MEDIUM_ORBIT = 2, 3
_MEDIUM_AXIS_M, _SYNCHRONOUS_AXIS_M = 27_906_100.0, 42_162_200.0
_GROUP_DELAYS = ("TGD_B2ap", "ISC_B1Cd", "TGD_B1Cp")
_ACCURACY_M = 2.0  # typical; the ICD gives no metres for the message's accuracy indices
_UTC_PAGE = 1
_KNOWN_PAGES = (1, 2, 3, 4)

_SECOND_BITS = 576
_SECOND: Layout = {
    "week": counter(0, 13),
    "interval_s": unsigned(13, 8, _INTERVAL_S),
    "clock_issue": counter(21, 10),
    "issue": counter(31, 8),
    "toe_s": unsigned(39, 11, _TOE_STEP_S),
    "orbit_type": unsigned(50, 2),
    "axis_offset_m": signed(52, 26, 2**-9),
    "semi_major_axis_rate_m_s": signed(78, 25, 2**-21),
    "mean_motion_offset_rad_s": signed(103, 17, 2**-44 * pi),
    "mean_motion_rate_rad_s2": signed(120, 23, 2**-57 * pi),
    "mean_anomaly_rad": angle(143, 33),
    "eccentricity": unsigned(176, 33, 2**-34),
    "perigee_rad": angle(209, 33),
    "node_rad": angle(242, 33),
    "inclination_rad": angle(275, 33),
    "node_rate_rad_s": signed(308, 19, 2**-44 * pi),
    "inclination_rate_rad_s": signed(327, 15, 2**-44 * pi),
    "cis_rad": signed(342, 16, 2**-30),
    "cic_rad": signed(358, 16, 2**-30),
    "crs_m": signed(374, 24, 2**-8),
    "crc_m": signed(398, 24, 2**-8),
    "cus_rad": signed(422, 21, 2**-30),
    "cuc_rad": signed(443, 21, 2**-30),
    "toc_s": unsigned(464, 11, _TOE_STEP_S),
    "af0_s": signed(475, 25, 2**-34),
    "af1_s_s": signed(500, 22, 2**-50),
    "af2_s_s2": signed(522, 11, 2**-66),
    "TGD_B2ap": signed(533, 12, 2**-34),
    "ISC_B1Cd": signed(545, 12, 2**-34),
    "TGD_B1Cp": signed(557, 12, 2**-34),
}
_THIRD_BITS = 240
_THIRD: Layout = {
    "page": unsigned(0, 6),
    "health": unsigned(6, 2),
    "leap_seconds": signed(152, 8),  # these two on the UTC page only
    "next_leap_seconds": signed(205, 8),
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
    seconds = {f.first_symbol: unpack(_SECOND, frame_bits(f)) for f in frames if f.kind == SUBFRAME_2}
    thirds = [(f.first_symbol, unpack(_THIRD, frame_bits(f))) for f in frames if f.kind == SUBFRAME_3]
    intervals = {
        symbol: GpsTime(int(values["week"]) + _FIRST_WEEK, _LAG_S) + values["interval_s"]
        for symbol, values in seconds.items()
    }
    tags = long_frames.time_tags(frames, intervals, _INTERVAL_S, _LAG_S)
    healths = [(symbol, int(values["health"])) for symbol, values in thirds if values["page"] in _KNOWN_PAGES]
    ephemerides = distinct(
        _ephemeris(
            satellite,
            values,
            nearest(healths, symbol)[1],
            long_frames.sent_at(tags[symbol], intervals[symbol]),
        )
        for symbol, values in seconds.items()
        if healths and values["issue"] == values["clock_issue"] % 256
    )
    leaps = [int(v["leap_seconds"]) for _, v in thirds if v["page"] == _UTC_PAGE and v["leap_seconds"]]
    navigation = NavigationData(ephemerides, leap_seconds=leaps[-1] + _LAG_S if leaps else None)
    return Message(tuple(tags.values()), navigation)


def encode_frames(ephemeris: Ephemeris, navigation: NavigationData, starts: Sequence[GpsTime]) -> Ints:
    """The symbols of the frames that start at these times. Subframe 3 has health and leap seconds only."""
    values = _values(ephemeris)
    leap = (navigation.leap_seconds or leap_seconds(starts[0].utc())) - _LAG_S
    page = {"page": _UTC_PAGE, "health": _health(ephemeris), "leap_seconds": leap, "next_leap_seconds": leap}
    third = pack(_THIRD, page, _THIRD_BITS)
    frames = []
    for start in starts:
        own = start + -_LAG_S
        into_s = int(own.tow_s) % _INTERVAL_S
        now = {"week": own.week - _FIRST_WEEK, "interval_s": own.tow_s - into_s}
        second = pack(_SECOND, values | now, _SECOND_BITS)
        frames.append(long_frames.encode(_format(ephemeris.satellite.prn), into_s // FRAME_S, second, third))
    return np.array(frames)


def as_broadcast(ephemeris: Ephemeris) -> Ephemeris:
    bits = pack(_SECOND, _values(ephemeris) | {"week": 0, "interval_s": 0}, _SECOND_BITS)
    rounded = _ephemeris(ephemeris.satellite, unpack(_SECOND, bits), _health(ephemeris), ephemeris.toe)
    return replace(rounded, transmitted=ephemeris.transmitted)


def _reference_axis_m(orbit_type: float) -> float:
    return _MEDIUM_AXIS_M if orbit_type == _MEDIUM_ORBIT else _SYNCHRONOUS_AXIS_M


def _health(ephemeris: Ephemeris) -> int:
    return 0 if ephemeris.healthy else ephemeris.health_bits % 4 or 1


def _ephemeris(satellite: Satellite, values: Values, health: int, sent: GpsTime) -> Ephemeris:
    return from_values(
        values,
        satellite=satellite,
        message="CNV1",
        issue=int(values["issue"]),
        clock_issue=int(values["clock_issue"]),
        healthy=not health,
        health_bits=health,
        accuracy_m=_ACCURACY_M,
        transmitted=sent,
        toe=nearest_time(values["toe_s"] + _LAG_S, sent),
        toc=nearest_time(values["toc_s"] + _LAG_S, sent),
        group_delays_s={name: values[name] for name in _GROUP_DELAYS},
        semi_major_axis_m=_reference_axis_m(values["orbit_type"]) + values["axis_offset_m"],
    )


def _values(ephemeris: Ephemeris) -> Values:
    e = on_grid(ephemeris, _TOE_STEP_S, _LAG_S)
    orbit_type = _MEDIUM_ORBIT if e.semi_major_axis_m < 1.2 * _MEDIUM_AXIS_M else _INCLINED_ORBIT
    # The older D1 message has no delay for B1C, and its nearest is B1I's.
    delays_s = {"TGD_B1Cp": e.group_delays_s.get("TGD1", 0.0), **e.group_delays_s}
    return {
        **to_values(e),
        **{name: delays_s.get(name, 0.0) for name in _GROUP_DELAYS},
        "issue": e.issue,
        "clock_issue": e.clock_issue // 256 * 256 + e.issue % 256,
        "toe_s": (e.toe + -_LAG_S).tow_s,
        "toc_s": (e.toc + -_LAG_S).tow_s,
        "orbit_type": orbit_type,
        "axis_offset_m": e.semi_major_axis_m - _reference_axis_m(orbit_type),
    }
