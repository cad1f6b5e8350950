"""The code's offset from the carrier along a whole track, and the tuner's offset that all tracks share.

The offset is a constant, plus a drift that wanders (the ionosphere), seen through an error that comes and
goes (echoes). Averaging for ever would claim centimetres and be metres off; following every wiggle would
take an echo for the range. The data choose between the two.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.bounds.hybrid import Bounds, StateModel, state_bounds
from gnssrx.constants import WAVELENGTH_M
from gnssrx.smoothing.linear import Measurements, Passes, smooth, tune

_IONOSPHERE_DRIFT_M_S = 3e-3  # twice the usual rate of the slant delay
_STORM_DRIFT_M_S = 0.1
_DRIFT_WALK_M2_S3 = (1e-9, 3e-8, 1e-6)  # least, usual, and that of a disturbed ionosphere
_ECHO_MEMORY_S = 20.0
_ECHO_M2 = (1e-4, 1.0, 1e4)
_EXTRA_TERM_LOG_ODDS = 5.0  # what a richer model must gain: noise alone seldom offers that much
_FIRST_OFFSET_M2 = 100.0**2
_ACQUISITION_SIGMA_M = 30.0  # the Bayesian bound's prior


@dataclass(frozen=True, slots=True)
class DelayNoise:
    drift_sigma_m_s: float
    drift_walk_m2_s3: float = _DRIFT_WALK_M2_S3[1]
    echo_m2: float = 0.0


@dataclass(frozen=True, slots=True)
class TunerOffset:
    hz: float
    sigma_hz: float


def delay_model(step_s: float, noise: DelayNoise) -> StateModel:
    """The offset, its drift, and the echoes' error."""
    t, kept = step_s, math.exp(-step_s / _ECHO_MEMORY_S)
    process_noise = np.zeros((3, 3))
    process_noise[:2, :2] = noise.drift_walk_m2_s3 * np.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]])
    process_noise[2, 2] = noise.echo_m2 * (1 - kept**2)
    return StateModel(np.array([[1, t, 0], [0, 1, 0], [0, 0, kept]]), process_noise, np.array([1.0, 0, 1]))


def estimate_delay(measurements: Measurements, step_s: float, noise: DelayNoise) -> Passes:
    """`measurements` must lie about zero."""
    start_variance = np.array([_FIRST_OFFSET_M2, noise.drift_sigma_m_s**2, noise.echo_m2])
    return smooth(delay_model(step_s, noise), measurements, np.zeros(3), start_variance)


def tune_delay(measurements: Measurements, step_s: float, tuner: TunerOffset) -> DelayNoise:
    """The likeliest of three skies, each tuned by EM: calm, with a steep drift, and with echoes."""
    calm = DelayNoise(math.hypot(_IONOSPHERE_DRIFT_M_S, tuner.sigma_hz * WAVELENGTH_M))
    steep = DelayNoise(math.hypot(_STORM_DRIFT_M_S, calm.drift_sigma_m_s))
    shapes = np.array([delay_model(step_s, DelayNoise(0, *unit)).process_noise for unit in np.eye(2)])
    limits = np.array([_DRIFT_WALK_M2_S3, _ECHO_M2]).T

    def fit(base: DelayNoise, terms: int) -> tuple[float, DelayNoise]:
        def noise_of(variances: Floats) -> DelayNoise:
            return DelayNoise(base.drift_sigma_m_s, *variances.tolist())

        lowest, first, highest = limits[:, :terms]
        variances, passes = tune(
            lambda trial: estimate_delay(measurements, step_s, noise_of(trial)),
            shapes[:terms],
            first,
            lowest,
            highest,
        )
        extras = (base is steep) + (terms > 1)
        return passes.log_likelihood - extras * _EXTRA_TERM_LOG_ODDS, noise_of(variances)

    return max((fit(calm, 1), fit(steep, 1), fit(calm, 2)), key=lambda fitted: fitted[0])[1]


def delay_bounds(
    information_per_m2: Floats, step_s: float, noise: DelayNoise, bayesian: bool = False
) -> Bounds:
    """Hybrid: the offset is an unknown constant, while drift and echoes are random."""
    noise = replace(noise, echo_m2=max(noise.echo_m2, 1e-8))
    prior = np.array([bayesian / _ACQUISITION_SIGMA_M**2, noise.drift_sigma_m_s**-2, 1 / noise.echo_m2])
    return state_bounds(delay_model(step_s, noise), information_per_m2, prior)


def offset_slope(steps: Array) -> tuple[float, float]:
    """The straight line's slope through a track's DELAY_STEP rows in m/s, and its variance."""
    weights = steps["information_per_m2"]
    time_s = steps["capture_s"] - np.average(steps["capture_s"], weights=weights)
    spread = float(weights @ time_s**2)
    if spread <= 0:
        return 0.0, math.inf
    return float(weights * time_s @ (steps["offset_m"] - steps["offset_m"][0])) / spread, 1 / spread


def estimate_tuner_offset(slopes: Sequence[tuple[float, float]], rough: TunerOffset) -> TunerOffset:
    """The slope that the tracks share. Student's t keeps a track with an echo from pulling it."""
    slope_m_s, variance = np.array(
        [*slopes, (rough.hz * WAVELENGTH_M, (rough.sigma_hz * WAVELENGTH_M) ** 2)]
    ).T
    variance += _IONOSPHERE_DRIFT_M_S**2
    order = np.argsort(slope_m_s)
    say = np.cumsum(variance[order] ** -0.5)
    common_m_s = slope_m_s[order][np.searchsorted(say, say[-1] / 2)]
    freedom = 8
    for _ in range(20):
        weights = (freedom + 1) / (freedom * variance + (slope_m_s - common_m_s) ** 2)
        common_m_s = np.average(slope_m_s, weights=weights)
    return TunerOffset(float(common_m_s / WAVELENGTH_M), float(weights.sum() ** -0.5 / WAVELENGTH_M))
