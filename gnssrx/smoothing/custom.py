"""The estimates of a user's own tracker, which are its replica: nothing is filtered or smoothed afterwards.

Such a tracker states no sigma, so it is given one. The smoother's error is uncorrelated with anything made
from the same samples, so any estimate's mean squared error is the smoother's variance plus its own mean
squared distance from the smoother.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.errors import UsageError
from gnssrx.estimation.kalman import Estimate, Measurements, Passes
from gnssrx.smoothing.carrier import CarrierPasses, CarrierPosterior, kalman_passes
from gnssrx.smoothing.delay import DelayMeasurements
from gnssrx.smoothing.methods import METHODS, Method
from gnssrx.smoothing.windows import Window, running_mean
from gnssrx.tracking.custom import CustomLoop, Tracker
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.loop import LoopFactory

_CARRIER_MEMORY_S, _DELAY_MEMORY_S = 1.0, 5.0  # several times a usual PLL's and DLL's


@dataclass(frozen=True, slots=True)
class Custom:
    """Run it without smoothing: its estimates are forward ones."""

    name: str
    tracker: type[Tracker]
    needs_samples = False

    @property
    def loop(self) -> LoopFactory:
        return partial(CustomLoop, self.tracker)

    def carrier(self, window: Window, noise: CarrierNoise) -> CarrierPasses:
        doppler_rad_s = math.tau * (window.path().doppler_hz - window.line_hz)
        width = round(_CARRIER_MEMORY_S / window.step_s)
        rate_rad_s2 = running_mean(np.diff(doppler_rad_s, prepend=doppler_rad_s[0]), width) / window.step_s
        state = np.column_stack((window.replica_rad, doppler_rad_s, rate_rad_s2))
        best = kalman_passes(window, noise).smoothed
        variance = _mean_squared_error(state, Estimate(best.state, best.variance), width)
        # The replica was set before its symbol came, so it has followed none of that symbol's noise.
        own = CarrierPosterior(state, variance, prior=0.0, own_gain_rad2=np.zeros(len(state)))
        return CarrierPasses(own, own, lambda *_unused: own)

    def delay(self, measured: Measurements, step_s: float, kalman: Passes) -> tuple[Estimate, Estimate]:
        assert isinstance(measured, DelayMeasurements)
        state = np.outer(measured.replica_m, [1.0, 0, 0])
        own = Estimate(
            state, _mean_squared_error(state, kalman.smoothed, math.ceil(_DELAY_MEMORY_S / step_s))
        )
        return own, own


def method_for(tracker: str | type[Tracker]) -> Method:
    """The method of a shipped tracker's name, or of a user's class."""
    if isinstance(tracker, str) and tracker in METHODS:
        return METHODS[tracker]
    if not (isinstance(tracker, type) and callable(getattr(tracker, "update", None))):
        raise UsageError(
            f"There is no tracker {tracker!r:.80}. Choose from {', '.join(METHODS)}; or from Python give a "
            "class with an `update` method, and not an instance of it."
        )
    name = str(vars(tracker).get("name", tracker.__name__))  # a subclass is another tracker
    if name in METHODS:
        raise UsageError(f"{name!r} is a shipped tracker's name. Give your tracker another.")
    return Custom(name, tracker)


def _mean_squared_error(state: Floats, smoothed: Estimate, width: int) -> Floats:
    squares = (state - smoothed.state) ** 2
    return smoothed.variance + np.column_stack([running_mean(column, width) for column in squares.T])
