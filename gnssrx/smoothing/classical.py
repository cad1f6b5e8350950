"""The baseline's estimates: its PLL and DLL, run forwards and backwards over the record that they made."""

import math

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Floats
from gnssrx.estimation.kalman import Estimate, Measurements, Passes
from gnssrx.kernels.jit import kernel
from gnssrx.signals.response import PILOT
from gnssrx.smoothing.carrier import DOPPLER, PHASE, CarrierPasses, CarrierPosterior, start_state
from gnssrx.smoothing.pll import smooth_phase
from gnssrx.smoothing.windows import Window
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.pll import best_pll, pull_in_gains
from gnssrx.tracking.record import main_role

_DLL_BANDWIDTH_HZ = 0.05  # usual for a carrier-aided DLL: narrower averages more, and lags the ionosphere
# A PLL that starts without its Doppler rate slips on a steep ramp, so a steep one is fitted to the opening.
_OPENING_S, _STEEP_HZ_S = 0.5, 8.0


def pll_passes(window: Window, noise: CarrierNoise) -> CarrierPasses:
    """The PLL knows nothing of the decoder, so smoothing again only takes the new delay."""
    return CarrierPasses(*phase_lock_loop(window, noise), lambda moved, *_: phase_lock_loop(moved, noise)[1])


def _opening_ramp_rad_s2(window: Window) -> float:
    count = round(_OPENING_S / window.step_s)
    if len(window.time_s) < count:
        return 0.0
    ramp_rad_s2 = 2 * float(np.polyfit(window.step_s * np.arange(count), window.replica_rad[:count], 2)[0])
    return ramp_rad_s2 if abs(ramp_rad_s2) > math.tau * _STEEP_HZ_S else 0.0


def phase_lock_loop(window: Window, noise: CarrierNoise) -> tuple[CarrierPosterior, CarrierPosterior]:
    """The forward PLL and the smoothing S-PLL. Like the EKF, they get the best tuning for this window."""
    role, step_s, start = main_role(window.response), window.step_s, start_state(window)
    prompt, amplitude = window.prompt[role], window.amplitude[role]
    snr = float(np.median(amplitude)) ** 2
    gains, phase_rad2, doppler_rad2_s2 = best_pll(snr, step_s, noise)
    first_gains = pull_in_gains(gains, snr, np.arange(len(prompt)))

    wiped = prompt if role == PILOT else prompt * np.sign(prompt.real)
    # To a third-order loop, taking a parabola off the phase is the same as starting with its rate.
    time_s = step_s * np.arange(len(prompt))
    ramp = _opening_ramp_rad_s2(window) * np.column_stack((time_s**2 / 2, time_s, np.ones(len(prompt))))
    samples = wiped / amplitude * np.exp(1j * (window.replica_rad - ramp[:, PHASE]))
    start_rad, drift_rad = start[PHASE], start[DOPPLER] * step_s
    loop = smooth_phase(samples, gains, start_rad=start_rad, drift_rad=drift_rad, pull_in_gains=first_gains)
    variance = np.tile([phase_rad2, doppler_rad2_s2, math.nan], (len(prompt), 1))
    turn_rad, prior = (math.tau, None) if role == PILOT else (math.pi, 0.0)

    def posterior(phase_rad: Floats, step_rad: Floats, share: float, gain: ArrayLike) -> CarrierPosterior:
        state = np.column_stack((phase_rad, step_rad / step_s, np.zeros(len(prompt)))) + ramp
        # Where this loop has slipped cycles from the replica, put it back and say when.
        turns = np.round((state[:, PHASE] - window.replica_rad) / turn_rad)
        state[:, PHASE] -= turn_rad * turns
        slips_s = window.time_s[1:][np.diff(turns) != 0].tolist()
        return CarrierPosterior(state, share * variance, prior, np.divide(gain, 2 * amplitude**2), slips_s)

    forward = posterior(loop.forward_rad, loop.forward_drift_rad, 1.0, first_gains[:, PHASE])
    return forward, posterior(loop.smoothed_rad, loop.drift_rad, 0.5, gains[PHASE])  # half the variance


@kernel
def _run_dll(values_m: Floats, information: Floats, step_s: float) -> Floats:
    """A first-order loop's estimates and variances. It starts as a running mean, which has no transient."""
    offset_m, variance_m2, estimates = 0.0, 0.0, np.empty((2, len(values_m)))
    for step in range(len(values_m)):
        gain = max(1 / (step + 1), 4 * _DLL_BANDWIDTH_HZ * step_s)
        offset_m += gain * (values_m[step] - offset_m)
        variance_m2 = (1 - gain) ** 2 * variance_m2 + gain**2 / max(information[step], 1e-6)
        estimates[0, step], estimates[1, step] = offset_m, variance_m2
    return estimates


def delay_lock_loop(measured: Measurements, step_s: float, _kalman: Passes) -> tuple[Estimate, Estimate]:
    """The forward DLL, and the weighted mean of a forward and a backward one."""
    values_m, information = np.array([measured.values, measured.information])
    ahead_m, ahead_m2 = _run_dll(values_m, information, step_s)
    behind_m, behind_m2 = _run_dll(values_m[::-1].copy(), information[::-1].copy(), step_s)[:, ::-1]
    both_m2 = 1 / (1 / ahead_m2 + 1 / behind_m2)
    both_m = both_m2 * (ahead_m / ahead_m2 + behind_m / behind_m2)
    return Estimate(ahead_m[:, None], ahead_m2[:, None]), Estimate(both_m[:, None], both_m2[:, None])
