"""How far to trust each Doppler and carrier step, judged against the trajectory made without its satellite.

A measurement is either sound, with Gaussian noise, or spoilt. A signal that is weaker than usual is likelier
to be spoilt, and noisier if it is not. Arrays are shaped (epochs, channels).
"""

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.estimation import robust
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import SPOILT_RATE_M_S
from gnssrx.positioning.least_squares import invert
from gnssrx.positioning.measurements import Block
from gnssrx.positioning.reception import SHADOWED_DB

MOST_PASSES = 10  # of reweighting: bounds the time that a street takes. An open sky settles in three.
# Prior: the multipath of a carrier at its usual strength, and for how long any multipath stays the same.
CARRIER_MULTIPATH_M, MULTIPATH_S = 0.003, 10.0
_REFLECTED_RATE_S = 5.0  # Prior: for how long a reflection keeps its Doppler, as a car passes one building
_FOLLOWS_CODE = 0.9  # Prior: the chance that the carrier of a reflected code is spoilt too
_SPOILT_STEP_M = 0.15  # a slip of a half or a whole cycle
_CN0_SCATTER_DB = 1.1  # of C/N0 under an open sky: it blurs the edge of a shadow


def shadow_factor(shortfall_db: Floats) -> Floats:
    """Reflections keep their power while the direct signal fades, so their share grows by this much."""
    return 10 ** (np.maximum(shortfall_db - _CN0_SCATTER_DB, 0.0) / 10)


def chance_spoilt(shortfall_db: Floats) -> Floats:
    """Before the residual is looked at. It is half-way up for a signal with a quarter of its usual power."""
    shadow = 1 / (1 + np.exp((2 * SHADOWED_DB - shortfall_db) / _CN0_SCATTER_DB))
    return (
        SURROUNDINGS.spoilt_in_the_open
        + (SURROUNDINGS.spoilt_in_shadow - SURROUNDINGS.spoilt_in_the_open) * shadow
    )


def first_trust(shortfall_db: Floats) -> Floats:
    """Reflections can agree among themselves and outnumber the rest, so the open sky gets the first word."""
    return (SURROUNDINGS.spoilt_in_the_open / chance_spoilt(shortfall_db)) ** 2


def signal_weights(block: Block, sound: Floats | Bools, own: Floats, shared: Floats) -> Floats:
    """Weights under which a satellite's signals count as independent, and yet its shared error only once.

    Each signal has a share of its satellite, by its `own` variance and the chance that it is `sound`. It
    bears the `shared` variance divided by that share.
    """
    precision = sound / own
    share = precision / np.maximum(block.satellite_sum(precision), 1e-300)
    return share / (share * own + shared)


def without_satellite(
    block: Block, residual: Floats, fitted: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """Residuals against the fit, of variance `fitted`, without that epoch's signals of the same satellite."""
    leverage = block.satellite_sum(weight * fitted)
    redundancy = np.maximum(1 - leverage, 1e-6)
    mean = block.satellite_sum(weight * residual) / np.maximum(block.satellite_sum(weight), 1e-300)
    return residual + mean * leverage / redundancy, fitted / redundancy


def epochs_in(block: Block, duration_s: float) -> float:
    """An error that stays for n epochs gets n times its variance."""
    steps_s = np.diff(block.elapsed_s)
    return max(duration_s / max(float(np.median(steps_s)), 1e-4), 1.0) if len(steps_s) else 1.0


class CarrierWeights:
    """The weights of the Dopplers, or of the carriers' steps. Either kind sees four states."""

    def __init__(self, block: Block, present: Bools, shared: Floats, *, of_steps: bool) -> None:
        """`shared` is the variance of all but the noise, under an open sky."""
        measured, self._shared, self._epochs = block.measured, shared, epochs_in(block, _REFLECTED_RATE_S)
        self._block, self._present, self._shortfall_db = block, present, measured.shortfall_db
        self._noise, self._spoilt_size = measured.rate_m2_s2, SPOILT_RATE_M_S
        if of_steps:
            self._noise, self._spoilt_size = np.maximum(measured.step_m2, 1e-12), _SPOILT_STEP_M
            self._shortfall_db = np.maximum(self._shortfall_db, np.roll(self._shortfall_db, 1, axis=0))
        first_weight = signal_weights(block, present, self._noise, self._shared + self._spoilt_size**2)
        self.weight: Floats = first_weight * first_trust(self._shortfall_db)
        self.sound = present

    def excess(self, modelled: Floats) -> Floats:
        """The variance that the weights give each measurement beyond its noise and this shared one."""
        usual = signal_weights(self._block, self._present, self._noise, modelled)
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
        residual, fit_variance = without_satellite(self._block, residual, fitted, self.weight)
        clear, budget = self._present & (self._shortfall_db < SHADOWED_DB), self._noise + self._shared
        ratio = max(robust.variance_ratio(residual[clear], (budget + fit_variance)[clear]), 1.0)
        factor, spoilt = ratio * shadow_factor(self._shortfall_db), chance_spoilt(self._shortfall_db)
        variance, spoilt = factor * budget + fit_variance, np.maximum(spoilt, _FOLLOWS_CODE * (1 - direct))
        if_sound = (1 - spoilt) * robust.normal_density(residual, variance)
        if_spoilt = spoilt * robust.cauchy_density(residual, np.sqrt(self._spoilt_size**2 + variance))
        sound = if_sound / (if_sound + if_spoilt)
        # An outlier counts as an error of one sigma, so it pulls less the further off it is. A measurement
        # that the others cannot check keeps a share of their variance, and so cannot make the fit sure.
        # A slip is over at once, but a reflection's error lasts.
        epochs = 1 + (self._epochs - 1) * (spoilt - SURROUNDINGS.spoilt_in_the_open)
        shared = factor * self._shared + (1 - sound) * (residual**2 + fit_variance) * epochs
        chance = self._present * (sound + 1e-6)
        self.weight = signal_weights(self._block, chance, factor * self._noise, shared)
        self.sound = chance > 0.5
        # What the other satellites make of each measurement, and the variance of its residual against that.
        self.expected, self.expected_variance = values - residual, fit_variance + ratio * budget
