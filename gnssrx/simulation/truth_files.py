"""The truth folder that stands beside a simulated capture."""

import gzip
import hashlib
import json
import zlib
from os import PathLike
from pathlib import Path
from typing import TextIO

import numpy as np

from gnssrx.arrays import Table
from gnssrx.errors import ScenarioError
from gnssrx.gps_time import GpsTime
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.navigation.rinex.writer import format_navigation
from gnssrx.runtime.csv_tables import parse_csv
from gnssrx.runtime.text import open_text
from gnssrx.simulation.truth_record import Gap, Truth

FORMAT_VERSION = 1
TRUTH_FILES = ("truth.csv.gz", "trajectory.csv", "nav.rnx", "truth.json")
_RADIO_KEYS = ("clock_ppm", "clock_drift_ppm_s", "carrier_hz", "if_hz", "tuner_offset_hz", "inverted")
_OBSERVABLE_FORMATS = {
    "gps_tow_s": "%.6f",
    "sat": "%s",
    "signal": "%s",
    "pseudorange_m": "%.4f",
    "carrier_phase_cycles": "%.4f",
    "doppler_hz": "%.4f",
    "cn0_dbhz": "%.2f",
    "azimuth_deg": "%.2f",
    "elevation_deg": "%.2f",
}
_TRAJECTORY_FORMATS = {"gps_tow_s": "%.6f", "ecef_x_m": "%.4f", "ecef_y_m": "%.4f", "ecef_z_m": "%.4f"}
_MEASURED_COLUMNS = 6  # the rest of the observables' columns may be missing
_ROWS_AT_ONCE = 10_000
_FINGERPRINT_BYTES = 1 << 16


def truth_folder(capture: Path) -> Path:
    return capture.with_suffix(".truth")


def fingerprint(capture: Path) -> str:
    """A hash of the size and both ends, which tells a capture from a later recording of the same name."""
    size = capture.stat().st_size
    with capture.open("rb") as file:
        head = file.read(_FINGERPRINT_BYTES)
        file.seek(max(size - _FINGERPRINT_BYTES, 0))
        return hashlib.sha256(b"%d" % size + head + file.read(_FINGERPRINT_BYTES)).hexdigest()


def described_capture(folder: Path) -> tuple[str, str] | None:
    """The name and fingerprint of the capture that the simulator wrote this folder for, if it did."""
    try:
        about = json.loads((folder / "truth.json").read_bytes())
        return str(about["capture"]), str(about["capture_fingerprint"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def write_truth(truth: Truth, folder: Path, capture: Path) -> None:
    about = {
        "format_version": FORMAT_VERSION,
        "capture": capture.name,
        "capture_fingerprint": fingerprint(capture),
        "sample_rate_hz": truth.sample_rate_hz,
        "duration_s": truth.duration_s,
        "start_gps_week": truth.start.week,
        "start_gps_tow_s": truth.start.tow_s,
        **{key: getattr(truth, key) for key in _RADIO_KEYS},
        "gaps": [gap._asdict() for gap in truth.gaps],
    }
    folder.mkdir()
    # numpy's scalars are not JSON.
    (folder / "truth.json").write_text(json.dumps(about, indent=1, default=lambda value: value.item()) + "\n")
    (folder / "nav.rnx").write_text(format_navigation(truth.navigation))
    with gzip.open(folder / "truth.csv.gz", "wt", compresslevel=3) as file:
        _write_table(file, truth.observables, _OBSERVABLE_FORMATS)
    with (folder / "trajectory.csv").open("w") as file:
        _write_table(file, truth.trajectory, _TRAJECTORY_FORMATS)


def _write_table(file: TextIO, table: Table, formats: dict[str, str]) -> None:
    file.write(",".join(formats) + "\n")
    line = ",".join(formats.values()) + "\n"
    for start in range(0, len(table["gps_tow_s"]), _ROWS_AT_ONCE):
        rows = zip(*(table[name][start : start + _ROWS_AT_ONCE].tolist() for name in formats), strict=True)
        file.write("".join(line % row for row in rows).replace("nan", ""))


def _read_table(file: TextIO, formats: dict[str, str], required: int | None = None) -> Table:
    table = parse_csv(file, list(formats)[:required], numbers=formats, texts=("sat", "signal"))
    if not len(table["gps_tow_s"]):
        raise ValueError("a table has no rows")
    return {name: table.get(name, np.full(len(table["gps_tow_s"]), np.nan)) for name in formats}


def load_truth(folder: str | PathLike[str]) -> Truth:
    """Read a truth folder."""
    folder = Path(folder)
    try:
        about = dict(json.loads((folder / "truth.json").read_bytes()))
        if about.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
            raise ScenarioError(f"{folder} was written by a later gnssrx. Upgrade to read it.")
        with open_text(gzip.GzipFile(folder / "truth.csv.gz")) as file:
            observables = _read_table(file, _OBSERVABLE_FORMATS, _MEASURED_COLUMNS)
        with open_text((folder / "trajectory.csv").open("rb")) as file:
            trajectory = _read_table(file, _TRAJECTORY_FORMATS)
        return Truth(
            start=GpsTime(int(about["start_gps_week"]), float(about["start_gps_tow_s"])),
            duration_s=float(about["duration_s"]),
            sample_rate_hz=float(about["sample_rate_hz"]),
            observables=observables,
            trajectory=trajectory,
            navigation=read_navigation(folder / "nav.rnx"),
            gaps=tuple(Gap(**gap) for gap in about.get("gaps", ())),
            **{key: about[key] for key in _RADIO_KEYS if key in about},
        )
    except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise ScenarioError(f"The truth in {folder} cannot be read: {cause}. Simulate it again.") from None


def find_truth(capture_path: str | PathLike[str]) -> Truth | None:
    """The truth for a file of samples or metadata; None unless the simulator made those very samples."""
    path = Path(capture_path)
    described = described_capture(truth_folder(path)) if path.name else None
    if described is None:
        return None
    name, expected = described
    samples = path.parent / Path(name).name if path.suffix.lower() == ".sigmf-meta" else path
    return load_truth(truth_folder(path)) if samples.is_file() and fingerprint(samples) == expected else None
