"""What the experiments share: running trials under one progress bar, and the user's estimators."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Floats
from gnssrx.studies._arguments import checked_estimate
from gnssrx.studies.charts import Curve, Results, simulated
from gnssrx.studies.modulation import AIDINGS, Aiding
from gnssrx.studies.monte_carlo import Errors, run_trials

Setting = TypeVar("Setting")
Estimators = Mapping[str, Callable[[Any], ArrayLike]]
Outcome = dict[Hashable, ArrayLike]
Result = dict[Hashable, Errors]

ROUTES = {"on-line": False, "off-line": True}
VARIANTS = {"off-line": 0, "on-line": 1}  # how each route is drawn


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

    def user_curves(self, x: ArrayLike, results: Results) -> list[Curve]:
        return [simulated(name, x, results, ("user", name), f"user {name}", 3) for name in self.estimators]

    def curves_by_aiding(
        self, x: ArrayLike, results: Results, bound_name: str, bound: Callable[[Aiding, str], ArrayLike]
    ) -> list[Curve]:
        """The error and the bound for each aiding and route, and then the user's errors."""
        curves = []
        for aiding, (route, variant) in product(AIDINGS, VARIANTS.items()):
            label = f"{aiding.upper()} {route}"
            curves.append(simulated(label, x, results, (aiding, route), aiding, variant))
            curves.append(Curve(f"{label} {bound_name}", "bound", x, bound(aiding, route), aiding, variant))
        return curves + self.user_curves(x, results)


def user_estimates(estimators: Estimators, block: object, count: int) -> dict[Hashable, Floats]:
    """Each of the user's estimates, spread over `count` places if it is one number."""
    return {
        ("user", name): checked_estimate(name, estimator(block), count)
        for name, estimator in estimators.items()
    }
