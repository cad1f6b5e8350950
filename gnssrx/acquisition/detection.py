"""What acquisition hands to tracking."""

import math
from dataclasses import dataclass

from gnssrx.signals import Channel, Satellite, Signal
from gnssrx.signals.prior import Prior


@dataclass(frozen=True, slots=True)
class Detection:
    """A satellite found by acquisition."""

    satellite: Satellite
    signal: Signal
    doppler_hz: float  # as seen in the capture, oscillator error included
    code_start_s: float  # a time in the capture at which a primary code period starts
    cn0_dbhz: float
    delay_sigma_m: float = 0.0
    delay_bound_m: float = 0.0
    certain_cn0_hz: float = math.inf  # the part of the C/N0 that noise cannot explain
    has_sign: bool = True  # False if the spectrum is folded, and the Doppler may as well have the other sign

    @property
    def channel(self) -> Channel:
        return Channel(self.satellite, self.signal)

    def doppler_on(self, carrier_hz: float) -> float:
        """What the same satellite and crystal do to another carrier."""
        return self.doppler_hz * (carrier_hz / self.channel.carrier_hz)

    def prior(self, capture_s: float, reach_hz: float, tuner_hz: float) -> Prior:
        """For finding the same signal at another time, at any delay."""
        return Prior(self.channel, capture_s, self.doppler_hz, reach_hz, tuner_hz, cn0_dbhz=self.cn0_dbhz)
