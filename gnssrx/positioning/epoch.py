"""Position, clocks and velocity at each epoch, from ranges."""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.models.error_budget import SYSTEM_OFFSET_SIGMAS_M
from gnssrx.models.geometry import Sight, Sky, sight
from gnssrx.models.ionosphere.choice import Ionosphere
from gnssrx.positioning.least_squares import (
    detectable_errors,
    doubt_covariance,
    fit,
    screen_leniently,
    variance_factor,
)
from gnssrx.positioning.measurements import Ranges
from gnssrx.positioning.options import DEFAULTS, PositioningOptions
from gnssrx.positioning.range_model import model_ranges

# The unknowns, in metres: position, the clock against GPS time, the other systems' offsets. A snapshot adds
# the error in the time of sending, in seconds.
POSITION, CLOCK, OFFSETS, TIME = slice(0, 3), 3, slice(4, 7), 7

HEIGHTS_M = (-2_000.0, 100_000.0)
WORST_SIGMA_M = 1000.0

_EARTH_RADIUS_M = 6.4e6
_COLD_STEPS = 4
_MOST_STEPS = 8
_SETTLED_M = 2.0  # a step this short changes the troposphere by millimetres
_LOW_ORBIT_M, _RANGES_FOR_ORBIT = 2e6, 6
_SIDE_PEAK_M = 150.0  # the smallest of the usual gross errors
_DOPPLER_FLOOR_M_S = 0.03
_DOPPLER_OUTLIER_FLOOR_M_S = 0.3


class Estimates(NamedTuple):
    """One value, or one for each slot, at each epoch. They mean something only where `fixed`."""

    unknowns: Floats
    covariance_m2: Floats  # of position and clock
    doubt_m2: Floats  # the part of that which is there because the ranges disagree
    modelled_m: Floats  # what each range should be
    variance_m2: Floats  # of each range, by the error budget
    used: Bools
    consistent: Bools
    fixed: Bools  # consistent, settled, near the Earth and of some precision
    checked: Bools  # a gross error in any one range would have been seen, or would do no harm


def estimate_positions(
    ranges: Ranges,
    ionosphere: Ionosphere,
    start: Floats | None = None,
    options: PositioningOptions = DEFAULTS,
) -> Estimates:
    """Gauss-Newton from the Earth's centre, or from `start`, whose length says whether TIME is unknown too.

    Every step screens all ranges afresh, so that one wrongly blamed far from the solution is taken back.
    """
    plausible = ranges.usable & _within_reach(ranges)
    count, slots = plausible.shape
    unknowns = _cold_start(ranges, plausible) if start is None else np.tile(start, (count, 1))
    by_epoch, by_slot = np.zeros((2, count, 4, 4)), np.ones((2, count, slots))
    result = Estimates._make(
        (unknowns, *by_epoch, *by_slot, np.zeros_like(plausible), *np.zeros((3, count), bool))
    )
    pending = np.flatnonzero(plausible.sum(axis=1) >= unknowns.shape[1] - len(SYSTEM_OFFSET_SIGMAS_M))
    for _ in range(_MOST_STEPS):
        if not len(pending):
            break
        step, settled = _step(ranges[pending], plausible[pending], unknowns[pending], ionosphere, options)
        for whole, part in zip(result, step, strict=True):
            whole[pending] = part
        pending = pending[~settled]
    return result


def lines_of_sight(ranges: Ranges, unknowns: Floats) -> Sight:
    """From the estimated positions."""
    position_m = ranges.position_m
    if unknowns.shape[1] > TIME:
        position_m = position_m + ranges.velocity_m_s * unknowns[:, TIME, None, None]
    return sight(unknowns[:, POSITION], position_m, ranges.velocity_m_s)


def estimate_velocities(ranges: Ranges, lines: Sight, used: Bools) -> Floats:
    """Velocity and clock drift in m/s, shape (epochs, 4); NaN where the Dopplers are too few or disagree."""
    present = used & (ranges.rate_weight > 0)
    variance = 1 / np.maximum(ranges.rate_weight, 1e-30)
    design = position_design(lines)
    # Doppler is counted in the receiver's seconds, which at 100 ppm matters by 0.1 m/s.
    drift_m_s = epoch_median(ranges.rate_m_s - lines.range_rate_m_s, present)
    values = ranges.rate_m_s / (1 - drift_m_s / SPEED_OF_LIGHT_M_S) - lines.range_rate_m_s
    loose_weights = present / (variance + _DOPPLER_OUTLIER_FLOOR_M_S**2)
    kept, trusted, _ = screen_leniently(design, values, loose_weights, used.shape[1])
    unknowns = fit(design, values, kept / (variance + _DOPPLER_FLOOR_M_S**2)).unknowns
    return np.where(trusted[:, None], unknowns, np.nan)


def position_design(lines: Sight) -> Floats:
    """How each range depends on position and clock."""
    return np.concatenate((-lines.direction, np.ones((*lines.range_m.shape, 1))), axis=-1)


def design_matrix(direction: Floats, rate_m_s: Floats | None = None) -> Floats:
    """How each range depends on position and clock, and on the time if the range rates are given."""
    columns = [-direction, np.ones_like(direction[..., :1])]
    return np.concatenate(columns if rate_m_s is None else [*columns, rate_m_s[..., None]], axis=-1)


class Velocity(NamedTuple):
    """The antenna's Earth-fixed velocity, and the clock's drift."""

    velocity_m_s: Floats
    drift_m_s: float
    covariance_m2_s2: Floats  # of the velocity


def solve_velocity(direction: Floats, excess_m_s: Floats, sigma_m_s: Floats | float) -> Velocity | None:
    """From one epoch's range rates, less those predicted at rest. None if they are too few or disagree."""
    design, values = design_matrix(direction)[None], excess_m_s[None]
    variance = np.broadcast_to(np.square(sigma_m_s), values.shape)
    loose_weights = 1 / (variance + _DOPPLER_OUTLIER_FLOOR_M_S**2)
    kept, trusted, _ = screen_leniently(design, values, loose_weights, len(excess_m_s))
    weights = kept / (variance + _DOPPLER_FLOOR_M_S**2)
    result = fit(design, values, weights)
    factor = variance_factor(design, weights, kept, result, np.ones(1))[0]
    unknowns, covariance = result.unknowns[0], factor * result.covariance[0, POSITION, POSITION]
    return Velocity(unknowns[POSITION], float(unknowns[CLOCK]), covariance) if trusted[0] else None


def epoch_median(values: Floats, present: Bools) -> Floats:
    """Of each epoch, with shape (epochs, 1); zero where there is nothing."""
    ordered = np.sort(np.where(present, values, np.inf), axis=1)
    middle = np.take_along_axis(ordered, present.sum(axis=1, keepdims=True) // 2, axis=1)
    return np.where(np.isfinite(middle), middle, 0.0)


def _within_reach(ranges: Ranges) -> Bools:
    """False for a range that no place on Earth shares with the others; it would derail the iteration."""
    excess_m = ranges.range_m - np.linalg.norm(ranges.position_m, axis=-1)
    return np.abs(excess_m - epoch_median(excess_m, ranges.usable)) < 1.2 * _EARTH_RADIUS_M


def _cold_start(ranges: Ranges, plausible: Bools) -> Floats:
    unknowns = np.zeros((len(plausible), OFFSETS.stop))
    for _ in range(_COLD_STEPS):
        lines = lines_of_sight(ranges, unknowns)
        values = ranges.range_m - lines.range_m - unknowns[:, CLOCK, None]
        unknowns[:, : CLOCK + 1] += fit(position_design(lines), values, 1.0 * plausible).unknowns
        _keep_near_earth(unknowns)
    return unknowns


def _keep_near_earth(unknowns: Floats) -> None:
    """Gross errors can throw an estimate out among the satellites, from where it would not come back."""
    radius_m = np.linalg.norm(unknowns[:, POSITION], axis=1, keepdims=True)
    unknowns[:, POSITION] /= np.maximum(radius_m / (1.5 * _EARTH_RADIUS_M), 1.0)


def _step(
    ranges: Ranges, plausible: Bools, unknowns: Floats, ionosphere: Ionosphere, options: PositioningOptions
) -> tuple[Estimates, Bools]:
    """One step with the full model, and whether it was short enough to be the last."""
    slots = plausible.shape[1]
    lines = lines_of_sight(ranges, unknowns)
    model = model_ranges(ranges, unknowns[:, POSITION], lines, ionosphere, options)
    errors = model.errors
    variance_m2 = ranges.variance_m2 + errors.own_variance_m2
    clocks_m = unknowns[:, CLOCK, None] + (ranges.system @ unknowns[:, OFFSETS, None])[..., 0]
    misfit_m = ranges.range_m - (model.code_m + clocks_m)
    columns = position_design(lines), ranges.system, lines.range_rate_m_s[..., None]
    design, values, weights = with_offset_priors(
        np.concatenate(columns, axis=-1)[..., : unknowns.shape[1]],
        misfit_m,
        (plausible & model.above_mask) / variance_m2,
        unknowns,
    )

    kept, consistent, scale = screen_leniently(design, values, weights, slots)
    # A coarse orbit's sigma is so wide that no multipath could add several times as much: the orbit is bad.
    consistent &= (scale == 1) | ~(ranges.coarse & kept[:, :slots]).any(axis=1)
    result = fit(design, values, weights * kept)
    inflation = variance_factor(design, weights, kept, result, scale)
    weights *= kept
    covariance = inflation[:, None, None] * result.covariance + doubt_covariance(design, weights, result)
    # Errors common to the whole sky barely show in the residuals, but they move the position.
    gain = result.gain[:, : CLOCK + 1, :slots]
    shift_m = gain @ errors.common_m
    covariance_m2 = covariance[:, : CLOCK + 1, : CLOCK + 1] + shift_m @ shift_m.mT
    doubt_m2 = (covariance - result.covariance)[:, : CLOCK + 1, : CLOCK + 1]
    sigma_m = position_sigma_m(covariance_m2)

    unseen_m = scale[:, None] * detectable_errors(design, weights, result)[:, :slots]
    leverage_m = _SIDE_PEAK_M * np.linalg.norm(gain[:, POSITION], axis=1)
    harmful = leverage_m > 3 * sigma_m[:, None]
    checked = ~np.any(harmful & (1.5 * unseen_m > _SIDE_PEAK_M), axis=1)

    unknowns = unknowns + result.unknowns
    _keep_near_earth(unknowns)
    settled = np.linalg.norm(result.unknowns[:, POSITION], axis=1) < _SETTLED_M
    used = kept[:, :slots]
    fixed = consistent & settled & _is_credible(model.seen, sigma_m, used.sum(axis=1))
    modelled_m = ranges.range_m - result.residuals[:, :slots]
    return Estimates(
        unknowns, covariance_m2, doubt_m2, modelled_m, variance_m2, used, consistent, fixed, checked
    ), settled


def with_offset_priors(
    design: Floats, values: Floats, weights: Floats, unknowns: Floats
) -> tuple[Floats, Floats, Floats]:
    """Add a loose measurement of zero for each system's offset.

    Any four satellites then give a fix, and a system's only satellite can still be caught out. Like any
    measurement, it is dropped if the others contradict it.
    """
    count, _, size = design.shape
    sigmas_m = np.array(list(SYSTEM_OFFSET_SIGMAS_M.values()))
    return (
        np.concatenate((design, np.tile(np.eye(size)[OFFSETS], (count, 1, 1))), axis=1),
        np.concatenate((values, -unknowns[:, OFFSETS]), axis=1),
        np.concatenate((weights, np.tile(sigmas_m**-2, (count, 1))), axis=1),
    )


def position_sigma_m(covariance_m2: Floats) -> Floats:
    """In three dimensions."""
    return np.sqrt(np.abs(np.trace(covariance_m2[:, POSITION, POSITION], axis1=1, axis2=2)))


def _is_credible(seen: Sky, sigma_m: Floats, range_count: Ints) -> Bools:
    """Near the Earth and of some precision. A gross error looks like low orbit, so that needs more proof."""
    height_m = seen.height_m[:, 0]
    highest_m = np.where(range_count >= _RANGES_FOR_ORBIT, _LOW_ORBIT_M, HEIGHTS_M[1])
    return (sigma_m < WORST_SIGMA_M) & (height_m > HEIGHTS_M[0]) & (height_m < highest_m)
