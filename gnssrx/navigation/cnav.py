"""The CNAV message on GPS and QZSS L5 (IS-GPS-705). A message lasts 6 s, and three make an ephemeris.

The convolutional coder runs on from one message to the next, and inverted symbols decode to inverted bits. So
the whole stretch is decoded first, and the messages are then found among its bits.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gnssrx.arrays import Floats, Ints
from gnssrx.fec import trellis
from gnssrx.fec.bits import certain, decide, evidence, to_numbers
from gnssrx.fec.crc import append_crc, passes_crc
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation import gps_fields
from gnssrx.navigation.contents import (
    Received,
    navigation_data,
    read_by_type,
)
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.navigation.fields import Layout, Values, counter, pack, rounded, shifted, signed, unsigned
from gnssrx.navigation.frames import Decoded, Frame, Message
from gnssrx.navigation.gps_fields import MODERN_CLOCK, MODERN_ORBIT_1, MODERN_ORBIT_2, MODERN_TOE_STEP_S
from gnssrx.navigation.stream import Clock, count_failed, cut, nearest, paste
from gnssrx.signals import Satellite

FRAME_S = 6
FRAME_START_S = 0
SYMBOL_S = 0.01

_PREAMBLE = 0b10001011
_CONTENT_BITS = 276
_BITS = 300
_SYMBOLS = 600
_MEMORY_BITS = 6
# A stretch is decoded in blocks, with margins that are long enough for the decoder to forget their ends.
_BLOCK_BITS, _MARGIN_BITS = 1200, 80
_PAIRING_PROOF = 15.0  # log odds for pairing symbols against the secondary code, if no message passes
_SCHEDULE = (10, 11, 30, 33)
_FLAGS = ("CNAV alert", "L1 health", "L5 health")
_GROUP_DELAYS = ("TGD", "ISC_L1CA", "ISC_L5I5", "ISC_L5Q5")

_HEADER = {
    "preamble": unsigned(0, 8),
    "prn": counter(8, 6),
    "type": unsigned(14, 6),
    "next_tow_s": unsigned(20, 17, FRAME_S),
    "CNAV alert": unsigned(37, 1),
}
# The clock's reference time is named toe_s too, since the two are equal within a set.
_CLOCK = _HEADER | {
    "predicted_s": unsigned(38, 11, MODERN_TOE_STEP_S),
    "toe_s": unsigned(60, 11, MODERN_TOE_STEP_S),
    **shifted(MODERN_CLOCK, 71),
}
_LAYOUTS: dict[int, Layout] = dict.fromkeys(range(30, 38), _CLOCK) | {
    10: _HEADER | {
        "week": counter(38, 13),
        "L1 health": unsigned(51, 1),
        "L2 health": unsigned(52, 1),
        "L5 health": unsigned(53, 1),
        "predicted_s": unsigned(54, 11, MODERN_TOE_STEP_S),
        **shifted(MODERN_ORBIT_1, 65),
    },
    11: _HEADER | {"toe_s": unsigned(38, 11, MODERN_TOE_STEP_S), **shifted(MODERN_ORBIT_2, 49)},
    30: _CLOCK | {
        "TGD": signed(127, 13, 2**-35),
        "ISC_L1CA": signed(140, 13, 2**-35),
        "ISC_L5I5": signed(166, 13, 2**-35),
        "ISC_L5Q5": signed(179, 13, 2**-35),
        **gps_fields.klobuchar_fields(192),
        "predicted_week": counter(256, 8),
    },
    33: _CLOCK | {"leap_seconds": signed(163, 8), "next_leap_seconds": signed(217, 8)},
}  # fmt: skip


def encode_messages(messages: Ints) -> Ints:
    """The 600 symbols, as bits, of each message after the first, which only sets the coder's state."""
    return _encoded(np.column_stack([messages[:-1, -_MEMORY_BITS:], messages[1:]]))


def _encoded(bits: Ints) -> Ints:
    """The symbols that each row settles: those after its first six bits."""
    coded = trellis.encode(trellis.constraint_7(), bits, terminated=False)
    return coded[:, _MEMORY_BITS:].reshape(len(bits), 2 * (bits.shape[1] - _MEMORY_BITS))


def decode(_satellite: Satellite, llr: Floats, first_symbol: int) -> Decoded:
    """The pilot's secondary code spans the two symbols of a bit. If nothing passes, the other pairing may."""
    expected = _decode_pairs(llr, first_symbol, first_symbol % 2)
    if expected.frames:
        return expected
    other = _decode_pairs(llr, first_symbol, 1 - first_symbol % 2)
    gain = evidence(llr, other.extrinsic_llr) - evidence(llr, expected.extrinsic_llr).clip(0)
    return other if other.frames or gain > _PAIRING_PROOF else expected


def _decode_pairs(llr: Floats, first_symbol: int, missing: int) -> Decoded:
    """`missing` is 1 where the stretch begins with the second symbol of a bit."""
    block_starts = np.arange(-missing, len(llr), 2 * _BLOCK_BITS) - 2 * _MARGIN_BITS
    blocks = cut(llr, block_starts, 2 * (_BLOCK_BITS + 2 * _MARGIN_BITS)).reshape(len(block_starts), -1, 2)
    blocks[:, :_MEMORY_BITS] = 0  # the decoder starts in state 0, and these steps reach every state
    soft = trellis.bcjr(trellis.constraint_7(), blocks, terminated=False)
    inner = slice(_MARGIN_BITS, -_MARGIN_BITS)
    extrinsic = soft.coded_extrinsic[:, inner].ravel()[missing : missing + len(llr)]

    windows = sliding_window_view(decide(soft.input_posterior[:, inner].ravel()), _BITS)
    starts = np.flatnonzero(np.isin(to_numbers(windows[:, :8]), (_PREAMBLE, _PREAMBLE ^ 0xFF)))
    is_inverted = 1 - windows[starts, :1]
    passed = passes_crc(windows[starts] ^ is_inverted)
    starts, is_inverted = starts[passed], is_inverted[passed]
    frames = []
    if len(starts):
        for start, inversion, symbols in zip(starts, is_inverted, _encoded(windows[starts]), strict=True):
            symbol = 2 * int(start) - missing
            frames.append(
                Frame(first_symbol + symbol, _SYMBOLS, "frame", (windows[start] ^ inversion).tobytes())
            )
            paste(extrinsic, symbol + 2 * _MEMORY_BITS, certain(symbols))
    signs = set(is_inverted.ravel().tolist())
    failed = count_failed(llr, [frame.first_symbol - first_symbol for frame in frames], _SYMBOLS)
    return Decoded(tuple(frames), extrinsic, failed, bool(signs.pop()) if len(signs) == 1 else None)


def read_message(satellite: Satellite, frames: Sequence[Frame], _near: GpsTime | None) -> Message:
    """Messages that name another satellite are its cross-correlation, and are passed over."""
    received = [
        (symbol, values | {"tow_s": (values["next_tow_s"] - FRAME_S) % WEEK_S})
        for symbol, values in read_by_type(frames, _HEADER, _LAYOUTS)
        if values["prn"] == satellite.number and values["next_tow_s"] < WEEK_S
    ]
    clock = Clock([(s, GpsTime(int(v["week"]), v["tow_s"])) for s, v in received if "week" in v], SYMBOL_S)
    ephemerides = _ephemerides(satellite, received, clock)
    flags = [(symbol, {n: values[n] for n in _FLAGS if n in values}) for symbol, values in received]
    said = navigation_data(satellite, clock, ephemerides, flags, received, gps_fields.IONOSPHERE_AND_UTC)
    return Message(tuple(clock.tag(symbol, values["tow_s"]) for symbol, values in received), said)


def encode_frames(ephemeris: Ephemeris, navigation: NavigationData, starts: Sequence[GpsTime]) -> Ints:
    """The symbols of the messages that start at these times, which follow one another. No almanac is sent."""
    values = _values(ephemeris) | gps_fields.IONOSPHERE_AND_UTC.values(navigation, starts[0])
    values |= {"preamble": _PREAMBLE, "prn": ephemeris.satellite.number, "CNAV alert": 0}
    messages = []
    for start in (starts[0] + -FRAME_S, *starts):
        kind = _SCHEDULE[int(start.tow_s) // FRAME_S % len(_SCHEDULE)]
        now = {"type": kind, "week": start.week, "next_tow_s": (start + FRAME_S).tow_s}
        messages.append(pack(_LAYOUTS[kind], values | now, _CONTENT_BITS))
    return encode_messages(append_crc(np.array(messages)))


def as_broadcast(ephemeris: Ephemeris) -> Ephemeris:
    return _ephemeris(ephemeris.satellite, rounded(_LAYOUTS.values(), _values(ephemeris)), ephemeris.toe)


def _ephemerides(satellite: Satellite, received: Received, clock: Clock) -> Iterator[Ephemeris]:
    """Types 10 and 11 and a clock with one toe, and the nearest group delays if any were received."""
    delays = [(s, {name: v[name] for name in _GROUP_DELAYS}) for s, v in received if v["type"] == 30]
    by_toe: dict[float, dict[float, tuple[int, Values]]] = defaultdict(dict)
    for symbol, values in received:
        if "toe_s" in values:
            held = by_toe[values["toe_s"]]
            held[min(values["type"], 30)] = symbol, values
            if len(held) == 3 and (sent := clock.at(min(first for first, _ in held.values()))):
                merged = held[30][1] | held[11][1] | held[10][1]
                yield _ephemeris(satellite, merged | (nearest(delays, symbol)[1] if delays else {}), sent)


def _ephemeris(satellite: Satellite, values: Values, sent: GpsTime) -> Ephemeris:
    health_bits = int(4 * values["L1 health"] + 2 * values["L2 health"] + values["L5 health"])
    return gps_fields.to_modern_ephemeris(satellite, "CNAV", values, health_bits, sent)


def _values(ephemeris: Ephemeris) -> Values:
    own_bits = ephemeris.health_bits if ephemeris.message == "CNAV" else 0
    flags = {
        "L1 health": own_bits >> 2 & 1,
        "L2 health": own_bits >> 1 & 1,
        "L5 health": not ephemeris.healthy,
    }
    return gps_fields.from_modern_ephemeris(ephemeris) | flags
