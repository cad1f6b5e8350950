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
from gnssrx.estimation.kalman import Measurements, Passes, smooth
from gnssrx.estimation.noise_em import tune
from gnssrx.signals import Signal

_IONOSPHERE_DRIFT_M_S = 3e-3  # twice the usual rate of the slant delay
_STORM_DRIFT_M_S = 0.1
_DRIFT_WALK_M2_S3 = (1e-9, 3e-8, 1e-6)  # least, usual, and that of a disturbed ionosphere
_ECHO_MEMORY_S = 20.0
_ECHO_M2 = (1e-4, 1.0, 1e4)
_RIPPLE_S, _RIPPLE_SIGMAS = 2.0, 4.0
_UNSEEN_ECHO = 4.0  # a track may hold only this part of a slow echo's variance
_EXTRA_TERM_LOG_ODDS = 5.0  # what a richer model must gain: noise alone seldom offers that much
_FIRST_OFFSET_M2 = 100.0**2
_ACQUISITION_SIGMA_M = 30.0  # the Bayesian bound's prior


@dataclass(frozen=True, slots=True)
class DelayNoise:
    drift_sigma_m_s: float
    drift_walk_m2_s3: float = _DRIFT_WALK_M2_S3[1]
    echo_m2: float = 0.0
    ripple: float = 1.0  # the white error's variance, over what thermal noise explains


@dataclass(frozen=True, slots=True)
class DelayMeasurements(Measurements):
    replica_m: Floats  # where the replica was, on the same scale as the values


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
    weighed = Measurements(measurements.values, measurements.information / noise.ripple)
    return smooth(delay_model(step_s, noise), weighed, np.zeros(3), start_variance)


def split_by_speed(measurements: Measurements, step_s: float) -> tuple[float, float]:
    """The `ripple`, and the most variance that is left for echoes in m².

    Other satellites' codes, and aliases of the signal itself, make the offset ripple within a second. That
    averages out like noise. Taken for a slow echo, it would give a sigma of metres.
    """
    width = round(_RIPPLE_S / step_s)
    groups = len(measurements.values) // width
    if groups < 2:
        return 1.0, _ECHO_M2[2]
    values, weights = (
        column[: groups * width].reshape(groups, width)
        for column in (measurements.values, measurements.information + 1e-12)
    )
    means = np.average(values, axis=1, weights=weights)
    ripple = float(np.median((weights * (values - means[:, None]) ** 2).sum(axis=1))) / (width - 1)
    if ripple < 1 + _RIPPLE_SIGMAS * math.sqrt(math.pi / values.size):
        return 1.0, _ECHO_M2[2]
    # A slow swing tilts each group too, but then the means differ by far more than the ripple explains.
    slow_m2 = float(np.var(means, ddof=1) - np.median(ripple / weights.sum(axis=1)))
    return ripple, float(np.clip(_UNSEEN_ECHO * slow_m2, *_ECHO_M2[::2]))


def calm_drift_m_s(tuner_sigma_m_s: float) -> float:
    return math.hypot(_IONOSPHERE_DRIFT_M_S, tuner_sigma_m_s)


def tune_delay(measurements: Measurements, step_s: float, tuner_sigma_m_s: float) -> DelayNoise:
    """The likeliest of three skies, each tuned by EM: calm, with a steep drift, and with echoes."""
    ripple, most_echo_m2 = split_by_speed(measurements, step_s)
    calm = DelayNoise(calm_drift_m_s(tuner_sigma_m_s), ripple=ripple)
    steep = replace(calm, drift_sigma_m_s=math.hypot(_STORM_DRIFT_M_S, calm.drift_sigma_m_s))
    shapes = np.array([delay_model(step_s, DelayNoise(0, *unit)).process_noise for unit in np.eye(2)])
    limits = np.array([_DRIFT_WALK_M2_S3, np.minimum(_ECHO_M2, most_echo_m2)]).T

    def fit(base: DelayNoise, terms: int) -> tuple[float, DelayNoise]:
        def noise_of(variances: Floats) -> DelayNoise:
            return replace(DelayNoise(base.drift_sigma_m_s, *variances.tolist()), ripple=ripple)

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


def estimate_tuner_offset(slopes: Sequence[tuple[Signal, float, float]], rough: TunerOffset) -> TunerOffset:
    """What the tracks' `offset_slope`s share. Student's t keeps a track with an echo from pulling it."""
    if not slopes:
        return rough
    wavelength_m = slopes[0][0].wavelength_m
    in_hz = [
        (slope / signal.wavelength_m, variance / signal.wavelength_m**2) for signal, slope, variance in slopes
    ]
    slope_hz, variance = np.array([*in_hz, (rough.hz, rough.sigma_hz**2)]).T
    variance += (_IONOSPHERE_DRIFT_M_S / wavelength_m) ** 2
    order = np.argsort(slope_hz)
    cumulative = np.cumsum(variance[order] ** -0.5)
    common_hz = slope_hz[order][np.searchsorted(cumulative, cumulative[-1] / 2)]  # a weighted median
    freedom = 8
    for _ in range(20):
        weights = (freedom + 1) / (freedom * variance + (slope_hz - common_hz) ** 2)
        common_hz = np.average(slope_hz, weights=weights)
    return TunerOffset(float(common_hz), float(weights.sum() ** -0.5))
