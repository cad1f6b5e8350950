"""The height of the sea above the ellipsoid, by EGM96.

The table is every second row and column of the 15-minute grid of NGA and NASA, which is in the public domain.
It runs from 90 S and 180 W in decimetres, and each row is stored as differences, which compress well.
"""

from functools import cache
from importlib.resources import files

import numpy as np

from gnssrx.arrays import Floats, Ints

_STEP_DEG = 0.5  # between the rows and the columns of the table


def geoid_height_m(latitude_deg: Floats, longitude_deg: Floats) -> Floats:
    """Bilinear interpolation, which is 0.12 m RMS from the full grid and under 2 m anywhere."""
    grid_m = _grid_m()
    north, east = (latitude_deg + 90) / _STEP_DEG, (longitude_deg + 180) % 360 / _STEP_DEG
    row = np.clip(np.nan_to_num(north).astype(np.int64), 0, len(grid_m) - 2)
    column = np.nan_to_num(east).astype(np.int64)

    def along(row: Ints) -> Floats:
        west_m, east_m = (grid_m[row, (column + step) % grid_m.shape[1]] for step in (0, 1))
        return west_m + (east - column) * (east_m - west_m)

    return along(row) + (north - row) * (along(row + 1) - along(row))


@cache
def _grid_m() -> Floats:
    with (files(__package__) / "tables" / "egm96.npz").open("rb") as file, np.load(file) as stored:
        return np.cumsum(stored["steps_dm"], axis=1, dtype=np.float32) / 10
