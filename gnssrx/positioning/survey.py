"""What a surveyor takes from a whole recording: one place, and the time of the first sample."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime, wrap_week_s
from gnssrx.positioning.measurements import Ranges
from gnssrx.positioning.solution import utc_text

_PLACE_COLUMNS = (
    "x_m", "y_m", "z_m", "latitude_deg", "longitude_deg", "height_m", "height_above_sea_m",
    "sigma_east_m", "sigma_north_m", "sigma_up_m", "covariance_east_north_m2",
    "bound_east_m", "bound_north_m", "bound_up_m",
)  # fmt: skip
# The cable and the radio's filters delay every signal alike, so the fix cannot tell that from the clock.
_RADIO_DELAY_S = 2e-6
_CRYSTAL_WANDER_PER_S = 1e-8  # how fast its frequency may change
_UNKNOWN_CRYSTAL = 5e-5
_SAME_CLOCK_S = 1e-6


def mean_position(positions: Table) -> dict[str, float | None]:
    """Of an antenna at rest: the last fix, which has seen all the data."""
    last = {name: float(positions[name][-1]) for name in _PLACE_COLUMNS}
    return {
        name: round(value, 10 if name.endswith("_deg") else 4) if math.isfinite(value) else None
        for name, value in last.items()
    }


def first_sample_time(
    positions: Table, clock_sigma_m: Floats, ranges: Ranges, gaps_s: Sequence[float], leap_seconds: int | None
) -> dict[str, Any]:
    """Counted back from the first fix along the sample clock; unknown if samples were lost before that."""
    capture_s = float(positions["capture_s"][0])
    clock_start_s = (ranges.tow_s - ranges.capture_s)[
        (ranges.capture_s <= capture_s) & np.isfinite(ranges.tow_s)
    ]
    was_reset = abs(wrap_week_s(float(clock_start_s[-1] - clock_start_s[0]))) > _SAME_CLOCK_S
    if was_reset or min(gaps_s, default=math.inf) < capture_s:
        return {"first_sample_utc": None, "first_sample_sigma_s": None}
    crystal = float(positions["clock_drift_m_s"][0]) / SPEED_OF_LIGHT_M_S
    crystal_sigma = _UNKNOWN_CRYSTAL if math.isnan(crystal) else _CRYSTAL_WANDER_PER_S * (1 + capture_s / 2)
    fix_time = GpsTime(int(positions["gps_week"][0]), float(positions["gps_tow_s"][0]))
    sigma_s = math.hypot(clock_sigma_m[0] / SPEED_OF_LIGHT_M_S, _RADIO_DELAY_S, crystal_sigma * capture_s)
    return {
        "first_sample_utc": utc_text(
            fix_time + -capture_s / (1 + float(np.nan_to_num(crystal))), leap_seconds
        ),
        "first_sample_sigma_s": float(f"{sigma_s:.2g}"),
    }
