"""Carrier phase and Doppler from a window of the record: the EKF, its backward pass, and its tuning."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.hybrid import Bounds, state_bounds
from gnssrx.bounds.information import phase_information
from gnssrx.estimation.kalman import Estimate, Measurements, Passes, smooth
from gnssrx.estimation.noise_em import tune
from gnssrx.smoothing.code_aided import Prior, expected_prompts, usable_snr
from gnssrx.smoothing.windows import Window
from gnssrx.tracking.ekf import CarrierNoise, carrier_model

PHASE, DOPPLER, DOPPLER_RATE = range(3)  # the states, in radians and seconds
_MOTION_LOG_ODDS = 3.0  # the likelihood that a free jerk must gain, as the price of its extra parameter


class Dynamics(NamedTuple):
    """What the phase may do about a window's line."""

    start_variance: Floats
    quietest: CarrierNoise
    usual: CarrierNoise
    wildest: CarrierNoise


# No oscillator or sky is quieter than this, and it keeps the filter's memory within a window's lead-in.
FREE = Dynamics(
    start_variance=np.array([1.0, math.tau * 10, math.tau * 30]) ** 2,
    quietest=CarrierNoise(1e-3, 1e-2),
    usual=CarrierNoise(),
    wildest=CarrierNoise(100.0, 1e7),
)
# All that is left is the atmosphere and echoes.
GUIDED = Dynamics(
    start_variance=np.array([1.0, 0.03, 1e-4]) ** 2,
    quietest=CarrierNoise(1e-3, 1e-9),
    usual=CarrierNoise(3e-3, 1e-9),
    wildest=CarrierNoise(1.0, 1e-9),
)


def dynamics_of(window: Window) -> Dynamics:
    return FREE if window.line_variance is None else GUIDED


@dataclass(frozen=True, slots=True)
class CarrierPosterior:
    """What a tracker believes of the carrier, at the middle of each symbol."""

    state: Floats  # (symbol, state)
    variance: Floats
    prior: Prior  # what it knew of the data symbols
    own_gain_rad2: (
        Floats  # how far the phase moves with that symbol's own scores: the pilot's plus the data's
    )
    slips_s: Sequence[float] = ()

    @classmethod
    def of_kalman(
        cls, estimate: Estimate, prior: Prior, line_variance: Floats | None = None
    ) -> "CarrierPosterior":
        """A Kalman filter's gain on a score is its variance, whether or not its model is right."""
        scores_used = 1 if prior is None else 2
        variance = estimate.variance if line_variance is None else estimate.variance + line_variance
        return cls(estimate.state, variance, prior, scores_used * variance[:, PHASE])

    @property
    def phase_rad(self) -> Floats:
        return self.state[:, PHASE]

    @property
    def variance_rad2(self) -> Floats:
        return self.variance[:, PHASE]


@dataclass(frozen=True, slots=True)
class CarrierPasses:
    """A tracker's work on one window, before the decoder or the delay's EM has had a say."""

    forward: CarrierPosterior
    smoothed: CarrierPosterior
    # The backward pass again: on the window at a better delay, from a better phase, with a better prior.
    smooth_again: Callable[[Window, Floats, Prior], CarrierPosterior]


def measure_phase(window: Window, around_rad: Floats, prior: Prior) -> Measurements:
    """The EKF's linearisation (Vilà-Valls 2012, eq. 39): a Newton step from a nearby phase."""
    quadrature = (window.prompt * window.turn_to(around_rad)).imag
    score = 2 * (expected_prompts(window, around_rad, prior) * quadrature).sum(axis=0)
    information = phase_information(usable_snr(window, prior).sum(axis=0))
    return Measurements(around_rad + score / np.maximum(information, 1e-12), information)


def start_state(window: Window) -> Floats:
    return np.array([window.replica_rad[0], math.tau * (window.first_doppler_hz - window.line_hz[0]), 0.0])


def estimate_phase(window: Window, measurements: Measurements, noise: CarrierNoise) -> Passes:
    return smooth(
        carrier_model(window.step_s, noise),
        measurements,
        start_state(window),
        dynamics_of(window).start_variance,
    )


def kalman_passes(
    window: Window,
    noise: CarrierNoise,
    measure: Callable[[Window, Floats, Prior], Measurements] = measure_phase,
) -> CarrierPasses:
    """The forward pass is causal, since it is linearised about the loop's own predictions."""

    def smooth_again(window: Window, around_rad: Floats, prior: Prior) -> CarrierPosterior:
        passes = estimate_phase(window, measure(window, around_rad, prior), noise)
        return CarrierPosterior.of_kalman(passes.smoothed, prior, window.line_variance)

    first = estimate_phase(window, measure(window, window.replica_rad, 0.0), noise)
    forward, smoothed = (
        CarrierPosterior.of_kalman(stage, 0.0, window.line_variance)
        for stage in (first.forward, first.smoothed)
    )
    return CarrierPasses(forward, smoothed, smooth_again)


def tune_carrier(window: Window, first: CarrierNoise | None) -> CarrierNoise:
    """Phase noise and jerk by EM, averaged over two models by how likely each is: moving, and at rest.

    Phase noise can pass for gentle motion, so the model with a free jerk must pay for its extra parameter.
    """
    measurements = measure_phase(window, window.replica_rad, 0.0)
    _, quietest, usual, wildest = dynamics_of(window)
    shapes = np.array([carrier_model(window.step_s, CarrierNoise(*unit)).process_noise for unit in np.eye(2)])

    def fit(start: CarrierNoise, most_jerk_rad2_s5: float) -> tuple[Floats, Passes]:
        return tune(
            lambda variances: estimate_phase(window, measurements, CarrierNoise(*variances)),
            shapes,
            np.array([start.phase_rad2_s, start.jerk_rad2_s5]),
            np.array([quietest.phase_rad2_s, quietest.jerk_rad2_s5]),
            np.array([wildest.phase_rad2_s, most_jerk_rad2_s5]),
        )

    moving, when_moving = fit(first or usual, wildest.jerk_rad2_s5)
    resting, at_rest = fit(CarrierNoise(*moving), quietest.jerk_rad2_s5)
    log_odds = when_moving.log_likelihood - at_rest.log_likelihood - _MOTION_LOG_ODDS
    chance_of_moving = (1 + math.tanh(log_odds / 2)) / 2
    return CarrierNoise(*(resting + chance_of_moving * (moving - resting)).tolist())


def carrier_bounds(window: Window, noise: CarrierNoise, prior: Prior, bayesian: bool = False) -> Bounds:
    """Hybrid: the first state is an unknown constant. Bayesian: it has the filter's prior."""
    information = phase_information(usable_snr(window, prior).sum(axis=0))
    # A guided track's Doppler is no unknown: the bound is that of its own phase, given the shared one.
    is_random = [bayesian, *[bayesian or window.line_variance is not None] * 2]
    start = is_random / dynamics_of(window).start_variance
    return state_bounds(carrier_model(window.step_s, noise), information, start)
