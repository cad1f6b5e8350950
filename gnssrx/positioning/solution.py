"""The tables that a position solution is handed over in."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gnssrx.arrays import Array, Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import Notice
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.models.geoid import geoid_height_m
from gnssrx.models.geometry import local_axes
from gnssrx.models.range_model import PredictedRanges
from gnssrx.positioning import epoch, rejections
from gnssrx.positioning.epoch import CLOCK, POSITION, SATELLITES_FOR_A_FIX, Fixes
from gnssrx.positioning.least_squares import invert
from gnssrx.positioning.measurements import Block, Ranges

# Every results folder has these.
POSITION_COLUMNS = (
    "capture_s", "gps_week", "gps_tow_s", "x_m", "y_m", "z_m", "latitude_deg", "longitude_deg", "height_m",
    "vx_m_s", "vy_m_s", "vz_m_s", "clock_bias_m", "clock_drift_m_s", "satellites",
    "gdop", "pdop", "hdop", "vdop",
    "sigma_east_m", "sigma_north_m", "sigma_up_m", "covariance_east_north_m2",
)  # fmt: skip
BOUND_COLUMNS = ("bound_east_m", "bound_north_m", "bound_up_m")
IONOSPHERE_COLUMNS = ("ionosphere_m", "ionosphere_sigma_m", "ionosphere_model_m")
FURTHER_COLUMNS = ("utc", "height_above_sea_m", "bridged", *BOUND_COLUMNS, "doubt_m", *IONOSPHERE_COLUMNS)
_SEEN_COLUMNS = ("azimuth_deg", "elevation_deg", "residual_m")
LEFT_OUT_COLUMNS = ("left_out_residual_m", "left_out_fix_sigma_m", "left_out_margin_m")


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
    numbers: Table = {
        name: np.full(observable_count, np.nan)
        for name in (*_SEEN_COLUMNS, *LEFT_OUT_COLUMNS, "ionosphere_m")
    }
    flags: Table = {"used": np.zeros(observable_count, np.bool_), "status": np.full(observable_count, "")}
    return positions, numbers | flags


def tabulate(ranges: Ranges, fixes: Fixes, leap_seconds: int | None) -> Solution:
    """The tables without bounds or measured errors, and the warnings about the navigation data."""
    positions, geometry = empty_tables(len(ranges.epoch))
    geometry["used"], parts = fixes.used & fixes.fixed[ranges.epoch], []
    for block in ranges.blocks(np.flatnonzero(fixes.fixed)):
        predicted = block.predict(fixes.unknowns[block.epochs, POSITION])
        angles_deg = np.degrees([predicted.seen.azimuth_rad, predicted.seen.elevation_rad])
        residual_m = epoch.code_residuals_m(block, predicted, fixes.unknowns[block.epochs])
        block.store([geometry[name] for name in _SEEN_COLUMNS], [*angles_deg, residual_m])
        parts.append(_position_columns(block, predicted, fixes))
    if parts:
        positions |= dict(zip(POSITION_COLUMNS, map(np.concatenate, zip(*parts, strict=True)), strict=True))
        sea_m = geoid_height_m(positions["latitude_deg"], positions["longitude_deg"])
        positions |= {name: np.full(len(sea_m), np.nan) for name in BOUND_COLUMNS + IONOSPHERE_COLUMNS}
        positions["utc"] = utc_column(positions, leap_seconds)
        positions["height_above_sea_m"] = positions["height_m"] - sea_m
        positions["doubt_m"] = epoch.sigma_3d_m(fixes.doubt[fixes.fixed])
        positions["bridged"] = positions["satellites"] < SATELLITES_FOR_A_FIX
    geometry["status"] = rejections.row_status(ranges, geometry)
    notices = ranges.model.notices + rejections.health_notices(ranges)
    return Solution(positions, geometry, ranges.model.ionosphere.name, notices)


def _position_columns(block: Block, predicted: PredictedRanges, fixes: Fixes) -> tuple[Array, ...]:
    """In the order of POSITION_COLUMNS."""
    epochs, seen, used = block.epochs, predicted.seen, block.take(fixes.used)
    unknowns, motion_m_s = fixes.unknowns[epochs], fixes.motion_m_s[epochs]
    weeks, tow_s = np.divmod(block.time.tow_s - unknowns[:, CLOCK] / SPEED_OF_LIGHT_M_S, WEEK_S)
    axes = local_axes(seen.latitude_rad, seen.longitude_rad)
    covariance_m2 = axes @ fixes.covariance[epochs, POSITION, POSITION] @ axes.mT
    # The dilution of precision counts each satellite once, however many signals it sends.
    satellites, share = block.satellite_count(used), used / np.maximum(block.satellite_sum(used * 1.0), 1)
    design = epoch.design_matrix(predicted.lines.direction @ axes.mT)
    dilution = np.abs(np.diagonal(invert(design.mT @ (design * share[..., None])), axis1=1, axis2=2))
    dilution[satellites < SATELLITES_FOR_A_FIX] = np.nan
    return (
        block.ranges.capture_s[epochs], block.time.week + weeks, tow_s, *unknowns[:, POSITION].T,
        np.degrees(seen.latitude_rad[:, 0]), np.degrees(seen.longitude_rad[:, 0]), seen.height_m[:, 0],
        *motion_m_s[:, POSITION].T, unknowns[:, CLOCK], motion_m_s[:, CLOCK], satellites,
        *(np.sqrt(dilution[:, part].sum(axis=1)) for part in (slice(4), slice(3), slice(2), slice(2, 3))),
        *np.sqrt(np.abs(np.diagonal(covariance_m2, axis1=1, axis2=2))).T, covariance_m2[:, 0, 1],
    )  # fmt: skip


def axes_of_fixes(positions: Table) -> Floats:
    """For each fix, the matrix whose rows are east, north and up."""
    return local_axes(*(np.radians(positions[name])[:, None] for name in ("latitude_deg", "longitude_deg")))


def utc_column(positions: Table, leap_seconds: int | None) -> Array:
    """ISO 8601 to the microsecond. `leap_seconds` is the broadcast count."""
    times = zip(positions["gps_week"].tolist(), positions["gps_tow_s"].tolist(), strict=True)
    return np.array([utc_text(GpsTime(int(week), tow_s), leap_seconds) for week, tow_s in times], np.str_)


def utc_text(time: GpsTime, leap_seconds: int | None) -> str:
    return f"{time.utc_reading(leap_seconds):%Y-%m-%dT%H:%M:%S.%f}Z"
