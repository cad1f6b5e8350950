"""What a whole recording gives: one place, an error budget, the first sample's time, the signals' delays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime, wrap_week_s
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import CLOCK, Fixes, bias_columns
from gnssrx.positioning.measurements import SAME_CLOCK_S, Ranges
from gnssrx.positioning.solution import BOUND_COLUMNS, utc_text
from gnssrx.positioning.trajectory.budget import SOURCES
from gnssrx.signals import SIGNALS

_PLACE_COLUMNS = (
    "x_m", "y_m", "z_m", "latitude_deg", "longitude_deg", "height_m", "height_above_sea_m",
    "sigma_east_m", "sigma_north_m", "sigma_up_m", "covariance_east_north_m2", *BOUND_COLUMNS,
)  # fmt: skip


def mean_position(positions: Table) -> dict[str, float | None]:
    """The place of an antenna at rest. It is the last fix, which has seen all the data."""
    last = {name: float(positions[name][-1]) for name in _PLACE_COLUMNS}
    return {
        name: round(value, 10 if name.endswith("_deg") else 4) if math.isfinite(value) else None
        for name, value in last.items()
    }


def error_budget(budget_m2: Floats, doubt_m2: Floats) -> dict[str, dict[str, float]]:
    """From the variances east, north and up that each source causes, and those of what is left unchecked."""
    parts_m2 = dict(zip(SOURCES, np.maximum(budget_m2, 0.0), strict=True)) | {"unchecked": np.abs(doubt_m2)}
    return {
        source: {"horizontal_m": round(math.sqrt(east + north), 4), "up_m": round(math.sqrt(up), 4)}
        for source, (east, north, up) in parts_m2.items()
    }


def first_sample_time(
    ranges: Ranges, fixes: Fixes, gaps_s: Sequence[float], leap_seconds: int | None
) -> dict[str, Any]:
    """Counted back from the first fix along the sample clock; empty if samples were lost before that fix."""
    first = int(fixes.fixed.argmax())
    capture_s = float(ranges.capture_s[first])
    origin_s = (ranges.time.tow_s - ranges.capture_s)[: first + 1][ranges.is_dated[: first + 1]]
    was_set = abs(wrap_week_s(float(origin_s[-1] - origin_s[0]))) > SAME_CLOCK_S
    if was_set or min(gaps_s, default=math.inf) < capture_s:
        return {}
    crystal = float(fixes.motion_m_s[first, CLOCK]) / SPEED_OF_LIGHT_M_S
    crystal_sigma = SURROUNDINGS.crystal_drift_m_s2 / SPEED_OF_LIGHT_M_S * (1 + capture_s / 2)
    if math.isnan(crystal):
        crystal, crystal_sigma = 0.0, SURROUNDINGS.crystal_error / 2
    clock_sigma_s = math.sqrt(abs(fixes.covariance[first, CLOCK, CLOCK])) / SPEED_OF_LIGHT_M_S
    sigma_s = math.hypot(clock_sigma_s, SURROUNDINGS.radio_delay_s, crystal_sigma * capture_s)
    reading = GpsTime(int(ranges.time.week[first]), float(ranges.time.tow_s[first]))
    time = reading + -(float(fixes.unknowns[first, CLOCK]) / SPEED_OF_LIGHT_M_S + capture_s / (1 + crystal))
    return {"first_sample_utc": utc_text(time, leap_seconds), "first_sample_sigma_s": float(f"{sigma_s:.2g}")}


def signal_delays_m(ranges: Ranges, fixes: Fixes) -> dict[str, float]:
    """The whole bias of each signal that the fixes used, against the first of them."""
    channels = [ranges.channels[n] for n in np.unique(ranges.channel[fixes.used & fixes.fixed[ranges.epoch]])]
    channels.sort(key=lambda channel: channel.signal.satellites.index(channel.satellite))
    biases_m = np.median(fixes.unknowns[fixes.fixed, bias_columns(ranges)], axis=0)
    delays_m: dict[str, float] = {}  # from a signal's first satellite, and so from its own system
    for channel, delay_m in zip(channels, ranges.biases.design(channels) @ biases_m, strict=True):
        delays_m.setdefault(channel.signal.name, float(delay_m))
    names = [name for name in SIGNALS if name in delays_m]
    return {name: round(delays_m[name] - delays_m[names[0]], 3) for name in names}
