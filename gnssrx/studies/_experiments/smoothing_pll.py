"""Figures 3 to 7 of Yang and Geller. The paper's text does not give its phase noise or its drift."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.random_walk import random_walk_bounds
from gnssrx.bounds.soft_symbols import symbol_phase_information
from gnssrx.fec import turbo
from gnssrx.studies._experiments.runner import (
    ROUTES,
    Estimators,
    Outcome,
    Result,
    Runner,
    rms,
    user_estimates,
    wrapped,
)
from gnssrx.studies.charts import POSITION, SNR, Axis, Chart, Curve, simulated
from gnssrx.studies.modulation import (
    AIDINGS,
    Aiding,
    Frame,
    bit_llr,
    complex_noise,
    constellation,
    decoder_priors,
    random_frame,
    variance_at,
)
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
    second_order: bool = False

    @property
    def middle(self) -> slice:
        """Errors are pooled over the middle quarter of a block, where the bounds are nearly flat."""
        return slice(3 * self.count // 8, 5 * self.count // 8)


def charts(runner: Runner) -> Iterator[Chart]:
    def sweep(
        modulation: str, count: int = 864, drift_rad: float = 0.0, second_order: bool = False
    ) -> list[Case]:
        return [
            Case(modulation, snr, count, drift_rad=drift_rad, second_order=second_order)
            for snr in SNRS_DB[modulation]
        ]

    yield _along_the_block(runner)
    yield _against_snr(runner, 4, "with no drift", {"QPSK": sweep("QPSK"), "BPSK": sweep("BPSK")})
    panels = {
        "First-order loops, as in the paper": sweep("QPSK", drift_rad=DRIFT_RAD),
        "Second-order loops": sweep("QPSK", drift_rad=DRIFT_RAD, second_order=True),
    }
    yield _against_snr(runner, 5, f"for QPSK, with a drift of {DRIFT_RAD} rad a symbol", panels)
    panels = {
        "No drift": sweep("16-QAM", 1152),
        f"A drift of {DRIFT_RAD} rad a symbol, first-order loops": sweep("16-QAM", 1152, DRIFT_RAD),
    }
    yield _against_snr(runner, 6, "for 16-QAM", panels)
    yield _bit_errors(runner)


def draw_block(case: Case, rng: np.random.Generator) -> tuple[PhaseBlock, Frame, Floats]:
    modulation, variance = constellation(case.modulation), variance_at(case.snr_db)
    code = turbo.turbo_code(case.count * modulation.bits, "1/2", 0o37, 0o21)
    steps = rng.normal(case.drift_rad, case.step_variance**0.5, case.count - 1)
    phase = np.cumsum(np.append(rng.normal(0, case.start_variance**0.5), steps))
    frame = random_frame(modulation, code, rng)
    samples = frame.symbols * np.exp(1j * phase) + complex_noise(case.count, variance, rng)
    block = PhaseBlock(
        samples, modulation, variance, case.step_variance, case.start_variance, code, frame.symbols
    )
    return block, frame, phase


def _ca_information(block: PhaseBlock, phase: Floats) -> float:
    """From what the decoder believes when the phase is known."""
    assert block.code is not None
    priors = decoder_priors(
        block.samples * np.exp(-1j * phase), block.modulation, block.noise_variance, block.code
    )
    return symbol_phase_information(
        block.modulation.points, block.noise_variance, priors[:SYMBOLS_FOR_THE_BOUND]
    )


def _phase_errors(
    estimators: Estimators, case: Case, aidings: Sequence[Aiding], rng: np.random.Generator
) -> tuple[dict[object, Floats], float]:
    block, _, phase = draw_block(case, rng)
    estimates = user_estimates(estimators, block, case.count)
    for aiding in aidings:
        for route, offline in ROUTES.items():
            sigma = DRIFT_SIGMA_RAD * case.second_order
            estimates[aiding, route] = estimate_phase(
                block, aiding, offline=offline, drift_sigma_rad=sigma
            ).phase_rad
    return {key: wrapped(estimate - phase) for key, estimate in estimates.items()}, _ca_information(
        block, phase
    )


def _position_trial(estimators: Estimators, case: Case, rng: np.random.Generator) -> Outcome:
    errors, information = _phase_errors(estimators, case, ["ca"], rng)
    return {"information": information, **errors}


def _middle_trial(estimators: Estimators, case: Case, rng: np.random.Generator) -> Outcome:
    errors, information = _phase_errors(estimators, case, AIDINGS, rng)
    return {"information": information, **{key: rms(error[case.middle]) for key, error in errors.items()}}


def _bound(case: Case, aiding: Aiding, route: str, result: Result) -> Floats:
    points, variance = constellation(case.modulation).points, variance_at(case.snr_db)
    information = float(result["information"].mean)
    if aiding != "ca":
        information = symbol_phase_information(points, variance, known=aiding == "da")
    bounds = random_walk_bounds(
        information,
        case.step_variance,
        case.count,
        unknown_drift=case.drift_rad != 0,
        start_variance=case.start_variance,
    )
    return bounds.offline if ROUTES[route] else bounds.online


def _along_the_block(runner: Runner) -> Chart:
    cases = [Case("QPSK", snr, 72, 0.03**2, 0.2**2) for snr in (4, 10)]
    # These blocks are short and cheap, and their errors are not pooled.
    results = runner.run("Figure 3", 0.06, _position_trial, cases, 10 * runner.trials)
    panels: dict[str, list[Curve]] = {}
    for case, result in results.items():
        x = range(case.count)
        curves = panels[f"Es/N0 = {case.snr_db} dB"] = runner.user_curves(x, [result])
        for route in ROUTES:
            curves.append(simulated(f"CA {route}", x, [result["ca", route]], route))
            curves.append(Curve(f"CA {route} BCRB", "bound", x, _bound(case, "ca", route, result), route))
    return Chart("figure-3", "Phase error along a block of 72 coded QPSK symbols", POSITION, MSE, panels)


def _against_snr(runner: Runner, figure: int, subject: str, sweeps: dict[str, list[Case]]) -> Chart:
    panels: dict[str, list[Curve]] = {}
    for title, cases in sweeps.items():
        results = runner.run(f"Figure {figure}", 0.13, _middle_trial, cases)
        x, curves = [case.snr_db for case in cases], []
        for aiding in AIDINGS:
            for variant, route in enumerate(reversed(ROUTES)):
                label, kind = f"{aiding.upper()} {route}", "HCRB" if cases[0].drift_rad else "BCRB"
                curves.append(
                    simulated(label, x, [r[aiding, route] for r in results.values()], aiding, variant)
                )
                bound = [_bound(case, aiding, route, r)[case.middle].mean() for case, r in results.items()]
                curves.append(Curve(f"{label} bound", "bound", x, bound, aiding, variant))
        panels[f"{title} ({kind})"] = curves + runner.user_curves(x, list(results.values()))
    return Chart(f"figure-{figure}", f"Phase error in the middle of a block, {subject}", SNR, MSE, panels)


def _bit_trial(estimators: Estimators, case: Case, rng: np.random.Generator) -> Outcome:
    """The RMS of each receiver's bit errors, so that the runner's MSE is the BER, with its interval."""
    block, frame, phase = draw_block(case, rng)
    assert block.code is not None
    phases = {"known": phase} | user_estimates(estimators, block, case.count)
    beliefs: dict[object, turbo.Beliefs | None] = {}
    for route, offline in ROUTES.items():
        phases["nda", route] = estimate_phase(block, "nda", offline=offline).phase_rad
        beliefs["ca", route] = estimate_phase(block, "ca", offline=offline).beliefs
    for key, estimate in phases.items():
        if np.isfinite(estimate).all():
            llr = bit_llr(block.samples * np.exp(-1j * estimate), block.modulation, block.noise_variance)
            beliefs[key] = turbo.decode(block.code, llr)
        else:
            beliefs[key] = None
    return {
        key: np.nan if final is None else rms(1.0 * (final.message_llr < 0) - frame.message)
        for key, final in beliefs.items()
    }


def _bit_errors(runner: Runner) -> Chart:
    x = [0.5, 1.0, 1.25, 1.5, 1.75, 2.0]
    results = list(
        runner.run("Figure 7", 0.16, _bit_trial, [Case("QPSK", snr) for snr in x], 2 * runner.trials).values()
    )
    curves = [simulated("Known phase", x, [result["known"] for result in results], "known")]
    for aiding in "ca", "nda":
        for variant, route in enumerate(reversed(ROUTES)):
            errors = [result[aiding, route] for result in results]
            curves.append(simulated(f"{aiding.upper()} {route}", x, errors, aiding, variant))
    panels = {"QPSK, rate 1/2, 864 symbols": curves + runner.user_curves(x, results)}
    return Chart(
        "figure-7", "Bit errors after decoding", SNR, Axis("ber", "Bit error ratio", "", log=True), panels
    )
