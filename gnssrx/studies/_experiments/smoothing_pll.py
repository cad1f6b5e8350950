"""Figures 3 to 7 of Yang and Geller. The paper's text does not give its phase noise or its drift."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.random_walk import random_walk_bounds
from gnssrx.bounds.soft_symbols import symbol_phase_information
from gnssrx.fec import turbo
from gnssrx.studies import modulation
from gnssrx.studies._experiments.runner import ROUTES, VARIANTS, Estimators, Outcome, Runner, user_estimates
from gnssrx.studies.charts import POSITION, SNR, Axis, Chart, Curve, simulated
from gnssrx.studies.modulation import AIDINGS, Aiding, Frame, bit_llr, constellation, variance_at
from gnssrx.studies.smoothing_pll import PhaseBlock, estimate_phase

DRIFT_RAD = 0.002
DRIFT_SIGMA_RAD = 0.005
SYMBOLS_FOR_THE_BOUND = 64
SNRS_DB = {
    "BPSK": (-6, -3, -1, 1, 5, 15, 30),
    "QPSK": (-2, 0, 2, 4, 7, 15, 30),
    "16-QAM": (4, 7, 9, 12, 16, 30),
}

MSE = Axis("mse_rad2", "Phase MSE", "rad²", log=True)


@dataclass(frozen=True, slots=True)
class Case:
    modulation: str
    snr_db: float
    count: int = 864
    step_variance: float = 0.01**2
    start_variance: float = 0.1**2  # as after a short preamble
    drift_rad: float = 0.0
    drift_sigma_rad: float = 0.0  # what the loops allow for; above 0 they are of second order

    @property
    def middle(self) -> slice:
        """Errors are pooled over the middle quarter of a block, where the bounds are nearly flat."""
        return slice(3 * self.count // 8, 5 * self.count // 8)


def charts(runner: Runner) -> Iterator[Chart]:
    def sweep(name: str, count: int = 864, drift_rad: float = 0.0, sigma_rad: float = 0.0) -> list[Case]:
        case = Case(name, 0, count, drift_rad=drift_rad, drift_sigma_rad=sigma_rad)
        return [replace(case, snr_db=snr_db) for snr_db in SNRS_DB[name]]

    yield _along_the_block(runner)
    yield _against_snr(runner, 4, "with no drift", {"QPSK": sweep("QPSK"), "BPSK": sweep("BPSK")})
    panels = {
        "First-order loops, as in the paper": sweep("QPSK", drift_rad=DRIFT_RAD),
        "Second-order loops": sweep("QPSK", drift_rad=DRIFT_RAD, sigma_rad=DRIFT_SIGMA_RAD),
    }
    yield _against_snr(runner, 5, f"for QPSK, with a drift of {DRIFT_RAD} rad a symbol", panels)
    panels = {
        "No drift": sweep("16-QAM", 1152),
        f"A drift of {DRIFT_RAD} rad a symbol, first-order loops": sweep("16-QAM", 1152, DRIFT_RAD),
    }
    yield _against_snr(runner, 6, "for 16-QAM", panels)
    yield _bit_errors(runner)


def draw_block(case: Case, rng: np.random.Generator) -> tuple[PhaseBlock, Frame, Floats]:
    mapping, variance = constellation(case.modulation), variance_at(case.snr_db)
    code = turbo.turbo_code(case.count * mapping.bits, "1/2", 0o37, 0o21)
    steps = rng.normal(case.drift_rad, case.step_variance**0.5, case.count - 1)
    phase = np.cumsum(np.append(rng.normal(0, case.start_variance**0.5), steps))
    frame = modulation.random_frame(mapping, code, rng)
    samples = frame.symbols * np.exp(1j * phase) + modulation.complex_noise(case.count, variance, rng)
    walk = case.step_variance, case.start_variance
    return PhaseBlock(samples, mapping, variance, *walk, code, frame.symbols), frame, phase


def _rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _phase_trial(
    estimators: Estimators, case: Case, rng: np.random.Generator, pooled: bool = True
) -> Outcome:
    """Each aiding's RMS error over the middle of a block; or, if not `pooled`, CA's error at each symbol."""
    block, _, phase = draw_block(case, rng)
    estimates = user_estimates(estimators, block, case.count)
    aidings: tuple[Aiding, ...] = AIDINGS if pooled else ("ca",)
    for aiding, (route, offline) in product(aidings, ROUTES.items()):
        estimate = estimate_phase(block, aiding, offline=offline, drift_sigma_rad=case.drift_sigma_rad)
        estimates[aiding, route] = estimate.phase_rad
    # The CA bound rests on what the decoder believes when the phase is known.
    assert block.code is not None
    turned, variance = block.samples * np.exp(-1j * phase), block.noise_variance
    priors = modulation.decoder_priors(turned, block.modulation, variance, block.code)[:SYMBOLS_FOR_THE_BOUND]
    outcome: Outcome = {"information": symbol_phase_information(block.modulation.points, variance, priors)}
    errors = {key: np.angle(np.exp(1j * (estimate - phase))) for key, estimate in estimates.items()}
    return outcome | {key: _rms(error[case.middle]) if pooled else error for key, error in errors.items()}


def _bound(case: Case, aiding: Aiding, route: str, ca_information: Floats) -> Floats:
    points, variance = constellation(case.modulation).points, variance_at(case.snr_db)
    information = float(ca_information)
    if aiding != "ca":
        information = symbol_phase_information(points, variance, known=aiding == "da")
    model = information, case.step_variance, case.count
    bounds = random_walk_bounds(*model, unknown_drift=case.drift_rad != 0, start_variance=case.start_variance)
    return bounds.offline if ROUTES[route] else bounds.online


def _along_the_block(runner: Runner) -> Chart:
    cases = [Case("QPSK", snr, 72, 0.03**2, 0.2**2) for snr in (4, 10)]
    # These blocks are short and cheap, and their errors are not pooled.
    results = runner.run("Figure 3", 0.06, partial(_phase_trial, pooled=False), cases, 10 * runner.trials)
    panels: dict[str, list[Curve]] = {}
    for case, result in results.items():
        x = range(case.count)
        curves = panels[f"Es/N0 = {case.snr_db} dB"] = runner.user_curves(x, [result])
        for route in ROUTES:
            curves.append(simulated(f"CA {route}", x, [result], ("ca", route), route))
            bound = _bound(case, "ca", route, result["information"].mean)
            curves.append(Curve(f"CA {route} BCRB", "bound", x, bound, route))
    return Chart("figure-3", "Phase error along a block of 72 coded QPSK symbols", POSITION, MSE, panels)


def _against_snr(runner: Runner, figure: int, subject: str, sweeps: dict[str, list[Case]]) -> Chart:
    def panel(cases: list[Case]) -> list[Curve]:
        results = runner.run(f"Figure {figure}", 0.13, _phase_trial, cases)

        def bounds(aiding: Aiding, route: str) -> list[float]:
            return [_bound(c, aiding, route, results[c]["information"].mean)[c.middle].mean() for c in cases]

        return runner.curves_by_aiding([case.snr_db for case in cases], results.values(), "bound", bounds)

    panels = {f"{title} ({'HCRB' if c[0].drift_rad else 'BCRB'})": panel(c) for title, c in sweeps.items()}
    return Chart(f"figure-{figure}", f"Phase error in the middle of a block, {subject}", SNR, MSE, panels)


def _bit_trial(estimators: Estimators, case: Case, rng: np.random.Generator) -> Outcome:
    """The RMS of each receiver's bit errors, so that the runner's MSE is the BER, with its interval."""
    block, frame, phase = draw_block(case, rng)
    assert block.code is not None
    phases = {"known": phase} | user_estimates(estimators, block, case.count)
    beliefs: dict[object, turbo.Beliefs | None] = dict.fromkeys(phases)
    for route, offline in ROUTES.items():
        phases["nda", route] = estimate_phase(block, "nda", offline=offline).phase_rad
        beliefs["ca", route] = estimate_phase(block, "ca", offline=offline).beliefs
    for key, estimate in phases.items():
        if np.isfinite(estimate).all():
            llr = bit_llr(block.samples * np.exp(-1j * estimate), block.modulation, block.noise_variance)
            beliefs[key] = turbo.decode(block.code, llr)
    return {
        key: np.nan if final is None else _rms(1.0 * (final.message_llr < 0) - frame.message)
        for key, final in beliefs.items()
    }


def _bit_errors(runner: Runner) -> Chart:
    x = [0.5, 1.0, 1.25, 1.5, 1.75, 2.0]
    cases = [Case("QPSK", snr) for snr in x]
    results = runner.run("Figure 7", 0.16, _bit_trial, cases, 2 * runner.trials).values()
    curves = [simulated("Known phase", x, results, "known", "known")]
    for aiding, (route, variant) in product(("ca", "nda"), VARIANTS.items()):
        curves.append(simulated(f"{aiding.upper()} {route}", x, results, (aiding, route), aiding, variant))
    panels = {"QPSK, rate 1/2, 864 symbols": curves + runner.user_curves(x, results)}
    y = Axis("ber", "Bit error ratio", "", log=True)
    return Chart("figure-7", "Bit errors after decoding", SNR, y, panels)
