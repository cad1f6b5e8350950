"""Bayesian and hybrid bounds for a phase or a delay that follows a random walk."""

import math

import numpy as np

from gnssrx.bounds.checks import require_not_negative, require_positive
from gnssrx.bounds.hybrid import Bounds, state_bounds
from gnssrx.estimation.models import StateModel

__all__ = ["random_walk_bounds", "steady_online_bound"]


def random_walk_bounds(
    information: float,
    step_variance: float,
    count: int,
    *,
    unknown_drift: bool = False,
    start_variance: float = math.inf,
) -> Bounds:
    """Bounds on the MSE of x[k] = x[k-1] + drift + step, at each of `count` symbols.

    `information` is one symbol's Fisher information on x (see `gnssrx.bounds.soft_symbols`). With a known
    drift the bounds are Bayesian (BCRB); with `unknown_drift` they are hybrid (HCRB). `start_variance` is
    that of a Gaussian prior on x[0]. The result's `online` and `offline` each have shape (count,).
    """
    require_positive("information", information)
    require_not_negative("step_variance", step_variance)
    require_positive("count", count)
    if start_variance != math.inf:
        require_positive("start_variance", start_variance)
    kept = slice(2 if unknown_drift else 1)
    model = StateModel(
        np.array([[1.0, 1.0], [0.0, 1.0]])[kept, kept],
        np.diag([step_variance, 0.0])[kept, kept],
        np.array([1.0, 0.0])[kept],
    )
    bounds = state_bounds(model, np.full(count, information), np.array([1 / start_variance, 0.0])[kept])
    online, offline = bounds.online[:, 0], bounds.offline[:, 0]
    # The drift is unobservable at the first symbol, but has not yet moved x.
    online[0] = 1 / (information + 1 / start_variance)
    return Bounds(online, np.minimum(online[0], offline) if count == 1 else offline)


def steady_online_bound(information: float, step_variance: float) -> float:
    """What the on-line bound settles to: (sqrt(q^2 + 4 q / J) - q) / 2 (Nasr and others, 2018, eq. 63).

    Times J, it is the best gain of a first-order loop.
    """
    require_positive("information", information)
    require_not_negative("step_variance", step_variance)
    return (math.sqrt(step_variance**2 + 4 * step_variance / information) - step_variance) / 2
