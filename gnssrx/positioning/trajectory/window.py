"""Smooths one block of epochs. The smoother alternates with the choice of weights, noises and stops."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation import kalman
from gnssrx.estimation.kalman import Hindsight
from gnssrx.estimation.models import StateModel
from gnssrx.models.geometry import local_axes
from gnssrx.models.range_model import PredictedRanges
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.doubt import Anchor
from gnssrx.positioning.epoch import CLOCK, POSITION, SATELLITES_FOR_A_FIX, Fixes, epoch_median
from gnssrx.positioning.integrity import OUTLIER_SIGMAS
from gnssrx.positioning.measurements import Block
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.positioning.trajectory import linearisation, motion, states
from gnssrx.positioning.trajectory.linearisation import GROSS_ERROR_M, linearise
from gnssrx.positioning.trajectory.states import DISPLACEMENT, DRIFT, PLACE, RATE, STEP, VELOCITY, StateLayout
from gnssrx.positioning.trajectory.weights import MOST_PASSES, CarrierWeights, CodeWeights

_SETTLED_SIGMAS = 0.1  # a pass that moves the trajectory by less adds only 1 % to its variance
_RELINEARISE_M = 0.1  # a nominal track that is off by less changes no modelled range by a millimetre


class Checkpoint(NamedTuple):
    """What the forward filter knows after some epoch."""

    layout: StateLayout
    mean: Floats
    covariance: Floats
    prior_m2: Floats  # of the satellites' lasting errors, before anything was measured
    jumps_m: float  # the sum of the clock's jumps
    anchor: Anchor | None = None


class Findings(NamedTuple):
    """What a trajectory knows beside its fixes."""

    # For each epoch, since the previous one:
    at_rest: Bools
    free_displacement_m: Floats  # estimated without the at-rest constraint. Zero unless it is significant.
    clock_step_m: Floats  # as the carriers see it
    step_covariance_m2: Floats  # of the displacement and the clock's step
    # For each signal:
    step_m: Floats  # of the carrier, as the other satellites make it
    step_m2: Floats  # the variance of that, together with the carrier's own
    range_m2: Floats  # the variance of the trajectory's range


class WindowSmoother:
    """With a checkpoint, the first epoch is the one that it was taken at, and is not measured again."""

    def __init__(self, block: Block, alone: Fixes, gaps_s: Sequence[float], start: Checkpoint | None) -> None:
        """`alone` holds the fixes of single epochs, and `gaps_s` the times at which samples were lost."""
        self.block, self.start = block, start
        block.measured.usable[alone.is_false[block.epochs]] = False
        unheard = [one for one in start.layout.satellites if one not in block.satellites] if start else []
        self.layout = StateLayout(block.ranges.biases.unknown_sigmas_m, block.satellites + unheard)
        self._lasting_state = self.layout.lasting.start + np.arange(len(block.satellites))
        self._free_displacement_m = np.zeros((len(block.epochs), 3))

        place_m, velocity_m_s = _first_guess(block, alone, start)
        self._nominal_m, predicted = place_m, block.predict(place_m)
        misfit_m = block.measured.code_m - predicted.code_m
        clock_m = epoch_median(misfit_m, block.measured.usable)
        drift_m_s = linearisation.rough_drift_m_s(block, predicted, velocity_m_s)
        self._first_mean = np.zeros(self.layout.lasting.stop)
        self._first_mean[np.r_[PLACE, RATE]] = *place_m[0], clock_m[0, 0], *velocity_m_s[0], drift_m_s[0]

        jumps_m = linearisation.clock_jumps_m(block, clock_m[:, 0], drift_m_s, gaps_s)
        self._jumps_m = np.nancumsum(jumps_m) + (start.jumps_m if start else 0.0)
        duration_s = np.maximum(np.diff(block.elapsed_s - self._jumps_m / SPEED_OF_LIGHT_M_S), 1e-4)
        up = local_axes(predicted.seen.latitude_rad, predicted.seen.longitude_rad)[1:, 2]
        self._intervals = states.Intervals(duration_s, up, np.isfinite(jumps_m[1:]), np.zeros(len(up), bool))
        self._linear = linearise(block, self.layout, predicted, place_m, drift_m_s, self._jumps_m)

        # An epoch's own fix knows nothing of shadows, and may have sided with the reflections.
        used = block.take(alone.used) & alone.fixed[block.epochs, None]
        in_shadow = used & (block.measured.shortfall_db > SHADOWED_DB)
        is_judged = used.any(axis=1, keepdims=True) & ~in_shadow.any(axis=1, keepdims=True)
        self._first_weights(predicted, used | (~is_judged & (np.abs(misfit_m - clock_m) < GROSS_ERROR_M)))

    def _first_weights(self, predicted: PredictedRanges, trusted: Bools) -> None:
        block, measured, linear = self.block, self.block.measured, self._linear
        dt, clock_ran_on = self._intervals.duration_s, np.append(False, ~self._intervals.clock_break)
        present = measured.usable & block.above_mask(predicted)
        present[0] &= self.start is None
        self._has_step = np.isfinite(measured.step_m) & clock_ran_on[:, None]
        self._has_step &= ~linearisation.ionosphere_jumps(predicted, block.elapsed_s)
        lasting_m2 = measured.orbit_m2 + predicted.unshared_variance_m2
        self._codes = CodeWeights(block, present, trusted, lasting_m2, dt)
        self._rates = CarrierWeights(block, present & np.isfinite(measured.rate_m_s), lasting_m2, None)
        self._steps = CarrierWeights(block, present & self._has_step, lasting_m2, dt)
        self._densities = motion.first_densities(self._well_seen())
        self._rates.weigh_by_epoch(linear.design, linear.rate_m_s)
        self._steps.weigh_by_epoch(linear.design, linear.step_m)

    def tune(self) -> kalman.Passes:
        """Settle the weights, the noises and the stops. Returns the passes made with them."""
        passes, wanted = self._settle(MOST_PASSES), self.block.ranges.options.motion
        if wanted != "moving" and len(self._intervals.duration_s):
            at_rest = motion.find_stops(self._intervals.duration_s, passes.smoothed)
            step_m = passes.smoothed.state[1:, DISPLACEMENT]
            sigma_m = np.sqrt(passes.smoothed.variance[1:, DISPLACEMENT].sum(axis=1))
            is_significant = np.linalg.norm(step_m, axis=1) > OUTLIER_SIGMAS * sigma_m
            self._free_displacement_m[1:] = step_m * (is_significant & ~at_rest)[:, None]
            self._intervals = self._intervals._replace(at_rest=at_rest | (wanted == "static"))
            if self._intervals.at_rest.any():
                passes = self._settle(MOST_PASSES // 2, passes)
        return passes

    def smooth(self, hindsight: Hindsight | None = None) -> kalman.Passes:
        """The forward and the backward pass, with the weights and noises as they stand."""
        state, all_weights = self._lasting_state, (self._codes.weight, self._rates.weight, self._steps.weight)
        mean, lasting_m2 = self._first_mean.copy(), np.ones(len(self.layout.satellites))
        lasting_m2[: len(state)] = self._codes.lasting_m2
        covariance = np.diag(self.layout.first_variances(lasting_m2))
        if self.start:
            carried = self.layout.find(self.start.layout)
            mean[carried], covariance[np.ix_(carried, carried)] = self.start.mean, self.start.covariance
        observation, measured = linearisation.filter_measurements(
            self._linear, state[self.block.satellite], len(mean), *all_weights
        )
        dynamics = states.dynamics(self.layout, self._intervals, self._densities, lasting_m2)
        return kalman.smooth(StateModel(*dynamics, observation), measured, mean, covariance, hindsight)

    def checkpoint(self, forward: kalman.Estimate, epoch: int) -> Checkpoint:
        """A satellite that was unheard for the whole window is forgotten."""
        assert forward.covariance is not None
        layout = self.layout._replace(satellites=self.block.satellites)
        kept = slice(layout.lasting.stop)
        mean, covariance = forward.state[epoch, kept].copy(), forward.covariance[epoch, kept, kept].copy()
        return Checkpoint(layout, mean, covariance, self._prior_m2(), float(self._jumps_m[epoch]))

    def hindsight_for(self, earlier: "WindowSmoother", seen: Hindsight | None) -> Hindsight | None:
        """What this window has `seen` of the states that it took over, in the earlier window's order."""
        if seen is None or self.start is None:
            return None
        pick = np.eye(earlier.layout.lasting.stop)[:, earlier.layout.find(self.start.layout)]
        pick = pick @ np.eye(self.layout.lasting.stop)[self.layout.find(self.start.layout)]
        return Hindsight(pick @ seen.score, pick @ seen.curvature @ pick.T)

    def results(self, estimate: kalman.Estimate) -> tuple[Fixes, Findings]:
        """Every epoch counts as fixed here; the caller decides which are supported."""
        assert estimate.covariance is not None
        state, design = estimate.state, self._linear.code_design
        covariance = self.layout.covariance_of_unknowns(estimate.covariance)
        unknowns = state[:, self.layout.unknowns]
        unknowns[:, CLOCK] += self._jumps_m
        at_rest, motion_m_s = np.concatenate(([False], self._intervals.at_rest)), state[:, RATE].copy()
        motion_m_s[np.roll(at_rest, -1), POSITION] = 0.0
        motion_m_s /= 1 - motion_m_s[:, CLOCK, None] / SPEED_OF_LIGHT_M_S  # into true seconds
        motion_m_s[estimate.variance[:, RATE].max(axis=1) > (SURROUNDINGS.fastest_m_s / 10) ** 2] = np.nan
        yes, used = np.ones(len(state), np.bool_), self._codes.weight > 0
        fixes = Fixes(unknowns, covariance, 0 * covariance, motion_m_s, yes, yes, yes, ~yes, used)

        step_m2 = estimate.covariance[:, STEP, STEP].copy()
        step_m2[1:, CLOCK, CLOCK] += self._intervals.clock_break  # the carriers' count does not survive one
        shared = slice(design.shape[2])
        range_m2 = np.sum(design @ estimate.covariance[:, shared, shared] * design, axis=-1)
        steps = at_rest, self._free_displacement_m, state[:, STEP][:, CLOCK], step_m2
        return fixes, Findings(*steps, *self._expected_steps, range_m2)

    def _settle(self, most_passes: int, earlier: kalman.Passes | None = None) -> kalman.Passes:
        passes = self.smooth()
        for _ in range(most_passes - 1):
            used = self._codes.weight > 0
            if earlier and _has_settled(earlier.smoothed, passes.smoothed):
                break
            self._reweigh(passes.smoothed)
            changed = np.sum(used != (self._codes.weight > 0)) / max(self.block.present.sum(), 1)
            earlier = passes if changed < 0.002 else None
            passes = self.smooth()
        return passes

    def _reweigh(self, fitted: kalman.Estimate) -> None:
        """Judge the measurements and the motion by this trajectory, and take it as the nominal one."""
        assert fitted.covariance is not None
        block, state, linear = self.block, fitted.state, self._linear
        self._rates.reweigh(linear.design, linear.rate_m_s, state[:, RATE], fitted.covariance[:, RATE, RATE])
        self._steps.reweigh(linear.design, linear.step_m, state[:, STEP], fitted.covariance[:, STEP, STEP])
        self._codes.reweigh(linear, fitted, self._lasting_state, self._prior_m2())
        # A moving antenna that is held still by request would seem to slip on every carrier.
        if block.ranges.options.motion != "static" or not self._free_displacement_m.any():
            expected_m = np.where(self._has_step, self._steps.expected + linear.modelled_step_m, np.nan)
            self._expected_steps = expected_m, self._steps.expected_variance
        self._densities = motion.tuned_densities(self._intervals, state, self._well_seen())
        if np.abs(state[:, POSITION] - self._nominal_m).max() > _RELINEARISE_M:
            self._nominal_m = place_m = state[:, POSITION].copy()
            predicted = block.predict(place_m)
            self._linear = linearise(block, self.layout, predicted, place_m, state[:, DRIFT], self._jumps_m)

    def _well_seen(self) -> Bools:
        """The intervals with enough Dopplers at both ends. Shadowed ones may all come from one wall."""
        in_the_open = self._rates.sound & (self.block.measured.shortfall_db < SHADOWED_DB)
        enough = self.block.satellite_count(in_the_open) >= SATELLITES_FOR_A_FIX
        return enough[1:] & enough[:-1]

    def _prior_m2(self) -> Floats:
        """The variance that each of the block's satellites' lasting errors had before any measurement."""
        start = self.start
        earlier = dict(zip(start.layout.satellites, start.prior_m2, strict=True)) if start else {}
        return np.maximum(self._codes.lasting_m2, [earlier.get(one, 0.0) for one in self.block.satellites])


def _first_guess(block: Block, alone: Fixes, start: Checkpoint | None) -> tuple[Floats, Floats]:
    """Positions and velocities between the fixes of single epochs; without any, straight on from `start`."""
    all_s, capture_s = block.ranges.capture_s, block.ranges.capture_s[block.epochs]
    if start and not alone.fixed.any():
        velocity_m_s = np.tile(start.mean[VELOCITY], (len(capture_s), 1))
        return start.mean[POSITION] + velocity_m_s * (capture_s - capture_s[0])[:, None], velocity_m_s

    def interpolated(values: Floats, known: Bools) -> Floats:
        axes = values[known, POSITION].T
        return np.column_stack([np.interp(capture_s, all_s[known], axis) for axis in axes])

    place_m, has_velocity = interpolated(alone.unknowns, alone.fixed), np.isfinite(alone.motion_m_s[:, 0])
    return place_m, interpolated(alone.motion_m_s, has_velocity) if has_velocity.any() else 0 * place_m


def _has_settled(before: kalman.Estimate, now: kalman.Estimate) -> bool:
    """Neither the place nor the shape has moved by a notable part of its sigma, and nor has that sigma."""
    parts = np.r_[POSITION, DISPLACEMENT]
    sigmas = [np.sqrt(estimate.variance[1:, parts]) + 0.01 for estimate in (before, now)]
    moved = np.abs(now.state - before.state)[1:, parts] + np.abs(sigmas[1] - sigmas[0])
    return bool(np.all(np.mean(moved / sigmas[1], axis=0) < _SETTLED_SIGMAS)) if len(moved) else True
