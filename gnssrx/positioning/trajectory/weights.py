"""How far to trust each measurement, judged against the trajectory made without it.

Each is either sound, with Gaussian noise, or spoilt. A signal that is weaker than usual is more likely to be
spoilt, and noisier if it is not. A blocked satellite's code is only ever late.
"""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Ints
from gnssrx.estimation import robust
from gnssrx.estimation.kalman import Estimate
from gnssrx.positioning.least_squares import fit as least_squares
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.positioning.trajectory.measurements import Linearised
from gnssrx.positioning.trajectory.states import SHARED

_SPOILT_IN_THE_OPEN, _SPOILT_IN_SHADOW = 0.02, 0.7
_HALF_SHADOW_DB, _SHADOW_EDGE_DB = 6.0, 1.2
_HARMLESS_SHORTFALL_DB = 1.0
_EPOCH_PASSES = 12

_ECHO_LATE_M = 25.0  # the mean detour of a reflection in a street
_OUTLIER_SHARE, _OUTLIER_M = 0.02, 30.0
_MOST_LEVERAGE = 0.8  # more would amplify what changes within an arc, which leaving it out does not
_TAIL_DEGREES = 4.0  # of the Student's t that the satellites' lasting errors follow
_BUDGET_DEGREES = 2.0  # the error budget counts for as much as this many spare satellites


def shadow_factor(shortfall_db: Floats) -> Floats:
    """Echoes keep their power while the direct signal fades, so their share of it grows by this much."""
    return 10 ** (np.maximum(shortfall_db - _HARMLESS_SHORTFALL_DB, 0.0) / 10)


def chance_spoilt(shortfall_db: Floats) -> Floats:
    """Before its residual is looked at."""
    shadow = 1 / (1 + np.exp((_HALF_SHADOW_DB - shortfall_db) / _SHADOW_EDGE_DB))
    return _SPOILT_IN_THE_OPEN + (_SPOILT_IN_SHADOW - _SPOILT_IN_THE_OPEN) * shadow


def _first_trust(shortfall_db: Floats) -> Floats:
    """Echoes can agree among themselves and outnumber the rest, so the open sky gets the first word."""
    return (_SPOILT_IN_THE_OPEN / chance_spoilt(shortfall_db)) ** 2


class CarrierBudget(NamedTuple):
    """What is expected of the Dopplers, or of the carriers' steps."""

    present: Bools
    variance: Floats
    shortfall_db: Floats
    outlier_size: float


class CarrierWeights(NamedTuple):
    weight: Floats
    sound: Bools
    expected: Floats  # the measurement, as the others would have it
    expected_variance: Floats  # of that, and of a sound measurement in the open


def first_carrier_weights(budget: CarrierBudget, design: Floats, values: Floats) -> Floats:
    """From each epoch alone, so that no gross error reaches the trajectory."""
    weight = budget.present / (budget.variance + budget.outlier_size**2) * _first_trust(budget.shortfall_db)
    for _ in range(_EPOCH_PASSES):
        # An epoch with too few to check each other is left to the trajectory, and gets little weight.
        padded = np.concatenate((design, np.tile(np.eye(4), (len(design), 1, 1))), axis=1)
        centre = least_squares(design, values, weight).unknowns
        loose = np.full(centre.shape, (30 * budget.outlier_size) ** -2)
        result = least_squares(padded, np.hstack((values, centre)), np.hstack((weight, loose)))
        before, weight = weight, carrier_weights(budget, design, values, weight, *result[:2]).weight
        if np.all((weight < 2 * before + 1e-9) & (before < 2 * weight + 1e-9)):
            break
    return weight


def carrier_weights(
    budget: CarrierBudget, design: Floats, values: Floats, weight: Floats, state: Floats, covariance: Floats
) -> CarrierWeights:
    """New weights, given the four states and their covariance that the present ones gave."""
    fitted_variance = np.maximum(np.sum(design @ covariance * design, axis=-1), 0.0)
    residual, fit_variance = robust.leave_one_out(
        values - (design @ state[..., None])[..., 0], fitted_variance, weight
    )
    clear = budget.present & (budget.shortfall_db < SHADOWED_DB)
    ratio = robust.variance_ratio(residual[clear], (budget.variance + fit_variance)[clear])
    open_variance = max(ratio, 1.0) * budget.variance
    variance = open_variance * shadow_factor(budget.shortfall_db)
    spoilt = chance_spoilt(budget.shortfall_db)
    if_sound = (1 - spoilt) * robust.normal_density(residual, variance + fit_variance)
    if_spoilt = spoilt * robust.cauchy_density(
        residual, np.sqrt(budget.outlier_size**2 + variance + fit_variance)
    )
    sound = if_sound / (if_sound + if_spoilt)
    weight = budget.present / robust.mixture_variance(residual, fit_variance, variance, sound)
    return CarrierWeights(
        weight, budget.present & (sound > 0.5), values - residual, fit_variance + open_variance
    )


class CodeBudget(NamedTuple):
    """What is expected of the codes. An error that stays for n epochs gets n times its variance."""

    present: Bools
    satellite: Ints  # which of the satellites' states is the slot's
    lasting_m2: Floats  # for each of those
    noise_m2: Floats
    noise_epochs: Array
    echo_m2: Floats
    echo_epochs: Array
    shortfall_db: Floats


class CodeWeights(NamedTuple):
    weight: Floats
    lasting_m2: Floats
    scale: float  # the variance of this sky's lasting errors and echoes, over the budget's


def first_code_weights(budget: CodeBudget, trusted: Bools) -> CodeWeights:
    """Those that are not `trusted` wait until a trajectory vouches for them."""
    variance_m2 = budget.noise_m2 * budget.noise_epochs + budget.echo_m2 * budget.echo_epochs
    return CodeWeights(
        (budget.present & trusted) * _first_trust(budget.shortfall_db) / variance_m2, budget.lasting_m2, 1.0
    )


def code_weights(
    budget: CodeBudget, linear: Linearised, before: CodeWeights, fitted: Estimate, prior_m2: Floats
) -> CodeWeights:
    """New weights, from the trajectory that the present ones gave. A spoilt code gets none at all."""
    fit = _code_fit(budget.satellite, linear, fitted)
    residual_m, fit_m2 = _without_satellite(fit, prior_m2[budget.satellite - SHARED])
    lasting_m2 = budget.lasting_m2[budget.satellite - SHARED]
    clear = budget.present & (budget.shortfall_db < SHADOWED_DB)
    budgeted_m2 = before.scale * (lasting_m2 + budget.echo_m2) + budget.noise_m2 + fit_m2
    spare = np.maximum(1 - fitted.variance[-1, SHARED:] / prior_m2, 0.0).sum()
    seen_scale = before.scale * robust.variance_ratio(residual_m[clear], budgeted_m2[clear])
    scale = float((_BUDGET_DEGREES + spare * seen_scale) / (_BUDGET_DEGREES + spare))

    total_m2 = scale * (lasting_m2 + budget.echo_m2) + budget.noise_m2 + fit_m2
    direct = _chance_direct(residual_m, total_m2, budget.shortfall_db)
    passing_m2 = scale * budget.echo_m2 + budget.noise_m2
    arc_m, arc_fit_m2 = _without_arc(fit, np.minimum(before.weight * budget.noise_epochs, 1 / passing_m2))
    # The satellite's lasting error may change with its next arc, so this test allows for all of it again.
    arc_m2 = scale * lasting_m2 + passing_m2 + arc_fit_m2
    direct = np.minimum(direct, _chance_direct(arc_m, arc_m2, budget.shortfall_db))
    used = budget.present & (direct > 0.5)
    doubt_m2 = robust.mixture_variance(residual_m, fit_m2, budget.noise_m2, direct)
    weight = used / (doubt_m2 * budget.noise_epochs + scale * budget.echo_m2 * budget.echo_epochs)

    def of_satellites(values: Floats) -> Array:
        return np.bincount(budget.satellite[used] - SHARED, values[used], len(budget.lasting_m2))

    score = of_satellites(weight * residual_m / np.sqrt(total_m2)) / np.maximum(of_satellites(weight), 1e-30)
    tail = (_TAIL_DEGREES + score**2) / (_TAIL_DEGREES + 1)
    return CodeWeights(weight, scale * budget.lasting_m2 * tail, scale)


class _CodeFit(NamedTuple):
    """For each code, g is the trajectory's range and b the satellite's lasting error."""

    residual_m: Floats  # the code less g
    range_m2: Floats  # var(g)
    lasting_m: Floats
    lasting_m2: Floats
    cross_m2: Floats  # cov(g, b)


def _code_fit(satellite: Ints, linear: Linearised, fitted: Estimate) -> _CodeFit:
    assert fitted.covariance is not None
    design = linear.shared_design
    cross = design @ fitted.covariance[:, :SHARED]
    return _CodeFit(
        linear.code_m - (design @ fitted.state[:, :SHARED, None])[..., 0],
        np.maximum(np.sum(cross[..., :SHARED] * design, axis=-1), 0.0),
        np.take_along_axis(fitted.state, satellite, axis=1),
        np.take_along_axis(fitted.variance, satellite, axis=1),
        np.take_along_axis(cross, satellite[..., None], axis=2)[..., 0],
    )


def _without_satellite(fit: _CodeFit, prior_m2: Floats) -> tuple[Floats, Floats]:
    """Each code's residual against the trajectory made without its satellite, and that one's variance.

    A satellite pulls the trajectory through its lasting error. Taking it out moves g by cov(g, b) b / k and
    adds cov(g, b)² / k to its variance, where k is how much var(b) has shrunk from its prior.
    """
    learnt_m2 = np.maximum(prior_m2 - fit.lasting_m2, 0.01 * prior_m2)
    shift_m = fit.cross_m2 * fit.lasting_m / learnt_m2
    return fit.residual_m - shift_m, fit.range_m2 + fit.cross_m2**2 / learnt_m2


def _without_arc(fit: _CodeFit, arc_weight: Floats) -> tuple[Floats, Floats]:
    """The same without only this arc, which can bend the trajectory towards itself where little holds it."""
    fitted_m2 = np.maximum(fit.range_m2 + 2 * fit.cross_m2 + fit.lasting_m2, 1e-12)
    weight = np.minimum(arc_weight, _MOST_LEVERAGE / fitted_m2)
    return robust.leave_one_out(fit.residual_m - fit.lasting_m, fitted_m2, weight)


def _chance_direct(residual_m: Floats, variance_m2: Floats, shortfall_db: Floats) -> Floats:
    """Against an echo, which is late by an exponential detour, and an outlier of either sign."""
    blocked = chance_spoilt(shortfall_db)
    sigma_m = np.sqrt(variance_m2)
    is_late = (1 + np.tanh(0.8 * residual_m / sigma_m)) / 2  # the normal distribution function, nearly
    detour_m = _ECHO_LATE_M + sigma_m
    if_direct = (1 - blocked) * robust.normal_density(residual_m, variance_m2)
    if_blocked = blocked * is_late * np.exp(-np.abs(residual_m) / detour_m) / detour_m
    if_outlier = _OUTLIER_SHARE * robust.cauchy_density(residual_m, _OUTLIER_M + sigma_m)
    return if_direct / (if_direct + if_blocked + if_outlier)
