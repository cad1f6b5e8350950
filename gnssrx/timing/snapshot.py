"""A fix and the time from the detections alone, given orbits and a rough place and time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Floats, Table
from gnssrx.errors import Notice
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning import no_fix
from gnssrx.positioning.options import DEFAULTS, PositioningOptions
from gnssrx.positioning.reception import HALF_CYCLE, SLIP
from gnssrx.positioning.solution import Solution, utc_column
from gnssrx.positioning.solver import solve_with_time
from gnssrx.timing.ambiguity import UNKNOWN_COUNT, epoch_table, resolve, rough_ranges
from gnssrx.timing.observables import stack
from gnssrx.tracking.arrivals import Arrival

_DOPPLER_SIGMA_HZ = 20.0  # of a weak peak in some 10 ms of signal

_NO_AGREEMENT = no_fix.no_fix(
    "too few code phases agree on a place and time near those given. Check that --near is right to 50 km, "
    "that --time is UTC and right to 2 s, and that --nav is for that day. Otherwise too many of the "
    "detections are false: use a longer capture, or give the antenna a wider view of the sky."
)


def with_snapshot(
    tracked: tuple[Table, Solution, tuple[Notice, ...]],
    detections: Sequence[Detection],
    hints: Knowledge,
    navigation: NavigationData,
    options: PositioningOptions,
) -> tuple[Table, Solution, tuple[Notice, ...]]:
    """The tracks' observables, solution and warnings; or a snapshot's, if that has more satellites.

    In a few milliseconds only the shortest symbols can be tracked, while the search sees every satellite.
    """
    observables, solution, notices = tracked
    used, detected = solution.positions["satellites"], len({one.satellite for one in detections})
    is_enough = len(used) > 2 or (len(used) and used.max() >= detected - 1)
    if is_enough or not (hints.time and navigation.orbit_dates and detections):
        return tracked
    if not hints.place:  # no snapshot, but the orbits and flags may tell why the tracks were not dated
        is_dated = detected < UNKNOWN_COUNT or np.isfinite(observables["gps_tow_s"]).any()
        cause = None if is_dated else _too_few_usable(detections, hints, navigation, options)
        return (observables, replace(solution, notices=(cause,)), notices) if cause else tracked
    snapshot = solve_snapshot(detections, hints, navigation, options)
    if isinstance(snapshot, Notice):
        is_explained = len(used) or any(one.code == "unhealthy" for one in solution.notices)
        return tracked if is_explained else (observables, replace(solution, notices=(snapshot,)), notices)
    if snapshot[1].positions["satellites"][0] <= used.max(initial=0):
        return tracked
    # What the tracks made of the time no longer holds.
    return *snapshot, tuple(one for one in notices if one.code not in ("time_from_hint", "wrong_time"))


def _too_few_usable(
    detections: Sequence[Detection], hints: Knowledge, navigation: NavigationData, options: PositioningOptions
) -> Notice | None:
    ranges = rough_ranges([Arrival.of_detection(one) for one in detections], hints, options)
    if ranges.satellite_count(ranges.measured.usable)[0] >= UNKNOWN_COUNT:
        return None
    return no_fix.too_few_usable(ranges, np.ones(len(detections), np.bool_), navigation, UNKNOWN_COUNT)


def solve_snapshot(
    detections: Sequence[Detection],
    hints: Knowledge,
    navigation: NavigationData,
    options: PositioningOptions = DEFAULTS,
) -> tuple[Table, Solution] | Notice:
    """One epoch of observables at `hints.capture_s` and its fix, or else why there is none.

    A detection is an observable whose modulus is its code's period. False ones get no pseudorange.
    """
    assert hints.time
    detections = sorted(detections, key=lambda one: (str(one.satellite), one.signal.name))
    arrivals, satellites = (
        [Arrival.of_detection(one, hints.tuner.mean) for one in detections],
        {d.satellite for d in detections},
    )
    if len(satellites) < UNKNOWN_COUNT:
        return no_fix.too_few(len(satellites), UNKNOWN_COUNT)
    if cause := _too_few_usable(detections, hints, navigation, options):
        return cause
    found = resolve(
        arrivals,
        hints,
        SURROUNDINGS.snapshot_multipath_m,
        PositioningOptions(use_gps_l5=options.use_gps_l5, use_unhealthy=options.use_unhealthy),
    )
    if not (found and found.knowledge.time and found.knowledge.place):
        return _NO_AGREEMENT

    table = epoch_table(arrivals, hints.capture_s, found.knowledge.time, found.pseudorange_m)
    if_true = np.where(np.isnan(found.pseudorange_m), np.nan, 1)
    table |= {
        "pseudorange_sigma_m": if_true * table["pseudorange_sigma_m"],
        "pseudorange_bound_m": if_true * [one.delay_bound_m for one in detections],
        "doppler_sigma_hz": np.full(len(detections), _DOPPLER_SIGMA_HZ),
        "cn0_dbhz": np.array([one.cn0_dbhz for one in detections]),
        "lli": np.full(len(detections), SLIP | HALF_CYCLE),
    }
    table |= {f"pseudorange_raw_{end}": table[f"pseudorange_{end}"] for end in ("m", "sigma_m")}
    solution = snapshot_fix(table, navigation, options, found.knowledge.place)
    return (stack([table]), solution) if len(solution.positions["capture_s"]) else solution.notices[0]


def snapshot_fix(
    table: Table, navigation: NavigationData, options: PositioningOptions, near: Gaussian[Floats] | None
) -> Solution:
    """From a snapshot's observables, whose time is still an unknown of the fit."""
    near_m, multipath_m = near.mean if near else None, SURROUNDINGS.snapshot_multipath_m
    fix = solve_with_time(table, navigation, options, near_m=near_m, multipath_m=multipath_m, with_doubt=True)
    if not fix.fixed:
        cause = no_fix.no_fix(
            "--mask or --exclude leaves too few satellites for a snapshot. Leave out fewer."
        )
        return replace(fix.solution, notices=(cause,))
    # The fit's own time is good to tens of milliseconds. The codes' is exact, but for whole periods.
    positions = fix.solution.positions | {name: table[name][:1] for name in ("gps_week", "gps_tow_s")}
    positions |= {"clock_bias_m": np.zeros(1), "utc": utc_column(positions, navigation.leap_seconds)}
    return replace(fix.solution, positions=positions)
