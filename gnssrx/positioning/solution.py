"""The tables that a position solution is handed over in."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gnssrx.arrays import Array, Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import Notice
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.models import geometry
from gnssrx.models.geoid import geoid_height_m
from gnssrx.positioning import epoch as point_position
from gnssrx.positioning.epoch import CLOCK, POSITION
from gnssrx.positioning.least_squares import fit
from gnssrx.positioning.measurements import Ranges, RowMap, SlotGrid

# Every results folder has these.
POSITION_COLUMNS = (
    "capture_s", "gps_week", "gps_tow_s", "x_m", "y_m", "z_m", "latitude_deg", "longitude_deg", "height_m",
    "vx_m_s", "vy_m_s", "vz_m_s", "clock_bias_m", "clock_drift_m_s", "satellites",
    "gdop", "pdop", "hdop", "vdop",
    "sigma_east_m", "sigma_north_m", "sigma_up_m", "covariance_east_north_m2",
)  # fmt: skip
FURTHER_COLUMNS = ("utc", "height_above_sea_m", "bridged", "bound_east_m", "bound_north_m", "bound_up_m")
SATELLITES_FOR_A_FIX = 4

_ROW_NUMBERS = (
    "azimuth_deg", "elevation_deg", "residual_m",
    "left_out_residual_m", "left_out_fix_sigma_m", "left_out_margin_m",
)  # fmt: skip


@dataclass(frozen=True, slots=True)
class Solution:
    """The fixes, and how each observable stands to them.

    `positions` has the columns of position.csv, and a row for each fix. `geometry` has a row for each
    observable, and the columns that positioning adds to observables.csv or replaces there.
    """

    positions: Table
    geometry: Table
    ionosphere: str  # the model used
    notices: tuple[Notice, ...]
    # Keys for summary.json, and for its channels by satellite and signal.
    summary: dict[str, Any] = field(default_factory=dict, kw_only=True)
    channels: dict[tuple[str, str], dict[str, Any]] = field(default_factory=dict, kw_only=True)


def empty_tables(observable_count: int) -> tuple[Table, Table]:
    """The positions and geometry when there is no fix."""
    types = {"satellites": np.int64, "bridged": np.bool_, "utc": np.str_}
    positions: Table = {
        name: np.empty(0, types.get(name, np.float64)) for name in POSITION_COLUMNS + FURTHER_COLUMNS
    }
    numbers: Table = {name: np.full(observable_count, np.nan) for name in _ROW_NUMBERS}
    flags: Table = {"used": np.zeros(observable_count, np.bool_), "status": np.full(observable_count, "")}
    return positions, numbers | flags


def tabulate(
    capture_s: Floats,
    ranges: Ranges,
    rows: RowMap,
    estimates: point_position.Estimates,
    motion_m_s: Floats | None = None,
) -> tuple[Table, Table]:
    """The positions and geometry of a `Solution`, but for bounds and measured errors.

    `motion_m_s` holds velocity and clock drift; without it they come from each epoch's Dopplers.
    """
    positions, angles = empty_tables(len(rows.epoch))
    fixed, unknowns, used = estimates.fixed, estimates.unknowns, estimates.used
    if not fixed.any():
        return positions, angles
    lines = point_position.lines_of_sight(ranges, unknowns)
    seen = geometry.sky(unknowns[:, POSITION], lines.direction)
    axes = geometry.local_axes(seen.latitude_rad, seen.longitude_rad)
    if motion_m_s is None:
        motion_m_s = point_position.estimate_velocities(ranges, lines, used)

    weeks, tow_s = np.divmod(ranges.tow_s - unknowns[:, CLOCK] / SPEED_OF_LIGHT_M_S, WEEK_S)
    satellites = satellite_count(ranges, used)
    bridged = satellites < SATELLITES_FOR_A_FIX
    local_design = point_position.position_design(lines._replace(direction=lines.direction @ axes.mT))
    dilution = np.diagonal(fit(local_design, 0.0 * used, 1.0 * used).covariance, axis1=1, axis2=2)
    dilution = np.where(bridged[:, None], np.nan, np.abs(dilution))
    covariance_m2 = axes @ estimates.covariance_m2[:, POSITION, POSITION] @ axes.mT
    columns = (
        capture_s, ranges.week + weeks, tow_s, *unknowns[:, POSITION].T,
        np.degrees(seen.latitude_rad[:, 0]), np.degrees(seen.longitude_rad[:, 0]), seen.height_m[:, 0],
        *motion_m_s[:, POSITION].T, unknowns[:, CLOCK], motion_m_s[:, CLOCK], satellites,
        *(np.sqrt(dilution[:, part].sum(axis=1)) for part in (slice(4), slice(3), slice(2), slice(2, 3))),
        *np.sqrt(np.abs(np.diagonal(covariance_m2, axis1=1, axis2=2))).T, covariance_m2[:, 0, 1],
    )  # fmt: skip
    positions = {name: column[fixed] for name, column in zip(POSITION_COLUMNS, columns, strict=True)}
    sea_m = geoid_height_m(positions["latitude_deg"], positions["longitude_deg"])
    positions |= {name: np.full(len(sea_m), np.nan) for name in FURTHER_COLUMNS}
    positions |= {"height_above_sea_m": positions["height_m"] - sea_m, "bridged": bridged[fixed]}
    positions["utc"] = utc_column(positions, None)

    grid = SlotGrid(rows, used.shape)

    def of_rows(values: Floats) -> Floats:
        return np.where(fixed[rows.epoch], grid.to_rows(values), np.nan)

    angles["azimuth_deg"] = np.degrees(of_rows(seen.azimuth_rad))
    angles["elevation_deg"] = np.degrees(of_rows(seen.elevation_rad))
    angles["residual_m"] = rows.range_m - of_rows(estimates.modelled_m)
    angles["used"] = rows.usable & fixed[rows.epoch] & grid.to_rows(used, empty=False)
    angles["status"] = np.select([angles["used"], np.isfinite(angles["residual_m"])], ["ok", "outlier"], "")
    return positions, angles


def satellite_count(ranges: Ranges, selected: Array) -> Array:
    """Of each epoch, among the selected slots."""
    steps = np.diff(np.sort(np.where(selected, ranges.satellite, -1), axis=1), axis=1, prepend=-1)
    return np.count_nonzero(steps, axis=1)


def utc_column(positions: Table, leap_seconds: int | None) -> Array:
    """ISO 8601 to the microsecond. `leap_seconds` is the broadcast count."""
    times = zip(positions["gps_week"].tolist(), positions["gps_tow_s"].tolist(), strict=True)
    return np.array([utc_text(GpsTime(int(week), tow_s), leap_seconds) for week, tow_s in times], np.str_)


def utc_text(time: GpsTime, leap_seconds: int | None) -> str:
    return f"{time.utc_reading(leap_seconds):%Y-%m-%dT%H:%M:%S.%f}Z"
