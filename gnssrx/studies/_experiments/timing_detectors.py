"""Figures 1 to 6 and tables III and IV of Nasr, Geller, Najjar Atallah and Cherif (2016)."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.studies._experiments.runner import Estimators, Outcome, Result, Runner, user_estimates
from gnssrx.studies._experiments.timing_blocks import Link, decode_in_sync, draw_block
from gnssrx.studies.charts import DELAY_MSE, POSITION, SNR, Axis, Chart, Curve, simulated
from gnssrx.studies.modulation import AIDINGS, Aiding, soft_symbols
from gnssrx.studies.timing_detectors import DETECTORS, estimate_delay

COUNT = 500
DELAY = 0.2
# With known symbols at 10 dB, this balances what is left of the start against the noise at the last symbol.
FIXED_GAIN = 0.009
POSITIONS = np.unique(np.geomspace(1, COUNT, 16).round().astype(int))
SNRS_DB = {
    "BPSK": (-4, -2, 0, 2, 4, 6, 10, 20, 30),
    "QPSK": (-1, 1, 3, 5, 7, 10, 14, 20, 30),
    "8-PSK": (2, 4, 6, 8, 10, 12, 14, 20, 30),
}
TABLE_SNR_DB, TABLE_MSE = 10, 1e-4
# For DA, CA and NDA.
TABLE_III = {
    "BPSK": (0.63e-4, 0.7e-4, 1.7e-4),
    "QPSK": (1.2e-4, 1.6e-4, 2.5e-4),
    "8-PSK": (1.8e-4, 2.8e-4, 8e-4),
}
TABLE_IV = {"BPSK": (8.5, 9.0, 12.0), "QPSK": (11.0, 12.0, 13.0), "8-PSK": (12.0, 14.0, 19.5)}
ROWS = [f"{modulation} {aiding.upper()}" for modulation in SNRS_DB for aiding in AIDINGS]
CASE = Axis("case", "Constellation and aiding", "")

Sweep = dict[Link, Result]


def charts(runner: Runner) -> Iterator[Chart]:
    links = [Link(name, TABLE_SNR_DB, COUNT) for name in SNRS_DB] + [Link("BPSK", TABLE_SNR_DB, COUNT, 0.7)]
    by_detector = runner.run("Figures 1 and 2", 0.45, _detector_trial, links, 4 * runner.trials)
    yield from _convergence(by_detector)
    sweeps = {}
    for name, snrs in SNRS_DB.items():
        links = [Link(name, snr, COUNT) for snr in snrs]
        sweeps[name] = runner.run(f"Figures 3 to 6: {name}", 0.55 / 3, _snr_trial, links)
    yield _bound_against_score(sweeps)
    for figure, (name, sweep) in enumerate(sweeps.items(), 4):
        yield _against_snr(runner, figure, name, sweep)
    yield _table_iii(sweeps, by_detector)
    yield _table_iv(sweeps)


def _detector_trial(_: Estimators, link: Link, rng: np.random.Generator) -> Outcome:
    block, _frame = draw_block(link, DELAY, rng)
    outcome: Outcome = {}
    for aiding, detector in product(AIDINGS, DETECTORS):
        error = estimate_delay(block, aiding, detector=detector) - DELAY
        outcome[aiding, detector], outcome["along", aiding, detector] = error[-1], error[POSITIONS - 1]
    for aiding in AIDINGS:
        outcome[aiding, "fixed"] = estimate_delay(block, aiding, gain=FIXED_GAIN)[-1] - DELAY
    return outcome


def _snr_trial(estimators: Estimators, link: Link, rng: np.random.Generator) -> Outcome:
    block, _ = draw_block(link, DELAY, rng)
    estimates = user_estimates(estimators, block, COUNT)
    for aiding in AIDINGS:
        estimates[aiding] = estimate_delay(block, aiding)
    estimates["hard"] = estimate_delay(block, "nda", hard=True)
    _, priors = decode_in_sync(block, DELAY)
    soft = soft_symbols(block.filtered.at(DELAY), block.modulation, block.noise_variance, priors)
    score = 2 / block.noise_variance * np.vdot(soft, block.filtered.at(DELAY, 1)).real
    outcome: Outcome = {"information": link.information(priors=priors), "score": score}
    return outcome | {key: estimate[-1] - DELAY for key, estimate in estimates.items()}


def _bounds(sweep: Sweep, aiding: Aiding) -> Floats:
    if aiding == "ca":
        return 1 / np.array([COUNT * result["information"].mean for result in sweep.values()])
    return 1 / np.array([COUNT * link.information(known=aiding == "da") for link in sweep])


def _convergence(results: Sweep) -> Iterator[Chart]:
    def curve(label: str, link: Link, detector: str) -> Curve:
        return simulated(label, POSITIONS, [results[link]], ("along", "ca", detector))

    def bound(link: Link) -> Curve:
        return Curve("DA bound", "bound", POSITIONS, 1 / (POSITIONS * link.information(known=True)), "bound")

    x = Axis(POSITION.column, "Time", "symbols", log=True)
    panels = {
        f"Roll-off {link.rolloff}": [*(curve(name, link, name) for name in DETECTORS), bound(link)]
        for link in results
        if link.modulation == "BPSK"
    }
    yield Chart("figure-1", "Convergence of the CA detectors, for BPSK at 10 dB", x, DELAY_MSE, panels)
    links = [link for link in results if link.rolloff == 0.3]
    panels = {"10 dB, roll-off 0.3": [*(curve(k.modulation, k, "ml") for k in links), bound(links[0])]}
    yield Chart("figure-2", "Convergence of the CA ML detector", x, DELAY_MSE, panels)


def _bound_against_score(sweeps: dict[str, Sweep]) -> Chart:
    curves = []
    for name, sweep in sweeps.items():
        x = SNRS_DB[name]
        curves.append(simulated(f"{name}, from the score", x, sweep.values(), "score", name).reciprocal())
        curves.append(Curve(f"{name}, closed form", "bound", x, _bounds(sweep, "ca"), name))
    y, panels = Axis("bound_symbols2", "CA bound", "symbols²", log=True), {"Roll-off 0.3": curves}
    return Chart("figure-3", "The closed-form CA bound against the score's variance", SNR, y, panels)


def _against_snr(runner: Runner, figure: int, name: str, sweep: Sweep) -> Chart:
    x, results, curves = SNRS_DB[name], list(sweep.values()), []
    for aiding in AIDINGS:
        curves.append(simulated(aiding.upper(), x, results, aiding, aiding))
        curves.append(Curve(f"{aiding.upper()} bound", "bound", x, _bounds(sweep, aiding), aiding))
    curves.append(simulated("NDA, hard decisions", x, results, "hard", "nda", 1))
    panels = {f"{name}, roll-off 0.3": curves + runner.user_curves(x, results)}
    return Chart(f"figure-{figure}", f"The ML detector after {COUNT} symbols", SNR, DELAY_MSE, panels)


def _table_iii(sweeps: dict[str, Sweep], by_detector: Sweep) -> Chart:
    labels = {detector: detector for detector in DETECTORS} | {"fixed": f"ml, fixed gain {FIXED_GAIN}"}
    cases = product([by_detector[Link(name, TABLE_SNR_DB, COUNT)] for name in SNRS_DB], AIDINGS)
    rows: list[Result] = [{key: result[aiding, key] for key in labels} for result, aiding in cases]
    curves = [simulated(labels[key], ROWS, rows, key, key, variant) for variant, key in enumerate(labels)]
    bounds = [
        _bounds(sweeps[name], aiding)[SNRS_DB[name].index(TABLE_SNR_DB)]
        for name, aiding in product(SNRS_DB, AIDINGS)
    ]
    curves.append(Curve("Paper", "paper", ROWS, np.ravel(list(TABLE_III.values())), "paper"))
    curves.append(Curve("Bound", "bound", ROWS, bounds, "bound"))
    return Chart("table-3", f"MSE after {COUNT} symbols", CASE, DELAY_MSE, {"10 dB, roll-off 0.3": curves})


def _snr_needed(snrs_db: Sequence[float], mse: Floats) -> float:
    """Where the MSE last falls through the table's value, on a straight line in decibels."""
    above = np.flatnonzero(mse > TABLE_MSE)
    if not len(above) or above[-1] == len(mse) - 1:
        return math.nan
    last = above[-1]
    return float(np.interp(-math.log(TABLE_MSE), -np.log(mse[last : last + 2]), snrs_db[last : last + 2]))


def _table_iv(sweeps: dict[str, Sweep]) -> Chart:
    ours, bounds = [], []
    for (name, sweep), aiding in product(sweeps.items(), AIDINGS):
        ours.append(_snr_needed(SNRS_DB[name], np.array([result[aiding].mse for result in sweep.values()])))
        bounds.append(_snr_needed(SNRS_DB[name], _bounds(sweep, aiding)))
    curves = [
        Curve("ml", "simulated", ROWS, ours, "ml", trials=next(iter(sweep.values()))["da"].trials),
        Curve("Paper", "paper", ROWS, np.ravel(list(TABLE_IV.values())), "paper"),
        Curve("Bound", "bound", ROWS, bounds, "bound"),
    ]
    panels = {"Roll-off 0.3": curves}
    return Chart("table-4", f"Es/N0 for an MSE of {TABLE_MSE:g} symbols²", CASE, SNR, panels)
