"""The vector delay lock loop: a Kalman filter for where all the codes lie, given the carriers.

The carriers give every change of range. This filter finds the constants that they leave open. It only steers
the replicas; each range is measured afterwards from its own channel's correlations.
"""

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation import kalman
from gnssrx.vector.carrier_ekf import STEP_S
from gnssrx.vector.geometry import RangeParabolas

# The states are corrections to the loop's start: the place and the clock in metres, the clock's rate against
# the carriers' (the tuner's error) in m/s, and the time in seconds. Each channel's own delay follows.
PLACE = slice(0, 3)
OFFSET, TUNER, TIME = range(3, 6)
# Prior: a channel's own delay and its random walk, from the orbit, atmosphere, multipath and front end.
_OWN_SIGMA_CHIPS, _OWN_WALK_CHIPS2_S = 0.02, 2e-6
_LEAST_PLACE_SIGMA_M = 10.0  # the front end delays all codes by metres, which a fix's sigma does not show
# The least covers the ionosphere's drift. Beyond the most, a long dwell's peaks would have been smeared out.
_TUNER_SIGMAS_M_S = 0.05, 30.0
_WALK_M2_S = 0.02  # of the place and the clock: slipped cycles move the carriers' by about 1 m in a minute
_MULTIPATH_M = 2.0  # Prior: the error of one step's delay, however strong the signal
_OUTLIER_SIGMAS = 3.0  # noise passes it in 0.3% of steps


class CodeFilter:
    """The start's sigmas of place and tuner are doubled. Too wide a prior costs a few steps, and no more."""

    def __init__(
        self, chip_m: Floats, place_sigma_m: float, tuner_sigma_m_s: float, time_sigma_s: float
    ) -> None:
        place_sigma_m = _LEAST_PLACE_SIGMA_M + 2 * place_sigma_m
        tuner_sigma_m_s = np.clip(2 * tuner_sigma_m_s, *_TUNER_SIGMAS_M_S)
        sigmas = [*[place_sigma_m] * 4, tuner_sigma_m_s, time_sigma_s, *_OWN_SIGMA_CHIPS * chip_m]
        self.mean, self.covariance = np.zeros(len(sigmas)), np.diag(np.square(sigmas))
        self._walk = np.diag([*[_WALK_M2_S] * 4, 0, 0, *_OWN_WALK_CHIPS2_S * chip_m**2])

    @staticmethod
    def gradient(ranges: RangeParabolas, elapsed_s: float) -> Floats:
        """How each channel's code range depends on the states: (channel, state)."""
        ones = np.ones(len(ranges.direction))
        return np.column_stack((-ranges.direction, ones, elapsed_s * ones, ranges.rate_m_s, np.diag(ones)))

    def update(self, gradient: Floats, score: Floats, information: Floats) -> None:
        """Take in one step's delay scores. An outlier, such as a reflection, is given less weight."""
        before, gain = self.mean.copy(), np.empty(len(self.mean))
        self.covariance += STEP_S * self._walk
        for channel in np.flatnonzero(information):
            row, variance_m2 = gradient[channel], 1 / information[channel] + _MULTIPATH_M**2
            residual_m = score[channel] / information[channel] - row @ (self.mean - before)
            sigmas = abs(residual_m) / np.sqrt(variance_m2 + row @ self.covariance @ row)
            weight = 1 / max(sigmas / _OUTLIER_SIGMAS, 1) ** 2
            kalman.update(self.mean, self.covariance, row, residual_m, weight / variance_m2, gain)
