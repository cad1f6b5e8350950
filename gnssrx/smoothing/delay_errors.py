"""The two parts of a range's error that its own track shows: the tracker's, and multipath.

Pilot and data see one delay through independent noise, so their difference is a sample of the noise alone.
What the estimator makes of that sample is what it made of the real noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.estimation.kalman import Estimate, Passes
from gnssrx.smoothing.confidence import TRACKING_FREEDOM
from gnssrx.smoothing.delay import DelayMeasurements, DelayNoise, estimate_delay
from gnssrx.smoothing.methods import METHODS, Method
from gnssrx.smoothing.windows import running_mean

_PIECE_S = 1.0  # of the noise, kept whole: other satellites' codes disturb the delay about this long
SWING_S = 120.0  # multipath swings within this time, while a calm ionosphere moves by only decimetres
_LASTING_SHARE = 0.2**2  # Prior: a fading echo's envelope is lopsided, so its mean is a fifth of its swing
_MOST_CROSS_CORRELATION = 2.0  # Prior: other satellites' codes at most double the noise's variance


@dataclass(frozen=True)
class DelayFit:
    """What one stage of a tracker makes of a track's code less carrier."""

    method: Method
    stage: str
    offsets: DelayMeasurements
    step_s: float
    noise: DelayNoise

    @cached_property
    def kalman(self) -> Passes:
        return estimate_delay(self.offsets, self.step_s, self.noise)

    @cached_property
    def own(self) -> Estimate:
        both = self.kalman.forward, self.kalman.smoothed
        both = self.method.delay(self.offsets, self.step_s, self.kalman) if self.method.delay else both
        return both[self.stage == "smoothed"]

    def response_m(self, offsets_m: Floats) -> Floats:
        """Its estimate from other offsets. The noise that it lets in to follow echoes counts as multipath."""
        offsets, noise = replace(self.offsets, values=offsets_m), replace(self.noise, echo_m2=0.0)
        return replace(self, offsets=offsets, noise=noise).own.state[:, 0]


def has_pilot_and_data(steps: Array) -> bool:
    """Whether both components went into some DELAY_STEP rows."""
    return bool(steps["difference_information_per_m2"].sum() > 1e-6 * steps["information_per_m2"].sum())


def thermal_noise_m(steps: Array, offsets_m: Floats) -> Floats:
    """A sample of the noise in the offsets of DELAY_STEP rows, which holds no delay and no multipath.

    A signal with one component sets its odd blocks against its even ones. That is right at the low
    frequencies which an estimator passes.
    """
    information = steps["information_per_m2"]
    if has_pilot_and_data(steps):
        noise_m = steps["pilot_minus_data_m"] * np.sqrt(steps["difference_information_per_m2"] / information)
    else:
        unit = np.diff(offsets_m) / np.sqrt(2 / information[1:] + 2 / information[:-1])
        unit[::2] *= -1
        noise_m = np.append(0.0, unit) / np.sqrt(information)
    # The spectra of pilot and data differ, so a filter delays one by decimetres more. That is no noise.
    return np.asarray(noise_m - np.average(noise_m, weights=information))


def tracking_error_m2(fit: DelayFit, steps: Array) -> Floats:
    """Each block's squared error without multipath: the noise that the estimator passes, and its lag.

    A user's tracker cannot be run again. Its error is the smoother's, and its distance from the smoother.
    """
    trend_m, _, multipath_m = fit.kalman.smoothed.state.T
    if fit.method.tracker:
        apart_m, fit = fit.own.state[:, 0] - trend_m, replace(fit, method=METHODS["ekf"], stage="smoothed")
        apart_m -= multipath_m * np.clip(apart_m @ multipath_m / (multipath_m @ multipath_m + 1e-12), 0, 1)
    else:
        apart_m = fit.response_m(trend_m) - trend_m
    # Each part of the noise goes through by itself. All at once would give only one reading.
    noise_m, count = thermal_noise_m(steps, fit.offsets.values), TRACKING_FREEDOM + 1
    part = np.arange(len(noise_m)) // min(round(_PIECE_S / fit.step_s), len(noise_m) // count) % count
    passed_m2 = sum(fit.response_m(noise_m * (part == number)) ** 2 for number in range(count))
    return np.asarray(apart_m**2 + passed_m2 * count / TRACKING_FREEDOM)  # the noise has lost its mean


def multipath_error_m2(fit: DelayFit, drift_sigma_m_s: float) -> Floats:
    """What multipath adds to each block's squared error, judged by how code less carrier swings.

    The estimate follows some of the swing. It also holds the swing's mean, of which only the size is known.
    """
    trend_m, _, multipath_m = fit.kalman.smoothed.state.T
    code_m, width = trend_m + multipath_m, min(round(SWING_S / fit.step_s), len(trend_m))

    def swing_m2(values_m: Floats) -> Floats:
        """The variance about each block, without the ionosphere's drift."""
        variance_m2 = running_mean(values_m**2, width) - running_mean(values_m, width) ** 2
        return np.maximum(variance_m2 - (drift_sigma_m_s * width * fit.step_s) ** 2 / 12, 0.0)

    whole_m2 = swing_m2(code_m)
    followed_m2 = running_mean((fit.own.state[:, 0] - running_mean(code_m, width)) ** 2, width)
    mean_m2 = swing_m2(running_mean(code_m, width // 3)) / 2  # as from the means of three batches
    ripple_m2 = max(fit.noise.ripple - _MOST_CROSS_CORRELATION, 0) / np.median(fit.offsets.information)
    return np.minimum(followed_m2, whole_m2) + mean_m2 + _LASTING_SHARE * (whole_m2 + ripple_m2)
