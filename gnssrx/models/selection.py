"""Which of a satellite's ephemerides to use at a given time."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris, NavigationData
from gnssrx.navigation.group_delays import signal_delay_sigma_m
from gnssrx.signals import SYSTEMS, Satellite

_HOUR_S = 3600.0


class _Validity(NamedTuple):
    """The span about `toe` that a message is fitted to, and how its kind ranks (lowest first)."""

    before_s: float
    after_s: float
    grace_s: float  # past its span an orbit decays gradually, so it still serves this long, with less weight
    rank: int


_VALIDITY = {
    "INAV": _Validity(0.0, 4 * _HOUR_S, _HOUR_S, 0),
    "FNAV": _Validity(0.0, 4 * _HOUR_S, _HOUR_S, 1),  # its clock is for E5a
    COARSE_MESSAGE: _Validity(0.0, 600.0, 600.0, 3),
    "LNAV": _Validity(2 * _HOUR_S, 2 * _HOUR_S, _HOUR_S, 1),
    "CNV2": _Validity(1.5 * _HOUR_S, 1.5 * _HOUR_S, _HOUR_S, 0),  # has L1C's own group delay
    "CNV1": _Validity(_HOUR_S, _HOUR_S, _HOUR_S, 0),
    "CNAV": _Validity(1.5 * _HOUR_S, 1.5 * _HOUR_S, _HOUR_S, 0),
    "BCNAV2": _Validity(_HOUR_S, _HOUR_S, _HOUR_S, 0),
    "D1": _Validity(_HOUR_S, _HOUR_S, _HOUR_S, 1),  # lacks B1C's group delay
}
_OTHER_VALIDITY = _Validity(_HOUR_S, _HOUR_S, _HOUR_S, 1)  # for a message that is not listed
_OUT_OF_SPAN_RANK, _UNFIT_RANK = 2, 5
_FLAG_COVERS_ORBIT = ("LNAV", "INAV", "FNAV", "D1")  # in the others it speaks of one signal alone


def _validity(ephemeris: Ephemeris) -> _Validity:
    before_s, after_s, grace_s, rank = _VALIDITY.get(ephemeris.message, _OTHER_VALIDITY)
    reach_s = SYSTEMS[ephemeris.satellite.system].fit_reach_s
    return _Validity(min(before_s, reach_s), min(after_s, reach_s), grace_s, rank)


def by_satellite(ephemerides: Iterable[Ephemeris]) -> dict[Satellite, list[Ephemeris]]:
    """The ephemerides, grouped."""
    groups = defaultdict(list)
    for ephemeris in ephemerides:
        groups[ephemeris.satellite].append(ephemeris)
    return dict(groups)


def seconds_since_toe(ephemeris: Ephemeris, week: Array | float, tow_s: Floats | float) -> Floats:
    """The age of the ephemeris at these GPS times."""
    return np.asarray((week - ephemeris.toe.week) * WEEK_S + (tow_s - ephemeris.toe.tow_s))


def overdue_s(ephemeris: Ephemeris, since_toe_s: Floats) -> Floats:
    """How far these times lie outside the span that the ephemeris was fitted to; zero inside it."""
    before_s, after_s, _, _ = _validity(ephemeris)
    return np.maximum(np.maximum(-before_s - since_toe_s, since_toe_s - after_s), 0.0)


def choose(
    candidates: Sequence[Ephemeris],
    week: Array,
    tow_s: Floats,
    grace_s: float | None = None,
    signal_names: Sequence[str] = (),
) -> Ints:
    """For each time, the index of the best of one satellite's ephemerides, or -1 where none will do.

    A set within its span beats one outside it, the better kind of message comes next, and then the nearest
    `toe`; word 16's coarse set is the last resort. When a set was received plays no part, so one decoded late
    serves the whole recording. A set that was sent as unfit may hold a wrong orbit, and comes last; whether
    the signal is fit now is for `navigation.health` to say. Within a rank, a set that states the group delays
    of `signal_names` wins. `grace_s` replaces the usual allowance outside the span.
    """
    if not candidates:
        return np.full(len(tow_s), -1)
    traits = np.array([(e.toe.week, e.toe.tow_s, *_validity(e)) for e in candidates])
    toe_week, toe_s, before_s, after_s, usual_grace_s, rank = traits.T[..., None]
    lacks_delay = [any(signal_delay_sigma_m(e, name) > 1 for name in signal_names) for e in candidates]
    is_unfit = [not e.healthy and e.message in _FLAG_COVERS_ORBIT for e in candidates]
    rank = rank + (0.5 * np.array(lacks_delay) + _UNFIT_RANK * np.array(is_unfit))[:, None]
    age_s = (week - toe_week) * WEEK_S + (tow_s - toe_s)
    late_s = np.maximum(-before_s - age_s, age_s - after_s)
    # A rank is worth a week, which no age makes up for.
    out_of_span = np.maximum(rank, _OUT_OF_SPAN_RANK) * WEEK_S + _HOUR_S + late_s + rank
    cost = np.where(late_s > 0, out_of_span, rank * WEEK_S + np.abs(age_s))
    usable = late_s <= (usual_grace_s if grace_s is None else grace_s)
    return np.where(usable.any(axis=0), np.where(usable, cost, np.inf).argmin(axis=0), -1)


def select(
    navigation: NavigationData, satellite: Satellite, time: GpsTime, grace_s: float | None = None
) -> Ephemeris | None:
    """The best ephemeris of one satellite at one time, healthy or not, by the rules of `choose`."""
    candidates = [ephemeris for ephemeris in navigation.ephemerides if ephemeris.satellite == satellite]
    index = choose(candidates, np.array([time.week]), np.array([time.tow_s]), grace_s)[0]
    return candidates[index] if index >= 0 else None


def select_all(
    navigation: NavigationData, time: GpsTime, grace_s: float | None = None
) -> dict[Satellite, Ephemeris]:
    """As `select`, for every satellite that has an ephemeris for that time."""
    groups = by_satellite(navigation.ephemerides).items()
    chosen = (select(NavigationData(tuple(group)), satellite, time, grace_s) for satellite, group in groups)
    return {ephemeris.satellite: ephemeris for ephemeris in chosen if ephemeris}
