"""What a study and the sweep both take from the user: estimators, a folder, and a kind of figure."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Floats
from gnssrx.errors import UsageError
from gnssrx.results.staging import replacing

FIGURE_FORMATS = ("png", "pdf", "svg")


def named_estimators(
    estimators: Mapping[str, Callable[[Any], Any]] | None,
) -> dict[str, Callable[[Any], Any]]:
    if estimators is None:
        return {}
    if not isinstance(estimators, Mapping) or not all(map(callable, estimators.values())):
        raise UsageError("Give estimators as functions by name, as in estimators={'mine': my_function}.")
    return {str(name): estimator for name, estimator in estimators.items()}


def checked_estimate(name: str, returned: ArrayLike, count: int) -> Floats:
    """A user's estimate, spread over `count` places if it is one number."""
    estimate = np.asarray(returned)
    if estimate.dtype.kind not in "fiu" or estimate.shape not in ((), (count,)):
        raise UsageError(
            f"The estimator {name!r} returned {estimate.dtype} of shape {estimate.shape}. "
            f"Return one real number, or {count} of them."
        )
    return np.broadcast_to(estimate, count)


def figure_format(figures: str) -> str:
    if str(figures).lower() not in FIGURE_FORMATS:
        raise UsageError(f"Figures cannot be {figures!r}. Choose from {', '.join(FIGURE_FORMATS)}.")
    return figures.lower()


def write_files(folder: str | os.PathLike[str], contents: Mapping[str, bytes], *outdated: str) -> None:
    """Earlier files that are `outdated` go too, even where no new one takes their place."""
    with replacing(Path(folder), [*(name for name in outdated if name not in contents), *contents]) as new:
        for name, content in contents.items():
            (new / name).write_bytes(content)
