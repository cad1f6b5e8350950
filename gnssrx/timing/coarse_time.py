"""The time from the satellites' motion, for signals that give it only modulo the period of a code.

A time that is wrong by t makes each range wrong by its rate times t, so t is a fifth unknown beside the
position and the clock. It then says which period is the right one, and how sure that is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime
from gnssrx.models.prediction import STALE_BUT_USEFUL_S, expected_ranges, trace_signals
from gnssrx.models.selection import select_all
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.signals import Satellite, Signal

UNKNOWN_COUNT = 5
_POSITION, _CLOCK, _TIME = slice(3), 3, 4
_EARTH_RADIUS_M = 6.371e6
_ITERATIONS, _CONVERGED_M = 12, 0.5
_LATEST_S = 1800.0  # half-way to the next time zone's guess
_HEIGHTS_M = (-2e3, 20e3)  # of a fit that has no satellite to spare
_LOWEST_RAD = math.radians(-5)
_MODEL_SIGMA_M = 1.0  # orbit and atmosphere
_SIGNAL_DELAY_SIGMA_M = 5.0  # the front end delays one modulation more than another
# An echo shows only in the residuals. This is what to allow for one, by the satellites that are to spare.
_UNSEEN_ECHO_M = (20.0, 8.0, 3.0, 1.0)
_MAX_RESIDUAL_M = 60.0
_MAX_SIGMAS = 5.0
_FREEDOM = 6  # of the Student's t that the time's error is taken to follow


@dataclass(frozen=True, slots=True)
class Range:
    """A pseudorange, with a term that all of its epoch share."""

    satellite: Satellite
    signal: Signal
    pseudorange_m: float
    sigma_m: float


@dataclass(frozen=True, slots=True)
class TimeFit:
    position_m: Floats
    late_s: float  # what to add to the clock's reading, and to the times of sending alike
    sigma_s: float
    shift_m_s: float  # how far a fix moves for each second that its time is wrong

    def nearest_period(self, period_s: float) -> tuple[int, float, float] | None:
        """The likeliest count of whole periods, its rms error in seconds, and the chance that it is wrong.

        None if no count agrees with the fit.
        """
        count = round(self.late_s / period_s)
        if abs(self.late_s - count * period_s) > _MAX_SIGMAS * self.sigma_s:
            return None
        reach = min(math.ceil(10 * self.sigma_s / period_s), 10_000)
        errors_s = period_s * np.arange(-reach, reach + 1)
        scores = (count * period_s + errors_s - self.late_s) / self.sigma_s
        chances = (1 + scores**2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2)
        chances /= chances.sum()
        return count, math.sqrt(chances @ errors_s**2), 1 - float(chances[reach])


def can_fit(ranges: Sequence[Range], navigation: NavigationData, time: GpsTime) -> bool:
    return len({one.satellite for one in ranges} & select_all(navigation, time).keys()) >= UNKNOWN_COUNT


def fit_time(ranges: Sequence[Range], navigation: NavigationData, reading: GpsTime) -> TimeFit | None:
    """`reading` is the receiver's clock at the epoch, good to minutes. None if no place and time fit.

    There is one range for each satellite. With two to spare, the worst may be left out.
    """
    ephemerides = select_all(navigation, reading, STALE_BUT_USEFUL_S)
    usable = [one for one in ranges if one.satellite in ephemerides]
    rough = _iterate(usable, ephemerides, navigation, reading, None)
    if rough is None:
        return None
    ephemerides = select_all(navigation, reading + float(rough[0][_TIME]))
    usable = [one for one in usable if one.satellite in ephemerides]
    while solved := _iterate(usable, ephemerides, navigation, reading, rough[0]):
        unknowns, design, residual_m = solved
        if np.abs(residual_m).max() < _MAX_RESIDUAL_M:
            return _with_sigma(usable, unknowns, design, residual_m)
        if len(usable) < UNKNOWN_COUNT + 3:
            break
        leverage = np.diagonal(design @ np.linalg.pinv(design))
        del usable[int((np.abs(residual_m) / np.sqrt(np.maximum(1 - leverage, 1e-6))).argmax())]
    return None


def _covariance_m2(ranges: Sequence[Range], unseen_m: float) -> Floats:
    names = np.array([one.signal.name for one in ranges])
    own_m2 = np.array([one.sigma_m for one in ranges]) ** 2 + _MODEL_SIGMA_M**2 + unseen_m**2
    return np.diag(own_m2) + _SIGNAL_DELAY_SIGMA_M**2 * (names[:, None] == names)


def _iterate(
    ranges: Sequence[Range],
    ephemerides: dict[Satellite, Ephemeris],
    navigation: NavigationData,
    reading: GpsTime,
    start: Floats | None,
) -> tuple[Floats, Floats, Floats] | None:
    """Gauss-Newton: the unknowns, the design matrix and the residuals. It may start under the satellites."""
    if len(ranges) < UNKNOWN_COUNT:
        return None
    sent = [(ephemerides[one.satellite], one.signal) for one in ranges]
    measured_m = np.array([one.pseudorange_m for one in ranges])
    unknowns = np.zeros(UNKNOWN_COUNT) if start is None else start.copy()
    if start is None:
        overhead = trace_signals([e for e, _ in sent], reading, np.zeros(3))[0].direction[0].mean(axis=0)
        unknowns[_POSITION] = _EARTH_RADIUS_M * overhead / np.linalg.norm(overhead)
    whitening = np.linalg.inv(np.linalg.cholesky(_covariance_m2(ranges, 0.0)))
    for iteration in range(_ITERATIONS):
        expected = expected_ranges(navigation, sent, reading + float(unknowns[_TIME]), unknowns[_POSITION])
        design = np.column_stack((-expected.direction, np.ones(len(sent)), expected.rate_m_s))
        misfit_m = measured_m - expected.pseudorange_m - unknowns[_CLOCK]
        # From afar the place comes first, since the time is the weakest unknown.
        free = UNKNOWN_COUNT - (start is None and iteration < 2)
        step = np.zeros(UNKNOWN_COUNT)
        step[:free] = np.linalg.lstsq(whitening @ design[:, :free], whitening @ misfit_m)[0]
        unknowns += step
        if not abs(unknowns[_TIME]) < _LATEST_S or np.linalg.norm(unknowns[_POSITION]) > 2 * _EARTH_RADIUS_M:
            return None
        if free == UNKNOWN_COUNT and np.linalg.norm(step[_POSITION]) < _CONVERGED_M:
            is_on_earth = _HEIGHTS_M[0] < expected.height_m < _HEIGHTS_M[1]
            is_credible = len(sent) > UNKNOWN_COUNT + 1 or (
                is_on_earth and expected.elevation_rad.min() > _LOWEST_RAD
            )
            return (unknowns, design, misfit_m - design @ step) if is_credible else None
    return None


def _with_sigma(ranges: Sequence[Range], unknowns: Floats, design: Floats, residual_m: Floats) -> TimeFit:
    spare = len(ranges) - UNKNOWN_COUNT
    weights = np.linalg.inv(
        _covariance_m2(ranges, _UNSEEN_ECHO_M[spare] if spare < len(_UNSEEN_ECHO_M) else 0)
    )
    excess = max(float(residual_m @ weights @ residual_m) / max(spare, 1), 1)
    normal = design.T @ weights @ design
    shift_m_s = np.linalg.solve(normal[:_TIME, :_TIME], normal[:_TIME, _TIME])[_POSITION]
    return TimeFit(
        unknowns[_POSITION],
        float(unknowns[_TIME] + unknowns[_CLOCK] / SPEED_OF_LIGHT_M_S),
        math.sqrt(excess * abs(np.linalg.inv(normal)[_TIME, _TIME])),
        float(np.linalg.norm(shift_m_s)),
    )
