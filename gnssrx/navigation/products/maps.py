"""Interpolates the maps of an IONEX file."""

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.gps_time import DAY_S

_FADE_S = 600.0  # the first and last map give way over this long, in which the ionosphere hardly changes


def vertical_tecu(
    maps: Array, time_s: Floats, latitude_deg: Floats, longitude_deg: Floats
) -> tuple[Floats, Floats, Floats]:
    """The electron content, its RMS error, and their weight: 1 within the maps, and 0 where they say nothing.

    The maps before and after are turned with the Sun, as the format's description advises.
    """
    (first_latitude, latitude_step, height), (first_longitude, longitude_step, width) = maps["axes_deg"][0]
    is_global = (width - 1) * abs(longitude_step) >= 360
    time_s, times_s = np.nan_to_num(time_s), maps["time_s"]
    when = np.interp(time_s, times_s, np.arange(len(maps)))
    row = (latitude_deg - first_latitude) / latitude_step
    is_covered = (
        np.abs(row - (height - 1) / 2) <= (height - 1) / 2 + is_global
    )  # global maps stop short of the poles
    values = np.zeros((*row.shape, 2))
    for number, share in _neighbours(when, len(maps)):
        # A regional map is not turned, as it would leave its region.
        turned_deg = longitude_deg + is_global * 360 * (time_s - times_s[number]) / DAY_S
        column = (turned_deg - first_longitude) / longitude_step % (360 / abs(longitude_step))
        is_covered &= column <= width - 1
        for j, north in _neighbours(row, height):
            for k, east in _neighbours(column, width):
                values += (share * north * east)[..., None] * maps["tecu"][number, j, k]
    outside_s = np.abs(time_s - np.clip(time_s, times_s[0], times_s[-1]))
    weight = np.maximum(1 - outside_s / _FADE_S, 0) * (is_covered & np.isfinite(values[..., 0]))
    return np.nan_to_num(values[..., 0]), values[..., 1], weight


def _neighbours(index: Floats, count: float) -> list[tuple[Array, Floats]]:
    """The whole indices on either side, each with its share."""
    index = np.clip(np.nan_to_num(index), 0, count - 1)
    return [(np.floor(index).astype(int), 1 - index % 1), (np.ceil(index).astype(int), index % 1)]
