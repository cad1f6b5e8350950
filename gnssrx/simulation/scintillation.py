"""Ionospheric scintillation by the Cornell model (Humphreys, Psiaki and others, 2009).

The field is a steady part plus complex Gaussian scatter with a second-order Butterworth spectrum. Its
amplitude is then Rician, and its phase turns by up to half a cycle in each deep fade.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.simulation.scenario import Scintillation

_STEPS = 50  # in a decorrelation time: straight lines between them then follow the deepest usual fades
_SETTLING_STEPS = 10 * _STEPS  # before time zero, after which the filter's start has decayed by e^-12
_BETA = 1.2396464  # solves exp(-b) (cos b + sin b) = 1/e, the scatter's correlation after that time


@dataclass(frozen=True, slots=True)
class Fading:
    """One draw of the scintillation."""

    times_s: Floats
    power: Floats  # 1 on average
    cycles: Floats  # unwrapped

    @classmethod
    def draw(cls, scintillation: Scintillation, duration_s: float, rng: np.random.Generator) -> Self:
        from scipy.signal import butter, lfilter  # slow to import

        step_s = scintillation.decorrelation_s / _STEPS
        count = math.ceil(duration_s / step_s) + _STEPS
        taps = butter(2, _BETA / (math.sqrt(2) * math.pi), fs=_STEPS)
        gain = np.linalg.norm(lfilter(*taps, np.arange(_SETTLING_STEPS) == 0))
        white = rng.standard_normal((_SETTLING_STEPS + count, 3)).T
        real, imaginary, refraction = lfilter(*taps, white)[:, _SETTLING_STEPS:] / gain
        steady = math.sqrt(1 - scintillation.s4**2)  # its share of the power, from Rice's S4² = 1 - share²
        field = math.sqrt(steady) + math.sqrt((1 - steady) / 2) * (real + 1j * imaginary)
        phase_rad = np.unwrap(np.angle(field)) + scintillation.extra_phase_rad * refraction
        return cls(step_s * np.arange(count), np.abs(field) ** 2, phase_rad / math.tau)

    def power_at(self, times_s: Floats) -> Floats:
        return np.interp(times_s, self.times_s, self.power)

    def cycles_at(self, times_s: Floats) -> Floats:
        return np.interp(times_s, self.times_s, self.cycles)
