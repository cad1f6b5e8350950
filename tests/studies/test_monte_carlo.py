import numpy as np
import pytest

from gnssrx.errors import UsageError
from gnssrx.studies.monte_carlo import run_trials


def gaussian(sigma, rng):
    return {"error": rng.normal(0, sigma)}


def test_intervals_cover_the_true_rmse_95_times_in_100():
    (result,) = run_trials(lambda sigma, rng: {"error": rng.normal(0, sigma, 4000)}, [2.0], 300)
    low, high = result["error"].rmse_interval()
    assert np.mean((low < 2) & (high > 2)) == pytest.approx(0.95, abs=0.015)


def test_lost_trials_are_counted_and_left_out():
    def trial(_, rng):
        return {"sometimes": -3.0, "never": np.nan} if rng.random() < 0.75 else {"never": np.inf}

    (result,) = run_trials(trial, [None], 1000)
    assert (result["sometimes"].rmse, result["sometimes"].mean) == (3, -3)
    assert result["sometimes"].lost == pytest.approx(250, abs=45)
    assert result["never"].lost == result["never"].trials == 1000
    assert np.isnan(result["never"].rmse)


def test_a_setting_depends_on_the_seed_but_not_on_the_other_settings():
    alone = run_trials(gaussian, [2], 20, seed=5)[0]["error"].mse
    assert run_trials(gaussian, [1, 2], 20, seed=5)[1]["error"].mse == alone
    assert run_trials(gaussian, [2], 20, seed=6)[0]["error"].mse != alone


def test_progress_rises_to_one():
    shares = []
    run_trials(gaussian, [1, 2], 20, progress=shares.append)
    assert shares == sorted(shares)
    assert shares[0] < 0.2
    assert shares[-1] == 1


@pytest.mark.parametrize(
    ("trial", "options", "message"),
    [
        (gaussian, {"trials": 0}, "1 or more"),
        (gaussian, {"trials": 1, "seed": -1}, "negative"),
        (lambda _, rng: 0.1, {"trials": 1}, "by name"),
        (lambda _, rng: {"e": 1j}, {"trials": 1}, "real number"),
        (lambda _, rng: {"e": np.ones(rng.integers(1, 9))}, {"trials": 8}, "same shape"),
        (lambda _, rng: {"e": np.ones(rng.integers(1, 9))}, {"trials": 80}, "same shape"),
    ],
)
def test_refuses_what_it_cannot_sum_up(trial, options, message):
    with pytest.raises(UsageError, match=message):
        run_trials(trial, [1], **options)
