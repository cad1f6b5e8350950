"""Weighted least squares and outlier rejection, for many epochs at once.

`design` has shape (epochs, measurements, unknowns); `values` and `weights` have (epochs, measurements). A
weight is one over a variance, and zero for a measurement that is absent.
"""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints

OUTLIER_SIGMAS = 4.0

# Explanations whose chi-squares differ by less than this (odds of 20 to 1) cannot be told apart.
_TIE = 6.0
_LARGEST_REJECTED_SHARE = 0.4
# Each scale on the sigmas, with the spare measurements that a test so loose needs, and again per rejection.
_SCALES_AND_SPARES = ((1.0, 0), (3.0, 1), (9.0, 3))
_NEAR_MISS_SIGMAS = 20.0
# Keeps an underdetermined epoch from stopping the rest; it shows as a huge covariance.
_RIDGE = 1e-13


class Fit(NamedTuple):
    """The estimate for each epoch."""

    unknowns: Floats
    covariance: Floats
    gain: Floats  # unknowns = gain @ values
    residuals: Floats


def fit(design: Floats, values: Floats, weights: Floats) -> Fit:
    """The unknowns that minimise the weighted sum of squared residuals."""
    weighted = (design * weights[..., None]).mT
    normal = weighted @ design
    ridge = _RIDGE * (np.diagonal(normal, axis1=1, axis2=2) + 1e-3)
    covariance = np.linalg.inv(normal + ridge[..., None] * np.eye(design.shape[-1]))
    gain = covariance @ weighted
    unknowns = (gain @ values[..., None])[..., 0]
    return Fit(unknowns, covariance, gain, values - (design @ unknowns[..., None])[..., 0])


def spare_count(design: Floats, used: Bools) -> Ints:
    """How many more measurements each epoch has than unknowns."""
    return used.sum(axis=1) - design.shape[-1]


def screen(design: Floats, values: Floats, weights: Floats) -> tuple[Bools, Bools]:
    """Reject outliers by Baarda's w-test: the measurements kept, and the epochs that can be trusted.

    An epoch is trusted when its residuals pass, and enough measurements are left over to show that the right
    ones were rejected. One with none to spare and nothing rejected is trusted, as nothing speaks against it.
    """
    present = weights > 0
    kept, passed = present.copy(), np.zeros(len(values), np.bool_)
    pending = np.flatnonzero(spare_count(design, kept) >= 0)
    while len(pending):
        rows, kept_weights = design[pending], weights[pending] * kept[pending]
        result = fit(rows, values[pending], kept_weights)
        scale = _score_scale(rows, kept_weights, result)
        scores = result.residuals * scale
        failed = np.abs(scores).max(axis=1, initial=0.0) > OUTLIER_SIGMAS
        passed[pending[~failed]] = True

        pending, whitened = pending[failed], (rows * scale[..., None])[failed]
        correlation = -whitened @ result.covariance[failed] @ whitened.mT
        left = kept[pending] & ~_suspects(scores[failed], correlation, spare_count(design, kept[pending]))
        checkable = spare_count(design, left) >= 1
        pending = pending[checkable]
        kept[pending] = left[checkable]
    rejected = (present & ~kept).sum(axis=1)
    supported = spare_count(design, kept) >= np.minimum(rejected, 3)
    return kept, passed & supported & (rejected <= _LARGEST_REJECTED_SHARE * present.sum(axis=1))


def screen_leniently(
    design: Floats, values: Floats, weights: Floats, scalable: int
) -> tuple[Bools, Bools, Floats]:
    """As `screen`, and the scale that the sigmas of the first `scalable` measurements needed to pass it.

    Multipath can make every range worse than budgeted. Then the test either fails or rejects several near
    misses until the rest agree by luck. Larger sigmas are the better account of both.
    """
    count = len(values)
    kept, trusted, scales = weights > 0, np.zeros(count, np.bool_), np.ones(count)
    again = np.arange(count)
    for scale, least_spare in _SCALES_AND_SPARES:
        rows, loosened = design[again], weights[again]
        loosened[:, :scalable] /= scale**2
        left, passed = screen(rows, values[again], loosened)
        rejected = (loosened > 0) & ~left
        passed &= spare_count(rows, left) >= least_spare * (1 + rejected.sum(axis=1))
        better = passed | ~trusted[again]
        kept[again[better]], trusted[again[better]], scales[again[better]] = (
            left[better],
            passed[better],
            scale,
        )

        several = rejected.sum(axis=1) > 1
        residuals = fit(rows[several], values[again[several]], (loosened * left)[several]).residuals
        near_misses = rejected[several] & (residuals**2 * loosened[several] < _NEAR_MISS_SIGMAS**2)
        several[several] = near_misses.sum(axis=1) > 1
        again = again[~passed | several]
        if not len(again):
            break
    return kept, trusted, scales


def variance_factor(design: Floats, weights: Floats, kept: Bools, result: Fit, scale: Floats) -> Floats:
    """How much worse than budgeted the measurements are, and at least `scale` squared.

    A near miss counts although it was rejected: it says more about the sky than about one satellite.
    """
    squares = weights * result.residuals**2
    telling = kept | ((weights > 0) & (squares < (_NEAR_MISS_SIGMAS * scale[:, None]) ** 2))
    return np.maximum(
        np.sum(squares * telling, axis=1) / np.maximum(spare_count(design, telling), 1), scale**2
    )


def detectable_errors(design: Floats, weights: Floats, result: Fit) -> Floats:
    """How large an error in each measurement must be for `screen` to see it half of the time."""
    return OUTLIER_SIGMAS * _score_scale(design, weights, result, unchecked=1e9) / np.maximum(weights, 1e-30)


def doubt_covariance(design: Floats, weights: Floats, result: Fit) -> Floats:
    """What to add to the covariance because a measurement that was kept may yet be an outlier.

    Each measurement's removal would move the unknowns. These moves are averaged by the odds that its residual
    gives it against there being no outlier, which are even at the threshold of the test.
    """
    scale = _score_scale(design, weights, result)
    scores = result.residuals * scale
    evidence = (scores**2 - OUTLIER_SIGMAS**2) / 2
    top = evidence.max(axis=1, keepdims=True, initial=0.0)
    odds = np.exp(evidence - top)
    chances = odds / (odds.sum(axis=1, keepdims=True) + np.exp(-top))
    moves = result.gain * (scores * scale / np.maximum(weights, 1e-30))[:, None]
    return (moves * chances[:, None]) @ moves.mT


def _score_scale(design: Floats, weights: Floats, result: Fit, unchecked: float = 0.0) -> Floats:
    """One over the standard deviation of each residual; `unchecked` where the others say nothing about it."""
    redundancy = 1 - np.sum(design * result.gain.mT, axis=-1)
    return np.where(redundancy > 1e-6, np.sqrt(weights / np.maximum(redundancy, 1e-6)), unchecked)


def _suspects(scores: Floats, correlation: Floats, spare: Ints) -> Bools:
    """The measurement or pair whose removal lowers chi-square most, and any that would do about as well.

    Pairs are tried because two outliers together can put the largest residual on a good measurement.
    """
    single = scores**2
    first, second = scores[:, :, None], scores[:, None, :]
    independence = 1 - correlation**2
    distinct = (independence > 1e-6) & ~np.eye(scores.shape[1], dtype=np.bool_)
    joint = (first**2 + second**2 - 2 * correlation * first * second) / np.maximum(independence, 1e-6)
    in_pair = np.where(distinct, joint, 0.0).max(axis=2)

    best_single = single.max(axis=1)
    # Beside a huge error, a small remainder may be only the curvature that the linear model leaves out.
    is_pair = (spare >= 3) & (in_pair.max(axis=1) - best_single > OUTLIER_SIGMAS**2 + 1e-4 * best_single)
    relief = np.where(is_pair[:, None], in_pair, single)
    return relief >= relief.max(axis=1, keepdims=True) * (1 - 1e-8) - _TIE
