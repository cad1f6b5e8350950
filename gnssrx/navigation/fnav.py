"""Galileo's F/NAV message on E5a (Galileo OS SIS ICD). A page lasts 10 s, and four make an ephemeris."""

from collections.abc import Sequence
from math import pi

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.fec import trellis
from gnssrx.fec.bits import certain, decide
from gnssrx.fec.crc import append_crc, passes_crc
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation import galileo_fields, synced_frames
from gnssrx.navigation.contents import (
    complete_sets,
    navigation_data,
    read_by_type,
)
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.navigation.fields import (
    Layout,
    Values,
    angle,
    counter,
    pack,
    rounded,
    shifted,
    signed,
    unsigned,
)
from gnssrx.navigation.frames import Decoded, Frame, Message, TimeTag
from gnssrx.navigation.galileo_fields import DUMMY_TYPE, FIRST_WEEK, IONOSPHERE_AND_UTC, TOE_STEP_S
from gnssrx.navigation.stream import Clock
from gnssrx.navigation.synced_frames import Outcome
from gnssrx.signals import Satellite

FRAME_S = 10
FRAME_START_S = 0
SYMBOL_S = 0.02

_SYNC = np.array([1, 0, 1, 1, 0, 1, 1, 1, 0, 0, 0, 0], np.uint8)
_CONTENT_BITS = 214
_TAIL_BITS = 6
# For each symbol after the sync pattern, the coded bit that it carries, and whether that is inverted.
_INTERLEAVER = np.arange(488).reshape(61, 8).T.ravel()
_IS_INVERTED = (_INTERLEAVER % 2).astype(np.uint8)
_SCHEDULE = (1, 2, 3, 4, 5, 1, 2, 3, 4, 6)

_TYPE = {"type": unsigned(0, 6)}
_ISSUE = _TYPE | {"issue": counter(6, 10)}
_LAYOUTS: dict[int, Layout] = {
    1: _TYPE | {
        "svid": unsigned(6, 6),
        "issue": counter(12, 10),
        "toc_s": unsigned(22, 14, TOE_STEP_S),
        "af0_s": signed(36, 31, 2**-34),
        "af1_s_s": signed(67, 21, 2**-46),
        "af2_s_s2": signed(88, 6, 2**-59),
        "sisa": unsigned(94, 8),
        **shifted(galileo_fields.IONOSPHERE, 102),
        "BGD_E5a": signed(143, 10, 2**-32),
        "E5a HS": unsigned(153, 2),
        "week": counter(155, 12),
        "tow_s": unsigned(167, 20),
        "E5a DVS": unsigned(187, 1),
    },
    2: _ISSUE | {
        "mean_anomaly_rad": angle(16, 32),
        "node_rate_rad_s": signed(48, 24, 2**-43 * pi),
        "eccentricity": unsigned(72, 32, 2**-33),
        "root_axis": unsigned(104, 32, 2**-19),
        "node_rad": angle(136, 32),
        "inclination_rate_rad_s": signed(168, 14, 2**-43 * pi),
        "week": counter(182, 12),
        "tow_s": unsigned(194, 20),
    },
    3: _ISSUE | {
        "inclination_rad": angle(16, 32),
        "perigee_rad": angle(48, 32),
        "mean_motion_offset_rad_s": signed(80, 16, 2**-43 * pi),
        "cuc_rad": signed(96, 16, 2**-29),
        "cus_rad": signed(112, 16, 2**-29),
        "crc_m": signed(128, 16, 2**-5),
        "crs_m": signed(144, 16, 2**-5),
        "toe_s": unsigned(160, 14, TOE_STEP_S),
        "week": counter(174, 12),
        "tow_s": unsigned(186, 20),
    },
    4: _ISSUE | {
        "cic_rad": signed(16, 16, 2**-29),
        "cis_rad": signed(32, 16, 2**-29),
        "leap_seconds": signed(104, 8),
        "next_leap_seconds": signed(139, 8),
        "tow_s": unsigned(189, 20),
    },
}  # fmt: skip


def encode_pages(pages: Ints) -> Ints:
    """The 500 symbols of each page, as bits, from its content and CRC."""
    coded = trellis.encode(trellis.constraint_7(), pages, terminated=True).reshape(-1, len(_INTERLEAVER))
    return np.column_stack([np.tile(_SYNC, (len(pages), 1)), coded[:, _INTERLEAVER] ^ _IS_INVERTED])


def _decode_codewords(rows: Floats) -> list[Outcome]:
    sign = 1.0 - 2 * _IS_INVERTED
    coded = (rows * sign)[:, np.argsort(_INTERLEAVER)].reshape(-1, len(_INTERLEAVER) // 2, 2)
    soft = trellis.bcjr(trellis.constraint_7(), coded, terminated=True)
    extrinsic = soft.coded_extrinsic.reshape(rows.shape)[:, _INTERLEAVER] * sign
    pages = decide(soft.input_posterior[:, :-_TAIL_BITS])
    passed = passes_crc(pages)
    if passed.any():
        extrinsic[passed] = certain(encode_pages(pages[passed])[:, len(_SYNC) :])
    return [
        Outcome(page if ok else None, row) for page, ok, row in zip(pages, passed, extrinsic, strict=True)
    ]


_FORMAT = synced_frames.Format(_SYNC, symbols=500, secondary_symbols=5, decode_codewords=_decode_codewords)


def decode(_satellite: Satellite, llr: Floats, first_symbol: int) -> Decoded:
    return synced_frames.decode(_FORMAT, llr, first_symbol)


def read_message(satellite: Satellite, frames: Sequence[Frame], _near: GpsTime | None) -> Message:
    pages = read_by_type(frames, _TYPE, _LAYOUTS)
    dated = [(symbol, page) for symbol, page in pages if _has_time(page) and "week" in page]
    clock = Clock(
        [(s, GpsTime(int(page["week"]) + FIRST_WEEK, page["tow_s"])) for s, page in dated], SYMBOL_S
    )
    tags = tuple(
        clock.tag(symbol, page["tow_s"]) if _has_time(page) else TimeTag(symbol, FRAME_START_S, FRAME_S)
        for symbol, page in pages
        if page["type"] != DUMMY_TYPE
    )
    sets = complete_sets(pages, "type", len(_LAYOUTS), clock)
    ephemerides = (galileo_fields.to_ephemeris(satellite, "FNAV", values, sent) for values, sent in sets)
    flags = [(s, galileo_fields.flags(p, "F/NAV") | {"E5a dummy": p["type"] == DUMMY_TYPE}) for s, p in pages]
    return Message(tags, navigation_data(satellite, clock, ephemerides, flags, pages, IONOSPHERE_AND_UTC))


def encode_frames(ephemeris: Ephemeris, navigation: NavigationData, starts: Sequence[GpsTime]) -> Ints:
    """The symbols of the pages that start at these times. The almanac's pages are empty."""
    values = _values(ephemeris) | IONOSPHERE_AND_UTC.values(navigation, starts[0])
    pages = []
    for start in starts:
        page_type = _SCHEDULE[int(start.tow_s) // FRAME_S % len(_SCHEDULE)]
        now = {"type": page_type, "week": start.week - FIRST_WEEK, "tow_s": start.tow_s}
        pages.append(pack(_LAYOUTS.get(page_type, _TYPE), values | now, _CONTENT_BITS))
    return encode_pages(append_crc(np.array(pages)))


def as_broadcast(ephemeris: Ephemeris) -> Ephemeris:
    values = rounded(_LAYOUTS.values(), _values(ephemeris))
    return galileo_fields.to_ephemeris(ephemeris.satellite, "FNAV", values, ephemeris.toe)


def _values(ephemeris: Ephemeris) -> Values:
    values = galileo_fields.from_ephemeris(ephemeris, ("E5a",))
    if ephemeris.message != "FNAV":
        # I/NAV's clock is that of E1 with E5b, and F/NAV's that of E1 with E5a.
        values["af0_s"] += values["BGD_E5a"] - values["BGD_E5b"]
    return values


def _has_time(page: Values) -> bool:
    tow_s = page.get("tow_s", WEEK_S)
    return tow_s < WEEK_S and tow_s % FRAME_S == FRAME_START_S
