"""The vector delay loop: where the codes lie against the carriers, from all satellites together."""

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation import kalman

# The states: corrections to the seed's place, code clock, tuner and time; then each channel's own delay.
PLACE = slice(0, 3)
OFFSET, TUNER, TIME, SHARED = 3, 4, 5, 6
_OWN_SIGMA_CHIPS, _OWN_WALK_CHIPS2_S = 0.02, 2e-6  # orbit, atmosphere, echoes and the radio's filter
_PLACE_WALK_M2_S, _OFFSET_WALK_M2_S = 0.02, 0.02
_FLOOR_M2 = 2.0**2
_OUTLIER_SIGMAS = 3.0


class CodeFilter:
    def __init__(
        self, chip_m: Floats, place_sigma_m: float, tuner_sigma_m_s: float, time_sigma_s: float
    ) -> None:
        sigmas = [*[place_sigma_m] * 4, tuner_sigma_m_s, time_sigma_s, *_OWN_SIGMA_CHIPS * chip_m]
        self.mean, self.covariance = np.zeros(len(sigmas)), np.diag(np.square(sigmas))
        self._walk = np.diag(
            [*[_PLACE_WALK_M2_S] * 3, _OFFSET_WALK_M2_S, 0, 0, *_OWN_WALK_CHIPS2_S * chip_m**2]
        )

    @staticmethod
    def gradient(direction: Floats, range_rate_m_s: Floats, elapsed_s: float) -> Floats:
        """How each channel's code range depends on the states: (channel, state)."""
        ones = np.ones(len(direction))
        return np.column_stack((-direction, ones, elapsed_s * ones, range_rate_m_s, np.diag(ones)))

    def update(self, gradient: Floats, residual_m: Floats, information: Floats, duration_s: float) -> None:
        """A residual far beyond its sigma, as a reflection's is, gets Huber's weight."""
        before, gain = self.mean.copy(), np.empty(len(self.mean))
        self.covariance += duration_s * self._walk
        for channel in np.flatnonzero(information):
            row, variance_m2 = gradient[channel], 1 / information[channel] + _FLOOR_M2
            residual = residual_m[channel] - row @ (self.mean - before)
            sigmas = abs(residual) / np.sqrt(variance_m2 + row @ self.covariance @ row)
            weight = 1 / max(sigmas / _OUTLIER_SIGMAS, 1) ** 2
            kalman.update(self.mean, self.covariance, row, residual, weight / variance_m2, gain)
