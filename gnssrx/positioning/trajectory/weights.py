"""How far to trust each measurement, judged against the trajectory made without its satellite.

A measurement is either sound, with Gaussian noise, or spoilt. A signal that is weaker than usual is likelier
to be spoilt, and noisier if it is not. A code that arrives only by reflection (NLOS) is always late.
Arrays are shaped (epochs, channels).
"""

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.estimation import robust
from gnssrx.estimation.kalman import Estimate
from gnssrx.models.motion import FALSE_SPEED_M_S
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import SPOILT_RATE_M_S
from gnssrx.positioning.least_squares import invert
from gnssrx.positioning.measurements import Block
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.positioning.trajectory.linearisation import Linearised

MOST_PASSES = 10  # of reweighting: bounds the time that a street takes. An open sky settles in three.
# Prior: the multipath of a carrier at its usual strength, and how long a reflection keeps delay and phase.
CARRIER_MULTIPATH_M, _MULTIPATH_S = 0.005, 10.0
_LASTING_CHANGES_IN_S = 500.0  # Prior: an orbit's or the atmosphere's error changes by its own size in this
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


class CarrierWeights:
    """The weights of the Dopplers, or of the carriers' steps. Either kind sees four states."""

    def __init__(self, block: Block, present: Bools, lasting_m2: Floats, duration_s: Floats | None) -> None:
        """Given the intervals' `duration_s` they are the steps' weights, and otherwise the Dopplers'."""
        measured, change_m2_s2 = block.measured, lasting_m2 / _LASTING_CHANGES_IN_S**2
        self._block, self._present, self._shortfall_db = block, present, measured.shortfall_db
        if duration_s is None:
            self._noise, self._spoilt_size = measured.rate_m2_s2, SPOILT_RATE_M_S
            self._shared = FALSE_SPEED_M_S**2 + change_m2_s2
        else:
            dt = np.concatenate(([1.0], duration_s))[:, None]
            self._noise, self._spoilt_size = np.maximum(measured.step_m2, 1e-12), _SPOILT_STEP_M
            self._shared = CARRIER_MULTIPATH_M**2 * np.minimum(dt, 1.0) + change_m2_s2 * dt**2
            self._shortfall_db = np.maximum(self._shortfall_db, np.roll(self._shortfall_db, 1, axis=0))
        first_weight = _signal_weights(block, present, self._noise, self._shared + self._spoilt_size**2)
        self.weight: Floats = first_weight * _first_trust(self._shortfall_db)
        self.sound = present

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

    def reweigh(self, design: Floats, values: Floats, state: Floats, covariance: Floats) -> None:
        """From the four states and their covariance, as the present weights gave them."""
        residual: Floats = values - (design @ state[..., None])[..., 0]
        fitted = np.maximum(np.sum(design @ covariance * design, axis=-1), 0.0)
        residual, fit_variance = _without_satellite(self._block, residual, fitted, self.weight)
        clear, budget = self._present & (self._shortfall_db < SHADOWED_DB), self._noise + self._shared
        ratio = max(robust.variance_ratio(residual[clear], (budget + fit_variance)[clear]), 1.0)
        factor, spoilt = ratio * _shadow_factor(self._shortfall_db), _chance_spoilt(self._shortfall_db)
        variance = factor * budget + fit_variance
        if_sound = (1 - spoilt) * robust.normal_density(residual, variance)
        if_spoilt = spoilt * robust.cauchy_density(residual, np.sqrt(self._spoilt_size**2 + variance))
        sound = if_sound / (if_sound + if_spoilt)
        # An outlier counts as an error of one sigma, so it pulls less the further off it is. A measurement
        # that the others cannot check keeps a share of their variance, and so cannot make the fit sure.
        shared = factor * self._shared + (1 - sound) * (residual**2 + fit_variance)
        chance = self._present * (sound + 1e-6)
        self.weight = _signal_weights(self._block, chance, factor * self._noise, shared)
        self.sound = chance > 0.5
        # What the other satellites make of each measurement, and the variance of its residual against that.
        self.expected, self.expected_variance = values - residual, fit_variance + ratio * budget


class CodeWeights:
    """The weights of the codes, and the variances of the satellites' lasting errors.

    An error that stays for n epochs gets n times its variance. A spoilt code gets no weight at all.
    """

    def __init__(self, block: Block, present: Bools, trusted: Bools, lasting_m2: Floats, dt: Floats) -> None:
        """Codes that are not `trusted` wait until a trajectory vouches for them. `dt` holds the intervals."""
        self._block, self._present, shortfall_db = block, present, block.measured.shortfall_db
        counts = present.sum(axis=0) @ block.members
        total_m2 = np.sum(present * lasting_m2, axis=0) @ block.members
        self._budget_m2 = np.where(counts > 0, total_m2 / np.maximum(counts, 1), 1.0)
        self._multipath_m2 = SURROUNDINGS.code_multipath_m**2 * _shadow_factor(shortfall_db)
        epochs = np.count_nonzero(present @ block.members, axis=0)[block.satellite]
        # A reflection that is tracked in place of the direct signal lasts as long as its arc.
        self._multipath_epochs = np.maximum(
            np.clip(_MULTIPATH_S / np.median(dt) if len(dt) else 1, 1, np.maximum(epochs, 1)),
            block.measured.arc_epochs * (shortfall_db > SHADOWED_DB),
        )
        self._scale = 1.0  # the variance of this sky's lasting errors and multipath, over the budget's
        self.lasting_m2 = self._budget_m2  # for each of the block's satellites
        self.weight: Floats = self._weights(present & trusted, 0.0) * _first_trust(shortfall_db)

    def _weights(self, sound: Floats | Bools, doubt_m2: Floats | float) -> Floats:
        """A satellite's signals share their multipath, and any doubt that they arrived directly."""
        noise_m2, arc_epochs = self._block.measured.code_m2, self._block.measured.arc_epochs
        shared_m2 = doubt_m2 * arc_epochs + self._scale * self._multipath_m2 * self._multipath_epochs
        return _signal_weights(self._block, sound, noise_m2 * arc_epochs, shared_m2)

    def reweigh(self, linear: Linearised, fitted: Estimate, state: Ints, prior_m2: Floats) -> None:
        """From the trajectory that the present weights gave.

        `state` and `prior_m2` are each satellite's lasting state, and its variance before any measurement.
        """
        assert fitted.covariance is not None
        block, design, own = self._block, linear.code_design, state[self._block.satellite]
        shortfall_db, noise_m2 = block.measured.shortfall_db, block.measured.code_m2
        # For each code, g is the trajectory's range and b the satellite's lasting error.
        cross = design @ fitted.covariance[:, : design.shape[2]]
        misfit_m = linear.code_m - (design @ fitted.state[:, : design.shape[2], None])[..., 0]
        g_m2 = np.maximum(np.sum(cross[..., : design.shape[2]] * design, axis=-1), 0.0)
        b_m, b_m2, gb_m2 = fitted.state[:, own], fitted.variance[:, own], cross[:, np.arange(len(own)), own]

        # A satellite pulls the trajectory through b. Taking the satellite out moves g by cov(g, b) b / k and
        # adds cov(g, b)² / k to its variance, where k is how much var(b) has shrunk from its prior.
        learnt_m2 = np.maximum(prior_m2[block.satellite] - b_m2, 0.01 * prior_m2[block.satellite])
        residual_m, fit_m2 = misfit_m - gb_m2 * b_m / learnt_m2, g_m2 + gb_m2**2 / learnt_m2
        lasting_m2, clear = self._budget_m2[block.satellite], self._present & (shortfall_db < SHADOWED_DB)
        budget_m2 = self._scale * (lasting_m2 + self._multipath_m2) + noise_m2 + fit_m2
        spare = np.maximum(1 - fitted.variance[-1, state] / prior_m2, 0.0).sum()
        seen_scale = self._scale * robust.variance_ratio(residual_m[clear], budget_m2[clear])
        self._scale = scale = float((_BUDGET_DEGREES + spare * seen_scale) / (_BUDGET_DEGREES + spare))

        multipath_m2 = scale * self._multipath_m2
        own_m2 = scale * lasting_m2 + multipath_m2 + noise_m2
        # Leave out only the present arcs too, which can bend a trajectory that little else holds.
        one_epoch = _signal_weights(block, self.weight > 0, noise_m2, multipath_m2)
        arc_weight = np.minimum(self.weight * block.measured.arc_epochs, one_epoch)
        sum_m2 = np.maximum(g_m2 + 2 * gb_m2 + b_m2, 1e-12)
        arc_weight /= np.maximum(block.satellite_sum(arc_weight * sum_m2) / _MOST_LEVERAGE, 1.0)
        arc_m, arc_fit_m2 = _without_satellite(block, misfit_m - b_m, sum_m2, arc_weight)
        # The satellite's lasting error may change with its next arc, so the arc's test allows for all of it.
        direct = np.minimum(
            _chance_direct(residual_m, own_m2 + fit_m2, shortfall_db),
            _chance_direct(arc_m, own_m2 + arc_fit_m2, shortfall_db),
        )
        self.weight = self._weights(self._present & (direct > 0.5), (1 - direct) * (residual_m**2 + fit_m2))

        scores = np.sum(self.weight * residual_m / np.sqrt(own_m2 + fit_m2), axis=0) @ block.members
        scores /= np.maximum(self.weight.sum(axis=0) @ block.members, 1e-30)
        self.lasting_m2 = scale * self._budget_m2 * (_TAIL_DEGREES + scores**2) / (_TAIL_DEGREES + 1)


def _chance_direct(residual_m: Floats, variance_m2: Floats, shortfall_db: Floats) -> Floats:
    """Against NLOS, which is late by an exponentially distributed detour, and an outlier of either sign."""
    blocked, sigma_m = _chance_spoilt(shortfall_db), np.sqrt(variance_m2)
    is_late = (1 + np.tanh(0.8 * residual_m / sigma_m)) / 2  # the normal distribution function, nearly
    detour_m = SURROUNDINGS.echo_delay_m + sigma_m
    if_direct = (1 - blocked) * robust.normal_density(residual_m, variance_m2)
    if_blocked = blocked * is_late * np.exp(-np.abs(residual_m) / detour_m) / detour_m
    if_outlier = SURROUNDINGS.spoilt_in_the_open * robust.cauchy_density(residual_m, detour_m)
    return if_direct / (if_direct + if_blocked + if_outlier)
