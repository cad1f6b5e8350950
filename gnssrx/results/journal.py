"""A results folder that grows while a live run goes on, so that a power cut costs only seconds."""

import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gnssrx.arrays import Table
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.files import PRODUCTS_FILE
from gnssrx.navigation.products.product import write_products
from gnssrx.navigation.rinex.writer import format_navigation
from gnssrx.positioning.solution import POSITION_COLUMNS
from gnssrx.results.earlier import holds_measurements, place_for_earlier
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
        self.earlier: Path | None = None  # where the results went that were in the folder
        self._columns: dict[str, list[str]] = {}
        self._unwritten: dict[str, deque[Table]] = {name: deque() for name in _TABLES}
        self._navigation = NavigationData()
        self._synced_s = 0.0

    def add(
        self, capture_s: float, observables: Table, positions: Table, results: Callable[[], Results]
    ) -> None:
        """Append the next epochs. After an OSError or a ResultsError, they wait for the next call."""
        if not (self._columns or len(observables["capture_s"])):
            return
        tables = dict(zip(_TABLES, (observables, positions), strict=True))
        for name, table in tables.items():
            self._unwritten[name].append(table)
        if not self._columns:
            self._begin(results())
        for name, waiting in self._unwritten.items():
            while waiting:
                self._append(name, waiting[0])
                waiting.popleft()
        if capture_s >= self._synced_s + _SYNC_EVERY_S:
            self._synced_s = capture_s
            self._sync(results())

    def _begin(self, results: Results) -> None:
        """Any earlier results are kept, since this run is not whole yet, and may never be."""
        tables = {name: with_columns(self._unwritten[name][0], _TABLES[name]) for name in _TABLES}
        keep_in = place_for_earlier(self.folder) if holds_measurements(self.folder) else None
        with replacing(self.folder, OWN_FILES, keep_in) as new:
            for name, table in tables.items():
                write_csv(new / name, table)
            write_summary(new / "summary.json", _unfinished(results.summary))
        self.earlier = keep_in
        for name, table in tables.items():
            self._columns[name] = list(table)
            self._unwritten[name].popleft()

    def _append(self, name: str, table: Table) -> None:
        path, filled = self.folder / name, with_columns(table, self._columns[name])
        size = path.stat().st_size
        try:
            write_csv(path, {column: filled[column] for column in self._columns[name]}, append=True)
        except OSError:
            os.truncate(path, size)  # the next try must not continue a cut line
            raise

    def _sync(self, results: Results) -> None:
        for name in _TABLES:
            flush_to_disk(self.folder / name)
        with replacing(self.folder, ()) as drafts:
            write_summary(drafts / "summary.json", _unfinished(results.summary))
            if results.navigation != self._navigation:
                (drafts / "navigation.nav").write_bytes(format_navigation(results.navigation).encode("ascii"))
            # Running results hold only the products of their last second.
            if (
                products := self._navigation.merged(results.navigation).products
            ) != self._navigation.products:
                write_products(drafts / PRODUCTS_FILE, products)
            with suppress(PermissionError):  # on Windows, while someone reads one; the next will do
                for draft in sorted(drafts.iterdir()):
                    flush_to_disk(draft)
                    draft.replace(self.folder / draft.name)
                self._navigation = replace(results.navigation, products=products)


def _unfinished(summary: dict[str, Any]) -> dict[str, Any]:
    # What the last second's solution lacks says nothing of the whole run.
    warnings = [warning for warning in summary["warnings"] if warning["code"] != "no_fix"]
    return summary | {"unfinished": True, "warnings": [_UNFINISHED, *warnings]}
