"""The front end's filter."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from gnssrx.arrays import Complexes, Floats
from gnssrx.simulation.scenario import AnalogFilter, FrontEnd

_SIGMAS_FROM_90_TO_10_PERCENT = 2.563
_RINGING_TIME_CONSTANTS = 12


@dataclass(frozen=True, slots=True)
class Passband:
    """A rectangle blurred by a Gaussian, so that it is short in both time and frequency.

    An analogue filter's poles give it a phase. Their delay at the centre is taken out, as a clock takes it.
    """

    sample_rate_hz: float
    bandwidth_hz: float
    blur_hz: float
    poles_hz: tuple[complex, ...] = ()
    nulls_hz: tuple[float, ...] = ()  # a high-pass's zeros, which make the filter lopsided

    @classmethod
    def of(cls, front_end: FrontEnd) -> Self:
        edge_hz = front_end.edge_hz or 0.05 * front_end.passband_hz
        blur_hz, analog = edge_hz / _SIGMAS_FROM_90_TO_10_PERCENT, front_end.analog_filter
        poles_hz = _poles_hz(analog, analog.bandwidth_hz or front_end.passband_hz) if analog else ()
        nulls_hz = (-analog.tuner_if_hz,) * analog.high_pass_order if analog and analog.tuner_if_hz else ()
        return cls(front_end.sample_rate_hz, front_end.passband_hz, blur_hz, poles_hz, nulls_hz)

    def transfer(self, frequency_hz: Floats) -> Complexes:
        """The complex gain at frequencies counted from the centre of the capture, where it is 1."""
        gain = ndtr((self.bandwidth_hz / 2 - np.abs(frequency_hz)) / self.blur_hz).astype(complex)
        for pole_hz in self.poles_hz:
            gain *= np.exp(-1j * frequency_hz * (1 / pole_hz).real) / (1 - 1j * frequency_hz / pole_hz)
        for null_hz in self.nulls_hz:
            gain *= 1 - frequency_hz / null_hz
        return gain

    def response(self, frequency_hz: Floats) -> Floats:
        """The gain's size."""
        return np.abs(self.transfer(frequency_hz))

    def noise_shape(self, frequency_hz: Floats) -> Floats:
        """The sampled noise's density over N0, between minus and plus half the rate: aliases add to it."""
        alias_hz = frequency_hz - np.copysign(self.sample_rate_hz, frequency_hz)
        return self.response(frequency_hz) ** 2 + self.response(alias_hz) ** 2

    @property
    def noise_bandwidth_hz(self) -> float:
        """The integral of the squared response."""
        if self.poles_hz:
            frequency_hz = np.linspace(0, self.stop_hz, 4096)
            return sum(
                float(np.trapezoid(self.response(s * frequency_hz) ** 2, frequency_hz)) for s in (-1, 1)
            )
        return self.bandwidth_hz - 2 * self.blur_hz / math.sqrt(math.pi)

    @property
    def stop_hz(self) -> float:
        """Where the gain has fallen below one part in a million."""
        return self.bandwidth_hz / 2 + 5 * self.blur_hz

    @property
    def tail_samples(self) -> int:
        """Where the impulse response, under its envelope exp(-2 (pi blur t)^2), is below a millionth."""
        slowest_hz = min((-pole_hz.real for pole_hz in self.poles_hz), default=math.inf)
        ringing_s = _RINGING_TIME_CONSTANTS / (math.tau * slowest_hz)
        return math.ceil(0.75 * self.sample_rate_hz / self.blur_hz + ringing_s * self.sample_rate_hz)


def _poles_hz(analog: AnalogFilter, bandwidth_hz: float) -> tuple[complex, ...]:
    from scipy.signal import besselap, buttap, cheb1ap  # slow to import

    def prototype(order: int) -> Complexes:
        if analog.kind == "chebyshev":
            return np.array(cheb1ap(order, analog.ripple_db)[1])
        return np.array((besselap(order, "mag") if analog.kind == "bessel" else buttap(order))[1])

    if_hz = analog.tuner_if_hz
    poles_hz = prototype(analog.order) * (abs(if_hz) + bandwidth_hz / 2)
    if if_hz:
        poles_hz = np.append(poles_hz, (abs(if_hz) - bandwidth_hz / 2) / prototype(analog.high_pass_order))
    return tuple(complex(pole_hz) - 1j * if_hz for pole_hz in poles_hz)
