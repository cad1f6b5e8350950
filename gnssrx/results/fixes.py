"""Fixes one at a time and in civil time, as the formats for maps and navigation programs want them."""

import math
from collections.abc import Iterator
from datetime import datetime, timedelta

from gnssrx.arrays import Table
from gnssrx.gps_time import GpsTime
from gnssrx.positioning.solution import POSITION_COLUMNS
from gnssrx.results.tables import rows_of

Fix = dict[str, float]
"""A row of the positions table."""


def civil_fixes(positions: Table, leap_seconds: int | None) -> Iterator[tuple[datetime, Fix]]:
    """Each fix that has a date and a place, with its UTC to the millisecond.

    `leap_seconds` is the broadcast value, which counts where it is ahead of this release's own list.
    """
    for row in rows_of(positions, POSITION_COLUMNS):
        fix = dict(zip(POSITION_COLUMNS, row, strict=True))
        if math.isfinite(fix["gps_week"] + fix["gps_tow_s"] + fix["latitude_deg"] + fix["longitude_deg"]):
            time = GpsTime(int(fix["gps_week"]), round(fix["gps_tow_s"], 3))
            yield min(time.utc(), time.calendar() - timedelta(seconds=leap_seconds or 0)), fix
