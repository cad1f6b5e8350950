"""Fixes one at a time and in civil time, as the formats for maps and navigation programs want them."""

import math
from collections.abc import Iterator

import numpy as np

from gnssrx.arrays import Table
from gnssrx.gps_time import GpsTime, UtcReading
from gnssrx.models.geoid import geoid_height_m
from gnssrx.positioning.solution import POSITION_COLUMNS
from gnssrx.results.tables import rows_of

Fix = dict[str, float]
"""A row of the positions table."""


def civil_fixes(positions: Table, leap_seconds: int | None) -> Iterator[tuple[UtcReading, Fix]]:
    """Each fix that has a date and a place, with its UTC to the millisecond.

    `leap_seconds` is the broadcast value, which counts where it is ahead of this release's own list.
    """
    # Folders of the first release lack these two columns.
    table = {"bridged": np.zeros(len(positions["capture_s"]))} | positions
    if "height_above_sea_m" not in table:
        sea_m = geoid_height_m(table["latitude_deg"], table["longitude_deg"])
        table["height_above_sea_m"] = table["height_m"] - sea_m
    names = (*POSITION_COLUMNS, "bridged", "height_above_sea_m")
    for row in rows_of(table, names):
        fix = dict(zip(names, row, strict=True))
        if math.isfinite(fix["gps_week"] + fix["gps_tow_s"] + fix["latitude_deg"] + fix["longitude_deg"]):
            time = GpsTime(int(fix["gps_week"]), round(fix["gps_tow_s"], 3))
            yield time.utc_reading(leap_seconds), fix
