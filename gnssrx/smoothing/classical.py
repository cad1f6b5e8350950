"""The baseline's estimates: its PLL and DLL, run forwards and backwards over the record that they made."""

import math

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation.kalman import Estimate, Measurements, Passes
from gnssrx.signals.response import DATA, PILOT
from gnssrx.smoothing.carrier import DOPPLER, PHASE, CarrierPasses, CarrierPosterior, start_state
from gnssrx.smoothing.pll import smooth_phase
from gnssrx.smoothing.windows import Window
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.pll import PllLoop, best_pll, pull_in_gains

DLL_BANDWIDTH_HZ = 0.05
_OPENING_S, _STEEP_HZ_S = 0.5, 8.0


class Classical:
    name = "pll"
    needs_samples = False
    loop = PllLoop

    def carrier(self, window: Window, noise: CarrierNoise) -> CarrierPasses:
        def smooth_again(window: Window, *_unused: object) -> CarrierPosterior:
            return phase_lock_loop(window, noise)[1]

        return CarrierPasses(*phase_lock_loop(window, noise), smooth_again)

    def delay(self, measured: Measurements, step_s: float, kalman: Passes) -> tuple[Estimate, Estimate]:
        return delay_lock_loop(measured, step_s)


def _opening_ramp_rad_s2(window: Window) -> float:
    """The Doppler rate that the loop is handed, if it is too steep to be pulled in from zero."""
    count = round(_OPENING_S / window.step_s)
    if len(window.time_s) < count:
        return 0.0
    ramp_rad_s2 = 2 * float(np.polyfit(window.step_s * np.arange(count), window.replica_rad[:count], 2)[0])
    return ramp_rad_s2 if abs(ramp_rad_s2) > math.tau * _STEEP_HZ_S else 0.0


def phase_lock_loop(window: Window, noise: CarrierNoise) -> tuple[CarrierPosterior, CarrierPosterior]:
    """Forward, and smoothed by the S-PLL. Like the EKF, the loop now gets the best tuning for this window."""
    has_pilot, step_s = window.response.share[PILOT] > 0, window.step_s
    role = PILOT if has_pilot else DATA
    prompt, amplitude = window.prompt[role], window.amplitude(role)
    snr = float(np.median(amplitude)) ** 2
    gains, phase_rad2, doppler_rad2_s2 = best_pll(snr, step_s, noise)
    gains_by_symbol = pull_in_gains(gains, snr, np.arange(len(prompt)))

    wiped = prompt if has_pilot else prompt * np.sign(prompt.real)
    start = start_state(window)
    # To a third-order loop, taking a parabola off the phase is the same as starting with its rate.
    time_s = step_s * np.arange(len(prompt))
    ramp = _opening_ramp_rad_s2(window) * np.column_stack((time_s**2 / 2, time_s, np.ones(len(prompt))))
    loop = smooth_phase(
        wiped / amplitude * np.exp(1j * (window.replica_rad - ramp[:, PHASE])),
        gains,
        start_rad=start[PHASE],
        drift_rad=start[DOPPLER] * step_s,
        pull_in_gains=gains_by_symbol,
    )
    variance = np.tile([phase_rad2, doppler_rad2_s2, math.nan], (len(prompt), 1))

    def posterior(
        phase_rad: Floats, drift_rad: Floats, variance: Floats, gain: Floats | float
    ) -> CarrierPosterior:
        state = np.column_stack((phase_rad, drift_rad / step_s, np.zeros(len(prompt)))) + ramp
        # Where this loop has slipped from the replica, put it back and say when.
        turn_rad = math.tau if has_pilot else math.pi
        turns = np.round((state[:, PHASE] - window.replica_rad) / turn_rad)
        state[:, PHASE] -= turn_rad * turns
        slips_s = window.time_s[1:][np.diff(turns) != 0].tolist()
        return CarrierPosterior(
            state, variance, None if has_pilot else 0.0, gain / (2 * amplitude**2), slips_s
        )

    return (
        posterior(loop.forward_rad, loop.forward_drift_rad, variance, gains_by_symbol[:, PHASE]),
        posterior(loop.smoothed_rad, loop.drift_rad, variance / 2, gains[PHASE]),
    )


def _run_dll(measurements: Measurements, step_s: float) -> tuple[Floats, Floats]:
    """Its gain starts as that of a running mean, so that it has no transient."""
    offset_m, variance_m2 = np.empty((2, len(measurements.values)))
    level = spread = 0.0
    for step, (value, information) in enumerate(
        zip(measurements.values, measurements.information, strict=True)
    ):
        gain = max(1 / (step + 1), 4 * DLL_BANDWIDTH_HZ * step_s)
        level += gain * (value - level)
        spread = (1 - gain) ** 2 * spread + gain**2 / max(information, 1e-6)
        offset_m[step], variance_m2[step] = level, spread
    return offset_m, variance_m2


def delay_lock_loop(measurements: Measurements, step_s: float) -> tuple[Estimate, Estimate]:
    """Forward, and the weighted mean of a forward and a backward loop."""
    ahead_m, ahead_m2 = _run_dll(measurements, step_s)
    reverse = Measurements(measurements.values[::-1], measurements.information[::-1])
    behind_m, behind_m2 = (values[::-1] for values in _run_dll(reverse, step_s))
    both_m2 = 1 / (1 / ahead_m2 + 1 / behind_m2)
    both_m = both_m2 * (ahead_m / ahead_m2 + behind_m / behind_m2)
    first = np.array([1.0, 0, 0])
    return (
        Estimate(np.outer(ahead_m, first), np.outer(ahead_m2, first)),
        Estimate(np.outer(both_m, first), np.outer(both_m2, first)),
    )
