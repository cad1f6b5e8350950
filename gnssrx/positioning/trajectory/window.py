"""One block of epochs of the trajectory: its filter, and the weights that the filter's result suggests."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.kalman import Estimate
from gnssrx.estimation.large_kalman import Filter
from gnssrx.models import error_budget
from gnssrx.models.geometry import local_axes
from gnssrx.models.motion import FALSE_SPEED_M_S
from gnssrx.models.range_model import PredictedRanges
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import CLOCK, POSITION, SATELLITES_FOR_A_FIX, Fixes, epoch_median
from gnssrx.positioning.measurements import Block
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.positioning.trajectory import budget, errors, linearisation, motion, slow_states, states
from gnssrx.positioning.trajectory.code_weights import CodeFit, CodeWeights
from gnssrx.positioning.trajectory.errors import (
    BIAS,
    IONOSPHERE,
    MULTIPATH,
    ORBIT,
    PATCH,
    TROPOSPHERE,
    of_kinds,
)
from gnssrx.positioning.trajectory.linearisation import GROSS_ERROR_M, change, linearise
from gnssrx.positioning.trajectory.model import Checkpoint, Noises, WindowModel
from gnssrx.positioning.trajectory.states import CARRIER_CLOCK, DRIFT, PLACE, RATE, RECEIVER, STEP, VELOCITY
from gnssrx.positioning.trajectory.weights import (
    CARRIER_MULTIPATH_M,
    MULTIPATH_S,
    CarrierWeights,
)

_RELINEARISE_M = 0.1  # a nominal track that is off by less changes no modelled range by a millimetre
_LASTING_CHANGES_IN_S = 500.0  # Prior: an orbit's or the atmosphere's error changes by its own size in this
_LEAST_CARRIER_M = 0.0003  # keeps the filter's matrices far from singular


class Findings(NamedTuple):
    """What a trajectory knows beside its fixes."""

    # For each epoch, since the previous one:
    at_rest: Bools
    free_displacement_m: Floats  # estimated without the at-rest constraint. Zero unless it is significant.
    clock_step_m: Floats  # as the carriers see it
    step_covariance_m2: Floats  # of the displacement and the clock's step
    # For each epoch: the ionosphere's delay overhead on L1, its sigma, and the model's value.
    vertical_m: Floats
    # For each signal:
    step_m: Floats  # of the carrier, as the other satellites make it
    step_m2: Floats  # the variance of that, together with the carrier's own
    range_m2: Floats  # the variance of the trajectory's range
    ionosphere_m: Floats  # the code's delay
    atmosphere_m: Floats  # what the errors that the whole sky shares add to the modelled code


class WindowSmoother:
    """With a checkpoint, the first epoch is the one that it was taken at, and is not measured again."""

    def __init__(
        self, block: Block, alone: Fixes, gaps_s: Sequence[float], start: Checkpoint | None, may_creep: bool
    ) -> None:
        """`alone` holds the fixes of single epochs, and `gaps_s` the times at which samples were lost."""
        self.block, self.free_displacement_m = block, np.zeros((len(block.epochs), 3))
        block.measured.usable[alone.is_false[block.epochs]] = False
        place_m, velocity_m_s = _first_guess(block, alone, start)
        self._nominal_m, predicted = place_m, block.predict(place_m)
        misfit_m = block.measured.code_m - predicted.code_m
        clock_m = epoch_median(misfit_m, block.measured.usable)
        drift_m_s = linearisation.rough_drift_m_s(block, predicted, velocity_m_s)
        jumps_m = linearisation.clock_jumps_m(block, clock_m[:, 0], drift_m_s, gaps_s)
        self._jumps_m = np.nancumsum(jumps_m) + (start.jumps_m if start else 0.0)
        self._first_mean = np.zeros(RECEIVER.stop)
        self._first_mean[np.r_[POSITION, RATE]] = *place_m[0], *velocity_m_s[0], drift_m_s[0]
        self._first_mean[[CLOCK, CARRIER_CLOCK]] = clock_m[0, 0] - self._jumps_m[0]

        duration_s = np.maximum(np.diff(block.elapsed_s - self._jumps_m / SPEED_OF_LIGHT_M_S), 1e-4)
        self.axes = local_axes(predicted.seen.latitude_rad, predicted.seen.longitude_rad)
        at_rest = np.zeros(len(duration_s), np.bool_)
        seen = block.measured.usable.any(axis=1) | ~block.measured.usable.any()
        rough_clock_m = np.interp(
            block.elapsed_s, block.elapsed_s[seen], (clock_m[:, 0] - self._jumps_m)[seen]
        )
        step_m = np.diff(np.column_stack((place_m, rough_clock_m)), axis=0)
        self.intervals = states.Intervals(
            duration_s, step_m, self.axes[1:, 2], np.isfinite(jumps_m[1:]), at_rest, may_creep
        )
        visible = block.measured.usable & block.above_mask(predicted)
        self._present = visible & np.append(start is None, ~at_rest)[:, None]
        linear = linearise(block, predicted, place_m, drift_m_s, self._jumps_m)
        self.model = WindowModel(block, linear, self._present, start)

        # An epoch's own fix knows nothing of shadows, and may have sided with the reflections.
        used = block.take(alone.used) & alone.fixed[block.epochs, None]
        in_shadow = used & (block.measured.shortfall_db > SHADOWED_DB)
        is_judged = used.any(axis=1, keepdims=True) & ~in_shadow.any(axis=1, keepdims=True)
        self._first_weights(
            predicted, visible, used | (~is_judged & (np.abs(misfit_m - clock_m) < GROSS_ERROR_M))
        )

    def _first_weights(self, predicted: PredictedRanges, visible: Bools, trusted: Bools) -> None:
        block, measured, linear, present = self.block, self.block.measured, self.model.linear, self._present
        dt, elevation_rad = np.append(1.0, self.intervals.duration_s)[:, None], predicted.seen.elevation_rad
        self._has_step = np.isfinite(measured.step_m) & np.append(False, ~self.intervals.clock_break)[:, None]
        self._has_step &= ~linearisation.ionosphere_jumps(predicted, block.elapsed_s)
        own = of_kinds(linear.errors, ORBIT, PATCH, MULTIPATH)
        lasting_m2 = np.asarray(sum(error.in_code_m**2 * error.variance for error in own))
        self.codes = CodeWeights(block, present, trusted, lasting_m2, elevation_rad)

        multipath_m2 = CARRIER_MULTIPATH_M**2 * error_budget.multipath_growth(elevation_rad)
        multipath_m2 = multipath_m2 * np.minimum(dt / MULTIPATH_S, 1) + _LEAST_CARRIER_M**2
        self._carrier_weight = (present & np.isfinite(measured.carrier_m)) / (
            measured.carrier_m2 + multipath_m2
        )
        self._modelled_step_m2 = errors.carrier_walk_m2(linear.errors, dt) + 2 * multipath_m2
        low_m2 = error_budget.low_troposphere_m2(elevation_rad)
        step_m2 = (
            self._modelled_step_m2 + np.abs(change(low_m2)) + low_m2 * dt / error_budget.CODE_BIAS_LASTS_S
        )
        rate_m2_s2 = FALSE_SPEED_M_S**2 + lasting_m2 / _LASTING_CHANGES_IN_S**2
        stepped = present & np.roll(visible, 1, axis=0) & self._has_step
        self._rates = CarrierWeights(
            block, present & np.isfinite(measured.rate_m_s), rate_m2_s2, of_steps=False
        )
        self._steps = CarrierWeights(block, stepped, step_m2, of_steps=True)
        self._rates.weigh_by_epoch(linear.design, linear.rate_m_s)
        self._steps.weigh_by_epoch(linear.design, linear.step_m)
        self._densities, self._rate_prior = (
            motion.first_densities(self._well_seen()),
            np.zeros((len(dt), 4, 4)),
        )

    def filter(self, start: Checkpoint | None) -> Filter:
        """The forward pass, with the weights and noises as they stand."""
        noises = Noises(
            self.codes.weight,
            self._carrier_weight,
            self._rates.weight,
            self.codes.excess_m2,
            self._steps.excess(self._modelled_step_m2),
            self._rate_prior,
            states.receiver_dynamics(self.intervals, self._densities),
        )
        return self.model.filter(noises, self.intervals.duration_s, self._first_mean, start)

    def checkpoint(self, forward: Filter, epoch: int) -> Checkpoint:
        return self.model.checkpoint(forward, epoch, float(self._jumps_m[epoch]))

    @property
    def used(self) -> Bools:
        return self.codes.weight > 0

    def variances_by_source(self, forward: Filter, outputs: Floats, epoch: int) -> tuple[Floats, Floats]:
        model, noise_shares = self.model, self.codes.weight * self.block.measured.raw_m2
        return budget.variances_by_source(
            forward, model.layout, model.first_variances, noise_shares, outputs, epoch
        )

    def reweigh(self, fitted: Estimate) -> None:
        """Judge the measurements and the motion by this trajectory, and take it as the nominal one."""
        assert fitted.covariance is not None
        block, state, linear, covariance = self.block, fitted.state, self.model.linear, fitted.covariance
        self.codes.reweigh(fit := self._code_fit(fitted))
        self._range_m2, direct = fit.g_m2, self.codes.direct
        drift_m = change(self._estimated_m(state, IONOSPHERE, TROPOSPHERE)[1])
        self._rates.reweigh(linear.design, linear.rate_m_s, state[:, RATE], covariance[:, RATE, RATE], direct)
        self._steps.reweigh(
            linear.design, linear.step_m - drift_m, state[:, STEP], covariance[:, STEP, STEP], direct
        )
        # A moving antenna that is held still by request would seem to slip on every carrier.
        if block.ranges.options.motion != "static" or not self.free_displacement_m.any():
            expected_m = self._steps.expected + linear.modelled_step_m + drift_m
            self._expected_steps = np.where(self._has_step, expected_m, np.nan), self._steps.expected_variance

        seen, has_shadow = (
            self._well_seen(),
            np.any(self._present & (block.measured.shortfall_db > SHADOWED_DB), axis=1),
        )
        self._densities = motion.tuned_densities(self.intervals, state, seen)
        level = motion.level_ground(self.intervals, state[1:, VELOCITY], has_shadow[1:] & ~seen)
        self._rate_prior[1:, POSITION, POSITION] = level
        if np.abs(state[:, POSITION] - self._nominal_m).max() > _RELINEARISE_M:
            self._nominal_m = place_m = state[:, POSITION].copy()
            self.model.linear = linearise(
                block, block.predict(place_m), place_m, state[:, DRIFT], self._jumps_m
            )

    def results(self, estimate: Estimate) -> tuple[Fixes, Findings]:
        """Every epoch counts as fixed here; the caller decides which are supported."""
        assert estimate.covariance is not None
        state, layout, linear = estimate.state, self.model.layout, self.model.linear
        own = np.r_[PLACE, layout.of_kind(BIAS)]
        unknowns, covariance = state[:, own], estimate.covariance[:, own[:, None], own]
        unknowns[:, CLOCK] += self._jumps_m
        at_rest, motion_m_s = np.concatenate(([False], self.intervals.at_rest)), state[:, RATE].copy()
        motion_m_s[np.roll(at_rest, -1), POSITION] = 0.0
        motion_m_s /= 1 - motion_m_s[:, CLOCK, None] / SPEED_OF_LIGHT_M_S  # into true seconds
        motion_m_s[estimate.variance[:, RATE].max(axis=1) > (SURROUNDINGS.fastest_m_s / 10) ** 2] = np.nan
        yes = np.ones(len(state), np.bool_)
        fixes = Fixes(unknowns, covariance, 0 * covariance, motion_m_s, yes, yes, yes, ~yes, self.used)

        step_m2 = estimate.covariance[:, STEP, STEP].copy()
        step_m2[1:, CLOCK, CLOCK] += self.intervals.clock_break  # the carriers' count does not survive one
        steps = at_rest, self.free_displacement_m, state[:, STEP][:, CLOCK], step_m2
        model_m, overhead = linear.overhead_m, layout.index[IONOSPHERE, 0]
        sigma_m = model_m.sigma * np.sqrt(estimate.variance[:, overhead])
        vertical_m = np.column_stack(
            (model_m.mean + model_m.sigma * state[:, overhead], sigma_m, model_m.mean)
        )
        ionosphere_m = linear.modelled_m[..., 1] + self._estimated_m(state, IONOSPHERE, PATCH)[0]
        by_signal = self._range_m2, ionosphere_m, self._estimated_m(state, IONOSPHERE, TROPOSPHERE)[0]
        return fixes, Findings(*steps, vertical_m, *self._expected_steps, *by_signal)

    def _code_fit(self, fitted: Estimate) -> CodeFit:
        assert fitted.covariance is not None
        model, linear, own = self.model, self.model.linear, self.model.states_of(MULTIPATH)
        others = [error for error in linear.errors if error.kind != MULTIPATH]
        design = slow_states.designs(model.layout, others, self._present.shape)[0]
        design[..., PLACE] = linear.design
        cross = design @ fitted.covariance
        misfit_m = linear.code_m - (design @ fitted.state[..., None])[..., 0]
        g_m2, gb_m2 = (
            np.maximum(np.einsum("ijk,ijk->ij", cross, design), 0.0),
            cross[:, np.arange(len(own)), own],
        )
        return CodeFit(
            misfit_m, g_m2, fitted.state[:, own], fitted.variance[:, own], gb_m2, model.prior[:, own]
        )

    def _estimated_m(self, state: Floats, *kinds: str) -> Floats:
        """What these errors, as estimated, add to each code and to each carrier."""
        total_m = np.zeros((2, *self._present.shape))
        for error in of_kinds(self.model.linear.errors, *kinds):
            value = state[:, slow_states.columns(self.model.layout, error)[1]]
            total_m += error.in_code_m * value, error.in_carrier_m * value
        return total_m

    @property
    def is_in_the_open(self) -> bool:
        """Enough unshadowed carriers give every step, so that the noise of the motion hardly matters."""
        return bool(self._has_enough(self._steps)[1:].all())

    def _well_seen(self) -> Bools:
        """The intervals with enough Dopplers at both ends; without Dopplers, those with enough steps."""
        by_rate, by_step = self._has_enough(self._rates), self._has_enough(self._steps)
        by_rate[0] |= not self._present[0].any()  # the window before has measured that epoch
        return (by_rate[1:] & by_rate[:-1]) | (by_step[1:] & ~self._rates.sound[1:].any(axis=1))

    def _has_enough(self, weights: CarrierWeights) -> Bools:
        """Shadowed signals do not count, since they may all come from one wall."""
        is_clear = self.block.measured.shortfall_db < SHADOWED_DB
        return self.block.satellite_count(weights.sound & is_clear) >= SATELLITES_FOR_A_FIX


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
