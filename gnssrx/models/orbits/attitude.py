"""How a satellite turns to keep its x axis on the Sun's side, and what that does to its signals.

An attitude is the yaw of that axis from the south, anticlockwise from above, and the satellite's longitude.
Both count whole turns, so the phase's wind-up is continuous without any memory of earlier epochs.
"""

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.models.tides import sun_and_moon_m

_TURNING_RAD = np.radians(10)  # this near to noon or midnight, real satellites leave the nominal yaw


def nominal_attitude(position_m: Floats, mjd: Floats, first: Ints) -> tuple[Floats, Floats]:
    """Rows of yaw and longitude along runs that begin at `first`, and the doubt of the yaw, from 0 to 1."""
    sun_m = sun_and_moon_m(mjd)[0]
    south, east, up = (np.vecdot(axis, sun_m) for axis in _axes(position_m))
    angles_rad = np.array([np.arctan2(east, south), np.arctan2(position_m[:, 1], position_m[:, 0])])
    turns_rad = np.unwrap(angles_rad) - angles_rad
    doubt = np.exp(-((np.hypot(south, east) / up / _TURNING_RAD) ** 2))
    return angles_rad + turns_rad - turns_rad[:, first], doubt


def antenna_m(position_m: Floats, yaw_rad: Floats, offset_m: Floats) -> Floats:
    """From the centre of mass. The satellite's z axis points down."""
    level_m = (offset_m[:, 0] - 1j * offset_m[:, 1]) * np.exp(1j * yaw_rad)
    parts_m = level_m.real, level_m.imag, -offset_m[:, 2]
    return position_m + sum(m[:, None] * axis for m, axis in zip(parts_m, _axes(position_m), strict=True))


def wind_up_cycles(
    position_m: Floats, attitude_rad: Floats, latitude_rad: Floats, longitude_rad: Floats
) -> Floats:
    """The satellite's turn against a level antenna, carried along the great circle between the two.

    Longitudes are counted about the receiver's nearer pole, which leaves the one step at the antipodes.
    """
    pole, apart_rad = np.where(latitude_rad < 0, -1, 1), attitude_rad[..., 1] - longitude_rad
    own_rad = np.arctan2(position_m[..., 2], np.hypot(position_m[..., 0], position_m[..., 1]))
    spread = np.tan(np.pi / 4 - pole * latitude_rad / 2) * np.tan(np.pi / 4 - pole * own_rad / 2)
    carried_rad = apart_rad - 2 * np.angle(1 + spread * np.exp(1j * apart_rad))
    return (attitude_rad[..., 0] + pole * carried_rad) / (2 * np.pi)


def _axes(position_m: Floats) -> tuple[Floats, Floats, Floats]:
    """South, east and up."""
    up = position_m / np.linalg.norm(position_m, axis=1, keepdims=True)
    east = up[:, [1, 0, 2]] * (-1, 1, 0) / np.hypot(up[:, :1], up[:, 1:2])
    return np.cross(east, up), east, up
