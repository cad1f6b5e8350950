"""The 18 s frames of L1C and B1C, between symbols and subframes.

A frame starts with the secondary code. Its header, subframe 1, numbers it within an interval of one or two
hours. Subframe 2 holds that interval's time and the ephemeris, and subframe 3 one of several pages.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.fec import ldpc
from gnssrx.fec.bits import certain, decide, evidence, to_bits, to_numbers
from gnssrx.fec.crc import append_crc, passes_crc
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation.contents import (
    Received,
)
from gnssrx.navigation.fields import Layout, unpack
from gnssrx.navigation.frames import Decoded, Frame, TimeTag
from gnssrx.navigation.stream import Clock, cut, nearest
from gnssrx.navigation.synced_frames import Outcome

FRAME_S = 18
SYMBOL_S = 0.01
HEADER, SUBFRAME_2, SUBFRAME_3 = "subframe1", "subframe2", "subframe3"

_SYMBOLS = 1800
_NUMBER_BITS = 9
# Log odds: of the best frame number over the next, of headers over noise when nothing else has passed,
# and of a subframe being a repeat of one that passed.
_NUMBER_MARGIN = 15.0
_HEADER_PROOF = 22.0
_REPEAT_PROOF = 15.0


class Subframe(NamedTuple):
    code: ldpc.LdpcCode
    positions: Ints  # where in the frame each bit of the codeword is sent


@dataclass(frozen=True, slots=True, eq=False)
class Format:
    """How one satellite builds its frames."""

    headers: Ints  # a row of bits for each frame of an interval
    second: Subframe
    third: Subframe


def encode(layout: Format, number: int, second: Ints, third: Ints) -> Ints:
    """The symbols of a frame, from its number in the interval and its subframes without their CRCs."""
    bits = np.empty(_SYMBOLS, np.uint8)
    bits[: layout.headers.shape[1]] = layout.headers[number]
    for subframe, message in (layout.second, second), (layout.third, third):
        bits[subframe.positions] = ldpc.encode(subframe.code, append_crc(message))
    return bits


def decode(layout: Format, llr: Floats, first_symbol: int) -> Decoded:
    """Decode every frame that the stretch touches. Each part that passes is a `Frame` of its own."""
    starts = np.arange(-(first_symbol % _SYMBOLS), len(llr), _SYMBOLS)
    rows = cut(llr, starts, _SYMBOLS)
    header_symbols = layout.headers.shape[1]
    numbers, header_evidence, constant_evidence = _read_headers(layout.headers, rows[:, :header_symbols])

    # Subframe 2 repeats within an interval. If the frames' numbers are unknown, so is where that ends.
    breaks = np.arange(1, len(rows)) if numbers is None else np.flatnonzero(numbers[1:] == 0) + 1
    seconds = [
        outcome
        for group in np.split(rows[:, layout.second.positions], breaks)
        for outcome in _decode_repeats(layout.second.code, group)
    ]
    thirds = [decode_codeword(layout.third.code, row) for row in rows[:, layout.third.positions]]
    has_message = any(outcome.message is not None for outcome in seconds + thirds)
    if header_evidence < (0 if has_message else max(constant_evidence, 0) + _HEADER_PROOF):
        numbers = None

    frames, failed, extrinsic = [], 0, np.zeros_like(rows)
    for index, (start, second, third) in enumerate(zip(starts.tolist(), seconds, thirds, strict=True)):
        parts = {HEADER: None, SUBFRAME_2: second.message, SUBFRAME_3: third.message}
        if numbers is not None and (rows[index, :header_symbols].any() or second.message is not None):
            parts[HEADER] = to_bits(numbers[index], _NUMBER_BITS)
            extrinsic[index, :header_symbols] = certain(layout.headers[numbers[index]])
        extrinsic[index, layout.second.positions] = second.extrinsic_llr
        extrinsic[index, layout.third.positions] = third.extrinsic_llr
        frames += [
            Frame(first_symbol + start, _SYMBOLS, kind, bits.tobytes())
            for kind, bits in parts.items()
            if bits is not None
        ]
        failed += bool(rows[index].all()) and (second.message is None or third.message is None)
    in_stretch = extrinsic.ravel()[-starts[0] :][: len(llr)]
    return Decoded(tuple(frames), in_stretch, failed, False if frames else None)


def _read_headers(headers: Ints, llr: Floats) -> tuple[Ints | None, float, float]:
    """The frames' numbers if they are plain, and the log odds over noise of those and of constant data.

    Numbers rise by one, so all the headers are decoded together. Constant data matters because an
    unmodulated channel spells a valid header.
    """
    if_zero, if_one = (evidence(llr[..., None], certain(np.array([bit]))) for bit in (0, 1))
    each = if_zero @ (1.0 - headers.T) + if_one @ headers.T
    numbers = np.add.outer(np.arange(len(headers)), np.arange(len(llr))) % len(headers)
    scores = each[np.arange(len(llr)), numbers].sum(axis=1)
    runner_up, best = np.argsort(scores)[-2:]
    is_plain = scores[best] - scores[runner_up] > _NUMBER_MARGIN
    return numbers[best] if is_plain else None, scores[best], max(if_zero.sum(), if_one.sum())


def decode_codeword(code: ldpc.LdpcCode, llr: Floats) -> Outcome:
    """An LDPC codeword whose message ends in a CRC."""
    if not llr.any():
        return Outcome(None, np.zeros_like(llr))
    output = ldpc.decode(code, llr)
    if output.codeword is not None and passes_crc(message := output.codeword[: code.message_bits]):
        return Outcome(message, certain(output.codeword))
    # Some signal generators send the wrong parity. The CRC still vouches for the message.
    if passes_crc(message := decide(llr[: code.message_bits])):
        return Outcome(message, np.r_[certain(message), np.zeros(len(llr) - len(message))])
    is_credible = output.codeword is None and evidence(llr, output.extrinsic_llr) > 0
    return Outcome(None, output.extrinsic_llr * is_credible)


def _decode_repeats(code: ldpc.LdpcCode, rows: Floats) -> list[Outcome]:
    """Decode subframes that are usually all alike: from their sum, and singly where that does not fit."""
    total = rows.sum(axis=0)
    common = decode_codeword(code, total)
    if np.count_nonzero(rows.any(axis=1)) < 2:
        return [common if row.any() else Outcome(None, row) for row in rows]
    outcomes = []
    for row in rows:
        expected = common.extrinsic_llr + (total - row)
        is_repeat = evidence(row, expected) > _REPEAT_PROOF
        outcome = common if is_repeat and common.message is not None else decode_codeword(code, row)
        outcomes.append(Outcome(None, expected) if is_repeat and outcome.message is None else outcome)
    return outcomes


def read_subframes(frames: Sequence[Frame], kind: str, layout: Layout) -> Received:
    return [(frame.first_symbol, unpack(layout, frame.bit_array)) for frame in frames if frame.kind == kind]


def time_tags(
    frames: Sequence[Frame], intervals: dict[int, GpsTime], interval_s: int, lag_s: int
) -> tuple[tuple[TimeTag, ...], Clock]:
    """What is known of the time at each frame, and the clock that those with a subframe 2 give.

    `intervals` has the start of the interval for each frame whose subframe 2 passed. `lag_s` is GPS time
    minus the system's own. Where no header passed, the clock takes a frame's time to be its interval's start.
    """
    numbers = [(f.first_symbol, int(to_numbers(f.bit_array))) for f in frames if f.kind == HEADER]
    tags, sent = {}, dict(intervals)
    for symbol in dict.fromkeys(frame.first_symbol for frame in frames):
        if not numbers:
            tags[symbol] = TimeTag(symbol, lag_s, FRAME_S)
            continue
        numbered_symbol, number = nearest(numbers, symbol)
        into_s = FRAME_S * (number + (symbol - numbered_symbol) // _SYMBOLS) % interval_s
        if symbol in intervals:
            time = sent[symbol] = intervals[symbol] + into_s
            tags[symbol] = TimeTag(symbol, int(time.tow_s), WEEK_S, time.week)
        else:
            tags[symbol] = TimeTag(symbol, (into_s + lag_s) % interval_s, interval_s)
    return tuple(tags.values()), Clock(list(sent.items()), SYMBOL_S)
