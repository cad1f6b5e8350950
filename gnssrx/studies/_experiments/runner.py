"""What the experiments share: running trials under one progress bar, and turning errors into curves."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Floats
from gnssrx.studies._arguments import checked_estimate
from gnssrx.studies.charts import Axis, Curve
from gnssrx.studies.modulation import Aiding
from gnssrx.studies.monte_carlo import Errors, run_trials

Setting = TypeVar("Setting")
Estimators = Mapping[str, Callable[[Any], ArrayLike]]
Outcome = dict[Hashable, ArrayLike]
Result = dict[Hashable, Errors]

AIDINGS: tuple[Aiding, ...] = ("da", "ca", "nda")
ROUTES = {"on-line": False, "off-line": True}
SNR = Axis("snr_db", "Es/N0", "dB")
POSITION = Axis("symbol", "Position in the block", "symbols")
DELAY_MSE = Axis("mse_symbols2", "Delay MSE", "symbols²", log=True)


@dataclass(slots=True)
class Runner:
    trials: int
    seed: int
    executor: Executor
    estimators: Estimators
    progress: Callable[[str, float], None] | None
    done: float = 0.0

    def run(
        self,
        activity: str,
        share: float,
        trial: Callable[[Estimators, Setting, np.random.Generator], Outcome],
        settings: Iterable[Setting],
        trials: int | None = None,
    ) -> dict[Setting, Result]:
        """Run a part of the study that takes about `share` of its time."""

        def report(finished: float) -> None:
            if self.progress is not None:
                self.progress(activity, min(self.done + share * finished, 1.0))

        settings = list(settings)
        report(0)
        results = run_trials(
            partial(trial, self.estimators),
            settings,
            self.trials if trials is None else trials,
            seed=self.seed,
            executor=self.executor,
            progress=report,
        )
        self.done += share
        return dict(zip(settings, results, strict=True))

    def user_curves(
        self, x: ArrayLike, results: Sequence[Result], statistic: Literal["mse", "rmse"] = "mse"
    ) -> list[Curve]:
        return [
            simulated(name, x, [result["user", name] for result in results], f"user {name}", 3, statistic)
            for name in self.estimators
        ]


def user_estimates(estimators: Estimators, block: object, count: int) -> dict[Hashable, Floats]:
    """Each of the user's estimates, spread over `count` places if it is one number."""
    return {
        ("user", name): checked_estimate(name, estimator(block), count)
        for name, estimator in estimators.items()
    }


def simulated(
    label: str,
    x: ArrayLike,
    errors: Sequence[Errors],
    family: str,
    variant: int = 0,
    statistic: Literal["mse", "rmse"] = "mse",
) -> Curve:
    """A curve through one `Errors` for each x, or along a single one that holds an array."""
    rows = [(e.mse, *e.mse_interval(), e.lost) for e in errors]
    y, low, high, lost = (np.hstack(column) for column in zip(*rows, strict=True))
    if statistic == "rmse":
        y, low, high = np.sqrt([y, low, high])
    return Curve(label, "simulated", x, y, family, variant, low, high, errors[0].trials, lost)


def variance_at(snr_db: float) -> float:
    """N0 for symbols of unit energy."""
    return 10 ** (-snr_db / 10)


def wrapped(angle: Floats) -> Floats:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))
