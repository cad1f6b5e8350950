"""The results of a run, and the folder that stores them."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from gnssrx.arrays import Table
from gnssrx.errors import NavigationFileError, ResultsError
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.files import PRODUCTS_FILE, stored_navigation
from gnssrx.navigation.products.product import write_products
from gnssrx.navigation.rinex.writer import format_navigation
from gnssrx.positioning.solution import POSITION_COLUMNS
from gnssrx.results import earlier
from gnssrx.results.fixes import civil_fixes
from gnssrx.results.gpx import write_gpx
from gnssrx.results.nmea import write_nmea
from gnssrx.results.rinex_observations import write_observations
from gnssrx.results.staging import EARLIER_FOLDER, check_replaceable, holding, recover, replacing
from gnssrx.results.summary import capture_text, plain_json, read_summary, write_summary
from gnssrx.results.tables import OBSERVABLE_COLUMNS, read_csv, with_columns, write_csv
from gnssrx.results.tracks import StoredTrack, read_tracks, write_tracks

# Every name that a run may leave. The summary is last because it marks a folder as whole.
OWN_FILES = (
    "observables.csv", "position.csv", "observations.obs", "navigation.nav", "position.nmea", "position.gpx",
    "products.npz", "tracking.nc", "report.html", "summary.json",
)  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """Everything that a run found. The tables have the columns of the CSV files, with NaN for unknown."""

    summary: dict[str, Any]
    observables: Table
    positions: Table
    navigation: NavigationData
    tracks: tuple[StoredTrack, ...]

    def __repr__(self) -> str:
        observables, fixes = (len(table.get("capture_s", ())) for table in (self.observables, self.positions))
        return f"<Results: {len(self.tracks)} tracks, {observables} observables, {fixes} fixes>"

    @cached_property
    def frames(self) -> Table:
        """A row for each frame of the navigation messages: its time, channel, kind, check and bits."""
        from gnssrx.results.frames import frames_table  # which loads the compiler

        return frames_table(self.tracks, self.observables)

    def save(self, folder: str | os.PathLike[str]) -> Path | None:
        """Writes the results folder, in place of any earlier results and their report.

        Earlier results that cannot be made again move to a folder in `earlier`, whose path is returned.
        No file that gnssrx did not write is removed or replaced, and a failure changes nothing. The RINEX,
        NMEA and GPX files are written only where there is something to put in them.
        """
        path = Path(folder)
        with holding(path):
            keep_in = earlier.place_for_earlier(path) if self._would_lose(path) else None
            with replacing(path, OWN_FILES, keep_in) as new:
                self._write(new)
        return keep_in

    def _would_lose(self, folder: Path) -> bool:
        """Whether the folder has measurements that neither these results nor any file would give again."""
        try:
            if not earlier.holds_measurements(folder) or earlier.can_be_made_again(folder):
                return False
            if not earlier.is_same_run(plain_json(self.summary), summary := earlier.stored_summary(folder)):
                return True
            if summary.get("unfinished") and self.tracks:  # spares reading a long run's running tables
                return False
            stored = load(folder)
        except (OSError, ResultsError):
            return True
        return self._extent() < stored._extent()

    def _extent(self) -> tuple[int, int]:
        """The records come first, since observables can be made from them."""
        return sum(len(track.record) for track in self.tracks), len(self.observables.get("capture_s", ()))

    def _write(self, new: Path) -> None:
        observables = with_columns(self.observables, OBSERVABLE_COLUMNS)
        positions = with_columns(self.positions, POSITION_COLUMNS)
        name, description = capture_text(self.summary, "name"), capture_text(self.summary, "description")
        write_summary(new / "summary.json", self.summary)
        write_csv(new / "observables.csv", observables)
        write_csv(new / "position.csv", positions)
        settings = self.summary.get("settings")
        write_observations(new / "observations.obs", observables, positions, name, description, settings)
        if self.navigation != NavigationData():
            (new / "navigation.nav").write_bytes(format_navigation(self.navigation).encode("ascii"))
        if self.navigation.products:
            write_products(new / PRODUCTS_FILE, self.navigation.products)
        if fixes := list(civil_fixes(positions, self.navigation.leap_seconds)):
            write_nmea(new / "position.nmea", fixes, observables)
            write_gpx(new / "position.gpx", fixes, name, description)
        write_tracks(new / "tracking.nc", self.tracks)


def check_writable(folder: str | os.PathLike[str], report: bool = True) -> None:
    """Raises ResultsError if results could not be saved there. Creates and changes nothing."""
    check_replaceable(Path(folder), [name for name in OWN_FILES if report or name != "report.html"])
    if earlier.holds_measurements(Path(folder)):
        check_replaceable(Path(folder, EARLIER_FOLDER), ())


def load(folder: str | os.PathLike[str]) -> Results:
    """Opens a results folder. Tracks stay on disk until indexed; without tracking.nc there are none."""
    path = Path(folder)
    try:
        if not path.is_dir():
            cause = "is not a folder" if path.exists() else "does not exist"
            raise ResultsError(f"{path} {cause}. Name the folder that gnssrx run wrote with -o.")
        if not (path / "summary.json").exists():
            recover(path)
        summary = read_summary(path / "summary.json")
        may_be_cut = summary.get("unfinished") is True
        return Results(
            summary,
            read_csv(path / "observables.csv", OBSERVABLE_COLUMNS, may_be_cut),
            read_csv(path / "position.csv", POSITION_COLUMNS, may_be_cut),
            stored_navigation(path),
            read_tracks(path / "tracking.nc") if (path / "tracking.nc").exists() else (),
        )
    except FileNotFoundError as error:
        raise ResultsError(
            f"{path} has no {Path(error.filename).name}, so it is not a whole results folder. "
            "Name the folder that gnssrx run wrote with -o, or process the capture again."
        ) from error
    except OSError as error:
        raise ResultsError(
            f"Cannot read {error.filename or path}: {error.strerror}. Check that it is yours to read."
        ) from error
    except NavigationFileError as error:
        raise ResultsError(str(error)) from error
