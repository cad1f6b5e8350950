"""The receiver's code biases, which are unknowns of every fix: one for each system and each further signal.

A system's bias is the offset of its time from the receiver's reference. A signal's bias is its delay in the
front end, against the first signal of its system: a narrow filter delays BOC by metres more than C/A.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.signals import SIGNALS, SYSTEMS, Channel, Signal


@dataclass(frozen=True, slots=True)
class Biases:
    """The prior sigma for each system's letter and signal's name. Zero marks a reference, with no unknown."""

    sigmas_m: Mapping[str, float] = field(default_factory=dict)

    def including(self, channels: Iterable[Channel]) -> Self:
        """With these channels' biases added at the end, so that earlier estimates keep their meaning."""
        sigmas_m = dict(self.sigmas_m)
        # RINEX's order puts C/A, which nearly all satellites send, before L1C.
        for satellite, signal in sorted(channels, key=lambda channel: channel.signal.rinex_code):
            sigmas_m.setdefault(satellite.system, SYSTEMS[satellite.system].offset_sigma_m)
            has_reference = any(_owner(SIGNALS[name]) == _owner(signal) for name in sigmas_m.keys() & SIGNALS)
            sigmas_m.setdefault(signal.name, SURROUNDINGS.signal_delay_sigma_m if has_reference else 0.0)
        return type(self)(sigmas_m)

    @property
    def unknown_sigmas_m(self) -> Floats:
        return np.array([sigma_m for sigma_m in self.sigmas_m.values() if sigma_m > 0])

    def design(self, channels: Sequence[Channel]) -> Floats:
        """Shape (channels, unknowns): 1 where the channel's code holds that bias."""
        names = [name for name, sigma_m in self.sigmas_m.items() if sigma_m > 0]
        holds = [
            [name in (satellite.system, signal.name) for name in names] for satellite, signal in channels
        ]
        return np.array(holds, np.float64).reshape(len(channels), len(names))


def _owner(signal: Signal) -> str:
    """The letter of the system that defines the signal."""
    system = SYSTEMS[signal.satellites[0].system]
    return system.sends_signals_of or system.letter
