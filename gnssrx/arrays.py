"""Names for the array types that cross module boundaries."""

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
