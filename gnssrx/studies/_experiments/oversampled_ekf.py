"""Figures 3 to 8 and the table of Vilà-Valls, Ros and Brossier (2012)."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.oversampled import carrier_bound, delay_bound
from gnssrx.studies import oversampled_ekf as boc
from gnssrx.studies._experiments.runner import Estimators, Outcome, Result, Runner, user_estimates
from gnssrx.studies.charts import Axis, Chart, Curve, simulated
from gnssrx.studies.modulation import variance_at
from gnssrx.studies.oversampled_ekf import BocBlock, BocModel, CarrierStart, amplitudes, em_delay

CHIPS = boc.m_sequence()
DRIFT_RAD = 0.2
OVERSAMPLINGS = (1, 2, 4)
# The paper does not say how its filter starts; at -20 dB, 511 chips are too few to acquire from.
START_SIGMA_RAD = 0.3
START_SIGMA_RAD_A_CHIP = 0.005
FITZ_LAGS = 64
LATENESS = {"Perfect timing": 0.0, "Signal 1/8 chip late": 1 / 8, "Signal 1/4 chip late": 1 / 4}
BRACKET, WIDE = (0.0, 0.5), (0.0, 1.0)
ITERATIONS = 10

PHASE = Axis("rmse_rad", "Phase RMSE at the last chip", "rad", log=True)
DELAY = Axis("rmse_chips", "Delay RMSE", "chips", log=True)
SNR = Axis("snr_db", "SNR of a chip", "dB")


class Case(NamedTuple):
    snr_db: float
    oversampling: int = 2
    phase_variance: float = 1e-3
    chips: int = 511

    @property
    def model(self) -> BocModel:
        return BocModel(CHIPS[: self.chips], self.oversampling, variance_at(self.snr_db), self.phase_variance)


PAPERS_DELAY_ERRORS = {
    Case(-20): 0.1,
    Case(-10): 0.033,
    Case(0): 0.01,
    Case(10): 0.002,
    Case(0, chips=300): 0.0134,
    Case(0, chips=200): 0.0167,
    Case(0, chips=100): 0.0227,
    Case(0, chips=50): 0.0309,
}


def charts(runner: Runner) -> Iterator[Chart]:
    yield _against_phase_noise(runner)
    yield from _against_snr(runner)
    yield _cost_by_iteration(runner.seed)
    yield _convergence(runner)
    results = runner.run("Delay errors", 0.25, _delay_trial, PAPERS_DELAY_ERRORS)
    yield _histogram("figure-7", Case(-10), results[Case(-10)])
    yield _histogram("figure-8", Case(-20), results[Case(-20)])
    yield _delay_table(results)


def draw_block(model: BocModel, delay: float, rng: np.random.Generator) -> tuple[BocBlock, Floats]:
    phase_error, drift_error = rng.normal(size=2)
    samples, phase = boc.simulate(model, delay, DRIFT_RAD, rng)
    drift_sigma = START_SIGMA_RAD_A_CHIP / model.oversampling
    first_rad, drift_rad = phase[0] + START_SIGMA_RAD * phase_error, DRIFT_RAD + drift_sigma * drift_error
    start = CarrierStart(first_rad, drift_rad, START_SIGMA_RAD, drift_sigma)
    return BocBlock(samples, model, start), phase


def _carrier_trial(estimators: Estimators, setting: tuple[Case, float], rng: np.random.Generator) -> Outcome:
    case, lateness = setting
    block, phase = draw_block(case.model, lateness, rng)
    track = boc.track_carrier(block)
    phases = {"ekf": track.phase_rad} | user_estimates(estimators, block, len(phase))
    outcome: Outcome = {"ekf drift": (track.drift_rad[-1] - DRIFT_RAD) * case.oversampling}
    if case.oversampling == 1:
        phases["fitz"], drift = boc.fitz(block.samples * block.model.chips, FITZ_LAGS, block.start.drift_rad)
        outcome["fitz drift"] = drift - DRIFT_RAD
    return outcome | {key: np.angle(np.exp(1j * (rad[-1] - phase[-1]))) for key, rad in phases.items()}


def _bound_trial(_: Estimators, case: Case, rng: np.random.Generator) -> Outcome:
    """Draws nothing: the bounds go through the runner only to share its workers."""
    model, outcome = case.model, Outcome()
    parameters = amplitudes(model), case.oversampling, model.noise_variance, model.phase_variance, DRIFT_RAD
    for label, as_printed in ("exact", False), ("printed", True):
        bound = carrier_bound(*parameters, as_printed=as_printed)
        outcome[label] = np.sqrt(bound.phase_rad2)
        outcome[f"{label} drift"] = np.sqrt(bound.drift_rad2) * case.oversampling
    return outcome


def _carrier_panels(
    runner: Runner, activity: str, share: float, cases: list[Case], x: list[float], panel_count: int
) -> tuple[dict[str, list[Curve]], dict[str, list[Curve]]]:
    """The panels of phase errors, and those of drift errors."""
    lateness = dict(list(LATENESS.items())[:panel_count])
    by_rate = {rate: [case._replace(oversampling=rate) for case in cases] for rate in OVERSAMPLINGS}
    every_case = [case for row in by_rate.values() for case in row]
    bounds = runner.run(activity, 0.1 * share, _bound_trial, every_case, trials=1)
    results = runner.run(activity, 0.9 * share, _carrier_trial, product(every_case, lateness.values()))

    def curves(late: float, quantity: str) -> Iterator[Curve]:
        for rate, row in by_rate.items():
            family, errors = f"S = {rate}", [results[case, late] for case in row]
            yield simulated(f"EKF, {family}", x, errors, "ekf" + quantity, family).root()
            exact, printed = ([bounds[c][key + quantity].rmse for c in row] for key in ("exact", "printed"))
            yield Curve(f"HCRB, {family}", "bound", x, exact, family)
            if not late:
                yield Curve(f"HCRB as printed, {family}", "theory", x, printed, family, 2)
            if rate == 1:
                yield simulated("Fitz, S = 1", x, errors, "fitz" + quantity, "Fitz", 1).root()
            for variant, name in enumerate(() if quantity else runner.estimators, 2):
                yield simulated(f"{name}, {family}", x, errors, ("user", name), family, variant).root()

    phase = {title: list(curves(late, "")) for title, late in lateness.items()}
    return phase, {title: list(curves(late, " drift")) for title, late in lateness.items()}


def _against_phase_noise(runner: Runner) -> Chart:
    variances = [1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2]
    cases = [Case(-20, phase_variance=variance) for variance in variances]
    panels, _ = _carrier_panels(runner, "Figure 3", 0.25, cases, variances, 2)
    x = Axis("phase_variance_rad2", "Phase noise in one chip", "rad²", log=True)
    return Chart("figure-3", "Phase error against phase noise, at -20 dB", x, PHASE, panels)


def _against_snr(runner: Runner) -> Iterator[Chart]:
    snrs = [-20.0, -15.0, -10.0, -5.0, 0.0, 10.0, 20.0]
    phase, drift = _carrier_panels(runner, "Figures 4 and 5", 0.42, [Case(snr) for snr in snrs], snrs, 3)
    subject = "error against SNR, with 0.001 rad² of phase noise a chip"
    yield Chart("figure-4", f"Phase {subject}", SNR, PHASE, phase)
    y = Axis("rmse_rad_per_chip", "Drift RMSE", "rad/chip", log=True)
    yield Chart("figure-5", f"Drift {subject}", SNR, y, drift)


def _cost_by_iteration(seed: int) -> Chart:
    block, _ = draw_block(Case(0, phase_variance=0.1).model, 1 / 8, np.random.default_rng(seed))
    assumed = [3 / 8, *em_delay(block, 3 / 8, BRACKET, ITERATIONS)]
    delays, curves = np.linspace(0, 0.5, 51), []
    for i in 0, 1, 2, 3, ITERATIONS - 1:
        cost = boc.delay_cost(block, boc.track_carrier(block, assumed[i]), delays)
        curves.append(Curve(f"Iteration {i + 1}", "track", delays, cost, str(i)))
    x, y = Axis("delay_chips", "Delay", "chips"), Axis("cost", "Cost to maximise", "chip energies")
    panels = {"One block at 0 dB, S = 2, 0.1 rad² a chip; true delay 1/8": curves}
    return Chart("figure-6a", "The EM cost at each iteration", x, y, panels)


def _convergence_trial(_: Estimators, case: Case, rng: np.random.Generator) -> Outcome:
    block, _phase = draw_block(case.model, 1 / 8, rng)
    return {"delay": np.append(3 / 8, em_delay(block, 3 / 8, BRACKET, ITERATIONS)) - 1 / 8}


def _convergence(runner: Runner) -> Chart:
    cases = [Case(0, phase_variance=variance) for variance in (1e-3, 1e-2, 0.1)]
    curves = [
        simulated(f"{case.phase_variance} rad² a chip", range(ITERATIONS + 1), [result], "delay").root()
        for case, result in runner.run("Figure 6", 0.08, _convergence_trial, cases).items()
    ]
    x, panels = Axis("iteration", "Iteration", ""), {"0 dB, S = 2, from 3/8 chip to 1/8": curves}
    return Chart("figure-6b", "Convergence of the EM delay", x, DELAY, panels)


def _delay_sigma(case: Case) -> float:
    model = case.model
    slopes = (amplitudes(model, 0.26) - amplitudes(model, 0.24)) / 0.02
    return delay_bound(slopes, case.oversampling, model.noise_variance) ** 0.5


def _bin_edges(case: Case) -> Floats:
    return np.linspace(-0.04, 0.04, 17) * variance_at(case.snr_db) ** 0.5


def _delay_trial(_: Estimators, case: Case, rng: np.random.Generator) -> Outcome:
    block, _phase = draw_block(case.model, 1 / 4, rng)
    error, wide_error = (em_delay(block, 1 / 2, window, ITERATIONS)[-1] - 1 / 4 for window in (BRACKET, WIDE))
    edges = _bin_edges(case)
    return {BRACKET: error, WIDE: wide_error, "density": np.histogram(error, edges)[0] / np.diff(edges)}


def _histogram(name: str, case: Case, result: Result) -> Chart:
    edges, error = _bin_edges(case), result[BRACKET]
    sigma = np.sqrt(np.maximum(error.mse - error.mean**2, 1e-12))
    smooth = np.linspace(edges[0], edges[-1], 101)
    gaussian = np.exp(-(((smooth - error.mean) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))
    middles = (edges[1:] + edges[:-1]) / 2
    curves = [
        Curve("EM delay", "simulated", middles, result["density"].mean, "EM", trials=error.trials),
        Curve("Fitted Gaussian", "theory", smooth, gaussian, "Gaussian"),
    ]
    x = Axis("error_chips", "Delay error", "chips")
    y = Axis("density_per_chip", "Probability density", "1/chip")
    panels = {f"{case.snr_db} dB: mean {error.mean:.4f}, deviation {sigma:.4f} chip": curves}
    return Chart(name, "Distribution of the delay error", x, y, panels)


def _delay_table(results: dict[Case, Result]) -> Chart:
    rows = [f"{case.chips} at {case.snr_db} dB" for case in results]
    curves = [
        simulated("EM, searching 0 to 1/2 chip", rows, results.values(), BRACKET, "EM").root(),
        simulated("EM, searching 0 to 1 chip", rows, results.values(), WIDE, "wide", 1).root(),
        Curve("Paper", "paper", rows, list(PAPERS_DELAY_ERRORS.values()), "paper"),
        Curve("Bound", "bound", rows, [_delay_sigma(case) for case in results], "bound"),
    ]
    x = Axis("case", "Chips and SNR", "")
    return Chart("table", "Delay errors", x, DELAY, {"S = 2, from 1/2 chip to 1/4": curves})
