"""The user's hints."""

from dataclasses import dataclass

from gnssrx.arrays import Floats
from gnssrx.gps_time import GpsTime


@dataclass(frozen=True, slots=True)
class Hints:
    """What is known beforehand. None of it is trusted where the signals can test it."""

    time: GpsTime | None = None  # of sample 0
    is_users: bool = False  # the time was given, and is not merely the recording computer's
    place_m: Floats | None = None
