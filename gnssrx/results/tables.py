"""The tables of observables and positions, as CSV."""

import csv
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from gnssrx.arrays import Array, Table
from gnssrx.errors import ResultsError
from gnssrx.runtime.csv_tables import parse_csv

OBSERVABLE_COLUMNS = (
    "capture_s", "gps_week", "gps_tow_s", "sat", "signal",
    "pseudorange_m", "pseudorange_sigma_m", "pseudorange_bound_m",
    "carrier_phase_cycles", "phase_sigma_rad", "phase_bound_rad",
    "doppler_hz", "doppler_bound_hz", "cn0_dbhz", "lli",
)  # fmt: skip

_TEXT_COLUMNS = ("sat", "signal", "status", "utc")
_WHOLE_TYPES = {
    "lli": np.int64,
    "lli_by_fix": np.int64,
    "repaired_cycles": np.int64,
    "satellites": np.int64,
    "used": np.bool_,
    "bridged": np.bool_,
    "guided": np.bool_,
    "spoofed": np.bool_,
    "rays": np.int64,
}
_UNCERTAINTY_WORDS = {"sigma", "bound", "covariance"}
_DECIMALS_BY_ENDING = {  # the first that matches counts
    "latitude_deg": 10, "longitude_deg": 10, "_deg": 4, "_m_s": 5, "_hz_s": 4, "_s": 9,
    "_m": 4, "_cycles": 4, "_hz": 4, "_dbhz": 2, "dop": 3,
}  # fmt: skip
_ROWS_AT_ONCE = 10_000


def inert(text: str) -> str:
    """A user's text as a cell that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(tuple("=+-@\t\r")) else text


def with_columns(table: Table, standard: Sequence[str]) -> Table:
    """The standard columns first, unknown where the table lacks them, and then its others."""
    lengths = {len(column) for column in table.values()} or {0}
    if len(lengths) > 1:
        raise ResultsError("The columns of a table differ in length. Select the same rows from every column.")
    rows = lengths.pop()
    unknown = {name: np.full(rows, "" if name in _TEXT_COLUMNS else np.nan) for name in standard}
    return unknown | {name: np.asarray(column) for name, column in table.items()}


def rows_of(table: Table, names: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    """Those columns row by row as Python values, in little memory."""
    for start in range(0, len(table[names[0]]), _ROWS_AT_ONCE):
        yield from zip(*(table[name][start : start + _ROWS_AT_ONCE].tolist() for name in names), strict=True)


def write_csv(path: Path, table: Table, append: bool = False) -> None:
    with path.open("a" if append else "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        if not append:
            writer.writerow(table)
        for start in range(0, len(next(iter(table.values()))), _ROWS_AT_ONCE):
            cells = (_cells(name, column[start : start + _ROWS_AT_ONCE]) for name, column in table.items())
            writer.writerows(zip(*cells, strict=True))


def _cells(name: str, column: Array) -> list[str]:
    if column.dtype.kind in "biu":
        return [str(int(value)) for value in column.tolist()]
    if column.dtype.kind != "f":
        return [str(value) for value in column.tolist()]
    style = _number_style(name)
    return [format(value, style) if math.isfinite(value) else "" for value in column.tolist()]


def _number_style(name: str) -> str:
    if name in ("gps_week", "frames", "em_iterations", "multipath") or name in _WHOLE_TYPES:
        return "z.0f"
    if _UNCERTAINTY_WORDS.intersection(name.split("_")):
        return "z.5g"
    return next((f"z.{digits}f" for end, digits in _DECIMALS_BY_ENDING.items() if name.endswith(end)), "")


def read_csv(path: Path, standard: Sequence[str], may_be_cut: bool = False) -> Table:
    """Reads a table that has at least the standard columns. A further column may hold numbers or text.

    With `may_be_cut`, a last line that was not finished is left out.
    """
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            whole = (line for line in file if line.endswith("\n") or not may_be_cut)
            table = parse_csv(whole, standard, numbers=standard, texts=_TEXT_COLUMNS)
    except ValueError as error:
        cause = f"it is not CSV in UTF-8 ({error})" if isinstance(error, UnicodeError) else error
        raise unreadable(path, cause) from error
    for name in _WHOLE_TYPES.keys() & table.keys():
        with np.errstate(invalid="ignore"), suppress(ValueError):
            integers: Array = table[name].astype(_WHOLE_TYPES[name])
            if np.array_equal(integers, table[name]):
                table[name] = integers
    return table


def unreadable(path: Path, cause: object) -> ResultsError:
    return ResultsError(f"Cannot read {path}: {cause}. Restore the file, or process the capture again.")
