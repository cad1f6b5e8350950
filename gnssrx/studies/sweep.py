"""The receiver's RMSE against its bounds, by Monte Carlo on simulated samples of Galileo E1."""

import itertools
import math
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import asdict
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from gnssrx.arrays import Table
from gnssrx.errors import UsageError
from gnssrx.parallel import open_executor
from gnssrx.studies._arguments import named_estimators, writable_folder, write_file
from gnssrx.studies._sweep import receiver
from gnssrx.studies._sweep.bounds import true_bounds
from gnssrx.studies._sweep.conditions import QUANTITIES, Conditions
from gnssrx.studies._sweep.trial import DECODER_SHARE, USER_VARIANT, Block, Estimator, Plan, run_trial
from gnssrx.studies.monte_carlo import Errors, run_trials

__all__ = ["Block", "run_sweep"]

_CONFIDENCE = 0.99
_CHUNK_TRIALS = 5
_MAX_SAMPLES = 50e6  # a worker holds three arrays of them
_MAX_VALUES = 100
_LIMITS = {
    "cn0": (10.0, 60.0, "dB-Hz"),
    "rate": (2e6, 50e6, "Hz"),
    "phase noise": (0.0, 100.0, "rad²/s"),
    "jerk": (0.0, 1e6, "rad²/s⁵"),
    "duration": (0.5, 20.0, "s"),
    "bandwidth": (0.5, 1.0, "of the rate"),
}


def run_sweep(
    output: str | os.PathLike[str] | None = None,
    *,
    cn0: float | Iterable[float] = (26, 28, 30, 35, 40, 45, 50),
    rate: float | Iterable[float] = 2.4e6,
    phase_noise: float | Iterable[float] = 0.05,
    jerk: float = 0.0,
    duration: float = 2.0,
    bandwidth: float = 1.0,
    tracker: str | Iterable[str] = "ekf",
    estimators: Mapping[str, Estimator] | None = None,
    trials: int = 500,
    seed: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Table:
    """Run trials for every combination of `cn0`, `rate` and `phase_noise`. Returns sweep.csv's columns.

    Args:
        output: A folder for sweep.csv and the figures.
        cn0: C/N0 in dB-Hz, of pilot and data together as they are in the capture.
        rate: Samples per second.
        phase_noise: The oscillator's random walk, in rad²/s.
        jerk: The density of white jerk in rad²/s⁵: 0 for a receiver at rest, some thousands for a car.
        duration: Seconds in a trial.
        bandwidth: The front end's, as a share of the sample rate.
        tracker: One or more of "ekf", "sample" and "pll".
        estimators: Your own, by name. Each takes a `Block` and returns a dict with any of "phase_rad",
            "doppler_hz" and "delay_m": a value for each of its `times_s`, or one for all. NaN gives up.
        threads: Local processes. Neither they nor a Dask `scheduler` change the numbers.
        progress: Is told the activity and the share done.
    """
    plan = Plan(_values("cn0", cn0), _trackers(tracker), named_estimators(estimators))
    if taken := set(plan.estimators) & set(receiver.SHIPPED):
        raise UsageError(f"{taken.pop()!r} is a tracker's name. Give your estimator another.")
    fixed = [_value(*named) for named in (("jerk", jerk), ("duration", duration), ("bandwidth", bandwidth))]
    settings = [
        Conditions(*swept, *fixed)
        for swept in itertools.product(_values("rate", rate), _values("phase noise", phase_noise))
    ]
    if max(each.duration_s * each.sample_rate_hz for each in settings) > _MAX_SAMPLES:
        raise UsageError(
            f"A trial holds at most {_MAX_SAMPLES / 1e6:g} million samples. Lower the rate or the duration."
        )
    folder = None if output is None else writable_folder(output)

    report = partial(progress or (lambda activity, share: None), "Running the trials")
    report(0.0)
    with open_executor(threads, scheduler) as executor:
        results = run_trials(
            partial(run_trial, plan),
            settings,
            trials,
            seed=seed,
            executor=executor,
            progress=report,
            chunk_trials=_CHUNK_TRIALS,
        )
    rows = [row for pair in zip(settings, results, strict=True) for row in _rows(plan, *pair, trials)]
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}

    if folder is not None:
        from gnssrx.studies import charts
        from gnssrx.studies._sweep.figures import sweep_charts

        write_file(folder / "sweep.csv", charts.as_csv(table))
        for chart in sweep_charts(table):
            write_file(folder / f"{chart.name}.png", charts.as_png(chart))
    return table


def _rows(
    plan: Plan, conditions: Conditions, errors: Mapping[Hashable, Errors], trials: int
) -> Iterator[dict[str, Any]]:
    nothing = np.array(math.nan)
    all_lost = Errors(nothing, nothing, nothing, trials, np.array(trials))
    for cn0_dbhz in plan.cn0s_dbhz:
        bounds = true_bounds(conditions, cn0_dbhz, errors[cn0_dbhz, DECODER_SHARE].mean)
        for name in (*plan.trackers, *plan.estimators):
            is_users = name in plan.estimators
            variants = [USER_VARIANT] if is_users else receiver.variants(name)
            for (stage, aiding), quantity in itertools.product(variants, QUANTITIES):
                key = cn0_dbhz, name, stage, aiding, quantity
                if is_users and key not in errors:
                    continue
                error = errors.get(key, all_lost)
                low, high = error.rmse_interval(_CONFIDENCE)
                yield {
                    **dict(zip(("cn0_dbhz", "tracker", "stage", "aiding", "quantity"), key, strict=True)),
                    "rmse": float(error.rmse),
                    "bound": bounds[stage, aiding, quantity],
                    "trials": trials,
                    "lost": int(error.lost),
                    "rmse_low": float(low),
                    "rmse_high": float(high),
                    **asdict(conditions),
                }


def _trackers(tracker: str | Iterable[str]) -> tuple[str, ...]:
    names = [name.strip() for name in tracker.split(",")] if isinstance(tracker, str) else list(tracker)
    if not names or not all(name in receiver.SHIPPED for name in names):
        raise UsageError(f"There is no tracker {tracker!r}. Choose from {', '.join(receiver.SHIPPED)}.")
    return tuple(dict.fromkeys(names))


def _values(name: str, given: float | Iterable[float]) -> tuple[float, ...]:
    many = isinstance(given, Iterable) and not isinstance(given, str)
    listed = list(itertools.islice(given, _MAX_VALUES + 1)) if many else [given]  # type: ignore[arg-type]
    if not 1 <= len(listed) <= _MAX_VALUES:
        raise UsageError(f"The sweep takes from 1 to {_MAX_VALUES} values of {name}.")
    return tuple(sorted({_value(name, value) for value in listed}))


def _value(name: str, given: object) -> float:
    lowest, highest, unit = _LIMITS[name]
    if not (isinstance(given, Real) and lowest <= float(given) <= highest):
        raise UsageError(
            f"The {name} cannot be {given!r}. Give a number from {lowest:g} to {highest:g} {unit}."
        )
    return float(given)
