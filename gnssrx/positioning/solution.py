"""The tables that a position solution is handed over in."""

from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import Notice
from gnssrx.gps_time import WEEK_S
from gnssrx.positioning import estimator, geometry
from gnssrx.positioning.least_squares import fit
from gnssrx.positioning.ranges import Ranges, RowMap

POSITION_COLUMNS = (
    "capture_s", "gps_week", "gps_tow_s", "x_m", "y_m", "z_m", "latitude_deg", "longitude_deg", "height_m",
    "vx_m_s", "vy_m_s", "vz_m_s", "clock_bias_m", "clock_drift_m_s", "satellites",
    "gdop", "pdop", "hdop", "vdop",
    "sigma_east_m", "sigma_north_m", "sigma_up_m", "covariance_east_north_m2",
)  # fmt: skip


@dataclass(frozen=True, slots=True)
class Solution:
    """The fixes, and how each observable stands to them.

    `positions` has a row for each fix, with POSITION_COLUMNS. Its time is true GPS time, and its height is
    above the ellipsoid; velocity and drift are NaN where the Dopplers gave none. `geometry` has a row for
    each observable: `azimuth_deg`, `elevation_deg` and `residual_m`, which are NaN without a fix or an
    ephemeris, and `used`.
    """

    positions: Table
    geometry: Table
    ionosphere: str  # the model used
    notices: tuple[Notice, ...]


def empty_tables(observable_count: int) -> tuple[Table, Table]:
    """The positions and geometry when there is no fix."""
    positions = {
        name: np.empty(0, np.int64 if name == "satellites" else np.float64) for name in POSITION_COLUMNS
    }
    angles: Table = {
        name: np.full(observable_count, np.nan) for name in ("azimuth_deg", "elevation_deg", "residual_m")
    }
    return positions, angles | {"used": np.zeros(observable_count, np.bool_)}


def tabulate(
    capture_s: Floats, ranges: Ranges, rows: RowMap, estimates: estimator.Estimates
) -> tuple[Table, Table]:
    """The positions and geometry of a `Solution`, given the `capture_s` of each epoch."""
    positions, angles = empty_tables(len(rows.epoch))
    fixed = estimates.fixed
    if not fixed.any():
        return positions, angles
    ranges, unknowns, used = ranges[fixed], estimates.unknowns[fixed], estimates.used[fixed]
    lines = estimator.lines_of_sight(ranges, unknowns)
    seen = geometry.sky(unknowns[:, estimator.POSITION], lines.direction)
    axes = geometry.local_axes(seen.latitude_rad, seen.longitude_rad)

    clock_m = unknowns[:, estimator.CLOCK]
    weeks, tow_s = np.divmod(ranges.tow_s - clock_m / SPEED_OF_LIGHT_M_S, WEEK_S)
    motion = estimator.estimate_velocities(ranges, lines, used)
    local_design = estimator.position_design(lines._replace(direction=lines.direction @ axes.mT))
    dilution = np.diagonal(fit(local_design, 0.0 * used, 1.0 * used).covariance, axis1=1, axis2=2)
    covariance_m2 = axes @ estimates.covariance_m2[fixed] @ axes.mT
    steps = np.diff(np.sort(np.where(used, ranges.satellite, -1), axis=1), axis=1, prepend=-1)
    columns = (
        capture_s[fixed], ranges.week + weeks, tow_s, *unknowns[:, estimator.POSITION].T,
        np.degrees(seen.latitude_rad[:, 0]), np.degrees(seen.longitude_rad[:, 0]), seen.height_m[:, 0],
        *motion[:, :3].T, clock_m, motion[:, 3], np.count_nonzero(steps, axis=1),
        *(np.sqrt(dilution[:, part].sum(axis=1)) for part in (slice(4), slice(3), slice(2), slice(2, 3))),
        *np.sqrt(np.diagonal(covariance_m2, axis1=1, axis2=2)).T, covariance_m2[:, 0, 1],
    )  # fmt: skip

    placed = fixed[rows.epoch] & (rows.slot >= 0)
    cells = (np.cumsum(fixed) - 1)[rows.epoch[placed]], rows.slot[placed]
    angles["azimuth_deg"][placed] = np.degrees(seen.azimuth_rad[cells])
    angles["elevation_deg"][placed] = np.degrees(seen.elevation_rad[cells])
    angles["residual_m"][placed] = rows.range_m[placed] - estimates.modelled_m[fixed][cells]
    angles["used"][placed] = rows.usable[placed] & used[cells]
    return dict(zip(POSITION_COLUMNS, columns, strict=True)), angles
