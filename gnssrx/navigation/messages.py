"""The navigation message of any signal: soft symbols to frames, frames to time and orbits, and back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.gps_time import GpsTime
from gnssrx.navigation import bcnav1, bcnav2, cnav, cnav2, fnav, lnav
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.navigation.frames import Decoded, Frame, Message
from gnssrx.navigation.inav.message import INAV_E1B, INAV_E5B
from gnssrx.signals import Satellite, Signal

_LLR_LIMIT = 1e3  # keeps sums of LLRs finite


class MessageModule(Protocol):
    """What each message provides. Its frames start at `FRAME_START_S` modulo `FRAME_S` on the GPS scale."""

    FRAME_S: int
    FRAME_START_S: int
    SYMBOL_S: float

    def decode(self, satellite: Satellite, llr: Floats, first_symbol: int, /) -> Decoded: ...

    def read_message(
        self, satellite: Satellite, frames: Sequence[Frame], near: GpsTime | None, /
    ) -> Message: ...

    def encode_frames(
        self, ephemeris: Ephemeris, navigation: NavigationData, starts: Sequence[GpsTime], /
    ) -> Ints: ...

    def as_broadcast(self, ephemeris: Ephemeris, /) -> Ephemeris: ...


# By the name of the signal that carries the message.
MESSAGES: dict[str, MessageModule] = {
    "E1": INAV_E1B,
    "L1C": cnav2,
    "B1C": bcnav1,
    "L1CA": lnav,
    "L1CB": lnav,
    "E5a": fnav,
    "L5": cnav,
    "B2a": bcnav2,
    "E5b": INAV_E5B,
}


def decode(signal: Signal, satellite: Satellite, llr: Floats, first_symbol: int) -> Decoded:
    """Decode a stretch of data symbols from one unbroken track.

    `llr` holds the channel's log-likelihood ratios, and zero where the signal was absent. Its first is symbol
    number `first_symbol`. A frame that overhangs the stretch can pass too, so it may start before that.
    """
    llr = np.clip(np.nan_to_num(np.asarray(llr, np.float64)), -_LLR_LIMIT, _LLR_LIMIT)
    if not signal.has_data or not llr.any():
        return Decoded((), np.zeros(len(llr)), 0, None)
    return MESSAGES[signal.message_name].decode(satellite, llr, int(first_symbol))


def read_message(
    signal: Signal, satellite: Satellite, frames: Sequence[Frame], near: GpsTime | None = None
) -> Message:
    """The times and the navigation data in a track's frames.

    Words may come in any order. An ephemeris is left out while its week or the satellite's health is unknown.
    `near`, good to some years, settles a week number that the message leaves ambiguous.
    """
    if not signal.has_data:
        return Message((), NavigationData())
    ordered = sorted(frames, key=lambda frame: frame.first_symbol)
    return MESSAGES[signal.message_name].read_message(satellite, ordered, near)


def encode(
    signal: Signal, ephemeris: Ephemeris, navigation: NavigationData, first: GpsTime, symbol_count: int
) -> Ints:
    """Data symbols as +1 and -1, from the one whose leading edge is at satellite time `first` (GPS scale).

    The ionosphere and the leap seconds come from `navigation`.
    """
    module = MESSAGES[signal.message_name]
    frame_symbols = round(module.FRAME_S / module.SYMBOL_S)
    frame, skipped = divmod(round((first.tow_s - module.FRAME_START_S) / module.SYMBOL_S), frame_symbols)
    starts = [
        GpsTime(first.week, module.FRAME_START_S) + module.FRAME_S * (frame + later)
        for later in range((skipped + symbol_count) // frame_symbols + 1)
    ]
    bits = module.encode_frames(ephemeris, navigation, starts).ravel()[skipped : skipped + symbol_count]
    return 1 - 2 * bits.astype(np.int8)


def as_broadcast(signal: Signal, ephemeris: Ephemeris) -> Ephemeris:
    """The ephemeris that a receiver reads from what `encode` sends, but for the time of transmission."""
    return replace(MESSAGES[signal.message_name].as_broadcast(ephemeris), transmitted=ephemeris.transmitted)
