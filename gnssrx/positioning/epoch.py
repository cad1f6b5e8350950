"""The epoch solver: position, clock and velocity from each epoch alone, and the time too if it is unknown."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymap3d

from gnssrx.arrays import Bools, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.models.motion import FALSE_SPEED_M_S
from gnssrx.models.range_model import PredictedRanges
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning import integrity
from gnssrx.positioning.least_squares import Equations, fit
from gnssrx.positioning.measurements import Block, Ranges

# The unknowns, in metres: position, the clock's lead on GPS time, and the `Biases`. Where the time is unknown
# too, its error in seconds comes last.
POSITION, CLOCK, TIME = slice(0, 3), 3, -1
SATELLITES_FOR_A_FIX = CLOCK + 1

HEIGHTS_M = (-2_000.0, 100_000.0)  # from below the lowest land to the edge of space
_LOW_ORBIT_M = 2e6  # the upper limit of low Earth orbit
WORST_SIGMA_M = 1000.0  # a position that is known less well is no fix
_LATEST_S = 1800.0  # the largest error of the time: half-way to a wrong time zone
_EARTH_RADIUS_M = pymap3d.Ellipsoid.from_name("wgs84").semimajor_axis
SIDE_PEAK_M = SPEED_OF_LIGHT_M_S / 1.023e6 / 2  # half a chip of BOC(1,1): the usual gross error of tracking
_MOST_STEPS = 8  # Gauss-Newton takes four from the Earth's centre, and a few more after a gross error
_SETTLED_M = 2.0  # a step this short changes the troposphere by millimetres
# Prior: the error of the range rate of a reflected or a barely tracked signal.
SPOILT_RATE_M_S = 0.4


class Fixes(NamedTuple):
    """The estimates for each epoch. They mean something only where `fixed`."""

    unknowns: Floats
    covariance: Floats
    doubt: Floats  # the part of the covariance that is there because a range may be faulty or reflected
    motion_m_s: Floats  # velocity and clock drift; NaN where they are unknown
    consistent: Bools  # the ranges passed the test for outliers
    fixed: Bools  # consistent, settled, near the Earth and of some precision
    checked: Bools  # a gross error in any one range would have been seen, or would do no harm
    is_false: Bools  # the ranges contradict each other by more than reflections and one fault can explain
    used: Bools  # for each row of `Ranges`, or each cell of a `Block`

    @property
    def sigma_m(self) -> Floats:
        """Of the position, in three dimensions."""
        return sigma_3d_m(self.covariance)


class Velocity(NamedTuple):
    """The antenna's Earth-fixed velocity, and the clock's drift."""

    velocity_m_s: Floats
    drift_m_s: float
    covariance_m2_s2: Floats  # of the velocity


def solve_positions(
    ranges: Ranges,
    *,
    with_time: bool = False,
    near_m: Floats | None = None,
    cn0_dbhz: Floats | float = np.nan,
) -> Fixes:
    """Gauss-Newton, from the Earth's centre or from `near_m`.

    Every step tests all ranges afresh, so that one which was blamed far from the solution is taken back.
    """
    count, size = len(ranges.capture_s), bias_columns(ranges).stop + with_time
    covariances, flags = np.zeros((2, count, size, size)), np.zeros((4, count), np.bool_)
    motion_m_s, used = np.full((count, 4), np.nan), np.zeros(len(ranges.epoch), np.bool_)
    fixes = Fixes._make((np.zeros((count, size)), *covariances, motion_m_s, *flags, used))
    enough = ranges.satellite_count(ranges.measured.usable) >= SATELLITES_FOR_A_FIX + with_time
    for block in ranges.blocks(np.flatnonzero(enough)):
        plausible = _within_reach(block)
        unknowns = np.zeros((len(block.epochs), size))
        if near_m is None:
            _cold_start(block, plausible, unknowns)
        else:
            unknowns[:, POSITION] = near_m
        for _ in range(_MOST_STEPS):
            step, settled = _step(block, plausible, unknowns)
            block.store(fixes, step)
            if settled.all():
                break
            plausible, unknowns = plausible[~settled], step.unknowns[~settled]
            retimed = replace(ranges, time=ranges.time + fixes.unknowns[:, TIME]) if with_time else ranges
            block = Block(retimed, block.epochs[~settled], block.row[~settled], block.present[~settled])
    is_proven = fixes.fixed & (ranges.satellite_count(fixes.used) >= SATELLITES_FOR_A_FIX + 2)
    # A loop that tracks noise may be kilometres off, which no sigma would cover.
    is_locked = ~np.less(cn0_dbhz, SURROUNDINGS.false_lock_dbhz) | np.isfinite(ranges.measured.carrier_m)
    fixes.fixed[:] &= is_proven | (ranges.satellite_count(fixes.used & is_locked) >= SATELLITES_FOR_A_FIX)
    fixes.is_false[:] = integrity.false_stretches(ranges.capture_s, 1 * fixes.is_false - is_proven)
    fixes.consistent[fixes.is_false] = fixes.fixed[fixes.is_false] = False
    return fixes


def solve_velocity(direction: Floats, excess_m_s: Floats, sigma_m_s: Floats | float) -> Velocity | None:
    """From one epoch's range rates, less those predicted at rest. None if they are too few or disagree."""
    variance = np.broadcast_to(np.square(sigma_m_s), (1, len(excess_m_s)))
    motion_m_s, covariance = _velocities(direction[None], excess_m_s[None], variance, np.eye(len(excess_m_s)))
    if np.isnan(motion_m_s).any():
        return None
    return Velocity(motion_m_s[0, POSITION], float(motion_m_s[0, CLOCK]), covariance[0, POSITION, POSITION])


def bias_columns(ranges: Ranges) -> slice:
    """Where the biases are among the unknowns."""
    return slice(CLOCK + 1, CLOCK + 1 + len(ranges.biases.unknown_sigmas_m))


def design_matrix(direction: Floats, rate_m_s: Floats | None = None) -> Floats:
    """How each range depends on position and clock, and on the time if the range rates are given."""
    columns = [-direction, np.ones_like(direction[..., :1])]
    return np.concatenate(columns if rate_m_s is None else [*columns, rate_m_s[..., None]], axis=-1)


def code_design(block: Block, predicted: PredictedRanges) -> Floats:
    """How each code depends on position, clock and biases."""
    biases = np.tile(block.bias_design, (len(block.epochs), 1, 1))
    return np.concatenate((design_matrix(predicted.lines.direction), biases), axis=-1)


def code_residuals_m(block: Block, predicted: PredictedRanges, unknowns: Floats) -> Floats:
    """Against the fixes at whose positions the ranges were predicted."""
    biases_m = unknowns[:, bias_columns(block.ranges)] @ block.bias_design.T
    return block.measured.code_m - (predicted.code_m + unknowns[:, CLOCK, None] + biases_m)


def code_equations(block: Block, predicted: PredictedRanges, unknowns: Floats, present: Bools) -> Equations:
    """The codes, linearised about `unknowns`, and a prior of zero for each bias.

    With these priors any four satellites give a fix, and a system's only satellite can still be caught out.
    """
    design, biases = code_design(block, predicted), bias_columns(block.ranges)
    if unknowns.shape[1] > biases.stop:
        design = np.concatenate((design, predicted.rate_m_s()[..., None]), axis=-1)
    # A satellite's signals share the least of their budgets. One with a larger budget has the rest to itself.
    budget_m2 = block.measured.orbit_m2 + predicted.unshared_variance_m2
    first_channels = block.members.argmax(axis=0)
    least_m2 = np.minimum.reduceat(np.where(present, budget_m2, budget_m2.max()), first_channels, axis=1)
    shared_m2 = np.maximum(least_m2 - SURROUNDINGS.code_multipath_m**2, 0.0)
    own_m2 = block.measured.code_m2 + np.maximum(budget_m2 - shared_m2[:, block.satellite], 0.0)
    values_m = np.where(present, code_residuals_m(block, predicted, unknowns), 0.0)
    equations = Equations(design, values_m, present, own_m2, shared_m2, block.members)
    return equations.with_priors(biases, -unknowns[:, biases], block.ranges.biases.unknown_sigmas_m)


def sigma_3d_m(covariance: Floats) -> Floats:
    return np.sqrt(np.abs(np.trace(covariance[:, POSITION, POSITION], axis1=1, axis2=2)))


def unnoticed_moves_m(block: Block, tests: integrity.FaultTests, covariance: Floats) -> Floats:
    """How far an unnoticed error in each satellite could move the fix, up to a side peak's.

    Zero unless an echo's delay or a side peak could both pass the test and move the fix by three sigmas.
    """
    own, echo_m = slice(len(block.satellites)), SURROUNDINGS.echo_delay_m
    detectable_m, moves = (
        tests.detectable_errors()[:, own],
        np.linalg.norm(tests.moves[:, POSITION, own], axis=1),
    )
    missed_m = np.minimum(1.5 * detectable_m, SIDE_PEAK_M)  # two sigmas beyond the threshold: seldom any more
    gross_m = np.where(missed_m == SIDE_PEAK_M, SIDE_PEAK_M, echo_m * (detectable_m > echo_m))
    return np.asarray(missed_m * moves * (gross_m * moves > 3 * sigma_3d_m(covariance)[:, None]))


def epoch_median(values: Floats, present: Bools) -> Floats:
    """The median of each epoch, with shape (epochs, 1); zero where nothing is present."""
    padded = np.hstack((np.where(present, values, np.inf), np.full((len(values), 1), np.inf)))
    middle = np.take_along_axis(np.sort(padded, axis=1), present.sum(axis=1, keepdims=True) // 2, axis=1)
    return np.where(np.isfinite(middle), middle, 0.0)


def _within_reach(block: Block) -> Bools:
    """The usable codes, less any that no place on Earth shares with the others, which would derail a fit."""
    excess_m = block.measured.code_m - block.predict(np.zeros((len(block.epochs), 3))).vacuum_m
    usable = block.measured.usable
    return usable & (np.abs(excess_m - epoch_median(excess_m, usable)) < 1.2 * _EARTH_RADIUS_M)


def _cold_start(block: Block, plausible: Bools, unknowns: Floats) -> None:
    """Bring position and clock near the truth, in place, without weights or atmosphere."""
    for _ in range(_MOST_STEPS // 2):
        predicted = block.predict(unknowns[:, POSITION])
        values_m = np.nan_to_num(block.measured.code_m - predicted.vacuum_m - unknowns[:, CLOCK, None])
        design = design_matrix(predicted.lines.direction)
        unknowns[:, : CLOCK + 1] += fit(design, values_m, 1.0 * plausible).unknowns
        _keep_near_earth(unknowns)


def _keep_near_earth(unknowns: Floats) -> None:
    """Gross errors can throw an estimate out among the satellites, from where it would not come back."""
    radius_m = np.linalg.norm(unknowns[:, POSITION], axis=1, keepdims=True)
    unknowns[:, POSITION] /= np.maximum(radius_m / (1.5 * _EARTH_RADIUS_M), 1.0)


def _step(block: Block, plausible: Bools, unknowns: Floats) -> tuple[Fixes, Bools]:
    """One step with the full model, and whether it was short enough to be the last."""
    predicted, channels = block.predict(unknowns[:, POSITION]), slice(len(block.channels))
    equations = code_equations(block, predicted, unknowns, plausible & block.above_mask(predicted))
    kept, consistent, scale = integrity.reject_outliers(equations)
    used = kept[:, channels]
    # A coarse orbit's sigma is so wide that no multipath could add several times as much: the orbit is bad.
    consistent &= (scale == 1) | ~(block.take(block.ranges.orbits.is_coarse) & used).any(axis=1)
    is_false = ~consistent
    if is_false.any():
        is_false[~consistent] = integrity.is_beyond_repair(equations.of_epochs(~consistent))

    tests = integrity.FaultTests(equations, kept)
    result = tests.fit
    factor = integrity.variance_factor(equations, kept, result.residuals, scale)[:, None, None]
    # Errors common to the whole sky barely show in the residuals, but they move the position.
    shift, doubt = result.gain[..., channels] @ predicted.shared_sigmas_m, tests.doubt_covariance()
    covariance = factor * result.covariance + doubt + shift @ shift.mT

    unknowns, moved_m = unknowns + result.unknowns, np.linalg.norm(result.unknowns[:, POSITION], axis=1)
    _keep_near_earth(unknowns)
    if unknowns.shape[1] > bias_columns(block.ranges).stop:
        unknowns[:, TIME] = np.clip(unknowns[:, TIME], -_LATEST_S, _LATEST_S)
        moved_m += np.abs(result.unknowns[:, TIME, None] * predicted.rate_m_s()).max(axis=1)
    settled = moved_m < _SETTLED_M

    # A gross error can look like low orbit, so a fix up there needs two satellites to spare.
    highest_m = np.where(equations.spare_count(kept) >= 2, _LOW_ORBIT_M, HEIGHTS_M[1])
    height_m = predicted.seen.height_m[:, 0]
    is_credible = (
        (sigma_3d_m(covariance) < WORST_SIGMA_M) & (height_m > HEIGHTS_M[0]) & (height_m < highest_m)
    )
    fixed = consistent & settled & is_credible
    checked = unnoticed_moves_m(block, tests, covariance - doubt).sum(axis=1) == 0
    motion_m_s = _doppler_motion_m_s(block, predicted, used & fixed[:, None])
    return Fixes(unknowns, covariance, doubt, motion_m_s, consistent, fixed, checked, is_false, used), settled


def _doppler_motion_m_s(block: Block, predicted: PredictedRanges, used: Bools) -> Floats:
    rate_m_s, at_rest_m_s = np.where(used, block.measured.rate_m_s, np.nan), predicted.rate_m_s()
    # Doppler is counted in the receiver's seconds, which at 100 ppm matters by 0.1 m/s.
    drift_m_s = epoch_median(rate_m_s - at_rest_m_s, np.isfinite(rate_m_s))
    excess_m_s = rate_m_s / (1 - drift_m_s / SPEED_OF_LIGHT_M_S) - at_rest_m_s
    return _velocities(predicted.lines.direction, excess_m_s, block.measured.rate_m2_s2, block.members)[0]


def _velocities(
    direction: Floats, excess_m_s: Floats, variance: Floats, members: Floats
) -> tuple[Floats, Floats]:
    """Each epoch's velocity and clock drift, or NaN, and their covariance. A missing rate is NaN."""
    present, floor = np.isfinite(excess_m_s), np.ones((len(excess_m_s), members.shape[1]))
    if not present.any():
        return np.full((len(present), 4), np.nan), np.full((len(present), 4, 4), np.nan)
    design, values = design_matrix(direction), np.nan_to_num(excess_m_s)
    rates = Equations(design, values, present, variance, FALSE_SPEED_M_S**2 * floor, members)
    # Only a spoilt rate is worth rejecting, so the test is looser than the weights.
    kept, trusted, _ = integrity.reject_outliers(rates._replace(own_variance=variance + SPOILT_RATE_M_S**2))
    result = rates.fit(kept)
    factor = integrity.variance_factor(rates, kept, result.residuals, np.ones(len(kept)))
    return np.where(trusted[:, None], result.unknowns, np.nan), factor[:, None, None] * result.covariance
