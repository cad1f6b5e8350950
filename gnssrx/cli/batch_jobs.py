"""The work behind `gnssrx batch`: which captures, which are finished, and the index of outcomes."""

import csv
import hashlib
import json
from collections.abc import Sequence
from concurrent.futures import as_completed
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gnssrx.capture.formats.sample_formats import find_format
from gnssrx.capture.opening import open_capture
from gnssrx.cli.storing import found_nothing, store
from gnssrx.errors import GnssrxError, UsageError
from gnssrx.receiver.options import Options
from gnssrx.results.folder import check_writable
from gnssrx.results.staging import check_replaceable, replacing
from gnssrx.results.tables import inert
from gnssrx.runtime.parallel import open_executor
from gnssrx.runtime.stage import Progress
from gnssrx.signals import parse_signals

DONE, NO_SATELLITE, FAILED, WAITING = "done", "no_satellite", "failed", "waiting"
_INDEX, _RECEIPT = "index.csv", "batch.json"
_COLUMNS = (
    "capture", "folder", "status", "duration_s", "channels", "fixes", "latitude_deg", "longitude_deg",
    "height_m", "warnings", "message",
)  # fmt: skip
_CAPTURE_SUFFIXES = {
    ".bin",
    ".dat",
    ".iq",
    ".raw",
    ".rf64",
    ".sdriq",
    ".sigmf",
    ".sigmf-data",
    ".stream",
    ".wav",
}
_FILE_KEYWORDS = ("nav", "reference")

Row = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Job:
    """Paths are absolute, so that a worker on another machine finds them on a shared file system."""

    capture: Path
    folder: Path
    description: dict[str, Any]  # the keywords of `open_capture`
    receiver: dict[str, Any]  # those of `Options`
    report: bool

    def row(self, status: str, message: str = "") -> Row:
        known = {"capture": str(self.capture), "folder": self.folder.name, "status": status}
        return dict.fromkeys(_COLUMNS, "") | known | {"message": message}

    def fingerprint(self) -> str:
        """Changes with the samples, their metadata, any other input file and any option that matters."""
        options = self.description | self.receiver | {"threads": None}
        inputs = [self.capture, *(path for key in _FILE_KEYWORDS for path in _files(options.get(key)))]
        reading = None
        if self.capture.is_file():
            # Metadata may lie in several places, so it is judged by how it makes the samples read.
            signals = parse_signals(self.receiver["signals"])
            with closing(open_capture(self.capture, signals=signals, **self.description)) as source:
                reading = repr(source.info), hashlib.sha256(source.read(0, 1 << 16).tobytes()).hexdigest()
                inputs.append(Path(source.info.path or self.capture))
        stamps = [
            (str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in inputs if path.exists()
        ]
        return json.dumps([stamps, reading, options, self.report], sort_keys=True)

    def finished_row(self) -> Row | None:
        try:
            receipt = json.loads((self.folder / _RECEIPT).read_text(encoding="utf-8"))
            is_whole = (self.folder / "summary.json").is_file()
            return (
                self.row(DONE) | receipt["row"] if is_whole and receipt["job"] == self.fingerprint() else None
            )
        except (GnssrxError, OSError, ValueError, KeyError, TypeError):
            return None


def _files(value: Any) -> list[Path]:
    """The files that an option's value names, directly or as a folder."""
    names = value if isinstance(value, list | tuple) else [value]
    paths = [Path(name) for name in names if isinstance(name, str)]
    return [file for path in paths for file in (sorted(path.iterdir()) if path.is_dir() else [path])]


def _absolute(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_absolute(each) for each in value]
    return str(Path(value).absolute()) if isinstance(value, str) and Path(value).exists() else value


def _list_captures(names: Sequence[str]) -> list[Path]:
    paths = []
    for path in map(Path, names):
        if path.is_dir():
            inside = sorted(p for p in path.iterdir() if p.is_file() and not p.name.startswith("."))
            found = [p for p in inside if p.suffix.lower() in _CAPTURE_SUFFIXES or find_format(p.suffix[1:])]
            if not found:
                raise UsageError(
                    f"{path} holds no file with the extension of a capture. Name the files instead."
                )
            paths += found
        else:
            paths.append(path)
    return list(dict.fromkeys(path.absolute() for path in paths))


def _folder_names(captures: Sequence[Path]) -> list[str]:
    """Each capture's stem; where two would share one, or it cannot be a folder, with a mark of its path."""
    stems = [capture.stem.casefold() for capture in captures]
    return [
        capture.stem
        if stems.count(stem) == 1 and stem.strip(".") and stem != _INDEX
        else f"{capture.stem}-{hashlib.sha256(bytes(capture)).hexdigest()[:8]}"
        for capture, stem in zip(captures, stems, strict=True)
    ]


def run_job(job: Job) -> Row:
    from gnssrx.receiver.api import run

    try:
        check_writable(job.folder, job.report)
        check_replaceable(job.folder, [_RECEIPT])
        fingerprint = job.fingerprint()  # first, so that a change during the run is not taken for done
        results = run(job.capture, **job.description, **job.receiver)
        (job.folder / _RECEIPT).unlink(missing_ok=True)
        store(results, job.folder, job.report)
        summary, positions = results.summary, results.positions
        is_empty = found_nothing(results)
        row = job.row(NO_SATELLITE, summary["warnings"][0]["message"]) if is_empty else job.row(DONE)
        row["duration_s"] = round(summary["capture"]["duration_s"], 3)
        row["channels"], row["fixes"] = len(summary["channels"]), len(positions["capture_s"])
        row["warnings"] = " ".join(warning["code"] for warning in summary["warnings"])
        for name, decimals in (("latitude_deg", 8), ("longitude_deg", 8), ("height_m", 3)):
            row[name] = round(float(positions[name][-1]), decimals) if row["fixes"] else ""
        (job.folder / _RECEIPT).write_text(json.dumps({"job": fingerprint, "row": row}), encoding="utf-8")
    except (GnssrxError, OSError) as error:
        return job.row(FAILED, str(error))
    return row


def _write_index(folder: Path, rows: Sequence[Row]) -> None:
    cells = ([inert(row[c]) if isinstance(row[c], str) else row[c] for c in _COLUMNS] for row in rows)
    with (
        replacing(folder, [_INDEX]) as new,
        (new / _INDEX).open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        csv.writer(file).writerows([_COLUMNS, *cells])


def run_batch(
    names: Sequence[str],
    output: str,
    receiver: dict[str, Any],
    description: dict[str, Any],
    report: bool,
    scheduler: str | None,
    progress: Progress,
) -> list[Row]:
    """A row for each capture. The index is kept up to date as they finish."""
    cores = Options.of(**receiver).threads
    folder, captures = Path(output).absolute(), _list_captures(names)
    receiver = receiver | {key: _absolute(receiver.get(key)) for key in _FILE_KEYWORDS}
    jobs = [
        Job(c, folder / name, description, receiver, report)
        for c, name in zip(captures, _folder_names(captures), strict=True)
    ]
    rows = [job.finished_row() or job.row(WAITING) for job in jobs]
    waiting = [index for index, row in enumerate(rows) if row["status"] == WAITING]
    _write_index(folder, rows)
    if not waiting:
        return rows

    workers = min(cores, len(waiting))
    receiver["threads"] = (receiver["threads"] or 1) if scheduler else cores // workers
    activity = f"Processing {len(waiting)} captures"
    progress(activity, 0)
    with open_executor(workers, scheduler) as executor:
        # One process runs each job as it is handed over, so hand them over singly to keep the index current.
        for group in [waiting] if scheduler or workers > 1 else [[index] for index in waiting]:
            futures = {executor.submit(run_job, jobs[index]): index for index in group}
            for future in as_completed(futures):
                index, error = futures[future], future.exception()
                rows[index] = (
                    jobs[index].row(FAILED, f"The job broke down: {error!r}") if error else future.result()
                )
                _write_index(folder, rows)
                progress(activity, sum(rows[i]["status"] != WAITING for i in waiting) / len(waiting))
    return rows
