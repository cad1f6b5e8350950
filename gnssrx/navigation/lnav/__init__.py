"""The LNAV message on GPS and QZSS L1 C/A, and on QZSS L1C/B (IS-GPS-200)."""

from gnssrx.navigation.lnav.content import as_broadcast, encode_frames, read_message
from gnssrx.navigation.lnav.subframes import FRAME_S, FRAME_START_S, SYMBOL_S, decode

__all__ = ["FRAME_S", "FRAME_START_S", "SYMBOL_S", "as_broadcast", "decode", "encode_frames", "read_message"]
