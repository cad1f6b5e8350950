"""Figures 1 to 8 of Nasr, Najjar Atallah, Cherif and Geller (2018)."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.random_walk import random_walk_bounds, steady_online_bound
from gnssrx.studies._experiments.runner import ROUTES, VARIANTS, Estimators, Outcome, Runner, user_estimates
from gnssrx.studies._experiments.timing_blocks import Link, decode_in_sync, draw_block
from gnssrx.studies.charts import DELAY_MSE, POSITION, SNR, Axis, Chart, Curve, simulated
from gnssrx.studies.delay_smoothing import closed_form_mse, estimate_delay, forward_backward
from gnssrx.studies.modulation import AIDINGS, Aiding, constellation, variance_at

COUNT = 2000
STEP_VARIANCE = 1e-4**2
# Without known symbols a start near half a symbol is ambiguous, so only figure 3 goes that far.
LARGEST_START = 0.25
FIXED_GAIN = 0.006  # the paper gives none; with this one the first pass settles before the middle
POSITIONS = np.arange(50, COUNT, 50)
MIDDLE = COUNT // 2
BPSK = Link("BPSK", 10, COUNT)
PASSES = {"first_forward": "First forward", "forward": "Third forward", "smoothed": "Forward-backward"}


def charts(runner: Runner) -> Iterator[Chart]:
    yield _one_block(runner.seed)
    yield _closed_form(runner)
    yield _against_start(runner)
    yield _bounds_by_length()
    yield from _by_aiding(runner, "BPSK", (-6, -3, -1, 2, 10, 20, 30), 5, 0.3)
    yield from _by_aiding(runner, "16-QAM", (2, 5, 7, 10, 15, 20, 30), 6, 0.55)


def draw_delay(
    rng: np.random.Generator, step_variance: float = STEP_VARIANCE, start: float | None = None
) -> Floats:
    first = rng.uniform(-LARGEST_START, LARGEST_START) if start is None else start
    return np.cumsum(np.append(first, rng.normal(0, step_variance**0.5, COUNT - 1)))


def _one_block(seed: int) -> Chart:
    rng = np.random.default_rng(seed)
    delay = draw_delay(rng)
    passes = forward_backward(draw_block(BPSK, delay, rng)[0], FIXED_GAIN, known=True)
    tracks = {
        "Forward": passes.forward,
        "Backward": passes.backward,
        "Forward-backward": passes.smoothed,
        "True delay": delay,
    }
    curves = [Curve(label, "track", range(COUNT), track, label) for label, track in tracks.items()]
    y, panel = Axis("delay_symbols", "Delay", "symbols"), f"BPSK, DA, 10 dB, gain {FIXED_GAIN}, third pass"
    return Chart("figure-1", "A delay and its estimates", POSITION, y, {panel: curves})


def _fixed_gain_trial(_: Estimators, link: Link, rng: np.random.Generator) -> Outcome:
    delay = draw_delay(rng)
    passes = forward_backward(draw_block(link, delay, rng)[0], FIXED_GAIN, known=True)
    return {name: (getattr(passes, name) - delay)[POSITIONS] for name in PASSES}


def _closed_form(runner: Runner) -> Chart:
    result = runner.run("Figure 2", 0.06, _fixed_gain_trial, [BPSK], 5 * runner.trials)[BPSK]
    model = constellation("BPSK"), variance_at(BPSK.snr_db), BPSK.rolloff, STEP_VARIANCE, LARGEST_START**2 / 3
    theory = closed_form_mse(*model, FIXED_GAIN, COUNT, POSITIONS)
    white = closed_form_mse(*model, FIXED_GAIN, COUNT, POSITIONS, white_self_noise=True)
    curves = []
    for name, label in PASSES.items():
        curves.append(simulated(label, POSITIONS, [result], name, name))
        curves.append(Curve(f"{label}, closed form", "theory", POSITIONS, getattr(theory, name), name))
    curves.append(Curve("The same with white self-noise", "theory", POSITIONS, white.smoothed, "smoothed", 2))
    for route, variant in VARIANTS.items():
        bound = _bound(BPSK.information(known=True), route)[POSITIONS]
        curves.append(Curve(f"{route} BCRB", "bound", POSITIONS, bound, "bound", variant))
    panels = {f"BPSK, DA, 10 dB, gain {FIXED_GAIN}": curves}
    return Chart("figure-2", "Closed-form and simulated MSE", POSITION, DELAY_MSE, panels)


def _start_trial(_: Estimators, setting: tuple[float, float, float], rng: np.random.Generator) -> Outcome:
    snr_db, sigma, start = setting
    delay = draw_delay(rng, sigma**2, start)
    block, _frame = draw_block(Link("16-QAM", snr_db, COUNT), delay, rng)
    return {"error": (estimate_delay(block, "da", sigma**2) - delay)[MIDDLE]}


def _against_start(runner: Runner) -> Chart:
    snrs, sigmas, starts = (5.0, 15.0), (1e-4, 1e-3), (-0.5, -0.25, 0.0, 0.25, 0.5)
    results = runner.run("Figure 3", 0.09, _start_trial, product(snrs, sigmas, starts))
    curves = []
    for snr_db, sigma in product(snrs, sigmas):
        label = f"{snr_db:g} dB, steps of {sigma:g}"
        curves.append(simulated(label, starts, [results[snr_db, sigma, start] for start in starts], "error"))
        bounds = random_walk_bounds(Link("16-QAM", snr_db, COUNT).information(known=True), sigma**2, COUNT)
        curves.append(Curve(f"{label}: BCRB", "bound", starts, [bounds.offline[MIDDLE]] * len(starts), label))
    x = Axis("start_symbols", "Delay at the start", "symbols")
    return Chart("figure-3", "MSE in the middle of a block", x, DELAY_MSE, {"16-QAM, DA, off-line": curves})


def _bounds_by_length() -> Chart:
    information, curves = BPSK.information(known=True), []
    for count in 500, 1000, 2000, 5000:
        x, bounds = np.arange(99, count, 20), random_walk_bounds(information, STEP_VARIANCE, count)
        curves.append(Curve(f"Off-line, {count} symbols", "bound", x, bounds.offline[x], str(count)))
    curves.append(Curve("On-line", "bound", x, bounds.online[x], "on-line", 1))
    steady = steady_online_bound(information, STEP_VARIANCE)
    curves.append(Curve("On-line asymptote", "bound", x[[0, -1]], [steady] * 2, "on-line", 2))
    panels = {"BPSK, DA, 10 dB": curves}
    return Chart("figure-4", "BCRB for blocks of several lengths", POSITION, DELAY_MSE, panels)


def _aiding_trial(estimators: Estimators, link: Link, rng: np.random.Generator) -> Outcome:
    delay = draw_delay(rng)
    block, _ = draw_block(link, delay, rng)
    estimates = user_estimates(estimators, block, COUNT)
    for aiding, (route, offline) in product(AIDINGS, ROUTES.items()):
        estimates[aiding, route] = estimate_delay(block, aiding, STEP_VARIANCE, offline=offline)
    outcome: Outcome = {"information": link.information(priors=decode_in_sync(block, delay)[1])}
    for key, estimate in estimates.items():
        outcome[key] = (estimate - delay)[MIDDLE]
        outcome["along", key] = (estimate - delay)[POSITIONS]
    return outcome


def _bound(information: float, route: str) -> Floats:
    bounds = random_walk_bounds(information, STEP_VARIANCE, COUNT)
    return bounds.offline if ROUTES[route] else bounds.online


def _by_aiding(
    runner: Runner, modulation: str, snrs: tuple[int, ...], figure: int, share: float
) -> Iterator[Chart]:
    links = [Link(modulation, snr, COUNT) for snr in snrs]
    results = runner.run(f"Figures {figure} and {figure + 2}", share, _aiding_trial, links)
    at_10_db = links[snrs.index(10)]

    def bound(link: Link, aiding: Aiding, route: str) -> Floats:
        decoded = float(results[link]["information"].mean)
        return _bound(decoded if aiding == "ca" else link.information(known=aiding == "da"), route)

    result = results[at_10_db]
    whole = [{key: result["along", key] for key in result if ("along", key) in result}]
    along = runner.curves_by_aiding(POSITIONS, whole, "BCRB", lambda *how: bound(at_10_db, *how)[POSITIONS])
    middle = runner.curves_by_aiding(
        snrs, results.values(), "BCRB", lambda *how: [bound(link, *how)[MIDDLE] for link in links]
    )
    yield Chart(f"figure-{figure}", "MSE along a block", POSITION, DELAY_MSE, {f"{modulation}, 10 dB": along})
    yield Chart(f"figure-{figure + 2}", "MSE in the middle of a block", SNR, DELAY_MSE, {modulation: middle})
