"""I/NAV on E5b."""

from dataclasses import replace
from functools import partial

from gnssrx.arrays import Floats
from gnssrx.fec.bits import evidence
from gnssrx.navigation.frames import Decoded
from gnssrx.navigation.inav import pages, reading, sending
from gnssrx.navigation.inav.carriers import E5B
from gnssrx.navigation.inav.pages import FRAME_S, SYMBOL_S
from gnssrx.signals import Satellite

__all__ = ["FRAME_S", "FRAME_START_S", "SYMBOL_S", "as_broadcast", "decode", "encode_frames", "read_message"]

FRAME_START_S = E5B.page_start_s
read_message = partial(reading.read_message, E5B)
encode_frames = partial(sending.encode_frames, E5B)
as_broadcast = partial(sending.as_broadcast, E5B)


def decode(satellite: Satellite, llr: Floats, first_symbol: int) -> Decoded:
    """The data are in quadrature with the pilot, so a mirrored spectrum inverts them: try both signs."""
    upright = pages.decode(satellite, llr, first_symbol)
    if upright.frames:
        return upright
    inverted = pages.decode(satellite, -llr, first_symbol)
    gain = evidence(-llr, inverted.extrinsic_llr) - evidence(llr, upright.extrinsic_llr).clip(0)
    if inverted.frames or gain > 0:
        return replace(
            inverted, extrinsic_llr=-inverted.extrinsic_llr, inverted=bool(inverted.frames) or None
        )
    return upright
