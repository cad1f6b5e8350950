"""Smooths a few hundred epochs: the smoother and the choice of weights and noises take turns."""

from typing import NamedTuple, Self

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation import kalman
from gnssrx.estimation.models import StateModel
from gnssrx.gps_time import WEEK_S
from gnssrx.models.geometry import local_axes, sight
from gnssrx.models.ionosphere.choice import Ionosphere
from gnssrx.positioning.epoch import Estimates, epoch_median
from gnssrx.positioning.measurements import Ranges
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.range_model import Modelled, model_ranges
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.positioning.solution import SATELLITES_FOR_A_FIX
from gnssrx.positioning.trajectory import budget, measurements, motion, states, weights
from gnssrx.positioning.trajectory.carriers import Carriers
from gnssrx.positioning.trajectory.states import CLOCK, DRIFT, OFFSETS, PLACE, POSITION, RATE, SHARED, STEP

_MOST_PASSES, _MOST_PASSES_AT_REST = 10, 4
_SETTLED_SIGMAS = 0.1

_PLAUSIBLE_M = 100.0


class Start(NamedTuple):
    """For each epoch: a first guess, from the fixes of single epochs."""

    position_m: Floats
    velocity_m_s: Floats
    trusted: Bools  # the slots that the epoch's own fix used, if it has one
    clock_break: Bools  # samples were lost, or the clock was set, since the epoch before

    def of_epochs(self, epochs: Array | slice) -> Self:
        return type(self)._make(part[epochs] for part in self)


class Anchor(NamedTuple):
    """The best fix of any single epoch. A trajectory cannot settle what even that left in doubt."""

    unchecked: bool
    sigma_m: float
    doubt_m2: Floats


class Checkpoint(NamedTuple):
    """What the forward filter knows after some epoch."""

    mean: Floats
    covariance: Floats
    satellites: Ints
    prior_m2: Floats  # of their lasting errors, before anything was measured
    jumps_m: float
    anchor: Anchor | None = None


class Smoothed(NamedTuple):
    """For each epoch, beside its `Estimates`."""

    motion_m_s: Floats  # velocity and clock drift
    at_rest: Bools  # since the epoch before
    free_displacement_m: Floats  # since the epoch before, where that is surely not zero, had it been free
    expected_step_m: Floats  # of each slot's carrier, by the others; and the variance of that
    expected_step_m2: Floats
    range_m2: Floats  # the variance of the trajectory's own range to each slot
    carrier_m: Floats  # what each slot's carrier should measure, but for the clock and a constant
    clock_step_m: Floats  # since the epoch before, as the carriers see it
    step_m2: Floats  # the covariance of the position's step and that one

    @classmethod
    def unknown(cls, epochs: int, slots: int) -> Self:
        return cls(
            motion_m_s=np.full((epochs, 4), np.nan),
            at_rest=np.zeros(epochs, np.bool_),
            free_displacement_m=np.zeros((epochs, 3)),
            expected_step_m=np.full((epochs, slots), np.nan),
            expected_step_m2=np.full((epochs, slots), np.nan),
            range_m2=np.full((epochs, slots), np.nan),
            carrier_m=np.full((epochs, slots), np.nan),
            clock_step_m=np.zeros(epochs),
            step_m2=np.tile(np.eye(4), (epochs, 1, 1)),
        )


class Window:
    """With a checkpoint, the first epoch is the one that it was taken at, and is not measured again."""

    def __init__(
        self,
        ranges: Ranges,
        carriers: Carriers,
        start: Start,
        ionosphere: Ionosphere,
        options: PositioningOptions,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._ranges, self._ionosphere, self._options = ranges, ionosphere, options
        self._checkpoint, self._nominal_m = checkpoint, start.position_m
        model = self._model()
        time_s = (ranges.week - ranges.week[0]) * WEEK_S + (ranges.tow_s - ranges.tow_s[0])
        self._drift_m_s = _rough_drift_m_s(ranges, model, start.velocity_m_s, time_s)
        jumps_m = measurements.clock_jumps_m(
            ranges, carriers, model, self._drift_m_s, time_s, start.clock_break
        )
        broken = np.isfinite(jumps_m)
        self._jumps_m = np.nancumsum(jumps_m) + (checkpoint.jumps_m if checkpoint else 0.0)
        self._steps = states.Steps(
            duration_s=np.maximum(np.diff(time_s - self._jumps_m / SPEED_OF_LIGHT_M_S), 1e-4),
            up=local_axes(model.seen.latitude_rad, model.seen.longitude_rad)[1:, 2],
            clock_break=broken[1:],
            at_rest=np.zeros(len(time_s) - 1, np.bool_),
        )
        is_first = np.arange(len(time_s)) == 0
        is_unfit = (broken | is_first)[:, None] | measurements.ionosphere_jumps(carriers, model, time_s)
        self._carriers = carriers = carriers._replace(step_m=np.where(is_unfit, np.nan, carriers.step_m))
        self._linearise(model)

        present = ranges.usable & model.above_mask & ~(is_first & (checkpoint is not None))[:, None]
        # The satellite numbered zero is that of empty slots.
        self.satellites = np.union1d(ranges.satellite[present], checkpoint.satellites if checkpoint else [0])
        self.size = SHARED + len(self.satellites)
        self._variance_m2 = ranges.variance_m2 + model.errors.own_variance_m2
        lasting_m2 = np.maximum(self._variance_m2 - ranges.noise_m2, 0.0) * ranges.usable
        duration_s = self._steps.duration_s
        self._code_budget = budget.code_budget(
            ranges, carriers, present, lasting_m2, self.satellites, duration_s
        )
        self._rate_budget = budget.rate_budget(ranges, carriers, present, lasting_m2)
        self._step_budget = budget.step_budget(carriers, present, lasting_m2, duration_s)

        misfit_m = ranges.range_m - model.code_m
        clock_m = epoch_median(misfit_m, ranges.usable)
        # An epoch's own fix knows nothing of shadows, and may have sided with the echoes.
        in_shadow = start.trusted & (carriers.shortfall_db > SHADOWED_DB)
        is_judged = start.trusted.any(axis=1, keepdims=True) & ~in_shadow.any(axis=1, keepdims=True)
        trusted = start.trusted | (~is_judged & (np.abs(misfit_m - clock_m) < _PLAUSIBLE_M))
        self._first_mean = np.zeros(SHARED)
        self._first_mean[PLACE] = *start.position_m[0], clock_m[0, 0]
        self._first_mean[RATE] = *start.velocity_m_s[0], self._drift_m_s[0]

        linear = self._linear
        self._noise = motion.first_motion(self._steps, self._seen(self._rate_budget.present))
        self._code = weights.first_code_weights(self._code_budget, trusted)
        self._rate_weight = weights.first_carrier_weights(self._rate_budget, linear.design, linear.rate_m_s)
        self._step_weight = weights.first_carrier_weights(self._step_budget, linear.design, linear.step_m)
        self._free_displacement_m = np.zeros((len(time_s), 3))

    def tune(self) -> kalman.Passes:
        """Settle the weights, the noises and the stops. Returns the passes made with them."""
        passes = self._settle(_MOST_PASSES)
        if self._options.motion != "moving" and len(self._steps.duration_s):
            at_rest = motion.find_rest(self._steps, passes.smoothed)
            step_m, step_m2 = (
                v[1:, states.DISPLACEMENT] for v in (passes.smoothed.state, passes.smoothed.variance)
            )
            is_sure = ~at_rest & (np.sum(step_m**2, axis=1) > 25 * step_m2.sum(axis=1))
            self._free_displacement_m[1:] = step_m * is_sure[:, None]
            self._steps = self._steps._replace(at_rest=at_rest | (self._options.motion == "static"))
            if self._steps.at_rest.any():
                passes = self._settle(_MOST_PASSES_AT_REST, passes)
        return passes

    def smooth(self, hindsight: kalman.Hindsight | None = None) -> kalman.Passes:
        """Both passes, with the weights and noises as they stand."""
        observation, measured = measurements.for_the_filter(
            self._linear,
            self._code_budget.satellite,
            self.size,
            self._code.weight,
            self._rate_weight,
            self._step_weight,
        )
        mean = np.concatenate((self._first_mean, np.zeros(len(self.satellites))))
        covariance = np.diag(np.concatenate((states.first_sigmas() ** 2, self._code.lasting_m2)))
        if self._checkpoint:
            carried = self.carried_states()
            mean[carried], covariance[np.ix_(carried, carried)] = self._checkpoint[:2]
        transition, process_noise = states.dynamics(self._steps, self._noise, self._code.lasting_m2)
        return kalman.smooth(
            StateModel(transition, process_noise, observation), measured, mean, covariance, hindsight
        )

    def carried_states(self) -> Ints:
        """Where the checkpoint's states are among this window's; empty without one."""
        if not self._checkpoint:
            return np.empty(0, np.int64)
        own = SHARED + np.searchsorted(self.satellites, self._checkpoint.satellites)
        return np.concatenate((np.arange(SHARED), own))

    def kept_states(self) -> Ints:
        """Those that are worth carrying on: a satellite unheard for the whole window is forgotten."""
        heard = np.isin(self.satellites, [0, *np.unique(self._ranges.satellite[self._ranges.usable])])
        return np.flatnonzero(np.concatenate((np.ones(SHARED, np.bool_), heard)))

    def checkpoint(self, forward: kalman.Estimate, epoch: int) -> Checkpoint:
        assert forward.covariance is not None
        kept = self.kept_states()
        own = kept[SHARED:] - SHARED
        return Checkpoint(
            forward.state[epoch, kept],
            forward.covariance[epoch][np.ix_(kept, kept)],
            self.satellites[own],
            self._prior_m2()[own],
            float(self._jumps_m[epoch]),
        )

    def results(self, estimate: kalman.Estimate) -> tuple[Estimates, Smoothed]:
        """In the form of single epochs' fixes. Which epochs count as fixed is left to the caller."""
        assert estimate.covariance is not None
        state, linear, ranges = estimate.state, self._linear, self._ranges
        unknowns = np.column_stack((state[:, PLACE], state[:, OFFSETS]))
        fitted_m = (np.concatenate((linear.design, ranges.system), axis=-1) @ unknowns[..., None])[..., 0]
        unknowns[:, CLOCK] += self._jumps_m
        estimates = Estimates(
            unknowns,
            states.place_covariance_m2(estimate.covariance),
            np.zeros((len(state), 4, 4)),
            fitted_m + linear.modelled_code_m,
            self._variance_m2,
            self._code.weight > 0,
            *np.ones((3, len(state)), np.bool_),
        )
        at_rest = np.concatenate(([False], self._steps.at_rest))
        motion_m_s = state[:, RATE].copy()
        motion_m_s[np.roll(at_rest, -1), POSITION] = 0.0
        motion_m_s /= 1 - motion_m_s[:, CLOCK, None] / SPEED_OF_LIGHT_M_S  # into true seconds
        motion_m_s[estimate.variance[:, RATE].max(axis=1) > states.first_sigmas()[DRIFT] ** 2 / 100] = np.nan
        design = linear.shared_design
        correction_m = (linear.design[..., POSITION] @ (state[:, POSITION] - self._nominal_m)[..., None])[
            ..., 0
        ]
        step_m2 = estimate.covariance[:, STEP, STEP].copy()
        step_m2[1:, CLOCK, CLOCK] += self._steps.clock_break  # the carriers' count does not survive one
        return estimates, Smoothed(
            motion_m_s, at_rest, self._free_displacement_m, *self._expected_steps,
            np.sum(design @ estimate.covariance[:, :SHARED, :SHARED] * design, axis=-1),
            self._carrier_m + correction_m, state[:, STEP][:, CLOCK], step_m2,
        )  # fmt: skip

    def _settle(self, most_passes: int, earlier: kalman.Passes | None = None) -> kalman.Passes:
        passes = self.smooth()
        for _ in range(most_passes - 1):
            used = self._code.weight > 0
            if earlier and _has_settled(earlier.smoothed, passes.smoothed):
                break
            self._reweigh(passes.smoothed)
            earlier = passes if np.mean(used != (self._code.weight > 0)) < 0.002 else None
            passes = self.smooth()
        return passes

    def _reweigh(self, fitted: kalman.Estimate) -> None:
        """Judge the measurements and the motion by this trajectory, and take it as the nominal one."""
        assert fitted.covariance is not None
        state, linear = fitted.state, self._linear
        rates, steps = (
            weights.carrier_weights(
                expected, linear.design, values, weight, state[:, part], fitted.covariance[:, part, part]
            )
            for expected, values, weight, part in (
                (self._rate_budget, linear.rate_m_s, self._rate_weight, RATE),
                (self._step_budget, linear.step_m, self._step_weight, STEP),
            )
        )
        self._rate_weight, self._step_weight = rates.weight, steps.weight
        self._code = weights.code_weights(self._code_budget, linear, self._code, fitted, self._prior_m2())
        if not self._free_displacement_m.any() or self._options.motion != "static":
            is_judged = np.isfinite(self._carriers.step_m)
            self._expected_steps = (
                np.where(is_judged, steps.expected + linear.modelled_step_m, np.nan),
                steps.expected_variance,
            )
        self._noise = motion.tuned_motion(self._steps, state, self._seen(rates.sound))
        self._nominal_m, self._drift_m_s = state[:, POSITION].copy(), state[:, DRIFT].copy()
        self._linearise(self._model())

    def _seen(self, has_rate: Bools) -> Bools:
        """The steps with enough Dopplers at both ends. A wall's echoes agree, so shadows do not count."""
        in_the_open = has_rate & (self._carriers.shortfall_db < SHADOWED_DB)
        enough = in_the_open.sum(axis=1) >= SATELLITES_FOR_A_FIX
        return enough[1:] & enough[:-1]

    def _model(self) -> Modelled:
        lines = sight(self._nominal_m, self._ranges.position_m, self._ranges.velocity_m_s)
        return model_ranges(self._ranges, self._nominal_m, lines, self._ionosphere, self._options)

    def _linearise(self, model: Modelled) -> None:
        self._carrier_m = model.carrier_m
        self._linear = measurements.linearise(
            self._ranges, self._carriers, model, self._nominal_m, self._drift_m_s, self._jumps_m
        )

    def _prior_m2(self) -> Floats:
        prior_m2 = self._code.lasting_m2.copy()
        if self._checkpoint:
            carried = self.carried_states()[SHARED:] - SHARED
            prior_m2[carried] = np.maximum(prior_m2[carried], self._checkpoint.prior_m2)
        return prior_m2


def _has_settled(before: kalman.Estimate, now: kalman.Estimate) -> bool:
    """Neither the place nor the shape has moved by a notable part of its sigma, and nor has that sigma."""
    parts = np.r_[POSITION, states.DISPLACEMENT]
    sigmas = [np.sqrt(estimate.variance[1:, parts]) + 0.01 for estimate in (before, now)]
    moved = np.abs(now.state - before.state)[1:, parts] + np.abs(sigmas[1] - sigmas[0])
    return bool(np.all(np.mean(moved / sigmas[1], axis=0) < _SETTLED_SIGMAS)) if len(moved) else True


def _rough_drift_m_s(ranges: Ranges, model: Modelled, velocity_m_s: Floats, time_s: Floats) -> Floats:
    """The clock's rate at each epoch, from the Dopplers, or failing those from the codes."""
    has_rate = ranges.rate_weight > 0
    if (seen := has_rate.any(axis=1)).any():
        own_m_s = np.sum(model.lines.direction * velocity_m_s[:, None], axis=-1)
        drift_m_s = epoch_median(ranges.rate_m_s - model.lines.range_rate_m_s + own_m_s, has_rate)[:, 0]
        return np.interp(time_s, time_s[seen], drift_m_s[seen])
    seen = ranges.usable.any(axis=1)
    clock_m = epoch_median(ranges.range_m - model.code_m, ranges.usable)[seen, 0]
    slopes_m_s = np.diff(clock_m) / np.maximum(np.diff(time_s[seen]), 1e-4)
    return np.full(len(time_s), np.median(slopes_m_s) if len(slopes_m_s) else 0.0)
