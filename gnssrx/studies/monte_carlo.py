"""The Monte Carlo runner: repeat a random trial at several settings and sum up its errors."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Floats, Ints
from gnssrx.errors import UsageError

__all__ = ["Errors", "run_trials"]

Setting = TypeVar("Setting")
Key = TypeVar("Key", bound=Hashable)

_CHUNKS_A_SETTING = 8
_JOBS_AHEAD = 2000


@dataclass(frozen=True, slots=True)
class Errors:
    """The statistics of one error over the trials, each with the shape that a trial gave it.

    Lost trials are left out of the statistics, which are NaN where every trial was lost.
    """

    mean: Floats
    mse: Floats
    mse_standard_error: Floats
    trials: int
    lost: Ints
    by_trial: Floats | None = None  # if they were kept; NaN for a lost trial

    @property
    def rmse(self) -> Floats:
        return np.sqrt(self.mse)

    def mse_interval(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """The confidence interval, taken as normal in the logarithm so that it stays positive."""
        sigmas = NormalDist().inv_cdf((1 + confidence) / 2)
        factor = np.exp(sigmas * self.mse_standard_error / np.where(self.mse > 0, self.mse, 1))
        return self.mse / factor, self.mse * factor

    def rmse_interval(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        low, high = self.mse_interval(confidence)
        return np.sqrt(low), np.sqrt(high)


def run_trials(
    trial: Callable[[Setting, np.random.Generator], Mapping[Key, ArrayLike]],
    settings: Iterable[Setting],
    trials: int,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
    chunk_trials: int = 250,
    keep_trials: bool = False,
) -> list[dict[Key, Errors]]:
    """Call `trial(setting, rng)` `trials` times for each setting; return its errors' statistics by setting.

    A trial returns real errors by name: numbers, or arrays that are summed up element by element. To pool
    errors that depend on each other, such as those along one track, return their RMS: the interval then
    stays honest. An error that is not finite, or is left out, counts as lost.

    Trial i draws the same random numbers at every setting, whatever the executor (from
    `gnssrx.runtime.parallel.open_executor`; default: this process) and whichever other settings are run.
    `progress` is given the share that is finished. One job holds at most `chunk_trials` trials.
    With `keep_trials`, an error that is a single number also has each trial's value, in `by_trial`.
    """
    if trials < 1:
        raise UsageError(f"Cannot run {trials} trials. Ask for 1 or more.")
    if seed < 0:
        raise UsageError(f"The seed {seed} is negative. Give a whole number from 0 up.")
    settings = list(settings)
    # Chunks follow from the trial count alone and are added in order, so even the rounding is repeatable.
    size = min(math.ceil(trials / _CHUNKS_A_SETTING), max(chunk_trials, 1))
    chunks = [range(first, min(first + size, trials)) for first in range(0, trials, size)]
    jobs = [(trial, setting, seed, chunk, keep_trials) for setting in settings for chunk in chunks]
    totals: list[dict[Key, Floats]] = [{} for _ in settings]
    by_trial: dict[tuple[int, Key], Floats] = defaultdict(lambda: np.full(trials, np.nan))
    for done, (sums, singles) in enumerate(_results_in_order(jobs, executor)):
        for name, by_index in singles.items():
            by_trial[done // len(chunks), name][list(by_index)] = list(by_index.values())
        for name, value in sums.items():
            _add(totals[done // len(chunks)], name, value)
        if progress is not None:
            progress((done + 1) / len(jobs))
    return [
        {name: _statistics(sums, trials, by_trial.get((place, name))) for name, sums in total.items()}
        for place, total in enumerate(totals)
    ]


def _results_in_order(jobs: Sequence[tuple[Any, ...]], executor: Executor | None) -> Iterator[Any]:
    if executor is None:
        yield from (_run_chunk(*job) for job in jobs)
        return
    waiting: deque[Future[Any]] = deque()
    try:
        for job in jobs:
            waiting.append(executor.submit(_run_chunk, *job))
            while waiting and (waiting[0].done() or len(waiting) >= _JOBS_AHEAD):
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def _run_chunk(
    trial: Callable[[Setting, np.random.Generator], Mapping[Key, ArrayLike]],
    setting: Setting,
    seed: int,
    indices: range,
    keep_trials: bool,
) -> tuple[dict[Key, Floats], dict[Key, dict[int, ArrayLike]]]:
    """For each error: the count of kept trials, and the sums of its first, second and fourth powers.

    Then the values that are to be kept, by the trial's index.
    """
    errors: dict[Key, dict[int, ArrayLike]] = {}
    for index in indices:
        outcome = trial(setting, np.random.default_rng([seed, index]))
        if not isinstance(outcome, Mapping):
            raise UsageError(
                f"A trial returned {type(outcome).__name__}. Return errors by name, as in {{'delay': 0.1}}."
            )
        for name, error in outcome.items():
            errors.setdefault(name, {})[index] = error
    sums = {name: _power_sums(name, list(values.values())) for name, values in errors.items()}
    return sums, {name: values for name, values in errors.items() if keep_trials and sums[name].ndim == 1}


def _power_sums(name: Hashable, values: list[ArrayLike]) -> Floats:
    try:
        error = np.array(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise _misshapen(name) from None
    kept = np.isfinite(error)
    error = np.where(kept, error, 0.0)
    square = error * error
    return np.array([kept.sum(axis=0), error.sum(axis=0), square.sum(axis=0), (square * square).sum(axis=0)])


def _add(total: dict[Key, Floats], name: Key, sums: Floats) -> None:
    if name in total and total[name].shape != sums.shape:
        raise _misshapen(name)
    total[name] = total.get(name, 0.0) + sums


def _misshapen(name: Hashable) -> UsageError:
    return UsageError(
        f"The error {name!r} must be a real number, or a real array of the same shape in every trial. "
        "Use NaN for a lost trial."
    )


def _statistics(sums: Floats, trials: int, by_trial: Floats | None) -> Errors:
    kept, first, second, fourth = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        mse = second / kept
        spread = np.where(kept > 1, np.maximum(fourth / kept - mse**2, 0) / (kept - 1), np.nan)
        return Errors(first / kept, mse, np.sqrt(spread), trials, trials - kept.astype(int), by_trial)
