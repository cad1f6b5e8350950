"""The array types that cross module boundaries, and two things that every package does with them."""

import math
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

Table = dict[str, Array]
"""Columns of equal length, by name. An unknown number is NaN."""


class Rows(Protocol):
    """A structured array that may live on disk, so that it is read a slice at a time."""

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows_or_field: slice | str, /) -> Array: ...


def select_rows(table: Table, chosen: Array | slice) -> Table:
    return {name: column[chosen] for name, column in table.items()}


def rms(values: Floats) -> float:
    """The RMS of the values that are known; NaN if none is."""
    known = values[np.isfinite(values)]
    return math.sqrt(np.mean(known**2)) if len(known) else math.nan
