"""How far to trust each measurement, judged against the trajectory made without its satellite.

A measurement is either sound, with Gaussian noise, or spoilt. A signal that is weaker than usual is likelier
to be spoilt, and noisier if it is not. A code that arrives only by reflection (NLOS) is always late.
Arrays are shaped (epochs, channels).
"""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.estimation import robust
from gnssrx.models.error_budget import multipath_growth
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import SATELLITES_FOR_A_FIX, SPOILT_RATE_M_S
from gnssrx.positioning.least_squares import invert
from gnssrx.positioning.measurements import Block
from gnssrx.positioning.reception import SHADOWED_DB

MOST_PASSES = 10  # of reweighting: bounds the time that a street takes. An open sky settles in three.
# Prior: the multipath of a code and of a carrier at their usual strength, and how long either stays the same.
_CODE_MULTIPATH_M, CARRIER_MULTIPATH_M, MULTIPATH_S = 0.15, 0.003, 10.0
# Prior: for how long a reflection keeps its Doppler, and the longest that one keeps its delay.
_REFLECTED_RATE_S, _REFLECTED_CODE_S = 5.0, 600.0
_SHORT_DETOUR_M = 10.0  # Prior: of a diffracted or reflected signal whose lateness no test can see
_FOLLOWS_CODE = 0.9  # Prior: the chance that the carrier of a reflected code is spoilt too
_POOR_CHANCE, _POOR_M = (
    0.05,
    2.5,
)  # Prior: how many satellites have an unusually poor orbit or clock, and how poor
_STRAY_SIGMAS = 3.0  # a raw code that is further off than this counts for less
_SPOILT_STEP_M = 0.15  # a slip of a half or a whole cycle
_CN0_SCATTER_DB = 1.1  # of C/N0 under an open sky: it blurs the edge of a shadow
_MOST_LEVERAGE = 0.8  # more would amplify what changes within an arc, which leaving the arc out does not
_TAIL_DEGREES = 4.0  # Prior: of the Student's t that the satellites' lasting errors follow
_BUDGET_DEGREES = 2.0  # Prior: the error budget counts for as much as this many spare satellites


def _shadow_factor(shortfall_db: Floats) -> Floats:
    """Reflections keep their power while the direct signal fades, so their share grows by this much."""
    return 10 ** (np.maximum(shortfall_db - _CN0_SCATTER_DB, 0.0) / 10)


def _chance_spoilt(shortfall_db: Floats) -> Floats:
    """Before the residual is looked at. It is half-way up for a signal with a quarter of its usual power."""
    shadow = 1 / (1 + np.exp((2 * SHADOWED_DB - shortfall_db) / _CN0_SCATTER_DB))
    return (
        SURROUNDINGS.spoilt_in_the_open
        + (SURROUNDINGS.spoilt_in_shadow - SURROUNDINGS.spoilt_in_the_open) * shadow
    )


def _first_trust(shortfall_db: Floats) -> Floats:
    """Reflections can agree among themselves and outnumber the rest, so the open sky gets the first word."""
    return (SURROUNDINGS.spoilt_in_the_open / _chance_spoilt(shortfall_db)) ** 2


def _signal_weights(block: Block, sound: Floats | Bools, own: Floats, shared: Floats) -> Floats:
    """Weights under which a satellite's signals count as independent, and yet its shared error only once.

    Each signal has a share of its satellite, by its `own` variance and the chance that it is `sound`. It
    bears the `shared` variance divided by that share.
    """
    precision = sound / own
    share = precision / np.maximum(block.satellite_sum(precision), 1e-300)
    return share / (share * own + shared)


def _without_satellite(
    block: Block, residual: Floats, fitted: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """Residuals against the fit, of variance `fitted`, without that epoch's signals of the same satellite."""
    leverage = block.satellite_sum(weight * fitted)
    redundancy = np.maximum(1 - leverage, 1e-6)
    mean = block.satellite_sum(weight * residual) / np.maximum(block.satellite_sum(weight), 1e-300)
    return residual + mean * leverage / redundancy, fitted / redundancy


def _epochs_in(block: Block, duration_s: float) -> float:
    """An error that stays for n epochs gets n times its variance."""
    steps_s = np.diff(block.elapsed_s)
    return max(duration_s / max(float(np.median(steps_s)), 1e-4), 1.0) if len(steps_s) else 1.0


class CarrierWeights:
    """The weights of the Dopplers, or of the carriers' steps. Either kind sees four states."""

    def __init__(self, block: Block, present: Bools, shared: Floats, *, of_steps: bool) -> None:
        """`shared` is the variance of all but the noise, under an open sky."""
        measured, self._shared, self._epochs = block.measured, shared, _epochs_in(block, _REFLECTED_RATE_S)
        self._block, self._present, self._shortfall_db = block, present, measured.shortfall_db
        self._noise, self._spoilt_size = measured.rate_m2_s2, SPOILT_RATE_M_S
        if of_steps:
            self._noise, self._spoilt_size = np.maximum(measured.step_m2, 1e-12), _SPOILT_STEP_M
            self._shortfall_db = np.maximum(self._shortfall_db, np.roll(self._shortfall_db, 1, axis=0))
        first_weight = _signal_weights(block, present, self._noise, self._shared + self._spoilt_size**2)
        self.weight: Floats = first_weight * _first_trust(self._shortfall_db)
        self.sound = present

    def excess(self, modelled: Floats) -> Floats:
        """The variance that the weights give each measurement beyond its noise and this shared one."""
        usual = _signal_weights(self._block, self._present, self._noise, modelled)
        return np.where(
            self._present, np.maximum(1 / (self.weight + 1e-30) - 1 / (usual + 1e-30), 0.0), np.inf
        )

    def weigh_by_epoch(self, design: Floats, values: Floats) -> None:
        """Settle the weights in each epoch alone, so that no gross error reaches the trajectory."""
        # An epoch with too few signals to check each other is left to the trajectory, and gets little weight.
        loose = np.eye(4) / (30 * self._spoilt_size) ** 2
        for _ in range(MOST_PASSES):
            before, weighted = self.weight, (design * self.weight[..., None]).mT
            normal = weighted @ design
            state = invert(normal) @ (weighted @ values[..., None])
            self.reweigh(design, values, state[..., 0], invert(normal + loose))
            if np.all((self.weight < 2 * before + 1e-9) & (before < 2 * self.weight + 1e-9)):
                break

    def reweigh(
        self, design: Floats, values: Floats, state: Floats, covariance: Floats, direct: Floats | float = 1.0
    ) -> None:
        """From the four states and their covariance by the present weights, and the codes' verdict."""
        residual: Floats = values - (design @ state[..., None])[..., 0]
        # What the state owes to errors that the whole sky shares is no part of a residual.
        own_epoch = invert((design * self.weight[..., None]).mT @ design)
        fitted = np.min([np.sum(design @ one * design, axis=-1) for one in (covariance, own_epoch)], axis=0)
        fitted = np.maximum(fitted, 0.0)
        residual, fit_variance = _without_satellite(self._block, residual, fitted, self.weight)
        clear, budget = self._present & (self._shortfall_db < SHADOWED_DB), self._noise + self._shared
        ratio = max(robust.variance_ratio(residual[clear], (budget + fit_variance)[clear]), 1.0)
        factor, spoilt = ratio * _shadow_factor(self._shortfall_db), _chance_spoilt(self._shortfall_db)
        variance, spoilt = factor * budget + fit_variance, np.maximum(spoilt, _FOLLOWS_CODE * (1 - direct))
        if_sound = (1 - spoilt) * robust.normal_density(residual, variance)
        if_spoilt = spoilt * robust.cauchy_density(residual, np.sqrt(self._spoilt_size**2 + variance))
        sound = if_sound / (if_sound + if_spoilt)
        # An outlier counts as an error of one sigma, so it pulls less the further off it is. A measurement
        # that the others cannot check keeps a share of their variance, and so cannot make the fit sure.
        shared = factor * self._shared + (1 - sound) * (residual**2 + fit_variance) * self._epochs
        chance = self._present * (sound + 1e-6)
        self.weight = _signal_weights(self._block, chance, factor * self._noise, shared)
        self.sound = chance > 0.5
        # What the other satellites make of each measurement, and the variance of its residual against that.
        self.expected, self.expected_variance = values - residual, fit_variance + ratio * budget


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
        self._block, self._present, shortfall_db = block, present, block.measured.shortfall_db
        self._budget_m2, self._arc_epochs = (
            lasting_m2,
            np.minimum(block.measured.arc_epochs, _epochs_in(block, _REFLECTED_CODE_S)),
        )
        self._multipath_m2 = (
            _CODE_MULTIPATH_M**2 * multipath_growth(elevation_rad) * _shadow_factor(shortfall_db)
        )
        self._detour_m2 = _SHORT_DETOUR_M**2 * (
            _chance_spoilt(shortfall_db) - _chance_spoilt(0 * shortfall_db)
        )
        epochs = np.count_nonzero(present @ block.members, axis=0)[block.satellite]
        # A reflection that is tracked in place of the direct signal lasts as long as its arc.
        self._multipath_epochs = np.maximum(
            np.minimum(_epochs_in(block, MULTIPATH_S), np.maximum(epochs, 1)),
            self._arc_epochs * (shortfall_db > SHADOWED_DB),
        )
        self._scale = 1.0  # the variance of this sky's lasting errors and multipath, over the budget's
        self.excess_m2, self.direct = np.zeros(present.shape), 1.0 * present
        self.weight: Floats = self._weights(present & trusted, 0.0) * _first_trust(shortfall_db)

    def _weights(self, sound: Floats | Bools, doubt_m2: Floats | float) -> Floats:
        """A satellite's signals share their multipath, and any doubt that they arrived directly."""
        multipath_m2 = (self._scale * self._multipath_m2 + self._detour_m2) * self._multipath_epochs
        return _signal_weights(
            self._block, sound, self._block.measured.raw_m2, doubt_m2 * self._arc_epochs + multipath_m2
        )

    def reweigh(self, fit: CodeFit) -> None:
        """From the trajectory that the present weights gave."""
        block, (misfit_m, g_m2, b_m, b_m2, gb_m2, prior_m2) = self._block, fit
        shortfall_db, noise_m2 = block.measured.shortfall_db, block.measured.code_m2

        # A satellite's codes pull the trajectory through b. Taking them out moves g by cov(g, b) b / k and
        # adds cov(g, b)² / k to its variance, where k is how much var(b) has shrunk from its prior.
        # A code that nothing checks keeps about its prior odds, and the doubt of a short detour.
        learnt_m2 = np.maximum(prior_m2 - b_m2, np.minimum(prior_m2 / _SHORT_DETOUR_M**2, 0.01) * prior_m2)
        residual_m, fit_m2 = misfit_m - gb_m2 * b_m / learnt_m2, g_m2 + gb_m2**2 / learnt_m2
        lasting_m2, clear = self._budget_m2, self._present & (shortfall_db < SHADOWED_DB)
        budget_m2 = self._scale * (lasting_m2 + self._multipath_m2) + noise_m2 + fit_m2
        spare = max(np.median(block.satellite_count(clear)) - SATELLITES_FOR_A_FIX, 0)
        seen_scale = self._scale * robust.variance_ratio(residual_m[clear], budget_m2[clear])
        scale = float((_BUDGET_DEGREES + spare * seen_scale) / (_BUDGET_DEGREES + spare))
        self._scale = scale = max(scale, 1.0)  # small residuals do not prove small errors

        multipath_m2 = scale * self._multipath_m2
        own_m2 = scale * lasting_m2 + multipath_m2 + noise_m2
        # Leave out only the present arcs too, which can bend a trajectory that little else holds.
        one_epoch = _signal_weights(block, self.weight > 0, noise_m2, multipath_m2)
        arc_weight = np.minimum(self.weight * self._arc_epochs, one_epoch)
        sum_m2 = np.maximum(g_m2 + 2 * gb_m2 + b_m2, 1e-12)
        arc_weight /= np.maximum(block.satellite_sum(arc_weight * sum_m2) / _MOST_LEVERAGE, 1.0)
        arc_m, arc_fit_m2 = _without_satellite(block, misfit_m - b_m, sum_m2, arc_weight)
        # The satellite's lasting error may change with its next arc, so the arc's test allows for all of it.
        self.direct = direct = np.minimum(
            _chance_direct(residual_m, own_m2 + fit_m2, shortfall_db),
            _chance_direct(arc_m, own_m2 + arc_fit_m2, shortfall_db),
        )
        raw_m = residual_m + block.measured.raw_m - block.measured.code_m
        stray_m2 = np.maximum(
            np.nan_to_num(raw_m) ** 2 - _STRAY_SIGMAS**2 * (own_m2 + fit_m2 + block.measured.raw_m2), 0.0
        )
        self.weight = self._weights(
            self._present & (direct > 0.5), (1 - direct) * (residual_m**2 + fit_m2) + stray_m2
        )

        scores = np.sum(self.weight * residual_m / np.sqrt(own_m2 + fit_m2), axis=0) @ block.members
        scores /= np.maximum(self.weight.sum(axis=0) @ block.members, 1e-30)
        tail = np.maximum((_TAIL_DEGREES + scores**2) / (_TAIL_DEGREES + 1), 1.0)
        self.excess_m2 = (scale * tail[block.satellite] - 1) * lasting_m2


def _chance_direct(residual_m: Floats, variance_m2: Floats, shortfall_db: Floats) -> Floats:
    """Against NLOS, which is late by an exponentially distributed detour, and an outlier of either sign."""
    blocked, sigma_m = _chance_spoilt(shortfall_db), np.sqrt(variance_m2)
    is_late = (1 + np.tanh(0.8 * residual_m / sigma_m)) / 2  # the normal distribution function, nearly
    detour_m = SURROUNDINGS.echo_delay_m + sigma_m
    usual, poor = (robust.normal_density(residual_m, variance_m2 + more_m**2) for more_m in (0.0, _POOR_M))
    if_direct = (1 - blocked) * ((1 - _POOR_CHANCE) * usual + _POOR_CHANCE * poor)
    if_blocked = blocked * is_late * np.exp(-np.abs(residual_m) / detour_m) / detour_m
    if_outlier = SURROUNDINGS.spoilt_in_the_open * robust.cauchy_density(residual_m, detour_m)
    return if_direct / (if_direct + if_blocked + if_outlier)
