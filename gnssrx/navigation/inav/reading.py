"""From a track's I/NAV words, in whatever order they came, to its time and ephemerides."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Ints
from gnssrx.fec.bits import to_numbers
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation import galileo_fields
from gnssrx.navigation.contents import (
    navigation_data,
)
from gnssrx.navigation.elements import distinct
from gnssrx.navigation.ephemeris import Ephemeris
from gnssrx.navigation.fields import Values, unpack
from gnssrx.navigation.frames import Frame, Message, TimeTag
from gnssrx.navigation.galileo_fields import DUMMY_TYPE, FIRST_WEEK, IONOSPHERE_AND_UTC
from gnssrx.navigation.inav import outer_code, words
from gnssrx.navigation.inav.carriers import Carrier
from gnssrx.navigation.inav.outer_code import DATA_WORDS, PARITY_WORDS, SHORT_ISSUE
from gnssrx.navigation.inav.pages import FRAME_S, SYMBOL_S
from gnssrx.navigation.stream import Clock, nearest
from gnssrx.signals import Satellite

_STATUS_DELAY_SYMBOLS = 1000  # word 5 follows words 1 and 3, and speaks for them


class _Word(NamedTuple):
    symbol: int
    type: int
    bits: Ints
    values: Values


def read_message(
    carrier: Carrier, satellite: Satellite, frames: Sequence[Frame], _near: GpsTime | None
) -> Message:
    heard = [_read(frame) for frame in frames if frame.kind == "page"]
    received = [word for word in heard if word.type != DUMMY_TYPE]
    marks = [
        (word.symbol, GpsTime(int(word.values["week"]) + FIRST_WEEK, word.values["tow_s"]))
        for word in received
        if _has_time(carrier, word) and "week" in word.values
    ]
    clock = Clock(marks, SYMBOL_S)
    tags = tuple(
        clock.tag(word.symbol, word.values["tow_s"])
        if _has_time(carrier, word)
        else TimeTag(word.symbol, carrier.page_start_s, FRAME_S)
        for word in received
    )
    flags = [(word.symbol, galileo_fields.flags(word.values, "I/NAV")) for word in received]
    flags += [(symbol, {f"{carrier.name} dummy": is_dummy}) for symbol, is_dummy in _dummy_states(heard)]
    ephemerides, pages = _ephemerides(satellite, received, clock), [(w.symbol, w.values) for w in received]
    return Message(tags, navigation_data(satellite, clock, ephemerides, flags, pages, IONOSPHERE_AND_UTC))


def _read(frame: Frame) -> _Word:
    bits = frame.bit_array
    word_type = int(to_numbers(bits[:6]))
    return _Word(frame.first_symbol, word_type, bits, unpack(words.LAYOUTS.get(word_type, {}), bits))


def _dummy_states(heard: Sequence[_Word]) -> Iterator[tuple[int, bool]]:
    """At each page, whether the satellite has stopped sending data.

    A dummy among real pages says nothing: signal generators fill a slot in each subframe with one. So it
    takes two that adjoin, or three with no real page heard between them.
    """
    for is_dummy, group in groupby(heard, key=lambda word: word.type == DUMMY_TYPE):
        symbols = [word.symbol for word in group]
        if not is_dummy or len(symbols) > 2 or symbols[-1] - symbols[0] == round(FRAME_S / SYMBOL_S):
            yield from ((symbol, is_dummy) for symbol in symbols)


def _has_time(carrier: Carrier, word: _Word) -> bool:
    is_valid = word.values.get("time_flag", words.TIME_IS_VALID) == words.TIME_IS_VALID
    tow_s = word.values.get("tow_s", WEEK_S)
    return is_valid and tow_s < WEEK_S and tow_s % FRAME_S == carrier.page_start_s


def _ephemerides(satellite: Satellite, received: Sequence[_Word], clock: Clock) -> tuple[Ephemeris, ...]:
    """The full sets or, failing any, the coarse ones.

    Only word 5 gives health. Without it, word 16 stands in: that word is meant to be used on its own, so a
    satellite that sends it offers itself for a fix. With neither, nothing is returned.
    """
    statuses = [(word.symbol, word.values) for word in received if word.type == 5]
    coarse_words = [word for word in received if word.type == words.COARSE_WORD]
    if not statuses and not coarse_words:
        return ()

    def status_near(symbol: int) -> Values:
        return nearest(statuses, symbol)[1] if statuses else {}

    full = []
    # Words 1 to 4 go first by themselves, so that no stray parity word can come between them.
    for run in (*_issues(received, DATA_WORDS), *_issues(received, DATA_WORDS + PARITY_WORDS)):
        first, last = run[0].symbol, run[-1].symbol + _STATUS_DELAY_SYMBOLS
        if (sent := clock.at(first)) and (values := _restore(satellite, run)):
            during = [status for symbol, status in statuses if first <= symbol <= last]
            for status in during or [status_near(last)]:
                full.append(galileo_fields.to_ephemeris(satellite, "INAV", values | status, sent))
    return distinct(full) or distinct(
        words.coarse_ephemeris(satellite, word.values, status_near(word.symbol), sent)
        for word in coarse_words
        if (sent := clock.at(word.symbol))
    )


def _issues(received: Sequence[_Word], types: Sequence[int]) -> Iterator[list[_Word]]:
    """The words of those types, split wherever one shows that the issue has changed."""
    run: list[_Word] = []
    held: dict[int, _Word] = {}
    for word in received:
        if word.type not in types:
            continue
        if any(_differ_in_issue(word, other) for other in held.values()):
            yield run
            run, held = [], {}
        run.append(word)
        held[word.type] = word
    if run:
        yield run


def _differ_in_issue(one: _Word, other: _Word) -> bool:
    if one.type == other.type:
        return not np.array_equal(one.bits, other.bits)
    if one.type in DATA_WORDS and other.type in DATA_WORDS:
        return one.values["issue"] != other.values["issue"]
    return not np.array_equal(one.bits[SHORT_ISSUE], other.bits[SHORT_ISSUE])


def _restore(satellite: Satellite, run: Sequence[_Word]) -> Values | None:
    """The fields of words 1 to 4, as received or as restored from the parity words."""
    held = {word.type: word.bits for word in run}
    if held.keys() >= set(DATA_WORDS):
        return _fields(held)
    completed = outer_code.complete(held) if len(held) >= len(DATA_WORDS) else None
    if completed is None:
        return None
    # Parity words name their issue by two bits, and four words leave as little as one octet to check with.
    # Words of two issues that slip through both restore to noise, which no real orbit resembles.
    values = _fields(completed)
    is_real = (
        abs(values["root_axis"] - 5400) < 200
        and abs(values["inclination_rad"] - words.COARSE_INCLINATION_RAD) < 0.2
        and abs(values["inclination_rate_rad_s"]) < 2e-9
        and abs(values["node_rate_rad_s"]) < 2e-8
        and values["svid"] == satellite.number
        and values["toc_s"] == values["toe_s"]
    )
    return values if is_real else None


def _fields(by_type: Mapping[int, Ints]) -> Values:
    return {
        name: value
        for word_type in DATA_WORDS
        for name, value in unpack(words.LAYOUTS[word_type], by_type[word_type]).items()
    }
