"""The steps from one table of observables to its solution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.errors import Notice
from gnssrx.models.error_budget import SYSTEM_OFFSET_SIGMAS_M
from gnssrx.models.geometry import local_axes, sky
from gnssrx.models.ionosphere.choice import choose_ionosphere
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning import no_fix, rejections, survey
from gnssrx.positioning.epoch import (
    CLOCK,
    OFFSETS,
    POSITION,
    Estimates,
    estimate_positions,
    lines_of_sight,
    position_design,
)
from gnssrx.positioning.measurements import SlotGrid, gather_ranges
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.position_bound import position_bound_m2
from gnssrx.positioning.range_errors import measure_range_errors
from gnssrx.positioning.reception import SHADOWED_DB, describe_reception
from gnssrx.positioning.signal_delays import delays_against_first
from gnssrx.positioning.solution import Solution, tabulate, utc_column
from gnssrx.positioning.trajectory.carriers import gather_carriers
from gnssrx.positioning.trajectory.slips import flag_slips, repair_slips
from gnssrx.positioning.trajectory.smoother import Trajectory, follow_trajectory, with_empty_epochs
from gnssrx.positioning.trajectory.window import Checkpoint

_EPOCHS_AT_ONCE = 200  # bounds the memory that outlier rejection takes
_MOVED_M = 0.3
_COARSE_ORBITS = Notice(
    "coarse_orbits",
    "Some Galileo satellites had sent only their short orbit data, which is good to several metres. "
    "Record for a minute or more, or pass that day's navigation file with --nav.",
)


class Job:
    """One table on its way to a solution. It starts as the fixes of single epochs."""

    def __init__(self, observables: Table, navigation: NavigationData, options: PositioningOptions) -> None:
        self._observables, self._navigation, self._options = observables, navigation, options
        self.ranges, self.rows = gather_ranges(observables, navigation, options)
        if options.motion != "epoch":
            self.ranges, self.rows = with_empty_epochs(self.ranges, self.rows)
        self._ionosphere, self._notices = choose_ionosphere(
            navigation, options.ionosphere, self.ranges.middle_time
        )
        blocks = [
            estimate_positions(self.ranges[start : start + _EPOCHS_AT_ONCE], self._ionosphere, None, options)
            for start in range(0, max(len(self.ranges.week), 1), _EPOCHS_AT_ONCE)
        ]
        self._estimates = Estimates(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))
        self._reception = describe_reception(observables, self.rows, self._rough_elevations_rad())
        self.trajectory: Trajectory | None = None

    @property
    def is_in_doubt(self) -> bool:
        """Whether a usable signal was shadowed, or left out by the fix."""
        left_out = self.ranges.usable & ~self._estimates.used & (self._options.mask_deg is None)
        return bool(left_out.any() or (self._reception.shortfall_db[self.rows.usable] > SHADOWED_DB).any())

    def _rough_elevations_rad(self) -> Floats:
        """Of each row, from the nearest fix."""
        fixed = np.flatnonzero(self._estimates.fixed)
        if not len(fixed):
            return np.full(len(self.rows.epoch), np.nan)
        nearest = fixed[np.minimum(np.searchsorted(fixed, np.arange(len(self.ranges.week))), len(fixed) - 1)]
        unknowns = self._estimates.unknowns[nearest]
        seen = sky(unknowns[:, POSITION], lines_of_sight(self.ranges, unknowns).direction)
        return SlotGrid(self.rows, seen.elevation_rad.shape).to_rows(seen.elevation_rad)

    def follow(self, checkpoint: Checkpoint | None = None, **keywords: Any) -> None:
        """Tie the epochs into one trajectory, if that is wanted and there is somewhere to start from."""
        if self._options.motion != "epoch" and (checkpoint or self._estimates.fixed.any()):
            carriers = gather_carriers(self._observables, self.ranges, self.rows, self._reception)
            self.trajectory = follow_trajectory(
                self.ranges, carriers, self._estimates, self._ionosphere, self._options,
                checkpoint=checkpoint, **keywords,
            )  # fmt: skip
            self._estimates = self.trajectory.estimates

    def solution(self, smooth: bool) -> Solution:
        observables, ranges, rows, estimates = self._observables, self.ranges, self.rows, self._estimates
        smoothed = self.trajectory and self.trajectory.smoothed
        positions, geometry = tabulate(
            ranges.capture_s, ranges, rows, estimates, smoothed and smoothed.motion_m_s
        )
        geometry["status"] = rejections.row_status(
            geometry, rows, self._reception.shortfall_db, self._options
        )
        if smoothed and "lli" in observables:
            geometry["lli"] = lli = flag_slips(observables, rows, self._reception, smoothed)
            if smooth and "carrier_phase_cycles" in observables:
                design = position_design(lines_of_sight(ranges, estimates.unknowns))
                geometry |= repair_slips(observables, rows, lli, geometry["used"], smoothed, design)
        if estimates.fixed.any():
            positions["utc"] = utc_column(positions, self._navigation.leap_seconds)
            bound_m2 = position_bound_m2(
                observables,
                ranges,
                rows,
                self._reception,
                estimates,
                geometry["used"],
                smooth and bool(smoothed),
            )
            axes = local_axes(
                *(np.radians(positions[f"{n}_deg"])[:, None] for n in ("latitude", "longitude"))
            )
            bounds_m = np.sqrt(np.abs(np.sum(axes @ bound_m2[estimates.fixed] * axes, axis=-1)))
            positions |= dict(zip(("bound_east_m", "bound_north_m", "bound_up_m"), bounds_m.T, strict=True))
        return Solution(positions, geometry, self._ionosphere.model, self._fix_notices())

    def with_range_errors(self, solution: Solution, since_s: float = -np.inf) -> Solution:
        wanted = self._estimates._replace(fixed=self._estimates.fixed & (self.ranges.capture_s >= since_s))
        columns, channels = measure_range_errors(
            self.ranges,
            self.rows,
            wanted,
            solution.geometry["residual_m"],
            self.trajectory and self.trajectory.smoothed.range_m2,
        )
        return replace(solution, geometry=solution.geometry | columns, channels=channels)

    def with_summary(self, solution: Solution, gaps_s: Sequence[float]) -> Solution:
        ranges, rows, estimates, fixed = self.ranges, self.rows, self._estimates, self._estimates.fixed
        rejected = rejections.rejected_channels(solution.geometry, rows)
        notices = solution.notices + rejections.rejection_notices(rejected)
        summary: dict[str, Any] = {"rejected": rejected, "signal_delays_m": {}}
        summary |= dict.fromkeys(("first_sample_utc", "first_sample_sigma_s"))
        if fixed.any():
            clock_sigma_m = np.sqrt(np.abs(estimates.covariance_m2[fixed, CLOCK, CLOCK]))
            leap_seconds = self._navigation.leap_seconds
            summary |= survey.first_sample_time(
                solution.positions, clock_sigma_m, ranges, gaps_s, leap_seconds
            )
            offsets_m = np.median(estimates.unknowns[fixed, OFFSETS], axis=0)
            in_fix = np.unique(rows.channel[solution.geometry["used"]])
            by_system = {"G": 0.0} | dict(zip(SYSTEM_OFFSET_SIGMAS_M, offsets_m, strict=True))
            summary["signal_delays_m"] = delays_against_first(rows.channels, in_fix, rows.delays, by_system)
        if self.trajectory and fixed.any():
            smoothed = self.trajectory.smoothed
            moved_m = np.linalg.norm(np.cumsum(smoothed.free_displacement_m, axis=0), axis=1).max()
            if self._options.motion == "static" and moved_m > _MOVED_M:
                message = f"The antenna moved by {moved_m:.1f} m, so no one place fits. Drop --motion static."
                notices += (Notice("moved", message),)
            first, last = np.flatnonzero(fixed)[[0, -1]]
            if self._options.motion == "static" or (
                first < last and smoothed.at_rest[first + 1 : last + 1].all()
            ):
                summary["mean_position"] = survey.mean_position(solution.positions)
        return replace(solution, notices=notices, summary=summary)

    def _fix_notices(self) -> tuple[Notice, ...]:
        ranges, rows, estimates, fixed = self.ranges, self.rows, self._estimates, self._estimates.fixed
        notices = self._notices + rejections.health_notices(rows, self._options)
        if not fixed.any():
            cause = no_fix.explain(
                self._observables, self._navigation, ranges, rows, estimates, self._options
            )
            return (cause, *(notice for notice in notices if notice.code != "no_ionosphere"))
        if unchecked := int(np.sum(fixed & ~estimates.checked)):
            notices += (no_fix.unchecked(unchecked, int(fixed.sum())),)
        return notices + (_COARSE_ORBITS,) * bool((ranges.coarse & estimates.used)[fixed].any())
