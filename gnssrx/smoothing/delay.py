"""The code's range less the carrier's: its EM step, its smoother, and the tuner's offset that it shows.

This offset stays put while the range itself races, so the constant delay of Vilà-Valls (2012) holds for a
block and far beyond. Along a track it is a constant, plus a drift that wanders (the ionosphere), plus an
error that comes and goes (multipath, or echoes). Averaging for ever would claim centimetres and be metres
off, and following every wiggle would take multipath for the range. The data choose between the two.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.bounds.hybrid import Bounds, state_bounds
from gnssrx.bounds.information import delay_information
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.estimation.kalman import Measurements, Passes, smooth
from gnssrx.estimation.models import StateModel, integrated_white_noise
from gnssrx.estimation.noise_em import tune
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.signals import Signal
from gnssrx.signals.response import DATA, PILOT
from gnssrx.smoothing.carrier import CarrierPosterior
from gnssrx.smoothing.code_aided import SymbolPrior, expected_prompts, usable_snr
from gnssrx.smoothing.windows import SIGNIFICANT_SIGMAS, Window
from gnssrx.tracking.scores import delay_score

DELAY_STEP = np.dtype(
    [
        ("capture_s", np.float64),  # the block's mean time, weighted as the offset is
        ("offset_m", np.float64),
        ("replica_m", np.float64),  # the offset of the replica itself, at the block's last symbol
        ("last_s", np.float64),  # that symbol's time
        ("information_per_m2", np.float64),
        ("pilot_minus_data_m", np.float64),
        ("difference_information_per_m2", np.float64),
    ]
)

_DRIFT_WALK_M2_S3 = (1e-9, 3e-8, 1e-6)  # Prior: how that drift wanders at least, usually, and in a storm
_ECHO_M2 = (1e-4, 1.0, 1e4)  # Prior: the variance of multipath at least, usually, and at most
_UNSEEN_ECHO = 4.0  # Prior: slow multipath's variance may be this many times what one track shows of it
_RIPPLE_S = 2.0  # quicker changes count as white noise; a longer span would take in real multipath
_EXTRA_TERM_LOG_ODDS = 5.0  # what a richer model must gain: noise alone offers that about once in 1,000
_FIRST_OFFSET_SIGMA_M = 100.0  # so wide that the first measurement sets the offset
_ACQUISITION_SIGMA_M = 30.0  # the Bayesian bound's prior: a tenth of a chip on L1


@dataclass(frozen=True, slots=True)
class DelayNoise:
    drift_sigma_m_s: float
    drift_walk_m2_s3: float = _DRIFT_WALK_M2_S3[1]
    echo_m2: float = 0.0
    ripple: float = 1.0  # the white error's variance, over what thermal noise explains


@dataclass(frozen=True, slots=True)
class DelayMeasurements(Measurements):
    replica_m: Floats  # where the replica was, on the same scale as the values


def replica_offset_m(window: Window, carrier: CarrierPosterior) -> Floats:
    """The code's range less the carrier's, for the replica that the window's correlations are against."""
    channel, cycles = window.track.channel, window.line_cycles + carrier.phase_rad / math.tau
    sent_s = (window.path.symbol + 0.5) * channel.signal.symbol_s
    return SPEED_OF_LIGHT_M_S * (window.time_s - sent_s) + window.delay_m + channel.wavelength_m * cycles


def em_delay_step(window: Window, carrier: CarrierPosterior, block_starts: Ints) -> Array:
    """One EM iteration from the window's own delay: `delay_score` summed into a DELAY_STEP for each block."""
    shape = window.response.curvature_per_m2[:, None], window.response.slope_noise_per_m2[:, None]
    slope_per_m = window.slope_per_m * window.turn_to(carrier.phase_rad)
    expected = expected_prompts(window, carrier.phase_rad, carrier.prior)
    score, information = delay_score(slope_per_m, expected, carrier.variance[:, 0], *shape)
    information += 1e-15  # so that a component which the signal lacks gives no division by zero

    def by_block(values: Floats) -> Floats:
        return np.add.reduceat(values, block_starts, axis=-1)

    replica_m, weight = replica_offset_m(window, carrier), information.sum(axis=0)
    origin_m, origin_s = replica_m[0], window.time_s[0]
    steps, scores, weights = np.empty(len(block_starts), DELAY_STEP), by_block(score), by_block(information)
    steps["information_per_m2"] = total = weights.sum(axis=0)
    steps["capture_s"] = origin_s + by_block(weight * (window.time_s - origin_s)) / total
    steps["offset_m"] = origin_m + (by_block(weight * (replica_m - origin_m)) + scores.sum(axis=0)) / total
    last = np.append(block_starts[1:], len(replica_m)) - 1
    steps["replica_m"], steps["last_s"] = replica_m[last], window.time_s[last]
    steps["pilot_minus_data_m"] = scores[PILOT] / weights[PILOT] - scores[DATA] / weights[DATA]
    steps["difference_information_per_m2"] = weights[PILOT] * weights[DATA] / total
    return steps


def bound_information(window: Window, prior: SymbolPrior, block_starts: Ints) -> Floats:
    """The Fisher information of each block in 1/m², from C/N0 and bandwidth alone."""
    per_s2 = delay_information(usable_snr(window, prior), window.response.rms_bandwidth_hz[:, None])
    return np.add.reduceat(per_s2.sum(axis=0), block_starts) / SPEED_OF_LIGHT_M_S**2


def delay_measurements(steps: Array, origin_m: float, tuner_m_s: float) -> DelayMeasurements:
    """The offsets of DELAY_STEP rows, counted from `origin_m` and without the tuner's drift."""
    offset_m = steps["offset_m"] - (origin_m + tuner_m_s * steps["capture_s"])
    replica_m = steps["replica_m"] - (origin_m + tuner_m_s * steps["last_s"])
    return DelayMeasurements(offset_m, steps["information_per_m2"], replica_m)


def delay_model(step_s: float, noise: DelayNoise) -> StateModel:
    """The states are the offset, its drift, and the multipath error."""
    kept, process_noise = math.exp(-step_s / SURROUNDINGS.multipath_memory_s), np.zeros((3, 3))
    process_noise[:2, :2] = noise.drift_walk_m2_s3 * integrated_white_noise(2, step_s)
    process_noise[2, 2] = noise.echo_m2 * (1 - kept**2)
    transition = np.array([[1, step_s, 0], [0, 1, 0], [0, 0, kept]])
    return StateModel(transition, process_noise, np.array([1.0, 0, 1]))


def estimate_delay(measurements: Measurements, step_s: float, noise: DelayNoise) -> Passes:
    """The forward and backward passes over offsets that lie about zero."""
    start_variance = np.array([_FIRST_OFFSET_SIGMA_M**2, noise.drift_sigma_m_s**2, noise.echo_m2])
    weighed = Measurements(measurements.values, measurements.information / noise.ripple)
    return smooth(delay_model(step_s, noise), weighed, np.zeros(3), start_variance)


def _ripple_and_most_echo(measurements: Measurements, step_s: float) -> tuple[float, float]:
    """The `ripple`, and the largest variance that this leaves for multipath in m².

    Other satellites' codes, and aliases of the signal itself, make the offset ripple within a second. That
    averages out like noise. Taken for slow multipath, it would give a sigma of metres.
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
    if ripple < 1 + SIGNIFICANT_SIGMAS * math.sqrt(math.pi / values.size):
        return 1.0, _ECHO_M2[2]
    # A slow swing tilts each group too, but then the means differ by far more than the ripple explains.
    slow_m2 = float(np.var(means, ddof=1) - np.median(ripple / weights.sum(axis=1)))
    return ripple, float(np.clip(_UNSEEN_ECHO * slow_m2, *_ECHO_M2[::2]))


def calm_drift_m_s(tuner_sigma_m_s: float) -> float:
    """The sigma of the drift under a calm ionosphere, with what is unknown of the tuner's offset."""
    return math.hypot(SURROUNDINGS.calm_drift_m_s, tuner_sigma_m_s)


def tune_delay(measurements: Measurements, step_s: float, tuner_sigma_m_s: float) -> DelayNoise:
    """The likeliest of three models, each tuned by EM: calm, with a steep drift, and with multipath."""
    ripple, most_echo_m2 = _ripple_and_most_echo(measurements, step_s)
    calm = DelayNoise(calm_drift_m_s(tuner_sigma_m_s), ripple=ripple)
    steep = replace(calm, drift_sigma_m_s=math.hypot(SURROUNDINGS.storm_drift_m_s, calm.drift_sigma_m_s))
    shapes = np.array([delay_model(step_s, DelayNoise(0, *unit)).process_noise for unit in np.eye(2)])
    limits = np.array([_DRIFT_WALK_M2_S3, np.minimum(_ECHO_M2, most_echo_m2)]).T

    def fit(base: DelayNoise, terms: int) -> tuple[float, DelayNoise]:
        def noise_of(variances: Floats) -> DelayNoise:
            return replace(DelayNoise(base.drift_sigma_m_s, *variances.tolist()), ripple=ripple)

        def run(variances: Floats) -> Passes:
            return estimate_delay(measurements, step_s, noise_of(variances))

        lowest, first, highest = limits[:, :terms]
        variances, passes = tune(run, shapes[:terms], first, lowest, highest)
        extras = (base is steep) + (terms > 1)
        return passes.log_likelihood - extras * _EXTRA_TERM_LOG_ODDS, noise_of(variances)

    return max((fit(calm, 1), fit(steep, 1), fit(calm, 2)), key=lambda fitted: fitted[0])[1]


def delay_bounds(
    information_per_m2: Floats, step_s: float, drift_sigma_m_s: float, bayesian: bool = False
) -> Bounds:
    """Hybrid: the offset is an unknown constant, and its drift is random, as under a calm ionosphere.

    Nothing that was tuned to the track enters. A bound that allowed for multipath would grow with the error.
    """
    calm = delay_model(step_s, DelayNoise(drift_sigma_m_s))
    model = StateModel(calm.transition[:2, :2], calm.process_noise[:2, :2], calm.observation[:2])
    prior = np.array([bayesian / _ACQUISITION_SIGMA_M**2, drift_sigma_m_s**-2])
    return state_bounds(model, information_per_m2, prior)


def offset_slope(steps: Array) -> tuple[float, float]:
    """The straight line's slope through a track's DELAY_STEP rows in m/s, and its variance."""
    weights = steps["information_per_m2"]
    time_s = steps["capture_s"] - np.average(steps["capture_s"], weights=weights)
    spread = float(weights @ time_s**2)
    if spread <= 0:
        return 0.0, math.inf
    return float(weights * time_s @ (steps["offset_m"] - steps["offset_m"][0])) / spread, 1 / spread


def estimate_tuner_offset(
    slopes: Sequence[tuple[Signal, float, float]], rough: Gaussian[float]
) -> Gaussian[float]:
    """The part of the tracks' `offset_slope`s that all share. Student's t keeps multipath from pulling it."""
    if not slopes:
        return rough
    wavelength_m = slopes[0][0].wavelength_m
    in_hz = [(slope / one.wavelength_m, variance / one.wavelength_m**2) for one, slope, variance in slopes]
    slope_hz, variance = np.array([*in_hz, (rough.mean, rough.sigma**2)]).T
    variance += (SURROUNDINGS.calm_drift_m_s / wavelength_m) ** 2
    common_hz = np.quantile(slope_hz, 0.5, weights=variance**-0.5, method="inverted_cdf")  # a robust start
    freedom = 8  # fewer degrees of freedom resist outliers better, and waste more of the good tracks
    for _ in range(20):
        weights = (freedom + 1) / (freedom * variance + (slope_hz - common_hz) ** 2)
        common_hz = np.average(slope_hz, weights=weights)
    return Gaussian(float(common_hz), float(weights.sum() ** -0.5))
