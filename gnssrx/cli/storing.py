"""Putting a run's results and its report on disk."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gnssrx.cli.printing import tell
from gnssrx.errors import ResultsError
from gnssrx.results.folder import Results
from gnssrx.results.journal import Journal
from gnssrx.results.summary import read_summary

if TYPE_CHECKING:
    from gnssrx.receiver.live import Status

FAILED_RUN_FOLDER, INTERRUPTED_RUN_FOLDER, RUNNING_FOLDER = "no-satellite", "interrupted", "running"


def has_warning(summary: dict[str, Any], code: str) -> bool:
    return any(warning["code"] == code for warning in summary["warnings"])


def found_nothing(results: Results) -> bool:
    return has_warning(results.summary, "no_satellite")


def _holds_measurements(folder: Path) -> bool:
    try:
        with (folder / "observables.csv").open("rb") as table:
            return bool(table.readline(1 << 16) and table.readline(1 << 16))
    except OSError:
        return False


def _holds_more(folder: Path, part: dict[str, Any]) -> bool:
    """Whether the folder's results are whole, or went further than this interrupted run."""
    try:
        earlier = read_summary(folder / "summary.json")
        went_further = earlier["capture"]["duration_s"] > part["capture"]["duration_s"]
        return went_further or not has_warning(earlier, "interrupted")
    except (OSError, ResultsError, KeyError, TypeError):
        return True


class Keeper:
    """Keeps a live run's results as they come: in the results folder, or inside it if it has earlier ones."""

    def __init__(self, output: str | Path) -> None:
        names = itertools.chain(["", RUNNING_FOLDER], (f"{RUNNING_FOLDER}-{n}" for n in itertools.count(2)))
        folders = (Path(output) / name for name in names)
        self.journal = Journal(next(folder for folder in folders if not _holds_measurements(folder)))
        self._has_failed = False

    def __call__(self, status: "Status") -> None:
        if status.results and not self._has_failed:
            try:
                self.journal.add(status.capture_s, status.observables, status.positions, status.results)
            except (OSError, ResultsError) as error:
                self._has_failed = True
                tell(f"Warning: the results cannot be kept as they come, and wait for the end. {error}")


def store(results: Results, output: str | Path, report: bool, journal: Journal | None = None) -> None:
    """A run that measured nothing, or was cut short, goes in a folder inside any better results."""
    folder, summary = Path(output), results.summary
    holds_the_journal = journal is not None and journal.folder == folder
    if _holds_measurements(folder) and not holds_the_journal:
        if not len(results.observables["sat"]):
            folder /= FAILED_RUN_FOLDER
        elif has_warning(summary, "interrupted") and _holds_more(folder, summary):
            folder /= INTERRUPTED_RUN_FOLDER
    if folder != Path(output):
        message = f"The earlier results in {output} were kept. What this run saw is in {folder}."
        summary["warnings"].append({"code": "results_kept", "message": message})
    results.save(folder)
    if journal and not holds_the_journal:
        journal.discard()
    if report:
        from gnssrx.plots.report import write_report

        write_report(results, folder)
