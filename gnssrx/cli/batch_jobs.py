"""The work behind `gnssrx batch`: which captures, which are finished, and the index of outcomes."""

import csv
import hashlib
import io
import json
from collections.abc import Callable, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gnssrx.capture.sample_formats import find_format
from gnssrx.cli.storing import found_nothing, store
from gnssrx.errors import GnssrxError, ResultsError, UsageError
from gnssrx.parallel import open_executor
from gnssrx.receiver.options import check_options
from gnssrx.results.folder import check_writable
from gnssrx.results.tables import inert

DONE, NO_SATELLITE, FAILED, WAITING = "done", "no_satellite", "failed", "waiting"
_INDEX, _RECEIPT = "index.csv", "batch.json"
_COLUMNS = (
    "capture", "folder", "status", "duration_s", "channels", "fixes", "latitude_deg", "longitude_deg",
    "height_m", "warnings", "message",
)  # fmt: skip
_CAPTURE_SUFFIXES = {".bin", ".dat", ".iq", ".raw", ".rf64", ".sigmf", ".sigmf-data", ".stream", ".wav"}

Row = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Job:
    """Paths are absolute, so that a worker on another machine finds them on a shared file system."""

    capture: Path
    folder: Path
    keywords: dict[str, Any]
    report: bool

    def row(self, status: str, message: str = "") -> Row:
        blank = dict.fromkeys(_COLUMNS, "")
        return blank | {
            "capture": str(self.capture),
            "folder": self.folder.name,
            "status": status,
            "message": message,
        }

    def fingerprint(self) -> str:
        """Changes with the capture, the navigation file and any option that changes the results."""
        inputs = [Path(path) for path in (self.capture, self.keywords["nav"]) if path]
        stamps = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in inputs]
        return json.dumps([stamps, self.keywords | {"threads": None}, self.report], sort_keys=True)

    def finished_row(self) -> Row | None:
        try:
            receipt = json.loads((self.folder / _RECEIPT).read_text(encoding="utf-8"))
            is_whole = (self.folder / "summary.json").is_file()
            return (
                self.row(DONE) | receipt["row"] if is_whole and receipt["job"] == self.fingerprint() else None
            )
        except (OSError, ValueError, KeyError, TypeError):
            return None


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
        check_writable(job.folder)
        results = run(job.capture, **job.keywords)
        (job.folder / _RECEIPT).unlink(missing_ok=True)
        store(results, job.folder, job.report)
        summary, positions = results.summary, results.positions
        is_empty = found_nothing(results)
        row = job.row(NO_SATELLITE, summary["warnings"][0]["message"]) if is_empty else job.row(DONE)
        row["duration_s"], row["channels"] = (
            round(summary["capture"]["duration_s"], 3),
            len(summary["channels"]),
        )
        row["fixes"], row["warnings"] = (
            len(positions["capture_s"]),
            " ".join(w["code"] for w in summary["warnings"]),
        )
        for name, decimals in (("latitude_deg", 8), ("longitude_deg", 8), ("height_m", 3)):
            row[name] = round(float(positions[name][-1]), decimals) if row["fixes"] else ""
        (job.folder / _RECEIPT).write_text(
            json.dumps({"job": job.fingerprint(), "row": row}), encoding="utf-8"
        )
    except (GnssrxError, OSError) as error:
        return job.row(FAILED, str(error))
    return row


def _write_index(folder: Path, rows: Sequence[Row]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerows(
        [
            _COLUMNS,
            *([inert(row[c]) if isinstance(row[c], str) else row[c] for c in _COLUMNS] for row in rows),
        ]
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft = folder / f".{_INDEX}.part"
        draft.write_bytes(text.getvalue().encode("utf-8", "replace"))
        draft.replace(folder / _INDEX)
    except OSError as error:
        raise ResultsError(
            f"Cannot write {folder / _INDEX}: {error.strerror}. Choose another -o folder."
        ) from error


def run_batch(
    names: Sequence[str],
    output: str,
    receiver: dict[str, Any],
    description: dict[str, Any],
    report: bool,
    scheduler: str | None,
    progress: Callable[[str, float | None], None],
) -> list[Row]:
    """A row for each capture. The index is kept up to date as they finish."""
    cores = check_options(**receiver).threads
    folder, captures = Path(output).absolute(), _list_captures(names)
    keywords = description | receiver | {"nav": receiver["nav"] and str(Path(receiver["nav"]).absolute())}
    jobs = [
        Job(c, folder / name, keywords, report)
        for c, name in zip(captures, _folder_names(captures), strict=True)
    ]
    rows = [job.finished_row() or job.row(WAITING) for job in jobs]
    waiting = [index for index, row in enumerate(rows) if row["status"] == WAITING]
    _write_index(folder, rows)
    if not waiting:
        return rows

    workers = min(cores, len(waiting))
    keywords["threads"] = (receiver["threads"] or 1) if scheduler else cores // workers
    progress(f"Processing {len(waiting)} captures", 0)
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
                progress(
                    f"Processing {len(waiting)} captures",
                    sum(rows[i]["status"] != WAITING for i in waiting) / len(waiting),
                )
    return rows
