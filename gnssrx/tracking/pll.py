"""The baseline: a third-order PLL and a carrier-aided DLL on the pilot, closed round the samples.

For fairness, the PLL has the best bandwidth for its C/N0 and for the dynamics that the EKF's loop expects.
"""

import math

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.errors import UsageError
from gnssrx.kernels.jit import lean_kernel
from gnssrx.signals.correlator import PROMPT, SLOPE
from gnssrx.signals.response import DATA
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.loop import OPENING_SNR, Correction, Lock, LockStatus, LoopRun, correlate_next, move_on
from gnssrx.tracking.record import Track, main_role
from gnssrx.tracking.scores import delay_score, phase_score

# By order: the noise bandwidth over the natural frequency, and the Butterworth coefficients.
_BUTTERWORTH = {1: (1 / 4, (1.0,)), 2: (3 / 32**0.5, (2**0.5, 1.0)), 3: (5 / 6, (2.0, 2.0, 1.0))}
# Bandwidth times update interval. A wider loop departs from its continuous design; the PLL keeps a margin.
_WIDEST_LOOP, _WIDEST_PLL = 0.25, 0.2
_NARROWEST_PLL_HZ = 2.0  # a narrower loop would take seconds to settle
_DLL_BANDWIDTH_HZ = 0.3  # it only has to follow the drift of code against carrier
_LEAST_HEAD_START = 20.0  # symbols that pull-in's fit counts for; with fewer, the first gains would be huge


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
    """The gains with the least phase error at an Es/N0 of `snr`, and the variances of phase and Doppler.

    A Butterworth loop's variance has three terms: thermal noise, the oscillator's, and the dynamics'.
    """
    bandwidths_hz = np.geomspace(_NARROWEST_PLL_HZ, _WIDEST_PLL / step_s, 40)
    # w is the natural frequency in rad/s.
    thermal, w = step_s / (2 * snr), bandwidths_hz / _BUTTERWORTH[3][0]
    phase = 5 / 3 * thermal * w + noise.phase_rad2_s / (3 * w) + noise.jerk_rad2_s5 / (3 * w**5)
    rate = 1.5 * thermal * w**3 + 5 / 6 * noise.phase_rad2_s * w + 5 / 6 * noise.jerk_rad2_s5 / w**3
    best = phase.argmin()
    return loop_gains(bandwidths_hz[best], step_s, order=3), float(phase[best]), float(rate[best])


def pull_in_gains(steady: tuple[float, ...], snr: float, ages: Ints) -> Floats:
    """Gains by symbol. They start as those of a least-squares line or parabola, which has no transient."""
    k = ages + max(OPENING_SNR / snr, _LEAST_HEAD_START)
    if len(steady) == 2:
        fitted = np.array([4 * k + 2, np.full(len(k), 6)])
    else:
        fitted = np.array([9 * k**2 + 9 * k + 6, 36 * k + 18, np.full(len(k), 60)]) / (k + 3)
    return np.ascontiguousarray(np.maximum((fitted / ((k + 1) * (k + 2))).T, steady))


class PllLoop:
    """Its gains follow the signal's strength and the track's age."""

    def __init__(self, track: Track, lock: Lock) -> None:
        self._step_s, self._role = track.signal.symbol_s, main_role(track.response)

    def __call__(self, run: LoopRun) -> tuple[int, int]:
        (state,) = run.states
        snr, ages = state["snr"] * run.setup.share[self._role], state["age"] + np.arange(len(run.rows))
        pll = pull_in_gains(best_pll(snr, self._step_s, CarrierNoise())[0], snr, ages)
        dll = pull_in_gains(loop_gains(_DLL_BANDWIDTH_HZ, self._step_s, order=2), snr, ages)
        return _track(run, pll, dll)


@lean_kernel
def _track(run: LoopRun, pll_gains: Floats, dll_gains: Floats) -> tuple[int, int]:
    setup, role, step_s, centre = run.setup, run.setup.main_role, run.setup.symbol_s, run.correlator.centre
    shape = setup.curvature_per_m2[role], setup.slope_noise_per_m2[role]
    count, status = 0, LockStatus.LOCKED.value
    while status == LockStatus.LOCKED.value and correlate_next(run, count):
        expected = math.sqrt(run.states[0]["snr"] * setup.share[role])
        if role == DATA and centre[role, PROMPT].real < 0:  # decide the data bit, as a Costas loop does
            expected = -expected
        phase = phase_score(centre[role, PROMPT], expected)
        delay = delay_score(centre[role, SLOPE], expected, 0.0, *shape)
        error_rad, error_m = phase[0] / phase[1], delay[0] / delay[1]
        pll, dll = pll_gains[count], dll_gains[count]
        carrier = pll[0] * error_rad, pll[1] * error_rad / step_s, pll[2] * error_rad / step_s**2
        status = move_on(run, count, Correction(*carrier, dll[0] * error_m, dll[1] * error_m / step_s))
        count += 1
    return count, status
