"""Reads sweeps' tables back, from this release or an earlier one."""

import io
import math
import os
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from gnssrx.arrays import Array, Table
from gnssrx.bounds.information import AIDINGS
from gnssrx.errors import ResultsError, UsageError
from gnssrx.results.authorship import is_foreign
from gnssrx.runtime.csv_tables import parse_csv
from gnssrx.signals import E1
from gnssrx.studies._sweep.conditions import QUANTITIES, STAGES
from gnssrx.studies._sweep.effects import NO_EFFECTS

Sweep = str | os.PathLike[str] | Mapping[str, Any]
Sweeps = Sweep | Iterable[Sweep] | Mapping[Any, Sweep]

RESULTS = (
    "bound", "rmse", "rmse_low", "rmse_high", "trials", "lost", "side_peak", "ziv_zakai", "bias", "slips",
    "s4_measured", "bound_rays",
)  # fmt: skip
KEPT = ("trial_rmse", "trial_bias", "time_s", "time_rmse", "time_bias", "time_bound")  # an array in each row
KEPT_FILE = "errors.npz"

_TEXTS = ("tracker", "stage", "aiding", "quantity", "signal", "channel", "background", "bound_model", "sweep")
_NEEDED = ("cn0_dbhz", "stage", "aiding", "quantity", "bound", "sample_rate_hz", "phase_noise_rad2_s")
# What a table of an earlier release, or of `hcrb`, means by a column that it lacks.
_DEFAULTS = (
    dict.fromkeys((*RESULTS, "jerk_rad2_s5", "duration_s"), math.nan)
    | {
        "trials": 0,
        "lost": 0,
        "satellites": 1,
        "signal": E1.name,
        "tracker": "",
        "background": "",
        "sweep": "",
    }
    | NO_EFFECTS.columns()
)
_NUMBERS = {*_NEEDED, *_DEFAULTS, "bandwidth_share", "bandwidth_hz", "samples_per_chip"} - {*_TEXTS}
_ADVICE = "Give the sweep.csv that gnssrx sweep wrote, or what run_sweep returned."


def read_sweeps(sweeps: Sweeps, label: Any = None) -> Table:
    """The rows of all, with each one's label in the column "sweep". By default its folder's name."""
    if isinstance(sweeps, Mapping) and sweeps and not {*_NEEDED} & {*sweeps}:
        sweeps, label = list(sweeps.values()), list(sweeps) if label is None else label
    given: list[Any] = list(sweeps) if isinstance(sweeps, list | tuple) else [sweeps]
    if label is None and len(given) > 1:
        paths = [Path(one).absolute() for one in given if isinstance(one, str | os.PathLike)]
        label = [path.parent.name if path.name == "sweep.csv" else path.name for path in paths]
        label = label if len(set(label)) == len(given) else [f"sweep {n + 1}" for n in range(len(given))]
    labels = list(label) if isinstance(label, Iterable) and not isinstance(label, str) else [label]
    if len(labels) != len(given):
        raise UsageError(
            f"There are {len(given)} sweeps and {len(labels)} labels. Give a label for each sweep."
        )
    tables = [read_table(one) for one in given]
    for table, name in zip(tables, labels, strict=True):
        table["sweep"] = table["sweep"] if name is None else np.full(len(table["bound"]), str(name))
    shared = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in shared}


def read_table(sweep: Sweep) -> Table:
    """With every column of today's sweep.csv, and any of the user's own."""
    try:
        given = _read_files(Path(sweep)) if isinstance(sweep, str | os.PathLike) else dict(sweep)
        table = {name: _column(name, given[name]) for name in (*_NEEDED, "bandwidth_share", *given)}
        rate_hz = table["sample_rate_hz"]
        for name, value in _DEFAULTS.items():
            table.setdefault(name, _column(name, [value] * len(rate_hz)))
        table.setdefault("samples_per_chip", rate_hz / E1.chip_rate_hz)
        table.setdefault("bandwidth_hz", rate_hz * table["bandwidth_share"])
    except KeyError as error:
        raise ResultsError(f"The sweep has no column {error}. {_ADVICE}") from None
    except (TypeError, ValueError, EOFError, BadZipFile) as error:
        raise ResultsError(f"The sweep cannot be read: {error}. {_ADVICE}") from None
    if not len(rate_hz):
        raise ResultsError(f"The sweep has no rows. {_ADVICE}")
    for name, known in (("stage", STAGES), ("aiding", AIDINGS), ("quantity", QUANTITIES)):
        if unknown := set(table[name].tolist()) - set(known):
            raise ResultsError(f"The sweep has the {name} {unknown.pop()!r}. {_ADVICE}")
    return table


def kept_file(table: Table) -> bytes:
    """Each kept column, with a row for each of sweep.csv. Shorter rows end in NaN."""
    arrays: dict[str, Any] = {"gnssrx_bound": table["bound"]}  # marks the file, and ties it to its table
    for name in KEPT:
        arrays[name] = np.full((len(table[name]), max(map(len, table[name]))), np.nan, np.float32)
        for row, values in zip(arrays[name], table[name], strict=True):
            row[: len(values)] = values
    np.savez(content := io.BytesIO(), **arrays)
    return content.getvalue()


def _column(name: str, cells: Iterable[Any]) -> Array:
    """Floats, texts or arrays. An empty cell may have become NaN or None on its way through pandas."""
    if name in KEPT:
        return np.fromiter(cells, object)
    listed = [math.nan if cell is None or str(cell) in ("", "nan", "<NA>") else cell for cell in cells]
    if name in _NUMBERS or (name not in _TEXTS and all(isinstance(cell, Real) for cell in listed)):
        return np.array([float(cell) for cell in listed])
    return np.array(["" if cell is math.nan else str(cell) for cell in listed], str)


def _read_files(path: Path) -> dict[str, Any]:
    path = path / "sweep.csv" if path.is_dir() else path
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            table = parse_csv(file, numbers=_NUMBERS, texts=_TEXTS)
    except OSError as error:
        raise ResultsError(f"Cannot read {path}: {error.strerror}. {_ADVICE}") from None
    for name in {*_TEXTS} & {*table}:  # what a spreadsheet would take for a formula has a quote before it
        table[name] = np.strings.lstrip(table[name], "'")
    if (kept := path.with_name(KEPT_FILE)).is_file() and not is_foreign(kept):
        with np.load(kept) as arrays:
            bounds = arrays["gnssrx_bound"]  # a table whose rows were sorted or cut is without its errors
            if bounds.shape == table["bound"].shape and np.allclose(bounds, table["bound"], 1e-5, 0):
                table |= {name: arrays[name] for name in KEPT}
    return table
