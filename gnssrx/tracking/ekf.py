"""The carrier's EKF and the delay's EM step (Vilà-Valls 2012), closed round the samples once a symbol."""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.acquisition.calibration import Calibration
from gnssrx.arrays import Array, Complexes, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation import three_states
from gnssrx.estimation.models import StateModel, integrated_white_noise, polynomial_transition
from gnssrx.kernels import matrix3 as m3
from gnssrx.kernels.jit import lean_kernel
from gnssrx.signals.correlator import PROMPT, SLOPE
from gnssrx.signals.response import DATA, PILOT
from gnssrx.tracking.correlate import Correlator
from gnssrx.tracking.loop import Correction, Setup, Status, correlate_next, move_on
from gnssrx.tracking.pull_in import Lock
from gnssrx.tracking.record import Track

FIRST_DELAY_SIGMA_M = 10.0
_FIRST_PHASE_SIGMA_RAD = 0.3
_LINEAR_RAD = 0.6  # of the rms bandwidth: further off, the slope no longer measures the delay
_DELAY_WALK_M2_S, _DRIFT_WALK_M2_S3 = 0.1, 1e-3
_COVARIANCE, _TRANSITION, _PROCESS_NOISE = range(3)  # a filter's matrices, in their stack
_FIRST_STATE = (1.0, 0.0, 0.0)


@dataclass(frozen=True, slots=True)
class CarrierNoise:
    """How fast the carrier wanders. The defaults suit a cheap crystal in a car, and tune the loops."""

    phase_rad2_s: float = 0.1  # the oscillator's random walk
    jerk_rad2_s5: float = 3000.0  # white jerk: about 3 (m/s²)² a second


def carrier_model(step_s: float, noise: CarrierNoise) -> StateModel:
    """Phase in radians and its first two derivatives."""
    process_noise = noise.jerk_rad2_s5 * integrated_white_noise(3, step_s)
    process_noise[0, 0] += noise.phase_rad2_s * step_s
    return StateModel(polynomial_transition(3, step_s), process_noise, np.array(_FIRST_STATE))


class EkfLoop:
    """One filter follows the carrier, and another the code's offset from it and that offset's drift."""

    def __init__(self, setup: Setup, lock: Lock, calibration: Calibration, track: Track) -> None:
        self._setup = setup
        model = carrier_model(setup.symbol_s, CarrierNoise())
        sigmas_hz = _FIRST_PHASE_SIGMA_RAD / math.tau, lock.doppler_sigma_hz, lock.doppler_rate_sigma_hz_s
        self._carrier = np.array(
            [(math.tau * np.diag(sigmas_hz)) ** 2, model.transition, model.process_noise]
        )
        drift_sigma_m_s = 2 * calibration.tuner_sigma_hz * SPEED_OF_LIGHT_M_S / setup.carrier_hz
        walk = np.diag([_DELAY_WALK_M2_S, _DRIFT_WALK_M2_S3, 0]) * setup.symbol_s
        delay_sigma_m = min(FIRST_DELAY_SIGMA_M, _LINEAR_RAD / math.sqrt(setup.curvature_per_m2.max()))
        self._delay = np.array([np.diag([delay_sigma_m, drift_sigma_m_s, 0]) ** 2, model.transition, walk])

    def run(
        self, samples: Ints, first_sample: int, correlator: Correlator, states: Array, record: Array
    ) -> tuple[int, int]:
        return _run(
            samples, first_sample, correlator, self._setup, states, record, self._carrier, self._delay
        )


@lean_kernel
def signed_amplitudes(centre: Complexes, setup: Setup, snr: float) -> tuple[float, float]:
    """The expected prompts of pilot and data, with the data symbol's posterior mean, tanh(LLR / 2)."""
    data = math.sqrt(snr * setup.share[DATA])
    return math.sqrt(snr * setup.share[PILOT]), data * math.tanh(2 * data * centre[DATA, PROMPT].real)


@lean_kernel
def ekf_step(centre: Complexes, amplitudes: tuple[float, float], carrier: Floats) -> tuple[m3.Vector, float]:
    """The EKF's update (eq. 39), with a symbol's samples taken at once. Also returns the phase's variance.

    A prompt is a exp(j error) in unit noise, so its score is 2 a Im(prompt), and its information 2 a².
    """
    score = information = 0.0
    for role in (PILOT, DATA):
        score += 2 * amplitudes[role] * centre[role, PROMPT].imag
        information += 2 * amplitudes[role] ** 2
    return _update_and_predict(carrier, score, information)


@lean_kernel
def em_delay_step(
    centre: Complexes, amplitudes: tuple[float, float], phase_variance: float, setup: Setup, delay: Floats
) -> m3.Vector:
    """One EM iteration (eq. 49) on one symbol, weighed against the delay that the earlier ones gave.

    E: the posterior mean of the carrier has the size exp(-variance / 2). M: a Newton step on the slope.
    """
    score = information = 0.0
    for role in (PILOT, DATA):
        steepness = setup.curvature_per_m2[role] / setup.slope_noise_per_m2[role]
        score += 2 * amplitudes[role] * steepness * centre[role, SLOPE].real
        information += 2 * amplitudes[role] ** 2 * steepness * setup.curvature_per_m2[role]
    size = math.exp(-phase_variance / 2)
    return _update_and_predict(delay, size * score, size**2 * information)[0]


@lean_kernel
def _update_and_predict(matrices: Floats, score: float, information: float) -> tuple[m3.Vector, float]:
    """The correction and the first state's variance. The covariance is left ready for the next symbol."""
    correction, covariance = three_states.update(
        m3.load(matrices, _COVARIANCE), _FIRST_STATE, score, information
    )
    transition, process_noise = m3.load(matrices, _TRANSITION), m3.load(matrices, _PROCESS_NOISE)
    m3.store(three_states.predict_covariance(covariance, transition, process_noise), matrices, _COVARIANCE)
    return correction, covariance[0][0]


@lean_kernel
def _run(
    samples: Ints,
    first_sample: int,
    correlator: Correlator,
    setup: Setup,
    states: Array,
    record: Array,
    carrier: Floats,
    delay: Floats,
) -> tuple[int, int]:
    state, count, status = states[0], 0, Status.LOCKED.value
    while status == Status.LOCKED.value and count < len(record):
        if not correlate_next(samples, first_sample, correlator, setup, state, record[count]):
            break
        amplitudes = signed_amplitudes(correlator.centre, setup, state["snr"])
        (phase_rad, doppler_rad_s, rate_rad_s2), variance = ekf_step(correlator.centre, amplitudes, carrier)
        delay_m, drift_m_s, _ = em_delay_step(correlator.centre, amplitudes, variance, setup, delay)
        correction = Correction(phase_rad, doppler_rad_s, rate_rad_s2, delay_m, drift_m_s)
        status = move_on(correction, correlator, setup, state, record[count])
        count += 1
    return count, status
