"""Several runs as users give them, each with a name that tells it from the others."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gnssrx.errors import UsageError
from gnssrx.results.folder import Results, load
from gnssrx.results.summary import capture_text

Run = Results | str | os.PathLike[str]
"""Results, or their folder."""
Runs = Run | Iterable[Run] | Mapping[Any, Run]
"""One run, several, or several by their labels."""


def named_runs(
    runs: Runs, label: Any = None, read: Callable[[Any], Results] = load
) -> list[tuple[str, Results]]:
    """Each run with its label. Without labels, several runs are named by what differs between them."""
    if isinstance(runs, Mapping):
        runs, label = list(runs.values()), list(runs) if label is None else label
    given: list[Any] = [runs] if isinstance(runs, str) or not isinstance(runs, Iterable) else list(runs)
    if not given or not all(isinstance(run, Results | str | os.PathLike) for run in given):
        raise UsageError("Give results or their folder, a list of those, or a dict of them by their labels.")
    results = [run if isinstance(run, Results) else read(run) for run in given]
    if label is None:
        labels = _names(given, results) if len(given) > 1 else [""]
    else:
        labels = list(label) if isinstance(label, Iterable) and not isinstance(label, str) else [label]
    if len(labels) != len(results):
        raise UsageError(
            f"There are {len(results)} runs and {len(labels)} labels. Give a label for each run."
        )
    # A file's name need not be valid text.
    return [
        (str(name).encode(errors="replace").decode(), run) for name, run in zip(labels, results, strict=True)
    ]


def differing_settings(results: Sequence[Results]) -> dict[str, list[Any]]:
    """Each run's value of the settings that differ, among the runs whose release stored them."""
    settings = [run.summary.get("settings") or {} for run in results]
    differing = (
        key for one in settings for key in one if any(own.get(key, one[key]) != one[key] for own in settings)
    )
    return {key: [own.get(key) for own in settings] for key in differing}


def _names(given: Sequence[Run], results: Sequence[Results]) -> list[str]:
    """The first that tells all apart of: the folders' last parts, the tracker, the capture, any setting."""
    choices: list[list[str]] = []
    paths = [Path(run).absolute().parts for run in given if not isinstance(run, Results)]
    if len(paths) == len(given):
        choices += [
            [Path(*path[-n:]).as_posix() for path in paths] for n in range(1, max(map(len, paths)) + 1)
        ]
    settings = differing_settings(results)
    choices.append([str(name) for name in settings.get("tracker", ())])
    choices.append([capture_text(run.summary, "name") for run in results])
    choices += [[f"{key} {value}" for value in row] for key, row in settings.items()]
    numbered = [f"run {number + 1}" for number in range(len(results))]
    return next((names for names in choices if len(set(names) - {""}) == len(results)), numbered)
