"""A results folder that grows while a live run goes on, so that a power cut costs only seconds."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from gnssrx.arrays import Table
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.rinex.writer import format_navigation
from gnssrx.positioning.solution import POSITION_COLUMNS
from gnssrx.results.folder import OWN_FILES, Results
from gnssrx.results.staging import flush_to_disk, replacing
from gnssrx.results.summary import write_summary
from gnssrx.results.tables import OBSERVABLE_COLUMNS, with_columns, write_csv

_SYNC_EVERY_S = 4.0
_TABLES = {"observables.csv": OBSERVABLE_COLUMNS, "position.csv": POSITION_COLUMNS}
_UNFINISHED = {
    "code": "interrupted",
    "message": "The run did not finish. These are its running estimates, without tracks, and the channels' "
    "figures are for its last second. `gnssrx solve` smooths the positions and writes the other files.",
}


class Journal:
    """The tables are appended to. The summary and the navigation data are replaced, each in one step."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._columns: dict[str, list[str]] = {}
        self._navigation = NavigationData()
        self._synced_s = 0.0

    def add(
        self, capture_s: float, observables: Table, positions: Table, results: Callable[[], Results]
    ) -> None:
        """Append the next epochs. Raises OSError or ResultsError if they cannot be kept."""
        tables = dict(zip(_TABLES, (observables, positions), strict=True))
        if not self._columns:
            if len(observables["capture_s"]):
                self._begin(tables, results())
            return
        for name, table in tables.items():
            filled = with_columns(table, self._columns[name])
            write_csv(
                self.folder / name, {column: filled[column] for column in self._columns[name]}, append=True
            )
        if capture_s >= self._synced_s + _SYNC_EVERY_S:
            self._synced_s = capture_s
            self._sync(results())

    def discard(self) -> None:
        """Remove a journal that lies apart from the final results, once those are stored."""
        if self._columns:
            for name in ("summary.json", "navigation.nav", *_TABLES):
                (self.folder / name).unlink(missing_ok=True)
            with suppress(OSError):
                self.folder.rmdir()

    def _begin(self, tables: dict[str, Table], results: Results) -> None:
        tables = {name: with_columns(table, _TABLES[name]) for name, table in tables.items()}
        with replacing(self.folder, OWN_FILES) as new:
            for name, table in tables.items():
                write_csv(new / name, table)
            write_summary(new / "summary.json", _unfinished(results.summary))
        self._columns = {name: list(table) for name, table in tables.items()}

    def _sync(self, results: Results) -> None:
        for name in _TABLES:
            flush_to_disk(self.folder / name)
        if results.navigation != self._navigation:
            content = format_navigation(results.navigation).encode("ascii")
            self._replace("navigation.nav", lambda path: path.write_bytes(content))
            self._navigation = results.navigation
        self._replace("summary.json", lambda path: write_summary(path, _unfinished(results.summary)))

    def _replace(self, name: str, write: Callable[[Path], object]) -> None:
        draft = self.folder / f".gnssrx-{name}"
        try:
            write(draft)
            flush_to_disk(draft)
            with suppress(PermissionError):  # on Windows, while someone reads it; the next one will do
                draft.replace(self.folder / name)
        finally:
            draft.unlink(missing_ok=True)


def _unfinished(summary: dict[str, Any]) -> dict[str, Any]:
    # What the last second's solution lacks says nothing of the whole run.
    warnings = [warning for warning in summary["warnings"] if warning["code"] != "no_fix"]
    return summary | {"unfinished": True, "warnings": [_UNFINISHED, *warnings]}
