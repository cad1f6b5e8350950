"""Carrier phase and Doppler from a window of the record: the EKF, its backward pass, and its tuning."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.hybrid import Bounds, state_bounds
from gnssrx.bounds.information import phase_information
from gnssrx.estimation.kalman import Estimate, Measurements, Passes, smooth
from gnssrx.estimation.noise_em import tune
from gnssrx.smoothing.code_aided import SymbolPrior, expected_prompts, usable_snr
from gnssrx.smoothing.windows import Window
from gnssrx.tracking.ekf import CarrierNoise, carrier_model
from gnssrx.tracking.scores import phase_score

PHASE, DOPPLER, DOPPLER_RATE = range(3)  # the states, in radians and seconds
_MOTION_LOG_ODDS = 3.0  # the likelihood that a free jerk must gain, as the price of its extra parameter


class Dynamics(NamedTuple):
    """What the phase may do about a window's line: its first variances, and the limits of its noise."""

    start_variance: Floats
    quietest: CarrierNoise
    usual: CarrierNoise
    wildest: CarrierNoise


# Prior: from a good oscillator at rest to a shaken crystal. Even the quietest filter forgets within seconds.
_FREE = Dynamics(
    start_variance=np.array([1.0, math.tau * 10, math.tau * 30]) ** 2,
    quietest=CarrierNoise(1e-3, 1e-2),
    usual=CarrierNoise(),
    wildest=CarrierNoise(100.0, 1e7),
)
# Prior: vector tracking has taken out the clock and the motion, which leaves the atmosphere and multipath.
_GUIDED = Dynamics(
    start_variance=np.array([1.0, 0.03, 1e-4]) ** 2,
    quietest=CarrierNoise(1e-3, 1e-9),
    usual=CarrierNoise(3e-3, 1e-9),
    wildest=CarrierNoise(1.0, 1e-9),
)


def dynamics_of(window: Window) -> Dynamics:
    return _GUIDED if window.track.is_guided else _FREE


class CarrierPosterior(NamedTuple):
    """A tracker's estimate of the carrier, at the middle of each symbol."""

    state: Floats  # (symbol, state)
    variance: Floats
    prior: SymbolPrior  # what the tracker knew of the data symbols
    own_gain_rad2: Floats  # how far the phase moves with its own symbol's scores: the pilot's plus the data's
    slips_s: Sequence[float] = ()

    @property
    def phase_rad(self) -> Floats:
        return self.state[:, PHASE]


def kalman_posterior(window: Window, estimate: Estimate, prior: SymbolPrior) -> CarrierPosterior:
    """A Kalman filter's gain on a score is its variance, whether or not its model is right."""
    variance, scores_used = estimate.variance + window.line_variance, 1 if prior is None else 2
    return CarrierPosterior(estimate.state, variance, prior, scores_used * variance[:, PHASE])


class CarrierPasses(NamedTuple):
    """A tracker's forward and backward pass over a window, before any decoding or EM step."""

    forward: CarrierPosterior
    smoothed: CarrierPosterior
    # Smooths again, given the window at a better delay, a better phase to start from, and a better prior.
    smooth_again: Callable[[Window, Floats, SymbolPrior], CarrierPosterior]


def measure_phase(window: Window, around_rad: Floats, prior: SymbolPrior) -> Measurements:
    """Each symbol's phase, by a scoring step from `around_rad` with the expected information."""
    prompt = window.prompt * window.turn_to(around_rad)
    score = phase_score(prompt, expected_prompts(window, around_rad, prior))[0].sum(axis=0)
    information = phase_information(usable_snr(window, prior).sum(axis=0))
    return Measurements(around_rad + score / np.maximum(information, 1e-12), information)


def start_state(window: Window) -> Floats:
    return np.array([window.replica_rad[0], math.tau * (window.path.doppler_hz[0] - window.line_hz[0]), 0.0])


def estimate_phase(window: Window, measurements: Measurements, noise: CarrierNoise) -> Passes:
    model = carrier_model(window.step_s, noise)
    return smooth(model, measurements, start_state(window), dynamics_of(window).start_variance)


def kalman_passes(
    window: Window, noise: CarrierNoise, measure: Callable[..., Measurements] = measure_phase
) -> CarrierPasses:
    """The EKF and its smoother. The forward pass is causal, since it is linearised about the loop's phase."""

    def smooth_again(window: Window, around_rad: Floats, prior: SymbolPrior) -> CarrierPosterior:
        passes = estimate_phase(window, measure(window, around_rad, prior), noise)
        return kalman_posterior(window, passes.smoothed, prior)

    first = estimate_phase(window, measure(window, window.replica_rad, 0.0), noise)
    forward, smoothed = (kalman_posterior(window, stage, 0.0) for stage in (first.forward, first.smoothed))
    return CarrierPasses(forward, smoothed, smooth_again)


def tune_carrier(window: Window, first: CarrierNoise | None) -> CarrierNoise:
    """Phase noise and jerk by EM, averaged over two models by how likely each is: moving, and at rest.

    Phase noise can pass for gentle motion, so the model with a free jerk must pay for its extra parameter.
    """
    measurements = measure_phase(window, window.replica_rad, 0.0)
    _, quietest, usual, wildest = dynamics_of(window)
    shapes = np.array([carrier_model(window.step_s, CarrierNoise(*unit)).process_noise for unit in np.eye(2)])

    def run(variances: Floats) -> Passes:
        return estimate_phase(window, measurements, CarrierNoise(*variances))

    lowest, without_jerk = np.array(quietest), np.array([wildest.phase_rad2_s, quietest.jerk_rad2_s5])
    moving, when_moving = tune(run, shapes, np.array(first or usual), lowest, np.array(wildest))
    resting, at_rest = tune(run, shapes, moving, lowest, without_jerk)
    log_odds = when_moving.log_likelihood - at_rest.log_likelihood - _MOTION_LOG_ODDS
    chance_of_moving = (1 + math.tanh(log_odds / 2)) / 2
    return CarrierNoise(*(resting + chance_of_moving * (moving - resting)).tolist())


def carrier_bounds(window: Window, noise: CarrierNoise, prior: SymbolPrior, bayesian: bool = False) -> Bounds:
    """The hybrid bound, where the first state is an unknown constant, or the Bayesian one."""
    information = phase_information(usable_snr(window, prior).sum(axis=0))
    # A guided track's Doppler is no unknown: the bound is that of its own phase, given the shared one.
    is_random = [bayesian, *[bayesian or window.track.is_guided] * 2]
    start = is_random / dynamics_of(window).start_variance
    return state_bounds(carrier_model(window.step_s, noise), information, start)
