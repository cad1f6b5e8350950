"""From observables to fixes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.models.ionosphere.choice import choose_ionosphere
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning import epoch, least_squares, rejections
from gnssrx.positioning.forward import ForwardSolver
from gnssrx.positioning.job import Job
from gnssrx.positioning.measurements import gather_ranges
from gnssrx.positioning.options import DEFAULTS, PositioningOptions
from gnssrx.positioning.solution import Solution, empty_tables, tabulate

__all__ = ["ForwardSolver", "Solution", "solve", "solve_epochs", "solve_with_time"]


def solve(
    observables: Table,
    navigation: NavigationData,
    options: PositioningOptions = DEFAULTS,
    *,
    smooth: bool = True,
    gaps_s: Sequence[float] = (),
) -> Solution:
    """The fixes of a whole recording, with all that is measured from them.

    `observables` has the columns of observables.csv. Without `smooth` the fixes are the forward filter's.
    `gaps_s` are the capture times at which samples were lost.
    """
    job = Job(observables, navigation, options)
    job.follow(smooth=smooth, gaps_s=gaps_s)
    return job.with_summary(job.with_range_errors(job.solution(smooth)), gaps_s)


def solve_epochs(
    observables: Table, navigation: NavigationData, options: PositioningOptions = DEFAULTS
) -> Solution:
    """Quickly: each epoch's fix from that epoch alone, without measured errors or a summary."""
    return Job(observables, navigation, replace(options, motion="epoch")).solution(smooth=False)


class TimedFix(NamedTuple):
    """One epoch's fix, with the time as a fifth unknown. The numbers mean something only if `fixed`."""

    fixed: bool
    position_m: Floats
    late_s: float  # what to add to the clock's reading, and to the times of sending alike
    clock_m: float  # the receiver clock's lead after that
    sigma_s: float  # of `late_s`
    shift_m_s: float  # how far a fix moves for each second that its time is wrong
    spare: int  # satellites used, beyond the five that are needed
    solution: Solution


def solve_with_time(
    observables: Table,
    navigation: NavigationData,
    options: PositioningOptions = DEFAULTS,
    *,
    near_m: Floats | None = None,
    multipath_m: float = 0.0,
) -> TimedFix:
    """Coarse-time positioning of one epoch, whose time may be half an hour out.

    `multipath_m` is a further sigma for each satellite.
    """
    late_s, count = 0.0, len(observables["sat"])
    start = np.zeros(epoch.TIME + 1)
    for attempt in range(8):
        table = observables | {"gps_tow_s": observables["gps_tow_s"] + late_s}
        ranges, rows = gather_ranges(table, navigation, options)
        ranges = replace(ranges, variance_m2=ranges.variance_m2 + multipath_m**2)
        model, notices = choose_ionosphere(navigation, options.ionosphere, ranges.middle_time)
        if not len(ranges.week):
            break
        if attempt == 0:
            start[epoch.POSITION] = (
                epoch._cold_start(ranges, ranges.usable)[0, :3] if near_m is None else near_m
            )
        found = epoch.estimate_positions(ranges, model, start, options)
        unknowns = found.unknowns[0]
        late_s += float(unknowns[epoch.TIME])
        start[epoch.POSITION] = unknowns[epoch.POSITION]
        if abs(late_s) > 1800:
            break
        if abs(unknowns[epoch.TIME]) > 0.5:
            continue
        if not found.fixed[0]:
            break
        lines = epoch.lines_of_sight(ranges, found.unknowns)
        columns = epoch.position_design(lines), ranges.system, lines.range_rate_m_s[..., None]
        design, values, weights = epoch.with_offset_priors(
            np.concatenate(columns, -1), ranges.range_m - found.modelled_m, found.used / found.variance_m2,
            found.unknowns,
        )  # fmt: skip
        result = least_squares.fit(design, values, weights)
        covariance = result.covariance[0]
        factor = least_squares.variance_factor(design, weights, weights > 0, result, np.ones(1))[0]
        positions, geometry = tabulate(ranges.capture_s, ranges, rows, found)
        geometry["status"] = rejections.row_status(geometry, rows, np.zeros(count), options)
        solution = Solution(
            positions, geometry, model.model, notices + rejections.health_notices(rows, options)
        )
        return TimedFix(
            True,
            unknowns[epoch.POSITION],
            late_s,
            float(unknowns[epoch.CLOCK]),
            float(np.sqrt(factor * covariance[-1, -1])),
            float(np.linalg.norm(covariance[epoch.POSITION, -1]) / covariance[-1, -1]),
            int(positions["satellites"][0]) - 5,
            solution,
        )
    solution = Solution(*empty_tables(count), model.model, notices)
    return TimedFix(False, np.full(3, np.nan), np.nan, np.nan, np.nan, np.nan, 0, solution)
