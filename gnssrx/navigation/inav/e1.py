"""I/NAV on E1-B."""

from functools import partial

from gnssrx.navigation.inav import reading, sending
from gnssrx.navigation.inav.carriers import E1B
from gnssrx.navigation.inav.pages import FRAME_S, SYMBOL_S, decode

__all__ = ["FRAME_S", "FRAME_START_S", "SYMBOL_S", "as_broadcast", "decode", "encode_frames", "read_message"]

FRAME_START_S = E1B.page_start_s
read_message = partial(reading.read_message, E1B)
encode_frames = partial(sending.encode_frames, E1B)
as_broadcast = partial(sending.as_broadcast, E1B)
