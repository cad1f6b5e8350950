"""Galileo's I/NAV message on E1-B."""

from gnssrx.navigation.inav.pages import FRAME_S, FRAME_START_S, decode
from gnssrx.navigation.inav.reading import read_message
from gnssrx.navigation.inav.sending import as_broadcast, encode_frames

__all__ = ["FRAME_S", "FRAME_START_S", "as_broadcast", "decode", "encode_frames", "read_message"]
