"""Each channel's amplitude and own phase, from its prompts with the shared phase removed.

The significance of a sum of prompts is its power over the power that noise alone would give. Noise exceeds a
significance x with the chance exp(-x), and a Gaussian exceeds sqrt(2 x) sigmas less often than that.
"""

import math

import numpy as np

from gnssrx.arrays import Bools, Complexes, Floats, Ints
from gnssrx.signals.response import DATA, PILOT

FALSE_ALARM_RATE = 1e-9  # where a range rests on the test: once in 19 months, at twenty tests a second
_STEERING_FALSE_ALARM_RATE = 1e-5  # where a false alarm costs a reset phase, or some seconds of work
_WEIGHTING_FALSE_ALARM_RATE = 1e-2  # where it only gives a little weight to a channel that holds noise
CERTAIN, LIKELY, _POSSIBLE = (
    -math.log(rate) for rate in (FALSE_ALARM_RATE, _STEERING_FALSE_ALARM_RATE, _WEIGHTING_FALSE_ALARM_RATE)
)
# The time constants of two running means. One follows a walk under trees; the other makes 10 dB-Hz certain.
_FAST_S, _SLOW_S = 0.4, 2.5
_LINEAR_RAD = math.pi / 4  # up to this error, the EKF's phase score is nearly proportional to it


def sum_by_channel(channel: Ints, values: Complexes, count: int) -> Complexes:
    return np.bincount(channel, values.real, count) + 1j * np.bincount(channel, values.imag, count)


def without_data(prompt: Complexes, has_pilot: Bools | bool) -> Complexes:
    """The pilot; or, where there is none, the square of the data, in which the symbol's sign cancels."""
    return np.where(has_pilot, prompt[PILOT], prompt[DATA] ** 2)


class RunningMeans:
    """A fast and a slow mean of each channel's prompts. `share` is of power, by (pilot or data, channel)."""

    def __init__(self, share: Floats) -> None:
        self.share, self.has_pilot = share, share[PILOT] > 0
        self.order = np.where(self.has_pilot, 1, 2)  # squaring doubles the phase
        self._sum = np.zeros((2, share.shape[1]), np.complex128)  # (fast or slow, channel)
        self._count, self._noise = np.full((2, *self._sum.shape), 1e-9)
        self._power, self._power_sigma = np.zeros((2, share.shape[1]))  # non-coherent, of the last step

    def add(self, channel: Ints, prompt: Complexes, duration_s: float) -> None:
        """Take in prompts shaped (pilot or data, symbol). A shallow copy of this object is not affected."""
        channels, kept = len(self.order), np.exp(-duration_s / np.array([[_FAST_S], [_SLOW_S]]))
        count, plain = np.bincount(channel, minlength=channels), without_data(prompt, self.has_pilot[channel])
        self._sum = kept * self._sum + sum_by_channel(channel, plain, channels)
        self._count, self._noise = kept * self._count + count, kept**2 * self._noise + self.order * count
        components, count = np.count_nonzero(self.share, axis=0), np.maximum(count, 1)
        self._power = np.bincount(channel, (np.abs(prompt) ** 2).sum(axis=0), channels) / count - components
        self._power_sigma = np.sqrt(components / count)

    @property
    def significance(self) -> Floats:
        """Shaped (fast or slow, channel)."""
        return np.abs(self._sum) ** 2 / self._noise

    def snr(self) -> Floats:
        """Es/N0 of pilot and data together, from the quickest measure that is significant; 0 if none is."""
        share, exponent = np.where(self.has_pilot, self.share[PILOT], 1), 2 / self.order
        size = np.sqrt(np.maximum(np.abs(self._sum) ** 2 - self._noise, 0))
        fast, slow = (size / self._count) ** exponent / share
        # A signal that has just gone lingers in the means, so the quicker measures cap the slower ones.
        fast_cap, _ = (
            (np.abs(self._sum) + np.sqrt(_POSSIBLE * self._noise)) / self._count
        ) ** exponent / share
        power_cap = np.maximum(self._power + math.sqrt(2 * _POSSIBLE) * self._power_sigma, 0)
        significance = self.significance
        coherent = np.minimum(
            np.where(significance[0] > CERTAIN, fast, np.minimum(slow, fast_cap)), power_cap
        )
        is_strong = self._power > math.sqrt(2 * LIKELY) * self._power_sigma
        return np.where(is_strong, self._power, coherent * (significance.max(axis=0) > _POSSIBLE))

    def phase_error_rad(self, own_rad: Floats) -> tuple[Floats, Bools]:
        """The means' phases less the EKF's own phases, and where the EKF is too far off to pull in."""
        fast, slow = self.significance
        mean = np.where(fast > CERTAIN, *self._sum)
        error_rad = np.angle(mean * np.exp(-1j * self.order * own_rad)) / self.order
        return error_rad, ((fast > CERTAIN) | (slow > LIKELY)) & (np.abs(error_rad) > _LINEAR_RAD)
