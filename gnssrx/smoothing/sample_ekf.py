"""The carrier's passes for `--tracker sample`, whose forward filter has an update for every sample."""

from dataclasses import replace

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation.kalman import Estimate, Measurements
from gnssrx.estimation.models import StateModel
from gnssrx.smoothing import carrier
from gnssrx.smoothing.carrier import PHASE, CarrierPasses, measure_phase
from gnssrx.smoothing.code_aided import SymbolPrior, expected_prompts
from gnssrx.smoothing.windows import LEAST_SNR, Window
from gnssrx.tracking.ekf import CarrierNoise, carrier_model
from gnssrx.tracking.sample_ekf import sample_ekf


def sample_passes(window: Window, noise: CarrierNoise) -> CarrierPasses:
    """The samples are filtered once. What the decoder and the delay add later comes from the record.

    The block EKF stands in without samples, and for a guided track, whose fast part vector tracking has done.
    """
    if window.baseband is None or window.track.is_guided:
        return carrier.kalman_passes(window, noise)
    line = replace(window.path, phase_cycles=window.line_cycles, doppler_hz=window.line_hz)
    start = np.array([carrier.start_state(window), carrier.dynamics_of(window).start_variance])
    expected = expected_prompts(window, window.replica_rad, 0.0)
    posterior = sample_ekf(window.baseband, window.track, line, expected, start, noise)
    from_samples = _implied_measurements(posterior, start, carrier_model(window.step_s, noise))
    from_record = measure_phase(window, window.replica_rad, 0.0)

    def measure(later: Window, around_rad: Floats, prior: SymbolPrior) -> Measurements:
        terms = (1, from_samples), (1, measure_phase(later, around_rad, prior)), (-1, from_record)
        score = sum(sign * term.information * (term.values - around_rad) for sign, term in terms)
        information = np.maximum(sum(sign * term.information for sign, term in terms), LEAST_SNR)
        return Measurements(around_rad + score / information, information)

    forward = carrier.kalman_posterior(window, posterior, 0.0)
    return carrier.kalman_passes(window, noise, measure)._replace(forward=forward)


def _implied_measurements(posterior: Estimate, start: Floats, model: StateModel) -> Measurements:
    """Each symbol's likelihood, for the backward pass: the filter's posterior divided by its prediction."""
    assert posterior.covariance is not None
    variance_rad2 = posterior.variance[:, PHASE]
    ahead, added_rad2 = model.transition[PHASE], model.process_noise[PHASE, PHASE]
    predicted_rad = np.append(start[0, PHASE], posterior.state[:-1] @ ahead)
    predicted_rad2 = np.append(start[1, PHASE], posterior.covariance[:-1] @ ahead @ ahead + added_rad2)
    information = np.maximum(1 / variance_rad2 - 1 / predicted_rad2, LEAST_SNR)
    score = (posterior.state[:, PHASE] - predicted_rad) / variance_rad2
    return Measurements(predicted_rad + score / information, information)
