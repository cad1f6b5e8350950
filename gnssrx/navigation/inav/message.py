"""I/NAV on E1-B and on E5b, each with what `messages` needs of a message module."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from gnssrx.arrays import Floats
from gnssrx.fec.bits import evidence
from gnssrx.navigation.frames import Decoded
from gnssrx.navigation.inav import pages, reading, sending
from gnssrx.navigation.inav.carriers import E1B, E5B, Carrier
from gnssrx.signals import Satellite


class _Inav:
    FRAME_S, SYMBOL_S = pages.FRAME_S, pages.SYMBOL_S

    def __init__(self, carrier: Carrier, decode: Callable[[Satellite, Floats, int], Decoded]) -> None:
        self.FRAME_START_S, self.decode = carrier.page_start_s, decode
        self.read_message = partial(reading.read_message, carrier)
        self.encode_frames = partial(sending.encode_frames, carrier)
        self.as_broadcast = partial(sending.as_broadcast, carrier)


def _decode_either_sign(satellite: Satellite, llr: Floats, first_symbol: int) -> Decoded:
    """E5b's data are in quadrature with the pilot, so a mirrored spectrum inverts them."""
    upright = pages.decode(satellite, llr, first_symbol)
    if upright.frames:
        return upright
    other = pages.decode(satellite, -llr, first_symbol)
    gain = evidence(-llr, other.extrinsic_llr) - evidence(llr, upright.extrinsic_llr).clip(0)
    if other.frames or gain > 0:
        return replace(other, extrinsic_llr=-other.extrinsic_llr, inverted=bool(other.frames) or None)
    return upright


INAV_E1B, INAV_E5B = _Inav(E1B, pages.decode), _Inav(E5B, _decode_either_sign)
