"""Carrier phase and Doppler from a window of the record, aided by what is known of the data symbols."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.information import phase_information, soft_symbol_share
from gnssrx.navigation.frames import Decoded
from gnssrx.signals.response import DATA, PILOT
from gnssrx.smoothing.linear import Estimate, Measurements, Passes, smooth, tune
from gnssrx.smoothing.window import Window
from gnssrx.tracking.kalman import CarrierNoise, carrier_model

# No oscillator or sky is quieter than this, and it keeps the filter's memory within a window's lead-in.
_QUIETEST = np.array([1e-3, 1e-2])
_WILDEST = np.array([100.0, 1e7])
START_VARIANCE = np.array([1.0, (math.tau * 10) ** 2, (math.tau * 30) ** 2])
_MAX_DECODER_ROUNDS = 4
_SHORT_WINDOW_S = 5.0
_MOTION_LOG_ODDS = 3.0  # what a free jerk must gain to be as likely as none

Decoder = Callable[[Floats], Decoded]
Prior = Floats | float | None
"""Each data symbol's LLR from elsewhere: 0 is NDA, a decoder's CA, infinity DA. None ignores the data."""


@dataclass(frozen=True, slots=True)
class Aided:
    """The outcome of iterating between estimator and decoder."""

    estimate: Estimate
    decoded: Decoded


def symbol_llr(window: Window, phase_rad: Floats) -> Floats:
    """What each data prompt alone says of its symbol."""
    return 4 * window.amplitude(DATA) * (window.prompt[DATA] * window.turn_to(phase_rad)).real


def soft_symbols(window: Window, phase_rad: Floats, prior: Prior) -> Floats:
    """The posterior mean of each data symbol."""
    if prior is None:
        return np.zeros(len(phase_rad))
    return np.tanh((symbol_llr(window, phase_rad) + prior) / 2)


def usable_snr(window: Window, prior: Prior) -> Floats:
    """Es/N0 shaped (pilot or data, symbol), with the data's cut to what its unknown symbols leave."""
    snr = np.outer(window.response.share, window.snr)
    snr[DATA] *= 0 if prior is None else soft_symbol_share(snr[DATA], prior)
    return snr


def measure_phase(window: Window, around_rad: Floats, prior: Prior) -> Measurements:
    """One Newton step of the likelihood from a nearby phase, which makes the model linear."""
    turned = (window.prompt * window.turn_to(around_rad)).imag
    data_amplitude = window.amplitude(DATA) * soft_symbols(window, around_rad, prior)
    score = 2 * (window.amplitude(PILOT) * turned[PILOT] + data_amplitude * turned[DATA])
    information = phase_information(usable_snr(window, prior).sum(axis=0))
    return Measurements(around_rad + score / np.maximum(information, 1e-12), information)


def start_state(window: Window) -> Floats:
    return np.array([window.replica_rad[0], math.tau * (window.first_doppler_hz - window.line_hz), 0.0])


def estimate_phase(window: Window, measurements: Measurements, noise: CarrierNoise) -> Passes:
    return smooth(carrier_model(window.step_s, noise), measurements, start_state(window), START_VARIANCE)


def tune_carrier(window: Window, prior: Prior, first: CarrierNoise) -> tuple[CarrierNoise, Passes]:
    """Phase noise and dynamics by EM. The forward pass is causal: it starts from the loop's predictions."""
    measurements = measure_phase(window, window.replica_rad, prior)
    shapes = np.array([carrier_model(window.step_s, CarrierNoise(*unit)).process_noise for unit in np.eye(2)])

    def run(variances: Floats) -> Passes:
        return estimate_phase(window, measurements, CarrierNoise(*variances))

    first_variances = np.array([first.phase_rad2_s, first.jerk_rad2_s5])
    variances, passes = tune(run, shapes, first_variances, _QUIETEST, _WILDEST)
    if len(window.time_s) * window.step_s < _SHORT_WINDOW_S:
        # In a few seconds phase noise often passes for motion, which costs a quarter more error in Doppler.
        # So the fit is weighed against one at rest, by how likely each is.
        resting, at_rest = tune(run, shapes, variances, _QUIETEST, np.array([_WILDEST[0], _QUIETEST[1]]))
        log_odds = passes.log_likelihood - at_rest.log_likelihood - _MOTION_LOG_ODDS
        variances = resting + (variances - resting) * (1 + math.tanh(log_odds / 2)) / 2
        passes = run(variances)
    return CarrierNoise(*variances.tolist()), passes


def smooth_with_decoder(window: Window, noise: CarrierNoise, estimate: Estimate, decode: Decoder) -> Aided:
    """Decode and smooth in turn, for as long as the better phase brings more frames through."""
    best: Aided | None = None
    for _ in range(_MAX_DECODER_ROUNDS):
        phase_rad = estimate.state[:, 0]
        decoded = decode(symbol_llr(window, phase_rad))
        if best and len(decoded.frames) < len(best.decoded.frames):
            break
        estimate = estimate_phase(
            window, measure_phase(window, phase_rad, decoded.extrinsic_llr), noise
        ).smoothed
        has_stalled = best is not None and len(decoded.frames) == len(best.decoded.frames)
        best = Aided(estimate, decoded)
        # Known symbols add nothing to a phase that strong symbols have already fixed.
        is_strong = np.median(window.snr) * window.response.share[DATA] > 3
        if has_stalled or is_strong or not decoded.failed_frames:
            break
    assert best
    return best
