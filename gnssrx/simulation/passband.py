"""The front end's filter."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from gnssrx.arrays import Floats
from gnssrx.simulation.scenario import FrontEnd

_SIGMAS_FROM_90_TO_10_PERCENT = 2.563


@dataclass(frozen=True, slots=True)
class Passband:
    """A rectangle blurred by a Gaussian, so that it is short in both time and frequency. It has no delay."""

    sample_rate_hz: float
    bandwidth_hz: float
    blur_hz: float

    @classmethod
    def of(cls, front_end: FrontEnd) -> Self:
        edge_hz = front_end.edge_hz or 0.05 * front_end.passband_hz
        return cls(front_end.sample_rate_hz, front_end.passband_hz, edge_hz / _SIGMAS_FROM_90_TO_10_PERCENT)

    def response(self, frequency_hz: Floats) -> Floats:
        """The real amplitude gain at frequencies counted from the centre of the capture."""
        return ndtr((self.bandwidth_hz / 2 - np.abs(frequency_hz)) / self.blur_hz)

    def noise_shape(self, frequency_hz: Floats) -> Floats:
        """The sampled noise's density over N0, between minus and plus half the rate: aliases add to it."""
        alias_hz = self.sample_rate_hz - np.abs(frequency_hz)
        return self.response(frequency_hz) ** 2 + self.response(alias_hz) ** 2

    @property
    def noise_bandwidth_hz(self) -> float:
        """The integral of the squared response."""
        return self.bandwidth_hz - 2 * self.blur_hz / math.sqrt(math.pi)

    @property
    def stop_hz(self) -> float:
        """Where the gain has fallen below one part in a million."""
        return self.bandwidth_hz / 2 + 5 * self.blur_hz

    @property
    def tail_samples(self) -> int:
        """Where the impulse response, under its envelope exp(-2 (pi blur t)^2), is below a millionth."""
        return math.ceil(0.75 * self.sample_rate_hz / self.blur_hz)
