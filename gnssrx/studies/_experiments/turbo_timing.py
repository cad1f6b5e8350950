"""Figures 2 to 7 of Bellili and others (2017), and measured cost in place of figure 8."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from gnssrx.bounds.soft_symbols import block_delay_information
from gnssrx.fec import turbo
from gnssrx.studies import turbo_timing as timing
from gnssrx.studies._experiments.runner import Estimators, Outcome, Result, Runner, user_estimates
from gnssrx.studies._experiments.timing_blocks import Link, decode_in_sync, draw_block
from gnssrx.studies.charts import DELAY_MSE, SNR, Axis, Chart, Curve, simulated
from gnssrx.studies.modulation import constellation
from gnssrx.studies.turbo_timing import ca_ml, log_likelihood, nda_ml, turbo_delay

COUNT = 400  # the paper gives no block length
LARGEST_DELAY = 0.25
ROLLOFFS = (0.2, 0.6)
RATES = ("1/2", "1/3")
SNRS_DB = {"QPSK": (-2, 0, 1, 2, 3, 5, 10), "16-QAM": (3, 5, 6, 7, 9, 12, 16)}
BLIND = {"NDA ML": nda_ml, "Oerder-Meyr": timing.oerder_meyr, "Feed-forward ML": timing.feedforward_ml}
REFINERS = {"CA ML": ca_ml, "SP-EM": timing.sp_em, "Decision-directed": timing.decision_directed}
NAMES = (*REFINERS, *BLIND)
# Near each constellation's decoding threshold at rate 1/2.
COST_SNRS_DB = {"QPSK": 2, "16-QAM": 8, "64-QAM": 13, "256-QAM": 17}

Results = dict[Link, Result]


def charts(runner: Runner) -> Iterator[Chart]:
    for index, (name, share) in enumerate({"QPSK": 0.32, "16-QAM": 0.65}.items()):
        links = [link for rolloff, rate in product(ROLLOFFS, RATES) for link in _sweep(name, rolloff, rate)]
        results = runner.run(name, share, _trial, links)
        yield from _against_bounds(index, name, results)
        yield _against_baselines(f"figure-{6 + index}", name, results, runner)
    yield _cost(runner)


def _sweep(name: str, rolloff: float, rate: str) -> list[Link]:
    return [Link(name, snr, COUNT, rolloff, rate) for snr in SNRS_DB[name]]


def _trial(estimators: Estimators, link: Link, rng: np.random.Generator) -> Outcome:
    delay = rng.uniform(-LARGEST_DELAY, LARGEST_DELAY)
    block, frame = draw_block(link, delay, rng)
    start = nda_ml(block)
    estimates: dict[object, float] = {"NDA ML": start, "CA ML": turbo_delay(block, start=start)[0]}
    if link.rolloff == ROLLOFFS[0]:
        estimates |= {name: estimate(block) for name, estimate in BLIND.items() if name not in estimates}
        for name in "SP-EM", "Decision-directed":
            estimates[name] = turbo_delay(block, REFINERS[name], start=start)[0]
        estimates |= {key: value[-1] for key, value in user_estimates(estimators, block, COUNT).items()}

    beliefs, priors = decode_in_sync(block, delay)
    points = block.modulation.points
    information = partial(block_delay_information, points, block.noise_variance, link.rolloff)
    # A block's information depends on its symbols. Measuring from that of the same block, known, takes
    # that scatter out of the mean.
    certain = np.where(frame.labels[:, None] == np.arange(len(points)), 0, -np.inf)
    outcome: Outcome = {
        "loss": information(certain) - information(priors),
        "score": log_likelihood(block, delay, beliefs.coded_extrinsic)[1],
    }
    return outcome | {key: estimate - delay for key, estimate in estimates.items()}


def _ca_bound(links: list[Link], results: Results, label: str, family: str) -> Curve:
    information = [COUNT * link.information(known=True) - results[link]["loss"].mean for link in links]
    return Curve(label, "bound", [link.snr_db for link in links], 1 / np.array(information), family)


def _outer_bounds(links: list[Link]) -> list[Curve]:
    x = [link.snr_db for link in links]
    da, nda = ([1 / (COUNT * link.information(known=known)) for link in links] for known in (True, False))
    return [Curve("NDA bound", "bound", x, nda, "NDA ML"), Curve("DA bound", "bound", x, da, "DA", 1)]


def _errors(label: str, links: list[Link], results: Results, key: str, family: str, look: int = 0) -> Curve:
    return simulated(label, [k.snr_db for k in links], [results[k] for k in links], key, family, look)


def _against_bounds(index: int, name: str, results: Results) -> Iterator[Chart]:
    """The CA bound against the score's variance, and then against the estimators."""
    scores: dict[str, list[Curve]] = {}
    errors: dict[str, list[Curve]] = {}
    for rolloff in ROLLOFFS:
        score, error = (panels.setdefault(f"Roll-off {rolloff}", []) for panels in (scores, errors))
        for rate in RATES:
            links = _sweep(name, rolloff, rate)
            bound = _ca_bound(links, results, f"Rate {rate}, closed form", rate)
            score.append(_errors(f"Rate {rate}, from the score", links, results, "score", rate).reciprocal())
            score.append(bound)
            error.append(_errors(f"CA ML, rate {rate}", links, results, "CA ML", rate))
            error.append(replace(bound, label=f"CA bound, rate {rate}"))
        score += (outer := _outer_bounds(links))
        error += [_errors("NDA ML", links, results, "NDA ML", "NDA ML"), *outer]
    title = f"The closed-form CA bound against the score's variance, for {name}"
    y = Axis("bound_symbols2", "Bound on the delay", "symbols²", log=True)
    yield Chart(f"figure-{2 + index}", title, SNR, y, scores)
    title = f"The ML estimators against their bounds, for {name}"
    yield Chart(f"figure-{4 + index}", title, SNR, DELAY_MSE, errors)


def _against_baselines(figure: str, name: str, results: Results, runner: Runner) -> Chart:
    panels = {}
    for rate in RATES:
        links = _sweep(name, ROLLOFFS[0], rate)
        panels[f"Rate {rate}"] = [
            *(_errors(key, links, results, key, key, look) for look, key in enumerate(NAMES)),
            *runner.user_curves(SNRS_DB[name], [results[link] for link in links]),
            _ca_bound(links, results, "CA bound", "CA ML"),
            *_outer_bounds(links),
        ]
    return Chart(figure, f"All estimators, for {name} with roll-off {ROLLOFFS[0]}", SNR, DELAY_MSE, panels)


def _cost_trial(_: Estimators, link: Link, rng: np.random.Generator) -> Outcome:
    """Each estimator's CPU time in ms, as its root: the runner's MSE is then the mean, with its interval."""
    block, _frame = draw_block(link, 0.2, rng)
    assert block.code is not None
    start = nda_ml(block)
    llr = turbo.iterate(block.code, block.bit_llr(start)).coded_extrinsic
    calls = {name: partial(refine, block, llr, start) for name, refine in REFINERS.items()}
    calls |= {name: partial(estimate, block) for name, estimate in BLIND.items()}
    outcome: Outcome = {}
    for name, call in calls.items():
        began = time.thread_time()
        call()
        outcome[name] = (1e3 * (time.thread_time() - began)) ** 0.5
    return outcome


def _cost(runner: Runner) -> Chart:
    links = [Link(name, snr, COUNT, ROLLOFFS[0]) for name, snr in COST_SNRS_DB.items()]
    results = runner.run("Cost", 0.03, _cost_trial, links, min(runner.trials, 50))
    x = [len(constellation(name).points) for name in COST_SNRS_DB]
    curves = [simulated(key, x, results.values(), key, key, variant) for variant, key in enumerate(NAMES)]
    size = Axis("points", "Points in the constellation", "", log=True)
    cost = Axis("cpu_ms", "CPU time", "ms", log=True)
    panels = {f"{COUNT} symbols; for CA, the update after the first turbo iteration": curves}
    return Chart("figure-8", "Measured cost of one estimate", size, cost, panels)
