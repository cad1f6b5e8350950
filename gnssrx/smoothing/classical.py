"""The baseline: a third-order PLL and a carrier-aided first-order DLL, both on the pilot alone."""

import math

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.signals.response import DATA, PILOT
from gnssrx.smoothing.carrier import start_state
from gnssrx.smoothing.linear import Estimate, Measurements
from gnssrx.smoothing.pll import loop_gains, smooth_phase
from gnssrx.smoothing.window import Window
from gnssrx.tracking.kalman import CarrierNoise

DLL_BANDWIDTH_HZ = 0.05
_NARROWEST_PLL_HZ, _WIDEST_PLL_CYCLES = 2.0, 0.2  # the widest is a product with the symbol's length
_HEAD_START_SNR, _LEAST_HEAD_START = 30.0, 20.0  # what the start is worth: in energy, and in symbols
_OPENING_S, _STEEP_HZ_S = 0.5, 8.0


def _pll_variances(natural_rad_s: Floats, cn0_hz: float, noise: CarrierNoise) -> Floats:
    """A Butterworth loop's errors in phase and in its rate: thermal, then oscillator, then dynamics."""
    thermal, w = 1 / (2 * cn0_hz), natural_rad_s
    phase = 5 / 3 * thermal * w + noise.phase_rad2_s / (3 * w) + noise.jerk_rad2_s5 / (3 * w**5)
    rate = 1.5 * thermal * w**3 + 5 / 6 * noise.phase_rad2_s * w + 5 / 6 * noise.jerk_rad2_s5 / w**3
    return np.array([phase, rate])


def _pull_in_gains(steady: tuple[float, ...], snr: float, count: int) -> Floats:
    """Those of a parabola fitted to the symbols, which leaves no transient to be blamed for."""
    k = np.arange(count) + max(_HEAD_START_SNR / snr, _LEAST_HEAD_START)
    fitted = np.array([9 * k**2 + 9 * k + 6, 36 * k + 18, np.full(count, 60)]) / ((k + 1) * (k + 2) * (k + 3))
    return np.maximum(fitted.T, steady)


def _opening_ramp_rad_s2(window: Window) -> float:
    """The Doppler rate that the loop is handed, if it is too steep to be pulled in from zero."""
    count = round(_OPENING_S / window.step_s)
    if len(window.time_s) < count:
        return 0.0
    ramp_rad_s2 = 2 * float(np.polyfit(window.step_s * np.arange(count), window.replica_rad[:count], 2)[0])
    return ramp_rad_s2 if abs(ramp_rad_s2) > math.tau * _STEEP_HZ_S else 0.0


def phase_lock_loop(window: Window, noise: CarrierNoise) -> tuple[Estimate, Estimate]:
    """Forward, and smoothed by the S-PLL. To be fair, the loop gets the best bandwidth for this window."""
    role = PILOT if window.response.share[PILOT] else DATA
    prompt, amplitude = window.prompt[role], window.amplitude(role)
    step_s = window.step_s
    bandwidths_hz = np.geomspace(_NARROWEST_PLL_HZ, _WIDEST_PLL_CYCLES / step_s, 40)
    snr = float(np.median(amplitude)) ** 2
    variances = _pll_variances(1.2 * bandwidths_hz, snr / step_s, noise)
    best = int(variances[0].argmin())
    gains = loop_gains(bandwidths_hz[best], step_s, order=3)

    wiped = prompt if role == PILOT else prompt * np.sign(prompt.real)
    start = start_state(window)
    # To a third-order loop, taking a parabola off the phase is the same as starting with its rate.
    time_s = step_s * np.arange(len(prompt))
    ramp = _opening_ramp_rad_s2(window) * np.column_stack((time_s**2 / 2, time_s, np.ones(len(prompt))))
    loop = smooth_phase(
        wiped / amplitude * np.exp(1j * (window.replica_rad - ramp[:, 0])),
        gains,
        start_rad=start[0],
        drift_rad=start[1] * step_s,
        pull_in_gains=_pull_in_gains(gains, snr, len(prompt)),
    )
    variance = np.tile([*variances[:, best], math.nan], (len(prompt), 1))

    def estimate(phase_rad: Floats, drift_rad: Floats, share: float) -> Estimate:
        return Estimate(
            np.column_stack((phase_rad, drift_rad / step_s, np.zeros(len(prompt)))) + ramp, share * variance
        )

    return estimate(loop.forward_rad, loop.forward_drift_rad, 1), estimate(
        loop.smoothed_rad, loop.drift_rad, 0.5
    )


def put_back_slips(window: Window, estimate: Estimate) -> Floats:
    """Bring a loop's phase back beside the replica's, in place. Returns the times at which it had slipped."""
    turn_rad = math.tau if window.response.share[PILOT] else math.pi
    turns = np.round((estimate.state[:, 0] - window.replica_rad) / turn_rad)
    estimate.state[:, 0] -= turn_rad * turns
    return window.time_s[1:][np.diff(turns) != 0]


def _run_dll(measurements: Measurements, step_s: float) -> tuple[Floats, Floats]:
    """Its gain starts as that of a running mean, so that it has no transient to be blamed for."""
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
