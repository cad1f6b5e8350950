"""What a sweep's trials simulate, and where their errors are taken."""

from dataclasses import dataclass

from gnssrx.signals import E1
from gnssrx.simulation.scenario import FrontEnd

SIGNAL = E1
QUANTITIES = ("phase_rad", "doppler_hz", "delay_m")


@dataclass(frozen=True, slots=True)
class Conditions:
    """All but the signal's strength."""

    sample_rate_hz: float
    phase_noise_rad2_s: float
    jerk_rad2_s5: float
    duration_s: float
    bandwidth_share: float  # of the sample rate

    @property
    def front_end(self) -> FrontEnd:
        bandwidth_hz = self.bandwidth_share * self.sample_rate_hz
        return FrontEnd(sample_rate_hz=self.sample_rate_hz, bandwidth_hz=bandwidth_hz, tuner_offset_hz=0)

    @property
    def symbols(self) -> int:
        """The whole ones in every trial, wherever the first begins."""
        return int(self.duration_s / SIGNAL.symbol_s + 1e-6) - 1

    @property
    def scored(self) -> slice:
        """The middle half of the symbols: the filter has started up, and the smoother has two sides."""
        return slice(self.symbols // 4, self.symbols - self.symbols // 4)
