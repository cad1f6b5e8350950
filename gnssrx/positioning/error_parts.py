"""Splits the ranges' residuals between the tracker, multipath and the models, by variance components.

Each track has measured its own tracking error, and shows about how much multipath it has. Two unknowns are
left: a factor on that multipath, and the size of the models' errors. The residuals give both, by restricted
maximum likelihood, and then each range's share. Heavy tails keep one bad range from spoiling the others.
"""

from typing import Any

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints, Table
from gnssrx.models import error_budget as budget
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import POSITION, SATELLITES_FOR_A_FIX, WORST_SIGMA_M, Fixes, design_matrix
from gnssrx.positioning.measurements import Ranges, stated
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.runtime.text import three_digits

PART_KEYS = ("multipath_error_m", "model_error_m", "model_budget_m", "range_budget_m")

_EPOCHS = 24  # that are sampled: lasting errors hardly change from one epoch to the next
_ITERATIONS = 16  # the sizes have then settled to a few percent
# Prior: of Student's t. An echo that stands still is far commoner than a faulty orbit, and no track shows it.
_FREEDOMS = (2, 6)
_PRIOR_RANGES = (1, 3)  # Prior: a track tells its multipath only roughly, while orbits are seldom far worse
_USUAL_MODEL_M = 0.5  # Prior: what broadcast orbits and a patchy ionosphere leave in one range
_SHARED = 0.8  # Prior: of that variance, among one satellite's signals. The rest is each code's own bias.


def split_range_errors(
    ranges: Ranges, fixes: Fixes, tracked: Table, geometry: Table, atmosphere_m: Floats | float
) -> dict[tuple[str, str], dict[str, Any]]:
    """The PART_KEYS of each channel that has a fix. `atmosphere_m` is what the fix added to the models."""
    residual_m = geometry["residual_m"] + np.nan_to_num(atmosphere_m)
    rows = _sampled_rows(ranges, ranges.measured.usable & np.isfinite(residual_m))
    if not len(rows):
        return {}
    _, first, epoch = np.unique(ranges.epoch[rows], return_index=True, return_inverse=True)
    cells, channel = (epoch, np.arange(len(rows)) - first[epoch]), ranges.channel[rows]

    def by_epoch(values: Floats) -> Floats:
        table = np.zeros((len(first), cells[1].max() + 1, *values.shape[1:]))
        table[cells] = values
        return table

    predicted = ranges.predict(rows, fixes.unknowns[ranges.epoch[rows], POSITION])
    elevation_rad, shared_m = predicted.seen.elevation_rad[:, 0], predicted.shared_sigmas_m[:, 0]
    # The receiver's clock takes up what the atmosphere adds to all ranges alike.
    shared_m = shared_m - (by_epoch(shared_m).sum(axis=1) / np.bincount(epoch)[:, None])[epoch]
    orbit_m2 = ranges.measured.orbit_m2[rows] + budget.low_troposphere_m2(elevation_rad)
    own_m2 = orbit_m2 + budget.patch_sigma_m(predicted.ionosphere_m)[:, 0] ** 2
    usual_multipath_m2 = SURROUNDINGS.code_multipath_m**2 * budget.multipath_growth(elevation_rad)

    tracking_m2, multipath_m2, fault_m2 = _expected_m2(ranges, tracked, geometry, rows)
    model_m2 = np.maximum(orbit_m2, _USUAL_MODEL_M**2) + fault_m2
    biases = ranges.biases.design(ranges.channels)[channel] * ranges.biases.unknown_sigmas_m
    unknowns = by_epoch(np.hstack((WORST_SIGMA_M * design_matrix(predicted.lines.direction[:, 0]), biases)))
    satellite = by_epoch(ranges.satellite[channel] + 1.0)  # 0 is an empty cell
    known_m2 = unknowns @ unknowns.mT + _diagonal(by_epoch(tracking_m2) + (satellite == 0))
    shapes_m2 = np.array([by_epoch(np.nan_to_num(multipath_m2)), by_epoch(model_m2)])
    parts_m2 = np.full(shapes_m2.shape, np.nan)
    if (has_track := np.isfinite(multipath_m2)).any():  # RINEX files have none
        parts_m2 = variance_components(by_epoch(residual_m[rows]), known_m2, shapes_m2, satellite)

    has_spare = ranges.satellite_count(fixes.used)[ranges.epoch[rows]] > SATELLITES_FOR_A_FIX
    squares_m2 = (
        np.where(has_track, parts_m2[0][cells], np.nan),
        np.where(has_track & has_spare, parts_m2[1][cells], np.nan),
        own_m2 + (shared_m**2).sum(axis=1),
        own_m2 + usual_multipath_m2 + tracking_m2,
    )
    return {
        (str(ranges.channels[number].satellite), ranges.channels[number].signal.name): {
            key: _root_of_mean(values[channel == number])
            for key, values in zip(PART_KEYS, squares_m2, strict=True)
        }
        for number in np.unique(channel)
    }


def variance_components(residual_m: Floats, known_m2: Floats, shapes_m2: Floats, satellite: Floats) -> Floats:
    """The posterior mean squares of multipath and of the models' errors, shaped (2, epochs, cells).

    `known_m2` is each epoch's covariance from the tracker and from the fix's unknowns, and `shapes_m2` the
    variances that are expected at first. The sizes take MacKay's step, and the tails take EM's.
    """
    own, same = np.eye(satellite.shape[1]), satellite[:, :, None] == satellite[:, None]
    correlations = np.array([same * own, _SHARED * same + (1 - _SHARED) * own])
    sizes, tails, freedom = np.ones((2, 1, 1)), np.ones(shapes_m2.shape), np.reshape(_FREEDOMS, (2, 1, 1))
    for _ in range(_ITERATIONS):
        prior_m2 = np.maximum(sizes * tails * shapes_m2, 1e-8)
        covariances = np.sqrt(prior_m2[..., None] * prior_m2[..., None, :]) * correlations
        gains = covariances @ np.linalg.inv(known_m2 + covariances.sum(axis=0))
        means_m = (gains @ residual_m[..., None])[..., 0]
        seen, explained = means_m**2 / prior_m2, np.clip((gains * covariances).sum(axis=-1) / prior_m2, 0, 1)
        # The errors last, so all epochs together count as one.
        seen_sum, explained_sum = np.sum([seen, explained], axis=(2, 3), keepdims=True) / len(satellite)
        # Each size has a prior of 1 that is worth some ranges. But nothing speaks against exact models.
        is_free = np.reshape([False, sizes[1].item() <= 1], sizes.shape)
        usual, worth = (
            np.where(is_free, sizes, 1),
            np.where(is_free, 1, np.reshape(_PRIOR_RANGES, sizes.shape)),
        )
        new_sizes = (sizes * seen_sum + worth * usual) / (explained_sum + worth)
        tails = (freedom + tails * (seen + 1 - explained) * sizes / new_sizes) / (freedom + 1)
        sizes = new_sizes
    return np.asarray(means_m**2 + (1 - explained) * prior_m2)


def _expected_m2(
    ranges: Ranges, tracked: Table, geometry: Table, rows: Ints
) -> tuple[Floats, Floats, Floats]:
    """The rows' variances from the tracker, from multipath and from a fault, before the residuals are split.

    Multipath is what the track and the shadows show, and as much again as is usual at this site; or NaN.
    """
    sigma_m2, is_outlier = ranges.measured.code_m2[rows], geometry["status"][rows] == "outlier"
    tracking_m2 = stated(tracked, "tracking_error_m")[rows] ** 2 + 1e-6
    shadow_m2 = np.nan_to_num(geometry["pseudorange_sigma_factor"][rows] ** 2 - 1) * sigma_m2
    shadow_m2 *= ~is_outlier | (ranges.measured.shortfall_db[rows] > SHADOWED_DB)
    multipath_m2 = stated(tracked, "multipath_sigma_m")[rows] ** 2 + shadow_m2
    multipath_m2 += 0 if np.isnan(multipath_m2).all() else np.nanmedian(multipath_m2)
    # What the fix rejected is an echo where there is multipath, and else a fault.
    outlier_m2 = is_outlier * geometry["residual_m"][rows] ** 2
    is_echo = multipath_m2 > SURROUNDINGS.code_multipath_m**2
    tracking_m2 = np.where(np.isnan(tracking_m2), sigma_m2, tracking_m2)
    return tracking_m2, multipath_m2 + outlier_m2 * is_echo, outlier_m2 * ~is_echo


def _sampled_rows(ranges: Ranges, wanted: Bools) -> Ints:
    """The wanted rows of a few epochs, spread evenly and with some for every channel, in order of time."""
    epochs = np.unique(ranges.epoch[wanted])
    middles = [part[len(part) // 2] for part in np.array_split(epochs, _EPOCHS) if len(part)]
    chosen = np.isin(ranges.epoch, middles)
    for number in np.unique(ranges.channel[wanted]):
        if not chosen[own := np.flatnonzero(wanted & (ranges.channel == number))].any():
            chosen |= ranges.epoch == ranges.epoch[own[len(own) // 2]]
    rows = np.flatnonzero(chosen & wanted)
    return rows[np.argsort(ranges.epoch[rows], kind="stable")]


def _diagonal(values: Floats) -> Floats:
    return values[..., None] * np.eye(values.shape[-1])


def _root_of_mean(variances: Floats) -> float | None:
    known = variances[np.isfinite(variances)]
    return three_digits(np.sqrt(known.mean()).round(3)) if len(known) else None
