import numpy as np
import pytest

from gnssrx.bounds.random_walk import random_walk_bounds, steady_online_bound
from gnssrx.errors import UsageError


@pytest.mark.parametrize("unknown_drift", [False, True])
def test_bounds_are_the_inverse_of_the_scores_covariance(unknown_drift):
    count, information, step_variance, start_variance = 8, 5.0, 0.1, 0.5
    rng = np.random.default_rng(0)
    noise, steps, start = (rng.normal(size=(100_000, n)) for n in (count, count - 1, 1))

    def bound_after(seen):
        pull = steps[:, : seen - 1] / step_variance**0.5
        score = (
            noise[:, :seen] * information**0.5
            + np.pad(pull, ((0, 0), (0, 1)))
            - np.pad(pull, ((0, 0), (1, 0)))
        )
        score[:, :1] -= start / start_variance**0.5
        if unknown_drift and seen > 1:
            score = np.column_stack([score, pull.sum(axis=1)])
        return np.diag(np.linalg.inv(score.T @ score / len(score)))[:seen]

    bounds = random_walk_bounds(
        information, step_variance, count, unknown_drift=unknown_drift, start_variance=start_variance
    )
    assert bounds.offline == pytest.approx(bound_after(count), rel=0.02)
    assert bounds.online == pytest.approx([bound_after(seen)[-1] for seen in range(1, count + 1)], rel=0.02)


def test_offline_is_below_online_and_bayesian_below_hybrid():
    bayesian, hybrid = (random_walk_bounds(69, 1e-6, 3000, unknown_drift=drift) for drift in (False, True))
    for lower, upper in (
        (bayesian.offline, bayesian.online),
        (hybrid.offline, hybrid.online),
        (bayesian.online, hybrid.online),
    ):
        assert (lower <= upper * (1 + 1e-9)).all()
    assert bayesian.online[-1] == pytest.approx(steady_online_bound(69, 1e-6))
    assert bayesian.online[1500] / bayesian.offline[1500] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("parameters", [(-1, 0.1, 5), (1, -0.1, 5), (1, np.nan, 5), (1, 0.1, 0)])
def test_refuses_impossible_parameters(parameters):
    with pytest.raises(UsageError):
        random_walk_bounds(*parameters)
