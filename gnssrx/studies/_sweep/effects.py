"""What a sweep's signal meets beside white noise. The simulator makes each effect."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.simulation.converter import ChannelInput, UserChannel, channel_name, quantise, through_channel
from gnssrx.simulation.scenario import Echo, Ramp, Scintillation
from gnssrx.simulation.seeds import random_stream

if TYPE_CHECKING:  # `gnssrx bound` loads no compiled kernel
    from gnssrx.simulation.channels import Channel

_GAIN_CONTROL_SAMPLES = 1 << 16  # which give the level within 0.02 dB


@dataclass(frozen=True, slots=True)
class Effects:
    """The defaults are none at all."""

    echo: tuple[float, float] | None = None  # metres behind the direct signal, and dB against it
    echo_phase_deg: float = 0.0
    s4: float = 0.0
    decorrelation_s: float = Scintillation.decorrelation_s
    bits: int = 0
    doppler_rate_hz_s: float = 0.0
    ramp_start_s: float = 0.0
    h0: float | None = None  # only recorded: the conditions hold it as their phase noise
    h_minus1: float = 0.0
    h_minus2: float = 0.0
    channel_value: float = 0.0
    channel: UserChannel | None = field(default=None, compare=False)  # which need not be hashable

    def columns(self) -> dict[str, Any]:
        """Those of sweep.csv."""
        echo_m, echo_db = self.echo or (math.nan, math.nan)
        return {
            "echo_m": echo_m,
            "echo_db": echo_db,
            **{one.name: getattr(self, one.name) for one in fields(self) if one.name != "echo"},
            "h0": math.nan if self.h0 is None else self.h0,
            "channel": channel_name(self.channel) if self.channel else "",
            "bound_model": self.bound_model,
        }

    @property
    def bound_model(self) -> str:
        """Which HCRB is drawn: what it allows for, and what it leaves out."""
        notes = {
            "direct signal alone": self.echo,
            "at the mean C/N0, scintillation known": self.s4,
            "with the quantisation loss": self.bits,
            "the ramp's start known": self.doppler_rate_hz_s and self.ramp_start_s,
            "without flicker": self.h_minus1,
            "without the user's channel": self.channel,
        }
        return "; ".join(note for note, applies in notes.items() if applies) or "white noise"

    @property
    def ramp(self) -> Ramp:
        return Ramp(rate_hz_s=self.doppler_rate_hz_s, start_s=self.ramp_start_s)

    @property
    def reflection(self) -> Echo | None:
        if self.echo is None:
            return None
        (path_m, power_db), phase_deg = self.echo, self.echo_phase_deg
        return Echo(extra_path_m=path_m, power_db=power_db, phase_deg=phase_deg, fading_period_s=math.inf)

    def on_the_way(self, channel: "Channel") -> "Channel":
        """The channel with the effects that come before the antenna."""
        fades = Scintillation(s4=self.s4, decorrelation_s=self.decorrelation_s) if self.s4 else None
        echoes = (self.reflection,) if self.reflection else ()
        return replace(channel, ramp=self.ramp, echoes=echoes, scintillation=fades)

    def carried(self, times_s: Floats, values: Mapping[str, Floats], ahead_s: float) -> Mapping[str, Floats]:
        """Estimates that were carried `ahead_s` at a steady Doppler, with what the ramp added meanwhile."""
        if not (self.doppler_rate_hz_s and ahead_s):
            return values
        gained_hz = self.ramp.doppler_hz(times_s) - self.ramp.doppler_hz(times_s - ahead_s)
        gains = {"phase_rad": math.pi * gained_hz * ahead_s, "doppler_hz": gained_hz}
        return {quantity: each + gains.get(quantity, 0.0) for quantity, each in values.items()}

    def in_the_radio(self, samples: Complexes, noise: Complexes, rate_hz: float, seed: int) -> None:
        """Apply the rest in place, to `samples` that hold the signal and that `noise`."""
        if self.channel:
            times_s, rng = np.arange(len(samples)) / rate_hz, random_stream(seed, "channel")
            given = ChannelInput(samples - noise, noise.copy(), times_s, rate_hz, self.channel_value, rng)
            samples[:] = through_channel(self.channel, given)
        if self.bits:
            level = samples[:: max(len(samples) // _GAIN_CONTROL_SAMPLES, 1)].std() / math.sqrt(2)
            quantise(samples.view(np.float32), self.bits, float(level) or 1.0)


NO_EFFECTS = Effects()
