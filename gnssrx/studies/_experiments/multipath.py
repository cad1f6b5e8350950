"""The range error that one echo leaves, against its delay, for the fit of rays and for classical loops.

A trial draws the correlation itself, in the frequency domain, so every estimator sees the same noise. All
of them know the front end, and all average over the whole trial as a carrier-smoothed receiver would.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.multipath.pulse import FrontEnd, Pulse, TapModel
from gnssrx.multipath.rays import RayFitter, direct_bound_m2
from gnssrx.multipath.scatter import Scatter
from gnssrx.multipath.snapshots import take_snapshots
from gnssrx.multipath.taps import tap_lags_m
from gnssrx.signals import E1
from gnssrx.signals.passband import Passband
from gnssrx.signals.response import response_of
from gnssrx.studies._experiments.runner import Estimators, Outcome, Runner, user_estimates
from gnssrx.studies.charts import Axis, Chart, Curve, simulated
from gnssrx.studies.modulation import complex_noise

BANDWIDTHS_HZ = (2.4e6, 8e6, 20e6)
ECHO_DELAYS_M = (3, 6, 10, 15, 22, 30, 45, 60, 90, 120, 150, 200, 250, 300, 400)
TURNS = {"still": 0.0, "turning": 1.0}  # of the echo's phase, in a trial
_ECHO_AMPLITUDE = 0.5
_CN0_HZ, _DURATION_S, _BLOCKS = 10**4.5, 30.0, 12
_SPACING_CHIPS = 0.1  # between early and late
_SEARCHED_M = np.arange(-120, 120.5, 1.0)
_DRIFT_SIGMA_M_S = 3e-3
# The weights of the correlation at so many half spacings from the prompt.
_DISCRIMINATORS = {
    "narrow correlator": {-1: -1.0, 1: 1.0},
    "double delta": {-2: 0.5, -1: -1.0, 1: 1.0, 2: -0.5},
}

Setting = tuple[float, float, float]  # bandwidth, the echo's delay, and its turns


@dataclass(frozen=True, slots=True)
class Taps:
    """What a user's estimator gets. It returns the direct ray's delay in metres, whose true value is 0."""

    lags_m: Floats
    time_s: Floats
    correlation: Complexes  # (block, tap), in noise of unit variance
    pulse: Pulse  # `pulse.correlation(lags_m)` is one ray of unit gain


@cache
def pulse_behind(bandwidth_hz: float) -> Pulse:
    """E1 behind an ideal low-pass filter, sampled at its width."""
    passband = Passband(np.array([0, bandwidth_hz / 2]), np.ones(2), np.ones(2), 1.0)
    response = response_of(E1, passband)
    model = TapModel(response, E1.satellites[0], tap_lags_m(response, bandwidth_hz), 0.0)
    return model.pulse(FrontEnd.for_taps(model))


@cache
def _to_searched(bandwidth_hz: float) -> Complexes:
    return np.exp(1j * np.outer(pulse_behind(bandwidth_hz).model.rad_per_m, _SEARCHED_M))


def loop_error_m(spectra: Complexes, bandwidth_hz: float, weights: dict[int, float]) -> float:
    """The mean over the blocks of a dot-product discriminator's falling zero nearest to the peak."""
    half_rad = pulse_behind(bandwidth_hz).model.rad_per_m * _SPACING_CHIPS * E1.chip_m / 2
    comb = sum(weight * np.exp(1j * half_rad * halves) for halves, weight in weights.items())
    prompts, differences = (part @ _to_searched(bandwidth_hz) for part in (spectra, spectra * comb))
    errors_m = []
    for prompt, output in zip(prompts, (differences * prompts.conj()).real, strict=True):
        falling = np.flatnonzero((output[:-1] > 0) & (output[1:] <= 0))
        if not len(falling):
            return math.nan
        at = falling[np.abs(falling - np.abs(prompt).argmax()).argmin()]
        errors_m.append(np.interp(0, -output[at : at + 2], _SEARCHED_M[at : at + 2]))
    return float(np.mean(errors_m))


def trial(estimators: Estimators, setting: Setting, rng: np.random.Generator) -> Outcome:
    bandwidth_hz, delay_m, turns = setting
    pulse, share = pulse_behind(bandwidth_hz), (np.arange(_BLOCKS) + 0.5) / _BLOCKS
    model, delays_m = pulse.model, np.array([0.0, delay_m])
    echo = _ECHO_AMPLITUDE * np.exp(2j * np.pi * (rng.random() + turns * share))
    gains = math.sqrt(_CN0_HZ * _DURATION_S / _BLOCKS) * np.array([np.ones(_BLOCKS), echo], complex).T
    noise = complex_noise(_BLOCKS * len(model.spectrum), 1.0, rng).reshape(_BLOCKS, -1)
    spectra = gains @ np.exp(-1j * np.outer(delays_m, model.rad_per_m)) * model.spectrum
    spectra += noise * np.sqrt(model.spectrum)
    correlation = spectra @ np.exp(1j * np.outer(model.rad_per_m, model.lags_m))

    snapshots = take_snapshots(model, _DURATION_S * share, correlation)
    fitter = RayFitter(snapshots, pulse, Scatter(), 0.0, _DRIFT_SIGMA_M_S)
    start_m = float(_SEARCHED_M[np.abs(spectra.mean(axis=0) @ _to_searched(bandwidth_hz)).argmax()])
    taps = Taps(model.lags_m, _DURATION_S * share, correlation, pulse)
    return {
        "rays": fitter.fit(start_m).delays_m[0],
        **{name: loop_error_m(spectra, bandwidth_hz, weights) for name, weights in _DISCRIMINATORS.items()},
        "echo unknown": math.sqrt(direct_bound_m2(pulse, delays_m, gains)),
        "no echo": math.sqrt(direct_bound_m2(pulse, delays_m[:1], gains[:, :1])),
    } | user_estimates(estimators, taps, 1)


def charts(runner: Runner) -> Iterator[Chart]:
    for name, turns in TURNS.items():
        settings = product(BANDWIDTHS_HZ, map(float, ECHO_DELAYS_M), [turns])
        results, panels = runner.run(f"An echo, {name}", 1 / len(TURNS), trial, settings), {}
        for bandwidth_hz in BANDWIDTHS_HZ:
            own = [results[bandwidth_hz, delay_m, turns] for delay_m in ECHO_DELAYS_M]
            curves = [simulated(key, ECHO_DELAYS_M, own, key).root() for key in ("rays", *_DISCRIMINATORS)]
            for variant, case in enumerate(("echo unknown", "no echo")):
                bound_m = np.sqrt(np.hstack([result[case].mse for result in own]))
                curves.append(Curve(f"CRB, {case}", "bound", ECHO_DELAYS_M, bound_m, "rays", variant))
            curves += [curve.root() for curve in runner.user_curves(ECHO_DELAYS_M, own)]
            panels[f"{bandwidth_hz / 1e6:g} MHz"] = curves
        title = f"Galileo E1 at 45 dB-Hz for 30 s, with an echo of -6 dB ({name})"
        x, y = Axis("echo_delay_m", "The echo's delay", "m"), Axis("rmse_m", "Range RMSE", "m", log=True)
        yield Chart(f"figure-{name}", title, x, y, panels)
