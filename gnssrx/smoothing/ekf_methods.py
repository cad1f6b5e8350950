"""The two forms of the paper's tracker: an update for each symbol, and one for each sample."""

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation.kalman import Estimate, Measurements, Passes
from gnssrx.smoothing.carrier import (
    FREE,
    PHASE,
    CarrierPasses,
    CarrierPosterior,
    kalman_passes,
    measure_phase,
    start_state,
)
from gnssrx.smoothing.code_aided import Prior, expected_prompts
from gnssrx.smoothing.windows import Window
from gnssrx.tracking.ekf import CarrierNoise, EkfLoop, carrier_model
from gnssrx.tracking.sample_ekf import sample_ekf

_LEAST_INFORMATION = 1e-3


class BlockEkf:
    name = "ekf"
    needs_samples = False
    loop = EkfLoop

    def carrier(self, window: Window, noise: CarrierNoise) -> CarrierPasses:
        return kalman_passes(window, noise)

    def delay(self, measured: Measurements, step_s: float, kalman: Passes) -> tuple[Estimate, Estimate]:
        return kalman.forward, kalman.smoothed


class SampleEkf(BlockEkf):
    name = "sample"
    needs_samples = True

    def carrier(self, window: Window, noise: CarrierNoise) -> CarrierPasses:
        """The samples are filtered once. What the decoder and the delay add later comes from the record."""
        if window.line_variance is not None:
            return super().carrier(window, noise)  # the joint filter has done a guided track's fast part
        assert window.baseband
        amplitudes = expected_prompts(window, window.replica_rad, 0.0)
        line = window.line_cycles, float(window.line_hz[0])
        start = start_state(window), FREE.start_variance
        posterior = sample_ekf(window.baseband, window.track, window.path(), amplitudes, line, start, noise)
        from_samples = implied_measurements(posterior, window, noise)
        from_record = measure_phase(window, window.replica_rad, 0.0)

        def measure(later: Window, around_rad: Floats, prior: Prior) -> Measurements:
            terms = (1, from_samples), (1, measure_phase(later, around_rad, prior)), (-1, from_record)
            score = sum(sign * term.information * (term.values - around_rad) for sign, term in terms)
            information = np.maximum(sum(sign * term.information for sign, term in terms), _LEAST_INFORMATION)
            return Measurements(around_rad + score / information, information)

        passes = kalman_passes(window, noise, measure)
        return CarrierPasses(CarrierPosterior.of_kalman(posterior, 0.0), passes.smoothed, passes.smooth_again)


def implied_measurements(posterior: Estimate, window: Window, noise: CarrierNoise) -> Measurements:
    """Each symbol's likelihood, as a filter's posterior divided by its prediction from the one before.

    The backward pass runs on these, so it smooths what that filter found.
    """
    assert posterior.covariance is not None
    model = carrier_model(window.step_s, noise)
    ahead = model.transition[PHASE]
    predicted_rad = np.append(start_state(window)[PHASE], posterior.state[:-1] @ ahead)
    predicted_rad2 = np.append(
        FREE.start_variance[PHASE],
        posterior.covariance[:-1] @ ahead @ ahead + model.process_noise[PHASE, PHASE],
    )
    variance_rad2 = posterior.variance[:, PHASE]
    information = np.maximum(1 / variance_rad2 - 1 / predicted_rad2, _LEAST_INFORMATION)
    score = (posterior.state[:, PHASE] - predicted_rad) / variance_rad2
    return Measurements(predicted_rad + score / information, information)
