"""Which of a satellite's broadcast ephemerides to use at a given time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.gps_time import WEEK_S
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris
from gnssrx.navigation.group_delays import signal_delay_sigma_m
from gnssrx.signals import SYSTEMS

_STALE_BUT_USEFUL_H = 24.0  # a day-old orbit is off by a kilometre or so: a few chips, and under a hertz


class _Validity(NamedTuple):
    """A message's fit interval around `toe`, in hours. The defaults serve a message that is not listed."""

    before_h: float = 1.0
    after_h: float = 1.0
    grace_h: float = 1.0  # past its fit an orbit decays gradually, so it serves this long with less weight
    is_second_choice: bool = False


_VALIDITY = {
    "INAV": _Validity(0, 4),
    "FNAV": _Validity(0, 4, is_second_choice=True),  # its clock is for E5a
    COARSE_MESSAGE: _Validity(0, 1 / 6, 1 / 6),
    "LNAV": _Validity(2, 2, is_second_choice=True),  # lacks the group delays of L1C and L5
    "CNV2": _Validity(1.5, 1.5),
    "CNAV": _Validity(1.5, 1.5),
    "D1": _Validity(is_second_choice=True),  # lacks B1C's group delay
}
_FLAG_COVERS_ORBIT = ("LNAV", "INAV", "FNAV", "D1")  # in the others the health flag is about one signal alone


def best_ephemeris(
    candidates: Sequence[Ephemeris], time: GpsTimes, signal_names: Sequence[str], allow_stale: bool
) -> tuple[Ints, Floats]:
    """For each time, the index of the best candidate or -1, and its hours outside the fit interval.

    When an ephemeris was received plays no part, so one that is decoded late serves the whole recording.
    """
    traits = np.array([_traits(ephemeris, signal_names) for ephemeris in candidates])
    week, toe_s, before_h, after_h, grace_h, is_unfit, is_coarse, rank = traits.T[..., None]
    age_h = ((time.week - week) * WEEK_S + (time.tow_s - toe_s)) / 3600
    overdue_h = np.maximum(np.maximum(-before_h - age_h, age_h - after_h), 0.0)
    is_best = overdue_h <= (_STALE_BUT_USEFUL_H if allow_stale else grace_h)
    # Each flaw decides among the candidates that tie on those before it.
    for flaw in (is_unfit, is_coarse, overdue_h, rank, np.abs(age_h)):
        is_best &= flaw == np.where(is_best, flaw, np.inf).min(axis=0)
    best = is_best.argmax(axis=0)
    return np.where(is_best.any(axis=0), best, -1), overdue_h[best, np.arange(len(best))]


def _traits(e: Ephemeris, signal_names: Sequence[str]) -> tuple[float, ...]:
    before_h, after_h, grace_h, is_second_choice = _VALIDITY.get(e.message, _Validity())
    reach_h = SYSTEMS[e.satellite.system].fit_reach_s / 3600
    span_h = min(before_h, reach_h), min(after_h, reach_h), grace_h
    # An orbit that was sent as unfit may be wrong. Whether the signal is fit now is for `health` to say.
    is_unfit = not e.healthy and e.message in _FLAG_COVERS_ORBIT
    lacks_delay = any(signal_delay_sigma_m(e, name) > 1 for name in signal_names)
    rank = 2 * is_second_choice + lacks_delay
    return e.toe.week, e.toe.tow_s, *span_h, is_unfit, e.message == COARSE_MESSAGE, rank
