"""The closed loop of Vilà-Valls (2012): a carrier EKF and the EM step for the delay, once a symbol."""

import math
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation import three_states
from gnssrx.estimation.models import StateModel, integrated_white_noise, polynomial_transition
from gnssrx.kernels import matrix3 as m3
from gnssrx.kernels.jit import lean_kernel
from gnssrx.signals.correlator import PROMPT, SLOPE
from gnssrx.signals.response import DATA, PILOT
from gnssrx.tracking.loop import Correction, Lock, LockStatus, LoopRun, correlate_next, move_on
from gnssrx.tracking.record import Track
from gnssrx.tracking.scores import delay_score, phase_score, soft_symbol

# A delay error times the signal's rms bandwidth in rad/m. Up to this, the slope is linear in the error to 6%.
LINEAR_DELAY_RAD = 0.6
_FIRST_DELAY_SIGMA_M = 10.0  # acquisition's error for a weak signal
_FIRST_PHASE_SIGMA_RAD = 0.3  # about twice the noise of pull-in's phase, to allow for motion
# The random walks of code less carrier and of its drift. Larger ones follow multipath sooner, and add noise.
_DELAY_WALK_M2_S, _DRIFT_WALK_M2_S3 = 0.1, 1e-3
_COVARIANCE, _TRANSITION, _PROCESS_NOISE = range(3)  # a filter's matrices, in their stack
_OBSERVATION = m3.IDENTITY[0]  # each filter measures its first state


class CarrierNoise(NamedTuple):
    """How fast the carrier wanders. The defaults suit a cheap crystal in a car, and tune the loops."""

    phase_rad2_s: float = 0.1  # the oscillator's random walk
    jerk_rad2_s5: float = 3000.0  # white jerk: about 3 (m/s²)² a second


def carrier_model(step_s: float, noise: CarrierNoise) -> StateModel:
    """The state model (eq. 8 to 11): the phase in radians, and its first two derivatives."""
    process_noise = noise.jerk_rad2_s5 * integrated_white_noise(3, step_s)
    process_noise[0, 0] += noise.phase_rad2_s * step_s
    return StateModel(polynomial_transition(3, step_s), process_noise, np.array(_OBSERVATION))


class EkfLoop:
    """One filter follows the carrier. Another follows the code's offset from the carrier, and its drift."""

    def __init__(self, track: Track, lock: Lock) -> None:
        model = carrier_model(track.signal.symbol_s, CarrierNoise())
        sigmas_hz = _FIRST_PHASE_SIGMA_RAD / math.tau, lock.doppler_sigma_hz, lock.doppler_rate_sigma_hz_s
        covariance = (math.tau * np.diag(sigmas_hz)) ** 2
        self._carrier = np.array([covariance, model.transition, model.process_noise])
        linear_m = LINEAR_DELAY_RAD / math.sqrt(track.response.curvature_per_m2.max())
        covariance = np.diag([min(_FIRST_DELAY_SIGMA_M, linear_m), lock.drift_sigma_m_s, 0]) ** 2
        walk = np.diag([_DELAY_WALK_M2_S, _DRIFT_WALK_M2_S3, 0]) * track.signal.symbol_s
        self._delay = np.array([covariance, model.transition, walk])

    def __call__(self, run: LoopRun) -> tuple[int, int]:
        return _track(run, self._carrier, self._delay)


@lean_kernel
def ekf_step(
    matrices: Floats, pilot: tuple[float, float], data: tuple[float, float]
) -> tuple[m3.Vector, float]:
    """The update (eq. 39) from each component's score and information, and the prediction that follows.

    Returns the correction to the state, and the first state's posterior variance.
    """
    score, information = pilot[0] + data[0], pilot[1] + data[1]
    prior = m3.load(matrices, _COVARIANCE)
    correction, covariance = three_states.update(prior, _OBSERVATION, score, information)
    transition, process_noise = m3.load(matrices, _TRANSITION), m3.load(matrices, _PROCESS_NOISE)
    m3.store(three_states.predict_covariance(covariance, transition, process_noise), matrices, _COVARIANCE)
    return correction, covariance[0][0]


@lean_kernel
def _track(run: LoopRun, carrier: Floats, delay: Floats) -> tuple[int, int]:
    centre, curvature, noise = run.correlator.centre, run.setup.curvature_per_m2, run.setup.slope_noise_per_m2
    count, status = 0, LockStatus.LOCKED.value
    while status == LockStatus.LOCKED.value and correlate_next(run, count):
        snr = run.states[0]["snr"]
        pilot, data = math.sqrt(snr * run.setup.share[PILOT]), math.sqrt(snr * run.setup.share[DATA])
        data *= soft_symbol(centre[DATA, PROMPT], data, 0.0)
        (phase_rad, doppler_rad_s, rate_rad_s2), variance_rad2 = ekf_step(
            carrier, phase_score(centre[PILOT, PROMPT], pilot), phase_score(centre[DATA, PROMPT], data)
        )
        (delay_m, drift_m_s, _), _ = ekf_step(
            delay,
            delay_score(centre[PILOT, SLOPE], pilot, variance_rad2, curvature[PILOT], noise[PILOT]),
            delay_score(centre[DATA, SLOPE], data, variance_rad2, curvature[DATA], noise[DATA]),
        )
        status = move_on(run, count, Correction(phase_rad, doppler_rad_s, rate_rad_s2, delay_m, drift_m_s))
        count += 1
    return count, status
