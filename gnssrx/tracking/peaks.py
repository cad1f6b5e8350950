"""Which of a subcarrier's many correlation peaks is the main one."""

import math

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.signals import Satellite
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking.correlate import Path, PathFollower

_TAPS_PER_PEAK = 4
_STEPS_PER_TAP = 16
_SYMBOLS_AT_ONCE = 1000


def delay_log_likelihood(
    baseband: Baseband,
    response: Response,
    satellite: Satellite,
    path: Path,
    snr: float,
    reach_m: float | None = None,
) -> tuple[Floats, Floats]:
    """Delays in metres around a path that is locked on any peak, and the log-likelihood of each.

    They reach a chip to each side, or `reach_m`. `snr` is Es/N0. The carrier is the path's, or half a cycle
    from it, since the peaks alternate in sign. What tells them apart is the sidebands' own correlation, which
    is their envelope.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    reach_m = reach_m or response.signal.chip_m
    reach = math.ceil(_TAPS_PER_PEAK * reach_m / (response.side_peak_chips * response.signal.chip_m))
    taps_m = np.linspace(-1, 1, 2 * reach + 1) * reach_m
    delays_m = np.linspace(taps_m[0], taps_m[-1], 2 * reach * _STEPS_PER_TAP + 1)
    interpolation = CubicSpline(taps_m, np.eye(len(taps_m)))(delays_m).T
    follower = PathFollower(baseband, response, satellite, taps_m)
    amplitudes = np.sqrt(snr * response.share)
    pilot, data = np.zeros((2, len(delays_m)))
    for first in range(0, len(path), _SYMBOLS_AT_ONCE):
        taps = follower.correlate(path[first : first + _SYMBOLS_AT_ONCE]).taps.real
        pilot += 2 * amplitudes[PILOT] * taps[PILOT].sum(axis=0) @ interpolation
        half_llr = 2 * amplitudes[DATA] * taps[DATA] @ interpolation
        data += np.logaddexp(half_llr, -half_llr).sum(axis=0)
    return delays_m, np.logaddexp(pilot, -pilot) + data


def main_peak_m(
    baseband: Baseband,
    response: Response,
    satellite: Satellite,
    path: Path,
    snr: float,
    reach_m: float | None = None,
) -> float:
    """How much later than the path the main peak most likely lies."""
    delays_m, log_likelihood = delay_log_likelihood(baseband, response, satellite, path, snr, reach_m)
    return float(delays_m[log_likelihood.argmax()])
