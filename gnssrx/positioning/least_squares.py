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
        rows, root_weights = design[pending], np.sqrt(weights[pending] * kept[pending])
        result = fit(rows, values[pending], root_weights**2)
        redundancy = 1 - np.sum(rows * result.gain.mT, axis=-1)
        scale = np.where(kept[pending] & (redundancy > 1e-6), np.maximum(redundancy, 1e-6) ** -0.5, 0.0)
        scores = result.residuals * root_weights * scale
        failed = np.abs(scores).max(axis=1, initial=0.0) > OUTLIER_SIGMAS
        passed[pending[~failed]] = True

        pending, whitened = pending[failed], (rows * (root_weights * scale)[..., None])[failed]
        correlation = -whitened @ result.covariance[failed] @ whitened.mT
        left = kept[pending] & ~_suspects(scores[failed], correlation, spare_count(design, kept[pending]))
        checkable = spare_count(design, left) >= 1
        pending = pending[checkable]
        kept[pending] = left[checkable]
    rejected = (present & ~kept).sum(axis=1)
    supported = spare_count(design, kept) >= np.minimum(rejected, 3)
    return kept, passed & supported & (rejected <= _LARGEST_REJECTED_SHARE * present.sum(axis=1))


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
