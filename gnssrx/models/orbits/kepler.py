"""Where a satellite is and what its clock reads, from a broadcast ephemeris."""

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import WEEK_S
from gnssrx.models.orbits.interface import SatelliteState
from gnssrx.navigation.ephemeris import Ephemeris
from gnssrx.signals import SYSTEMS

# Newton's method on Kepler's equation reaches rounding error in this many steps up to an eccentricity of 0.5.
_KEPLER_STEPS = 5


def satellite_state(ephemeris: Ephemeris, since_toe_s: Floats) -> SatelliteState:
    """The satellite at these system times, counted from the ephemeris's `toe`. No group delay is applied."""
    return propagate(np.array(orbit_elements(ephemeris)), np.atleast_1d(np.asarray(since_toe_s, np.float64)))


def orbit_elements(ephemeris: Ephemeris) -> tuple[float, ...]:
    """The numbers that `propagate` unpacks, with the Earth's rotation folded into the node."""
    e, system = ephemeris, SYSTEMS[ephemeris.satellite.system]
    own_toe_s = (e.toe.tow_s - system.time_lag_s) % WEEK_S
    relativity_s = -2 * (system.gravity_m3_s2 * e.semi_major_axis_m) ** 0.5 / SPEED_OF_LIGHT_M_S**2
    return (
        e.semi_major_axis_m, e.semi_major_axis_rate_m_s, e.eccentricity, e.mean_anomaly_rad,
        (system.gravity_m3_s2 / e.semi_major_axis_m**3) ** 0.5 + e.mean_motion_offset_rad_s,
        e.mean_motion_rate_rad_s2, e.perigee_rad, e.inclination_rad, e.inclination_rate_rad_s,
        e.node_rad - system.earth_rate_rad_s * own_toe_s, e.node_rate_rad_s - system.earth_rate_rad_s,
        e.cuc_rad, e.cus_rad, e.crc_m, e.crs_m, e.cic_rad, e.cis_rad,
        e.toe - e.toc, e.af0_s, e.af1_s_s, e.af2_s_s2, relativity_s * e.eccentricity,
    )  # fmt: skip


def propagate(elements: Floats, since_toe_s: Floats) -> SatelliteState:
    """The user algorithm of IS-GPS-200 and IS-GPS-800, which the other systems share, and its derivative.

    `elements` holds one set of `orbit_elements`, or a column of them for each time.
    """
    axis0, axis_rate, e, mean0, motion, motion_rate, perigee = elements[:7]
    tilt0, tilt_rate0, node0, node_rate = elements[7:11]
    cuc, cus, crc, crs, cic, cis, toe_since_toc, af0, af1, af2, relativity = elements[11:]

    t = since_toe_s
    mean = mean0 + (motion + motion_rate * t / 2) * t
    eccentric = mean
    for _ in range(_KEPLER_STEPS):
        step = (mean - eccentric + e * np.sin(eccentric)) / (1 - e * np.cos(eccentric))
        eccentric = eccentric + step
        if not np.any(np.abs(step) > 1e-7):  # what is left is about e times the square of the step
            break
    sin_e, cos_e = np.sin(eccentric), np.cos(eccentric)
    shrink, flattening = 1 - e * cos_e, np.sqrt(1 - e * e)
    eccentric_rate = (motion + motion_rate * t) / shrink

    phi = np.arctan2(flattening * sin_e, cos_e - e) + perigee
    phi_rate = flattening * eccentric_rate / shrink
    sin2, cos2 = np.sin(2 * phi), np.cos(2 * phi)
    axis = axis0 + axis_rate * t
    u = phi + cus * sin2 + cuc * cos2
    radius = axis * shrink + crs * sin2 + crc * cos2
    tilt = tilt0 + tilt_rate0 * t + cis * sin2 + cic * cos2
    u_rate = phi_rate * (1 + 2 * (cus * cos2 - cuc * sin2))
    radius_rate = (
        axis_rate * shrink + axis * e * sin_e * eccentric_rate + 2 * phi_rate * (crs * cos2 - crc * sin2)
    )
    tilt_rate = tilt_rate0 + 2 * phi_rate * (cis * cos2 - cic * sin2)

    # In the orbit's plane: along the line of nodes, and across it.
    sin_u, cos_u = np.sin(u), np.cos(u)
    along, across = radius * cos_u, radius * sin_u
    along_rate, across_rate = radius_rate * cos_u - across * u_rate, radius_rate * sin_u + along * u_rate

    node = node0 + node_rate * t
    sin_n, cos_n, sin_i, cos_i = np.sin(node), np.cos(node), np.sin(tilt), np.cos(tilt)
    level, z = across * cos_i, across * sin_i
    level_rate = across_rate * cos_i - z * tilt_rate
    x, y = along * cos_n - level * sin_n, along * sin_n + level * cos_n
    velocity = (
        along_rate * cos_n - level_rate * sin_n - y * node_rate,
        along_rate * sin_n + level_rate * cos_n + x * node_rate,
        across_rate * sin_i + level * tilt_rate,
    )

    since_toc = t + toe_since_toc
    return SatelliteState(
        np.stack((x, y, z), axis=-1),
        np.stack(velocity, axis=-1),
        af0 + (af1 + af2 * since_toc) * since_toc + relativity * sin_e,
        af1 + 2 * af2 * since_toc + relativity * cos_e * eccentric_rate,
        np.full((*x.shape, 2), np.nan),
    )
