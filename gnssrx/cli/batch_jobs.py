"""The work behind `gnssrx batch`: a job for each capture that is not finished yet."""

import hashlib
import json
from collections.abc import Sequence
from concurrent.futures import as_completed
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gnssrx.capture.opening import open_capture
from gnssrx.cli.batch_index import COLUMNS, RECEIPT, Index, Row, list_captures
from gnssrx.cli.storing import found_nothing, store
from gnssrx.errors import GnssrxError
from gnssrx.receiver.options import Options
from gnssrx.results.folder import Results, check_writable
from gnssrx.results.staging import check_replaceable, holding, replacing
from gnssrx.runtime.parallel import open_executor
from gnssrx.runtime.stage import Progress
from gnssrx.signals import parse_signals
from gnssrx.smoothing.methods import Method

DONE, NO_SATELLITE, FAILED, WAITING = "done", "no_satellite", "failed", "waiting"
_FILE_KEYWORDS = ("nav", "reference")


@dataclass(frozen=True, slots=True)
class Job:
    """Paths are absolute, so that a worker on another machine finds them on a shared file system."""

    capture: Path
    folder: Path
    description: dict[str, Any]  # the keywords of `open_capture`
    receiver: dict[str, Any]  # those of `Options`
    report: bool
    method: Method  # of `receiver`'s tracker: a worker may not find a user's by its name

    def row(self, status: str, message: str = "") -> Row:
        known = {"capture": str(self.capture), "folder": self.folder.name, "status": status}
        return dict.fromkeys(COLUMNS, "") | known | {"message": message}

    def finished(self, results: Results, said: Sequence[str]) -> Row:
        summary, positions = results.summary, results.positions
        causes = [summary["warnings"][0]["message"]] if found_nothing(results) else []
        row = self.row(NO_SATELLITE if causes else DONE, " ".join([*causes, *said]))
        row["duration_s"] = round(summary["capture"]["duration_s"], 3)
        row["channels"], row["fixes"] = len(summary["channels"]), len(positions["capture_s"])
        row["warnings"] = " ".join(warning["code"] for warning in summary["warnings"])
        for name, decimals in (("latitude_deg", 8), ("longitude_deg", 8), ("height_m", 3)):
            row[name] = round(float(positions[name][-1]), decimals) if row["fixes"] else ""
        return row

    def fingerprint(self) -> str:
        """Changes with the samples, their metadata, any other input file and any option that matters."""
        options = self.description | self.receiver | {"threads": None}
        inputs = [self.capture, *(path for key in _FILE_KEYWORDS for path in _files(options.get(key)))]
        inputs += self.method.files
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
            receipt = json.loads((self.folder / RECEIPT).read_text(encoding="utf-8"))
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


def run_job(job: Job) -> Row:
    from gnssrx.receiver.api import run

    try:
        with holding(job.folder):
            check_writable(job.folder, job.report)
            check_replaceable(job.folder, [RECEIPT])
            fingerprint = job.fingerprint()  # first, so that a change during the run is not taken for done
            keywords, said = job.description | job.receiver | {"tracker": job.method}, list[str]()
            results = run(job.capture, **keywords)
            (job.folder / RECEIPT).unlink(missing_ok=True)
            store(results, job.folder, job.report, say=said.append)
            row = job.finished(results, said)
            receipt = {"job": fingerprint, "row": row, "samples": results.summary["capture"]["path"]}
            with replacing(job.folder, [RECEIPT]) as new:
                (new / RECEIPT).write_text(json.dumps(receipt), encoding="utf-8")
    except (GnssrxError, OSError) as error:
        return job.row(FAILED, str(error))
    return row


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
    options = Options.of(**receiver)
    cores, folder = options.threads, Path(output).absolute()
    captures = list_captures(names, folder)
    receiver = receiver | {key: _absolute(receiver.get(key)) for key in _FILE_KEYWORDS}
    with holding(folder):
        index = Index(folder)
        jobs = [
            Job(capture, folder / name, description, receiver, report, options.method)
            for capture, name in zip(captures, index.folder_names(captures), strict=True)
        ]
        rows = [job.finished_row() or job.row(WAITING) for job in jobs]
        index.write(rows)
        if not (waiting := [number for number, row in enumerate(rows) if row["status"] == WAITING]):
            return rows

        workers = min(cores, len(waiting))
        receiver["threads"] = (receiver["threads"] or 1) if scheduler else cores // workers
        activity = f"Processing {len(waiting)} captures"
        progress(activity, 0)
        with open_executor(workers, scheduler) as executor:
            # One process runs each job as it is handed over, so jobs go singly to keep the index current.
            for group in [waiting] if scheduler or workers > 1 else [[number] for number in waiting]:
                futures = {executor.submit(run_job, jobs[number]): number for number in group}
                for future in as_completed(futures):
                    number, error = futures[future], future.exception()
                    job = jobs[number]
                    rows[number] = (
                        job.row(FAILED, f"The job broke down: {error!r}") if error else future.result()
                    )
                    index.write(rows)
                    progress(activity, sum(rows[n]["status"] != WAITING for n in waiting) / len(waiting))
    return rows
