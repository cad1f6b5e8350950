"""The oscillator's overlapping Allan deviation (NIST SP 1065, section 5.2.4), from the carriers' clock."""

from typing import Any

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import WEEK_S
from gnssrx.models.times import GpsTimes
from gnssrx.positioning.epoch import CLOCK
from gnssrx.positioning.trajectory.window import Findings

_BROKEN_M2 = 1.0  # the trajectory adds this to the variance of a step in which the clock was set again
_TAUS_IN_A_DECADE = 10  # enough for a smooth curve
_FEWEST_TAUS_IN_THE_SPAN = 4  # so that the longest tau has three differences that do not overlap
_NOISE_SHARE = 0.2  # of the Allan variance: noise of that size moves the deviation by under 10%
_SAME_TAU = 0.1  # across a gap, a span may be this much longer or shorter than its tau


def oscillator_deviation(time: GpsTimes, is_fixed: Bools, steps: Findings) -> dict[str, Any] | None:
    """The summary's `allan_deviation`, from a trajectory's epochs as the receiver's clock read them."""
    step_m2 = steps.step_covariance_m2[1:, CLOCK, CLOCK]
    is_measured = is_fixed[1:] & is_fixed[:-1] & (step_m2 < _BROKEN_M2)
    duration_s = np.nan_to_num(np.diff(time.week) * WEEK_S + np.diff(time.tow_s))
    return allan_deviation(duration_s, steps.clock_step_m[1:], step_m2, is_measured)


def allan_deviation(
    duration_s: Floats, step_m: Floats, step_m2: Floats, is_measured: Bools
) -> dict[str, Any] | None:
    """From what the clock gained in each interval between epochs, and the variance of that.

    A difference whose noise exceeds the oscillator's is left out. So is a tau that loses half of its
    differences, or whose noise still matters.
    """
    known = np.flatnonzero(is_measured & (duration_s > 0))
    if len(known) < _FEWEST_TAUS_IN_THE_SPAN:
        return None
    own = slice(known[0], known[-1] + 1)
    duration_s, step_m, step_m2, known = duration_s[own], step_m[own], step_m2[own], known - known[0]
    interval_s, time_s = float(np.median(duration_s)), np.cumsum(duration_s) - duration_s / 2
    # An interval that was not measured takes its neighbours' frequency, which walks at random in between.
    drift_m_s = np.interp(time_s, time_s[known], step_m[known] / duration_s[known])
    walk_m2_s3 = np.mean(np.diff(drift_m_s[known]) ** 2 / np.diff(time_s[known]))
    hole_s = np.diff(time_s[known])[np.searchsorted(known, np.arange(len(time_s))).clip(1) - 1]
    noise_m2 = walk_m2_s3 * hole_s**2 * np.abs(duration_s)
    noise_m2[known] = step_m2[known]
    parts = duration_s, (drift_m_s - drift_m_s.mean()) * duration_s, noise_m2
    running = np.insert(np.cumsum(parts, axis=1), 0, 0.0, axis=1)

    deviations = {}
    decades = np.log10(len(duration_s) // _FEWEST_TAUS_IN_THE_SPAN + 0.5)
    for count in np.unique(np.round(10 ** np.arange(0, decades, 1 / _TAUS_IN_A_DECADE))).astype(int):
        tau_s, (span_s, gain_m, gain_m2) = count * interval_s, running[:, count:] - running[:, :-count]
        mean_m_s = gain_m / np.where(np.abs(span_s / tau_s - 1) <= _SAME_TAU, span_s, np.nan)
        squares = (mean_m_s[count:] - mean_m_s[:-count]) ** 2
        if (is_whole := np.isfinite(squares)).any():
            noise_m2_s2 = (gain_m2[count:] + gain_m2[:-count]) / tau_s**2
            is_clear = is_whole & (noise_m2_s2 <= squares[is_whole].mean())
            is_told = noise_m2_s2[is_clear].sum() <= _NOISE_SHARE * squares[is_clear].sum()
            if is_told and 2 * is_clear.sum() >= is_whole.sum():
                deviation = np.sqrt(squares[is_clear].mean() / 2) / SPEED_OF_LIGHT_M_S
                deviations[float(f"{tau_s:.5g}")] = float(f"{deviation:.4g}")
    return {"tau_s": [*deviations], "deviation": [*deviations.values()]} if deviations else None
