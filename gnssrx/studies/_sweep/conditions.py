"""What a sweep's trials simulate, and where their errors are taken."""

import math
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

from gnssrx.signals import Signal, signal_named
from gnssrx.simulation.scenario import FrontEnd
from gnssrx.studies._sweep.effects import NO_EFFECTS, Effects

if TYPE_CHECKING:  # `gnssrx bound` imports no receiver
    from gnssrx.studies._sweep.background import Background

QUANTITIES = ("phase_rad", "doppler_hz", "delay_m")
STAGES = ("forward", "smoothed")

_signal_named = cache(signal_named)


@dataclass(frozen=True, slots=True)
class Conditions:
    """All but the signal's strength."""

    sample_rate_hz: float
    phase_noise_rad2_s: float
    jerk_rad2_s5: float
    duration_s: float
    bandwidth_share: float  # of the sample rate
    signal_name: str = "E1"  # a record cannot be sent to another process
    own_signal: Signal | None = None  # a user's spectrum, for `hcrb` alone
    effects: Effects = NO_EFFECTS
    background: "Background | None" = None  # a recording, in place of simulated noise
    interference: str = "auto"

    @property
    def signal(self) -> Signal:
        return self.own_signal or _signal_named(self.signal_name)

    @property
    def peak_spacing_m(self) -> float:
        """Half a cycle of the main subcarrier; infinite without one."""
        cycles = self.signal.components[0].subcarriers[0].cycles_per_chip
        return self.signal.chip_m / (2 * cycles) if cycles else math.inf

    @property
    def has_many_peaks(self) -> bool:
        """More than BOC(1,1)'s three, and so too close together for a search to tell apart."""
        return self.peak_spacing_m < 0.49 * self.signal.chip_m

    @property
    def front_end(self) -> FrontEnd:
        if self.background:
            return self.background.front_end
        bandwidth_hz = self.bandwidth_share * self.sample_rate_hz
        return FrontEnd(sample_rate_hz=self.sample_rate_hz, bandwidth_hz=bandwidth_hz, tuner_offset_hz=0)

    @property
    def symbols(self) -> int:
        """The whole ones in every trial, wherever the first begins."""
        return int(self.duration_s / self.signal.symbol_s + 1e-6) - 1

    @property
    def scored(self) -> slice:
        """The middle half of the symbols: the filter has started up, and the smoother has two sides."""
        return slice(self.symbols // 4, self.symbols - self.symbols // 4)

    @property
    def columns(self) -> dict[str, Any]:
        """As they stand in sweep.csv and in the rows of `hcrb`."""
        rate_hz = self.sample_rate_hz
        return {
            "sample_rate_hz": rate_hz,
            "phase_noise_rad2_s": self.phase_noise_rad2_s,
            "jerk_rad2_s5": self.jerk_rad2_s5,
            "duration_s": self.duration_s,
            "bandwidth_share": self.bandwidth_share,
            "bandwidth_hz": round(self.bandwidth_share * rate_hz, 3),
            "samples_per_chip": rate_hz / self.signal.chip_rate_hz,
            "signal": self.signal_name,
        }

    @property
    def channel_columns(self) -> dict[str, Any]:
        """The further ones, on what the signal and the noise have been through."""
        columns = {
            "interference": self.interference,
            "background": "",
            "background_s": math.nan,
            "noise_rise_db": math.nan,
        } | self.effects.columns()
        return columns | (self.background.columns(self.effects.bound_model) if self.background else {})
