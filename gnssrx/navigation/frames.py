"""The values that pass between a message module and the rest of the receiver.

Symbols are numbered along a track so that the number, modulo the length of the secondary code, is the index
of the secondary chip. A log-likelihood ratio (LLR) is positive for logic 0.
"""

from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.navigation.ephemeris import NavigationData


@dataclass(frozen=True, slots=True)
class Frame:
    """A page, subframe or frame that passed its check."""

    first_symbol: int
    symbol_count: int
    kind: str  # tells apart the parts of a frame that are checked separately
    bits: bytes  # one bit in each byte

    @property
    def bit_array(self) -> Ints:
        return np.frombuffer(self.bits, np.uint8)


@dataclass(frozen=True, slots=True)
class Decoded:
    """What the decoder made of a stretch of soft symbols."""

    frames: tuple[Frame, ...]
    # What the rest of the message says about each symbol, in the sign convention of the input: 0 where it
    # says nothing, and infinite where the symbol is known.
    extrinsic_llr: Floats
    failed_frames: int  # whole frames in the stretch that did not pass
    inverted: bool | None  # the input had the wrong sign; None where that is not known


@dataclass(frozen=True, slots=True)
class TimeTag:
    """The satellite clock's reading, on the GPS scale, at the leading edge of a symbol."""

    symbol: int
    tow_s: int
    modulo_s: int  # WEEK_S where the message gave the time; less where it only fixed the framing
    week: int | None = None
    week_modulo: int | None = None  # 1024 where the week may be that many out


@dataclass(frozen=True, slots=True)
class Message:
    """What a track's frames say."""

    time_tags: tuple[TimeTag, ...]
    navigation: NavigationData
