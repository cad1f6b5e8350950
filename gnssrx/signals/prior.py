"""Where to look for a signal."""

import math
from dataclasses import dataclass

from gnssrx.signals.model import Channel

PEAK_REACH_CHIPS = 1.1  # a correlation ends at one chip, and a filter widens it a little


@dataclass(frozen=True, slots=True)
class Prior:
    """A channel's Doppler and code delay at one time of the capture, each with its reach to either side."""

    channel: Channel
    capture_s: float  # a search starts here
    doppler_hz: float  # as seen in the capture, with the errors of crystal and tuner
    reach_hz: float
    tuner_hz: float = 0.0  # the part of the Doppler that the code's rate does not share
    code_start_s: float | None = None  # a time at which a code period starts; None for any delay
    reach_m: float = math.inf
    cn0_dbhz: float | None = None  # None unless the signal has been seen
    has_orbit: bool = False  # it was predicted from the satellite's orbit
    besides_s: float | None = None  # a code start of a known peak, when a second one is sought

    @property
    def low_hz(self) -> float:
        return self.doppler_hz - self.reach_hz

    @property
    def high_hz(self) -> float:
        return self.doppler_hz + self.reach_hz

    @property
    def code_period_s(self) -> float:
        """In seconds of the capture, so with the Doppler."""
        signal = self.channel.signal
        return signal.code_period_s / signal.code_rate(self.doppler_hz - self.tuner_hz)

    def chips_from(self, code_start_s: float, other_s: float) -> float:
        """How much later the one code starts than the other, within half a period."""
        return math.remainder(code_start_s - other_s, self.code_period_s) * self.channel.signal.chip_rate_hz
