"""What the vector loop is told: where it starts, and where the satellites are."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from gnssrx.arrays import Array, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S

Sky = Callable[[float, Floats], tuple[Floats, Floats, Floats]]
"""From seconds since symbol 0 and a place: each channel's pseudorange for a perfect clock, its rate, and the
direction of its satellite."""


@dataclass(frozen=True, slots=True)
class Seed:
    """Where the loop starts."""

    capture_s: float
    time_s: float  # the true time then, counted from when the satellites' clocks started symbol 0
    position_m: Floats
    velocity_m_s: Floats  # all zero for an antenna at rest
    carrier_drift_m_s: float  # the clock's rate as the carriers show it
    tuner_m_s: float  # what the codes' rate has on top of that
    place_sigma_m: float = 10.0
    tuner_sigma_m_s: float = 0.1
    time_sigma_s: float = 0.0  # the codes fix the time only up to whole periods of their own

    def at(self, capture_s: float) -> "Seed":
        """Carried to another time, at its present rates."""
        elapsed_s, drift_m_s = capture_s - self.capture_s, self.carrier_drift_m_s + self.tuner_m_s
        time_s = self.time_s + elapsed_s * (1 - drift_m_s / SPEED_OF_LIGHT_M_S)
        return replace(
            self,
            capture_s=capture_s,
            time_s=time_s,
            position_m=self.position_m + elapsed_s * self.velocity_m_s,
        )


@dataclass(frozen=True, slots=True)
class Geometry:
    """The ranges over a second, as parabolas in capture time, for an antenna with no displacement."""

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
