"""The steps from one table of observables to its solution. Files and live input both take them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.errors import Notice
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning import no_fix, rejections, survey
from gnssrx.positioning.allan import oscillator_deviation
from gnssrx.positioning.biases import Biases
from gnssrx.positioning.doubt import Anchor, add_doubt
from gnssrx.positioning.epoch import POSITION, solve_positions
from gnssrx.positioning.error_parts import split_range_errors
from gnssrx.positioning.measurements import gather_ranges, stated
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.position_bound import position_bounds
from gnssrx.positioning.range_errors import measure_range_errors
from gnssrx.positioning.range_sigmas import widened_sigmas, with_tracked_sigmas
from gnssrx.positioning.reception import SHADOWED_DB, power_shortfall_db
from gnssrx.positioning.solution import IONOSPHERE_COLUMNS, Solution, axes_of_fixes, tabulate
from gnssrx.positioning.trajectory.model import Checkpoint
from gnssrx.positioning.trajectory.slips import as_tracked, flag_slips, repair_slips, with_changes
from gnssrx.positioning.trajectory.smoother import follow_trajectory
from gnssrx.positioning.trajectory.window import Findings

_MOVED_M = 0.3  # an antenna that moves less stays within the error of its one place
_REVIEW_EVERY_S = 3.95  # 4 s, less a margin for the clock. It trades time against how long NLOS errors last.
_COARSE_ORBITS = Notice(
    "coarse_orbits",
    "Some satellites had sent only their short orbit data, which is good to several metres. "
    "Record for a minute or more, or pass that day's navigation file with --nav.",
)


class TableSolver:
    """Starts with the fixes of single epochs, which `follow` replaces by one trajectory."""

    def __init__(
        self,
        observables: Table,
        navigation: NavigationData,
        options: PositioningOptions,
        biases: Biases | None = None,
    ) -> None:
        observables = with_tracked_sigmas(as_tracked(observables))
        self._observables, self._navigation, self._motion = observables, navigation, options.motion
        self.ranges = gather_ranges(observables, navigation, options, biases)
        self._cn0_dbhz = stated(observables, "cn0_dbhz")
        self._fixes = solve_positions(self.ranges, cn0_dbhz=self._cn0_dbhz)
        self.ranges.measured.shortfall_db[:] = self._shortfall_db()
        self._has_false_ranges = bool(self._fixes.is_false.any())
        self._trajectory: Findings | None = None
        self._anchors: list[Anchor] = []

    @property
    def review_after_s(self) -> float:
        """How soon live input should be solved again from further back: if a signal was in any doubt."""
        left_out = ~self._fixes.used & (self.ranges.options.mask_deg is None)
        measured = self.ranges.measured
        is_in_doubt = np.any(measured.usable & (left_out | (measured.shortfall_db > SHADOWED_DB)))
        return 0.0 if self._has_false_ranges else _REVIEW_EVERY_S if is_in_doubt else np.inf

    def follow(self, start: Checkpoint | None = None, **keywords: Any) -> Checkpoint | None:
        """Tie the epochs into one trajectory, if that is wanted and there is somewhere to start from."""
        if self._motion == "epoch" or not (start or self._fixes.fixed.any()):
            return None
        measured, place_m = self.ranges.measured, self._rough_places_m(start)
        measured.orbit_step_m[:] = self.ranges.orbit_steps_m(place_m)
        self._fixes, self._trajectory, self._budget_m2, end = follow_trajectory(
            self.ranges, self._fixes, start, **keywords
        )
        measured.code_m[:] -= np.nan_to_num(
            self._trajectory.atmosphere_m
        )  # residuals are against the estimate
        earlier, at_rest = start.anchor if start else None, self._trajectory.at_rest
        self._anchors = add_doubt(self.ranges, self._fixes, self._cn0_dbhz, at_rest, earlier)
        return end and end._replace(anchor=self._anchors[-1] if self._anchors else earlier)

    def solution(self, smooth: bool, errors_since_s: float = -np.inf) -> Solution:
        """The tables and warnings. `smooth` says that later epochs have informed earlier ones."""
        observables, ranges, fixes, trajectory = self._observables, self.ranges, self._fixes, self._trajectory
        self._anchors = self._anchors if trajectory else add_doubt(ranges, fixes, self._cn0_dbhz)
        solution = tabulate(ranges, fixes, self._navigation.leap_seconds)
        positions, geometry = solution.positions, solution.geometry
        if trajectory:
            positions |= dict(zip(IONOSPHERE_COLUMNS, trajectory.vertical_m[fixes.fixed].T, strict=True))
            geometry["ionosphere_m"] = np.where(fixes.fixed[ranges.epoch], trajectory.ionosphere_m, np.nan)
        slips: Table = {}
        if trajectory and "lli" in observables:
            slips["lli"] = flag_slips(ranges, trajectory, stated(observables, "lli", default=0))
            if smooth and "carrier_phase_cycles" in observables:
                cycles = observables["carrier_phase_cycles"]
                slips |= repair_slips(ranges, fixes, trajectory, cycles, slips["lli"])
        geometry |= with_changes(observables, slips)
        if fixes.fixed.any():
            bound_m = stated(observables, "pseudorange_bound_m")
            positions |= position_bounds(ranges, fixes, positions, bound_m, smooth and bool(trajectory))
        wanted = fixes.fixed & (ranges.capture_s >= errors_since_s)
        trajectory_m2 = trajectory.range_m2 if trajectory else None
        columns, channels = measure_range_errors(ranges, fixes, wanted, geometry["residual_m"], trajectory_m2)
        geometry |= columns
        geometry |= widened_sigmas(ranges, observables, geometry, positions)
        return replace(solution, notices=self._notices(solution.notices), channels=channels)

    def with_summary(self, solution: Solution, gaps_s: Sequence[float]) -> Solution:
        ranges, fixes = self.ranges, self._fixes
        rejected = rejections.rejected_channels(ranges, solution.geometry)
        notices = solution.notices + rejections.rejection_notices(rejected)
        summary: dict[str, Any] = {"rejected": rejected, "signal_delays_m": {}}
        summary |= dict.fromkeys(("first_sample_utc", "first_sample_sigma_s", "allan_deviation"))
        if fixes.fixed.any():
            summary |= survey.first_sample_time(ranges, fixes, gaps_s, self._navigation.leap_seconds)
            summary["signal_delays_m"] = survey.signal_delays_m(ranges, fixes)
            summary["precise_share"] = round(float(ranges.orbits.is_precise[fixes.used].mean()), 4)
        if self._trajectory and fixes.fixed.any():
            steps, is_static = self._trajectory, self._motion == "static"
            moved_m = np.linalg.norm(np.cumsum(steps.free_displacement_m, axis=0), axis=1).max()
            if is_static and moved_m > _MOVED_M:
                message = f"The antenna moved by {moved_m:.1f} m, so no one place fits. Drop --motion static."
                notices += (Notice("moved", message),)
            first, last = np.flatnonzero(fixes.fixed)[[0, -1]]
            axes = axes_of_fixes(solution.positions)[-1]
            doubt_m2 = np.diag(axes @ fixes.doubt[last, POSITION, POSITION] @ axes.T)
            summary["error_budget"] = survey.error_budget(self._budget_m2, doubt_m2)
            summary["allan_deviation"] = oscillator_deviation(ranges.time, fixes.fixed, steps)
            if is_static or (first < last and steps.at_rest[first + 1 : last + 1].all()):
                summary["mean_position"] = survey.mean_position(solution.positions)
        atmosphere_m = self._trajectory.atmosphere_m if self._trajectory else 0.0
        parts = split_range_errors(ranges, fixes, self._observables, solution.geometry, atmosphere_m)
        channels = {name: keys | parts.get(name, {}) for name, keys in solution.channels.items()}
        return replace(solution, notices=notices, summary=summary, channels=channels)

    def _rough_places_m(self, start: Checkpoint | None = None) -> Floats:
        """For each epoch the next fix, or else the last; without any, the checkpoint's place."""
        fixed, count = np.flatnonzero(self._fixes.fixed), len(self._fixes.fixed)
        if not len(fixed):
            return np.full((count, 3), start.mean[POSITION] if start else np.nan)
        nearest = np.minimum(np.searchsorted(fixed, np.arange(count)), len(fixed) - 1)
        return self._fixes.unknowns[fixed[nearest], POSITION]

    def _shortfall_db(self) -> Floats:
        """How much weaker than usual each row is."""
        ranges, place_m = self.ranges, self._rough_places_m()
        elevation_rad = np.full(len(ranges.epoch), np.nan)
        for block in ranges.blocks(np.flatnonzero(ranges.is_dated & self._fixes.fixed.any())):
            block.store([elevation_rad], [block.predict(place_m[block.epochs]).seen.elevation_rad])
        signal = np.unique([one.name for _, one in ranges.channels], return_inverse=True)[1][ranges.channel]
        return power_shortfall_db(self._cn0_dbhz, ranges.channel, signal, elevation_rad)

    def _notices(self, notices: tuple[Notice, ...]) -> tuple[Notice, ...]:
        ranges, fixes = self.ranges, self._fixes
        if not fixes.fixed.any():
            cause = no_fix.explain(ranges, fixes, self._navigation)
            return (cause, *(notice for notice in notices if notice.code != "no_ionosphere"))
        notices += no_fix.unchecked(self._anchors)
        if np.any(ranges.orbits.is_coarse & fixes.used & fixes.fixed[ranges.epoch]):
            notices += (_COARSE_ORBITS,)
        return notices
