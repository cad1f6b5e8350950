"""The baseline: a third-order PLL and a carrier-aided DLL on the pilot, closed round the samples.

For fairness, the PLL has the best bandwidth for its C/N0 and for the dynamics that the EKF's loop expects.
"""

import math

import numpy as np

from gnssrx.acquisition.calibration import Calibration
from gnssrx.arrays import Array, Complexes, Floats, Ints
from gnssrx.errors import UsageError
from gnssrx.kernels.jit import kernel
from gnssrx.signals.correlator import PROMPT, SLOPE
from gnssrx.signals.response import DATA, PILOT
from gnssrx.tracking.correlate import Correlator
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.loop import Correction, Setup, Status, correlate_next, move_on
from gnssrx.tracking.pull_in import Lock
from gnssrx.tracking.record import Track

# By order: the noise bandwidth over the natural frequency, and the Butterworth coefficients.
_BUTTERWORTH = {1: (1 / 4, (1.0,)), 2: (3 / 32**0.5, (2**0.5, 1.0)), 3: (5 / 6, (2.0, 2.0, 1.0))}
_WIDEST_LOOP, _WIDEST_PLL = 0.25, 0.2  # bandwidth times the time between updates
_NARROWEST_PLL_HZ = 2.0
_DLL_BANDWIDTH_HZ = 0.3
_HEAD_START_SNR, _LEAST_HEAD_START = 30.0, 20.0  # what the hand-over is worth: in energy, and in symbols


def loop_gains(bandwidth_hz: float, period_s: float, order: int) -> tuple[float, ...]:
    """Gains of a loop of order 1, 2 or 3 with about this one-sided noise bandwidth B.

    With unit amplitude and noise of variance N, the forward phase has variance N B T, the smoothed half that.
    """
    if order not in _BUTTERWORTH:
        raise UsageError(f"There is no loop of order {order}. Choose 1, 2 or 3.")
    if not (bandwidth_hz > 0 and 0 < bandwidth_hz * period_s <= _WIDEST_LOOP):
        raise UsageError(
            f"A loop of {bandwidth_hz} Hz cannot be updated every {period_s} s. "
            f"Both must be positive, and their product at most {_WIDEST_LOOP}."
        )
    ratio, coefficients = _BUTTERWORTH[order]
    natural = bandwidth_hz * period_s / ratio
    return tuple(coefficient * natural ** (i + 1) for i, coefficient in enumerate(coefficients))


def best_pll(snr: float, step_s: float, noise: CarrierNoise) -> tuple[tuple[float, ...], float, float]:
    """The gains with the least phase error at that Es/N0, and their variances in phase and in its rate.

    A Butterworth loop's variance has three terms: thermal noise, the oscillator's, and the dynamics'.
    """
    bandwidths_hz = np.geomspace(_NARROWEST_PLL_HZ, _WIDEST_PLL / step_s, 40)
    thermal, w = step_s / (2 * snr), bandwidths_hz / _BUTTERWORTH[3][0]
    phase = 5 / 3 * thermal * w + noise.phase_rad2_s / (3 * w) + noise.jerk_rad2_s5 / (3 * w**5)
    rate = 1.5 * thermal * w**3 + 5 / 6 * noise.phase_rad2_s * w + 5 / 6 * noise.jerk_rad2_s5 / w**3
    best = phase.argmin()
    return loop_gains(bandwidths_hz[best], step_s, order=3), float(phase[best]), float(rate[best])


def pull_in_gains(steady: tuple[float, ...], snr: float, ages: Ints) -> Floats:
    """Gains by symbol. They start as those of a least-squares line or parabola, which has no transient."""
    k = ages + max(_HEAD_START_SNR / snr, _LEAST_HEAD_START)
    if len(steady) == 2:
        fitted = np.array([4 * k + 2, np.full(len(k), 6)]) / ((k + 1) * (k + 2))
    else:
        fitted = np.array([9 * k**2 + 9 * k + 6, 36 * k + 18, np.full(len(k), 60)]) / (
            (k + 1) * (k + 2) * (k + 3)
        )
    return np.ascontiguousarray(np.maximum(fitted.T, steady))


class PllLoop:
    def __init__(self, setup: Setup, lock: Lock, calibration: Calibration, track: Track) -> None:
        self._setup, self._role = setup, PILOT if setup.share[PILOT] else DATA

    def run(
        self, samples: Ints, first_sample: int, correlator: Correlator, states: Array, record: Array
    ) -> tuple[int, int]:
        setup, (state,) = self._setup, states
        snr, ages = state["snr"] * setup.share[self._role], state["age"] + np.arange(len(record))
        pll = pull_in_gains(best_pll(snr, setup.symbol_s, CarrierNoise())[0], snr, ages)
        dll = pull_in_gains(loop_gains(_DLL_BANDWIDTH_HZ, setup.symbol_s, order=2), snr, ages)
        return _run(samples, first_sample, correlator, setup, states, record, self._role, pll, dll)


@kernel
def discriminators(centre: Complexes, role: int, setup: Setup, snr: float) -> tuple[float, float]:
    """The errors in phase and in delay. Without a pilot, the data's sign is decided first, as Costas does."""
    amplitude = math.sqrt(snr * setup.share[role])
    if role == DATA and centre[DATA, PROMPT].real < 0:
        amplitude = -amplitude
    slope_per_m = centre[role, SLOPE].real  # early less late, as their spacing tends to zero
    return centre[role, PROMPT].imag / amplitude, slope_per_m / (amplitude * setup.curvature_per_m2[role])


@kernel
def _run(
    samples: Ints,
    first_sample: int,
    correlator: Correlator,
    setup: Setup,
    states: Array,
    record: Array,
    role: int,
    pll_gains: Floats,
    dll_gains: Floats,
) -> tuple[int, int]:
    state, count, status, step_s = states[0], 0, Status.LOCKED.value, setup.symbol_s
    while status == Status.LOCKED.value and count < len(record):
        if not correlate_next(samples, first_sample, correlator, setup, state, record[count]):
            break
        error_rad, error_m = discriminators(correlator.centre, role, setup, state["snr"])
        to_phase, to_doppler, to_rate = pll_gains[count]
        to_delay, to_drift = dll_gains[count]
        correction = Correction(
            to_phase * error_rad,
            to_doppler * error_rad / step_s,
            to_rate * error_rad / step_s**2,
            to_delay * error_m,
            to_drift * error_m / step_s,
        )
        status = move_on(correction, correlator, setup, state, record[count])
        count += 1
    return count, status
