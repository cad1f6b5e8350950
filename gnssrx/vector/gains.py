"""Each channel's amplitude and own phase, from its prompts with the shared phase taken off."""

import copy

import numpy as np

from gnssrx.arrays import Bools, Complexes, Floats, Ints
from gnssrx.signals.response import DATA, PILOT

_MEMORIES_S = np.array([[0.4], [2.5]])
_FAST, _SLOW = 0, 1
_CLEAR_SNR, _USABLE_SNR, _POWER_SIGMAS = 25.0, 5.0, 5.0
_ASTRAY_RAD = 0.8


def by_channel(channel: Ints, values: Complexes, count: int) -> Complexes:
    return np.bincount(channel, values.real, count) + 1j * np.bincount(channel, values.imag, count)


def without_data(prompt: Complexes, has_pilot: Bools | bool) -> Complexes:
    """The pilot; or, where there is none, the square of the data, in which its sign cancels."""
    return np.where(has_pilot, prompt[PILOT], prompt[DATA] ** 2)


class Gains:
    """Two running means of each channel: a fast one for a signal that changes, a slow one for a faint one."""

    def __init__(self, share: Floats) -> None:
        self.share, self.has_pilot = share, share[PILOT] > 0
        self.order = np.where(self.has_pilot, 1, 2)  # squaring doubles the phase
        self._sum = np.zeros((2, share.shape[1]), np.complex128)
        self._count, self._noise = np.full((2, *self._sum.shape), 1e-9)
        self._power, self._power_sigma = np.zeros((2, share.shape[1]))

    def copy(self) -> "Gains":
        """`add` replaces the arrays and never writes into them, so they can be shared."""
        return copy.copy(self)

    def add(self, channel: Ints, prompt: Complexes, duration_s: float) -> None:
        """Take in one step's prompts, shaped (pilot or data, symbol)."""
        channels, kept = len(self.order), np.exp(-duration_s / _MEMORIES_S)
        count = np.bincount(channel, minlength=channels)
        self._sum = kept * self._sum + by_channel(
            channel, without_data(prompt, self.has_pilot[channel]), channels
        )
        self._count, self._noise = kept * self._count + count, kept**2 * self._noise + self.order * count
        components, count = np.count_nonzero(self.share, axis=0), np.maximum(count, 1)
        self._power = np.bincount(channel, (np.abs(prompt) ** 2).sum(axis=0), channels) / count - components
        self._power_sigma = np.sqrt(components / count)

    @property
    def significance(self) -> Floats:
        """The slow mean's power over that of its noise. Noise alone passes x with the chance exp(-x)."""
        return self._significances[_SLOW]

    @property
    def _significances(self) -> Floats:
        return np.abs(self._sum) ** 2 / self._noise

    def snr(self) -> Floats:
        """Es/N0 of pilot and data together, from the quickest measure that is clear; 0 if none is."""
        size = np.sqrt(np.maximum(np.abs(self._sum) ** 2 - self._noise, 0)) / self._count
        share, power = np.where(self.has_pilot, self.share[PILOT], 1), 2 / self.order
        fast, slow = size**power / share
        # A signal that has just gone lingers in the means, so the quicker measures cap the slower ones.
        most = (
            (np.abs(self._sum[_FAST]) + 2 * np.sqrt(self._noise[_FAST])) / self._count[_FAST]
        ) ** power / share
        significances = self._significances
        coherent = np.where(significances[_FAST] > _CLEAR_SNR, fast, np.minimum(slow, most))
        coherent = np.minimum(coherent, np.maximum(self._power + 3 * self._power_sigma, 0))
        is_strong = self._power > _POWER_SIGMAS * self._power_sigma
        return np.where(is_strong, self._power, coherent * (significances.max(axis=0) > _USABLE_SNR))

    def phase_error_rad(self, own_rad: Floats) -> tuple[Floats, Bools]:
        """How far the means lie from the filter's own phases, and whether that is beyond the EKF's reach."""
        significances = self._significances
        is_clear = significances[_FAST] > _CLEAR_SNR
        mean = np.where(is_clear, self._sum[_FAST], self._sum[_SLOW])
        error_rad = np.angle(mean * np.exp(-1j * self.order * own_rad)) / self.order
        is_sure = is_clear | (significances[_SLOW] > 2 * _USABLE_SNR)
        return error_rad, is_sure & (np.abs(error_rad) > _ASTRAY_RAD)
