"""The ranges that the orbits give, in the form in which the vector loop uses them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gnssrx.arrays import Array, Floats
from gnssrx.gps_time import GpsTime
from gnssrx.models.range_model import RangeModel
from gnssrx.signals import Channel

RangePredictor = Callable[[GpsTime, Floats], tuple[Floats, Floats, Floats]]
"""From a true time and a place: each channel's pseudorange for a perfect clock, rate and direction."""


def smooth_ranges(
    model: RangeModel, channels: Sequence[Channel], time: GpsTime, place_m: Floats
) -> RangePredictor:
    """The model with its choice of orbits and its ionosphere held as they are now, so that no phase jumps."""
    orbits = model.select(channels, time)
    ionosphere_m = model.predict(channels, time, place_m, orbits).ionosphere_m.mean

    def predict(time: GpsTime, place_m: Floats) -> tuple[Floats, Floats, Floats]:
        ranges = model.predict(channels, time, place_m, orbits)
        range_m = ranges.vacuum_m + ranges.troposphere_m.mean + ionosphere_m
        return range_m, ranges.rate_m_s(), ranges.lines.direction

    return predict


@dataclass(frozen=True, slots=True)
class RangeParabolas:
    """Each channel's range over one second of the capture, for an antenna that stays where the loop began."""

    start_s: float
    direction: Floats
    code_m: Floats
    carrier_m: Floats  # the same but for a constant, which keeps it continuous when the place is corrected
    rate_m_s: Floats
    acceleration_m_s2: Floats

    def rate_at(self, time_s: float) -> Floats:
        return self.rate_m_s + self.acceleration_m_s2 * (time_s - self.start_s)

    def change_m(self, time_s: Floats | float, channel: Array | slice = slice(None)) -> Floats:
        elapsed_s = time_s - self.start_s
        return elapsed_s * (self.rate_m_s[channel] + elapsed_s * self.acceleration_m_s2[channel] / 2)
