"""Finds the whole milliseconds that a snapshot's code phases leave open, when some of them may be false."""

from collections.abc import Sequence
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime
from gnssrx.models.prediction import trace_signals
from gnssrx.navigation.ephemeris import Ephemeris
from gnssrx.positioning.epoch import HEIGHTS_M, design_matrix
from gnssrx.positioning.least_squares import fit

MILLISECOND_M = SPEED_OF_LIGHT_M_S * 1e-3  # divides the code period of every signal
UNKNOWN_COUNT = 5  # position, clock and time

_SUBSETS = 2000  # with two detections in three false, about one set in 500 is clean
# Covers noise, a side peak, the atmosphere, and the curvature of a range over the distance from the hint.
_AGREEMENT_M = 600.0
_FARTHEST_M = 200e3
_LATEST_S = 60.0
_REFINEMENTS = 4


class CoarseFix(NamedTuple):
    """Good to some hundred metres and a fraction of a second."""

    position_m: Floats
    time: GpsTime
    pseudorange_m: Floats  # for a receiver clock that reads the time as it was given
    agrees: Bools


def resolve_milliseconds(
    ephemerides: Sequence[Ephemeris], delay_m: Floats, time: GpsTime, near_m: Floats
) -> CoarseFix | None:
    """The place and time on which most code phases agree, or None if no five agree on one near the hints.

    `delay_m` is the light distance to the start of a code period, one for each ephemeris. A hint within
    50 km and 2 s predicts the differences between ranges to under half a millisecond. So any five detections
    give a fix, and one from five true detections is borne out by the other true ones.
    """
    satellites = np.unique([str(ephemeris.satellite) for ephemeris in ephemerides], return_inverse=True)[1]
    # Codes start on the satellites' milliseconds, so a pseudorange is the delay plus the clock's reading.
    phase_m = delay_m + SPEED_OF_LIGHT_M_S * (time.tow_s % 1e-3)
    design, predicted_m = _linearise(ephemerides, time, near_m)
    unknowns = _best_supported(design, phase_m - predicted_m, satellites, near_m)
    if unknowns is None:
        return None
    agrees = np.abs(_wrapped(phase_m - predicted_m - design @ unknowns)) < _AGREEMENT_M
    for _ in range(_REFINEMENTS):
        design, predicted_m = _linearise(ephemerides, time + unknowns[4], near_m + unknowns[:3])
        misfit_m = _wrapped(phase_m - predicted_m - unknowns[3])
        pseudorange_m = predicted_m + unknowns[3] + misfit_m
        step = fit(design[None], misfit_m[None], 1.0 * agrees[None]).unknowns[0]
        unknowns = unknowns + step
        agrees = np.abs(misfit_m - design @ step) < _AGREEMENT_M
        if len(set(satellites[agrees])) < UNKNOWN_COUNT or not _is_near(unknowns[None], near_m)[0]:
            return None
    return CoarseFix(near_m + unknowns[:3], time + float(unknowns[4]), pseudorange_m, agrees)


def _linearise(ephemerides: Sequence[Ephemeris], time: GpsTime, position_m: Floats) -> tuple[Floats, Floats]:
    lines, state = trace_signals(ephemerides, time, position_m)
    design = design_matrix(lines.direction[0], lines.range_rate_m_s[0])
    return design, lines.range_m[0] - SPEED_OF_LIGHT_M_S * state.clock_s


def _wrapped(distance_m: Floats) -> Floats:
    return distance_m - MILLISECOND_M * np.round(distance_m / MILLISECOND_M)


def _best_supported(design: Floats, misfit_m: Floats, satellites: Ints, near_m: Floats) -> Floats | None:
    """Solve many sets of five, and take the solution with the least sum of capped squared residuals."""
    subsets = _subsets(satellites)
    first_m = misfit_m[subsets[:, :1]]
    values_m = first_m + _wrapped(misfit_m[subsets] - first_m)
    unknowns = fit(design[subsets], values_m, np.ones(subsets.shape)).unknowns
    unknowns = unknowns[_is_near(unknowns, near_m)]
    if not len(unknowns):
        return None
    squares = np.minimum(_wrapped(misfit_m - unknowns @ design.T) ** 2, _AGREEMENT_M**2)
    return unknowns[squares.sum(axis=1).argmin()]


def _subsets(satellites: Ints) -> Ints:
    """Sets of detections from five different satellites: all of them, or a repeatable sample."""
    count = len(satellites)
    if comb(count, UNKNOWN_COUNT) <= _SUBSETS:
        subsets = np.array(list(combinations(range(count), UNKNOWN_COUNT)))
    else:
        subsets = np.random.default_rng(0).random((2 * _SUBSETS, count)).argsort(axis=1)[:, :UNKNOWN_COUNT]
    return subsets[np.all(np.diff(np.sort(satellites[subsets], axis=1), axis=1) != 0, axis=1)]


def _is_near(unknowns: Floats, near_m: Floats) -> Bools:
    rise_m = np.linalg.norm(near_m + unknowns[:, :3], axis=1) - np.linalg.norm(near_m)
    close = (np.linalg.norm(unknowns[:, :3], axis=1) < _FARTHEST_M) & (np.abs(unknowns[:, 4]) < _LATEST_S)
    return close & (rise_m > 2 * HEIGHTS_M[0]) & (rise_m < HEIGHTS_M[1])
