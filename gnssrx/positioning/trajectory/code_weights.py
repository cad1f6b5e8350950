"""How far to trust each code, judged against the trajectory made without its satellite.

A code that arrives only by reflection (NLOS) is always late. Arrays are shaped (epochs, channels).
"""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.estimation import robust
from gnssrx.models.error_budget import multipath_growth
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import SATELLITES_FOR_A_FIX
from gnssrx.positioning.measurements import Block
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.positioning.trajectory.weights import (
    MULTIPATH_S,
    chance_spoilt,
    epochs_in,
    first_trust,
    shadow_factor,
    signal_weights,
    without_satellite,
)

_MULTIPATH_M = 0.15  # Prior: of a code at its usual strength, which changes within MULTIPATH_S
_REFLECTION_S = 600.0  # Prior: the longest that a reflection keeps its delay
_SHORT_DETOUR_M = 10.0  # Prior: of a diffracted or reflected signal whose lateness no test can see
# Prior: walls block at least this share of the weak signals. Under an open sky, a weak signal is merely low.
_BLOCKED_AMONG_WALLS = 0.2
_POOR_CHANCE, _POOR_M = 0.05, 2.5  # Prior: how many satellites have a poor orbit or clock, and how poor
_EARLY_M, _LATE_M = 0.5, 2.0  # Prior: how early or late multipath makes an unshadowed code in a street
_TAIL_DEGREES = 4.0  # Prior: of the Student's t that the satellites' lasting errors follow
_BUDGET_DEGREES = 2.0  # Prior: the error budget counts for as much as this many independent residuals
_ENVELOPE_PASSES = 5  # reweighted least squares comes within metres of the lower envelope in so many
_HYSTERESIS = 0.1  # of the chance: keeps a code at even odds from going in and out of use for ever
_STRAY_SIGMAS = 3.0  # a raw code that is further off than this counts for less
_MOST_LEVERAGE = 0.8  # more would amplify what changes within an arc, which leaving the arc out does not


class CodeFit(NamedTuple):
    """For each code: g is the trajectory's range, and b its satellite's lasting multipath."""

    misfit_m: Floats  # the code less g
    g_m2: Floats
    b_m: Floats
    b_m2: Floats
    gb_m2: Floats
    prior_m2: Floats  # of b, before any measurement


class CodeWeights:
    """The weights of the codes, and what the satellites' lasting errors have beyond their budget.

    The smoothed code is judged, and the raw one weighed. A spoilt code gets no weight at all.
    """

    def __init__(
        self, block: Block, present: Bools, trusted: Bools, lasting_m2: Floats, elevation_rad: Floats
    ) -> None:
        """Codes that are not `trusted` wait until a trajectory vouches for them."""
        self._block, self._present, self._trusted = block, present, present & trusted
        shortfall_db, self._budget_m2 = block.measured.shortfall_db, lasting_m2
        self._clear, self._spoilt = present & (shortfall_db < SHADOWED_DB), chance_spoilt(shortfall_db)
        self._multipath_m2 = _MULTIPATH_M**2 * multipath_growth(elevation_rad) * shadow_factor(shortfall_db)
        self._detour_m2 = _SHORT_DETOUR_M**2 * (self._spoilt - SURROUNDINGS.spoilt_in_the_open)
        # A reflection that is tracked in place of the direct signal lasts as long as its arc.
        self._arc_epochs = np.minimum(block.measured.arc_epochs, epochs_in(block, _REFLECTION_S))
        self._calm_epochs = epochs_in(block, MULTIPATH_S)
        heard = np.count_nonzero(present @ block.members, axis=0)
        self._multipath_epochs = np.maximum(
            np.clip(heard[block.satellite], 1, self._calm_epochs),
            self._arc_epochs * (shortfall_db > SHADOWED_DB),
        )
        carrier_hz = np.array([channel.carrier_hz for channel in block.channels])
        self._same_band = block.members @ block.members.T * np.equal.outer(carrier_hz, carrier_hz)
        # Most satellites are shadowed, and the rest are too few to check each other.
        enough = np.minimum(block.satellite_count(present) / 2, SATELLITES_FOR_A_FIX + 2)
        self._is_hemmed_in = block.satellite_count(self._clear) < enough
        self.envelope_passes = _ENVELOPE_PASSES if self._is_hemmed_in.sum() >= self._calm_epochs else 0
        # This sky's variances over the budget's: of the lasting errors, and of the codes' scatter.
        self._scale = self._scatter = 1.0
        self._walls = 1.0  # how much of the detours' variance this place needs
        self.excess_m2, self.direct = np.zeros(present.shape), 1.0 * present
        self.weight: Floats = self._weights(self._trusted, 0.0) * first_trust(shortfall_db)

    def reweigh(self, fit: CodeFit) -> None:
        """From the trajectory that the present weights gave."""
        block, measured = self._block, self._block.measured
        # A satellite's codes pull the trajectory through b. Taking them out moves g by cov(g, b) b / k and
        # adds cov(g, b)² / k to its variance, where k is how much var(b) has shrunk from its prior. A code
        # that nothing checks keeps about its prior odds, and the doubt of a short detour.
        least_m2 = np.minimum(fit.prior_m2 / _SHORT_DETOUR_M**2, 0.01) * fit.prior_m2
        learnt_m2 = np.maximum(fit.prior_m2 - fit.b_m2, least_m2)
        residual_m = fit.misfit_m - fit.gb_m2 * fit.b_m / learnt_m2
        fit_m2 = fit.g_m2 + fit.gb_m2**2 / learnt_m2
        smoothing_m = np.nan_to_num(measured.raw_m - measured.code_m)
        self._widen(residual_m, fit_m2, fit.misfit_m - fit.b_m + smoothing_m)

        own_m2 = self._scale * (self._budget_m2 + self._multipath_m2) + measured.code_m2
        arc_m, arc_fit_m2 = self._without_arcs(fit)
        self.direct = np.minimum(
            _chance_direct(residual_m, own_m2 + fit_m2, self._spoilt),
            _chance_direct(arc_m, own_m2 + arc_fit_m2, self._spoilt),
        )
        is_sound = self.direct > np.where(self.weight > 0, 0.5 - _HYSTERESIS, 0.5 + _HYSTERESIS)
        is_sound |= residual_m**2 < own_m2  # at the horizon, the budget is as wide as a detour
        stray_m2 = (residual_m + smoothing_m) ** 2 - _STRAY_SIGMAS**2 * (own_m2 + fit_m2 + measured.raw_m2)
        doubt_m2 = (1 - self.direct) * (residual_m**2 + fit_m2) + np.maximum(stray_m2, 0.0)
        if np.median(block.satellite_count(self._clear)) >= SATELLITES_FOR_A_FIX + 2:
            shadowed = self._present & ~self._clear
            blocked_share = np.sum(shadowed & ~is_sound) / max(shadowed.sum(), 1)
            self._walls = min(blocked_share / _BLOCKED_AMONG_WALLS, 1.0)
        self.weight = self._weights(self._present & is_sound, doubt_m2)
        if self.envelope_passes:
            self.envelope_passes -= 1
            self.weight = np.where(self._is_hemmed_in[:, None], self._towards_envelope(fit), self.weight)
            return

        scores = np.sum(self.weight * residual_m / np.sqrt(own_m2 + fit_m2), axis=0) @ block.members
        scores /= np.maximum(self.weight.sum(axis=0) @ block.members, 1e-30)
        tail = np.maximum((_TAIL_DEGREES + scores**2) / (_TAIL_DEGREES + 1), 1.0)
        self.excess_m2 = (self._scale * tail[block.satellite] - 1) * self._budget_m2

    def _weights(self, sound: Bools, doubt_m2: Floats | float) -> Floats:
        """A satellite's signals share any doubt that they are direct, and within a band their multipath."""
        noise_m2 = self._scatter * self._block.measured.raw_m2
        multipath_m2 = max(self._scale, self._scatter) * self._multipath_m2 * self._multipath_epochs
        share_of_band = 1 / np.maximum((sound / noise_m2) @ self._same_band * noise_m2, 1.0)
        own_m2 = noise_m2 + multipath_m2 / share_of_band
        shared_m2 = doubt_m2 * self._arc_epochs + self._walls * self._detour_m2 * self._multipath_epochs
        return signal_weights(self._block, sound, own_m2, shared_m2)

    def _widen(self, residual_m: Floats, fit_m2: Floats, scatter_m: Floats) -> None:
        """Residuals may widen the budget, and never shrink it: an error can move the fix and leave none."""
        block, clear = self._block, self._clear
        budget_m2 = self._scale * (self._budget_m2 + self._multipath_m2) + block.measured.code_m2 + fit_m2
        seen = (
            self._scale * robust.variance_ratio(residual_m[clear], budget_m2[clear]),
            robust.variance_ratio(scatter_m[clear], (block.measured.raw_m2 + self._multipath_m2)[clear]),
        )
        spare = np.median(block.satellite_count(clear)) - SATELLITES_FOR_A_FIX
        degrees = np.maximum([spare, len(clear) / self._calm_epochs - 2], 0.0)
        self._scale, self._scatter = np.maximum(
            (_BUDGET_DEGREES + degrees * seen) / (_BUDGET_DEGREES + degrees), 1.0
        )

    def _without_arcs(self, fit: CodeFit) -> tuple[Floats, Floats]:
        """Against the fit without the satellite's present arcs, which can bend a loosely held track."""
        block = self._block
        one_epoch = signal_weights(
            block, self.weight > 0, block.measured.code_m2, self._scale * self._multipath_m2
        )
        weight = np.minimum(self.weight * self._arc_epochs, one_epoch)
        weight /= 1 + block.satellite_sum(weight) * fit.prior_m2
        weight /= np.maximum(block.satellite_sum(weight * fit.g_m2) / _MOST_LEVERAGE, 1.0)
        return without_satellite(block, fit.misfit_m, fit.g_m2, weight)

    def _towards_envelope(self, fit: CodeFit) -> Floats:
        """Weights for errors that are exponential, and far more often late than early.

        Where most signals are shadowed, the reflections agree on a wrong place, and would get the direct
        codes rejected. This loss is convex, so it finds the codes' lower envelope from any start.
        """
        error_m = fit.misfit_m - fit.b_m
        mean_m = np.where(
            error_m > 0, _LATE_M + SURROUNDINGS.echo_delay_m * self._spoilt, _EARLY_M + _LATE_M * self._spoilt
        )
        shared_m2 = (self._scale * self._multipath_m2 + np.abs(error_m) * mean_m) * self._calm_epochs
        return signal_weights(self._block, self._trusted, self._block.measured.code_m2, shared_m2)


def _chance_direct(residual_m: Floats, variance_m2: Floats, blocked: Floats) -> Floats:
    """Against NLOS, which is late by an exponentially distributed detour, and an outlier of either sign."""
    sigma_m = np.sqrt(variance_m2)
    is_late = (1 + np.tanh(0.8 * residual_m / sigma_m)) / 2  # the normal distribution function, nearly
    detour_m = SURROUNDINGS.echo_delay_m + sigma_m
    usual, poor = (robust.normal_density(residual_m, variance_m2 + more_m**2) for more_m in (0.0, _POOR_M))
    if_direct = (1 - blocked) * ((1 - _POOR_CHANCE) * usual + _POOR_CHANCE * poor)
    if_blocked = blocked * is_late * np.exp(-np.abs(residual_m) / detour_m) / detour_m
    if_outlier = SURROUNDINGS.spoilt_in_the_open * robust.cauchy_density(residual_m, detour_m)
    return if_direct / (if_direct + if_blocked + if_outlier)
