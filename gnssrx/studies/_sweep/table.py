"""Reads a sweep's table back, from this release or an earlier one."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gnssrx.arrays import Table
from gnssrx.errors import ResultsError
from gnssrx.runtime.csv_tables import parse_csv
from gnssrx.signals import E1
from gnssrx.studies._sweep.conditions import AIDINGS, QUANTITIES, STAGES

_TEXTS = ("tracker", "stage", "aiding", "quantity", "signal")
_NUMBERS = (
    "cn0_dbhz", "rmse", "bound", "trials", "lost", "rmse_low", "rmse_high", "sample_rate_hz",
    "phase_noise_rad2_s", "bandwidth_share", "bandwidth_hz", "samples_per_chip", "ziv_zakai",
)  # fmt: skip
_ADVICE = "Give the sweep.csv that gnssrx sweep wrote, or what run_sweep returned."


def read_table(sweep: str | os.PathLike[str] | Mapping[str, Any]) -> Table:
    """The columns that the figures need."""
    is_file = isinstance(sweep, str | os.PathLike)
    try:
        given = _read_csv(Path(sweep)) if isinstance(sweep, str | os.PathLike) else dict(sweep)
        table: Table = {name: np.array(given[name], str) for name in _TEXTS if name in given}
        for name in (name for name in _NUMBERS if name in given):
            table[name] = np.array([math.nan if cell == "" else float(cell) for cell in given[name]])
        # Before signals could be chosen, all were E1.
        rate_hz = table["sample_rate_hz"]
        table.setdefault("signal", np.full(len(rate_hz), E1.name))
        table.setdefault("samples_per_chip", rate_hz / E1.chip_rate_hz)
        table.setdefault("bandwidth_hz", rate_hz * table["bandwidth_share"])
        table.setdefault("ziv_zakai", np.full(len(rate_hz), math.nan))
        table = {name: table[name] for name in (*_TEXTS, *_NUMBERS)}
    except KeyError as error:
        raise ResultsError(f"The sweep has no column {error}. {_ADVICE}") from None
    except (TypeError, ValueError) as error:
        raise ResultsError(f"The sweep cannot be read: {error}. {_ADVICE}") from None
    if not len(rate_hz):
        raise ResultsError(f"The sweep has no rows. {_ADVICE}")
    for name, known in (("stage", STAGES), ("aiding", AIDINGS), ("quantity", QUANTITIES)):
        if unknown := set(table[name].tolist()) - set(known):
            raise ResultsError(f"The sweep has the {name} {unknown.pop()!r}. {_ADVICE}")
    if is_file:  # a name that a spreadsheet would take for a formula was written with a quote before it
        table["tracker"] = np.array([name.removeprefix("'") for name in table["tracker"].tolist()])
    return table


def _read_csv(path: Path) -> dict[str, Any]:
    path = path / "sweep.csv" if path.is_dir() else path
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            return parse_csv(file, numbers=_NUMBERS, texts=_TEXTS)
    except OSError as error:
        raise ResultsError(f"Cannot read {path}: {error.strerror}. {_ADVICE}") from None
