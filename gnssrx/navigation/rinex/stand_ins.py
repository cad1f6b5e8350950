"""The nearest that RINEX 3's records come to sets which they cannot hold, for programs other than gnssrx."""

import math
from dataclasses import replace

from gnssrx.navigation import health
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris, NavigationData
from gnssrx.navigation.group_delays import L5_GAMMA, signal_delay_s
from gnssrx.signals import SYSTEMS

_UNFIT_BITS = {"LNAV": 0b111_111, "INAV": 0b1, "FNAV": 0b1_000, "D1": 1}
_SIGNALS = {"LNAV": "L1CA", "INAV": "E1", "FNAV": "E5a", "D1": "B1C"}
_IN_USE_S = 4 * 3600  # the furthest from its toe that a program takes a record


def as_legacy(ephemeris: Ephemeris) -> Ephemeris:
    """A modern or coarse set as the kind of record that its system has in RINEX 3."""
    if ephemeris.message == COARSE_MESSAGE:
        return replace(ephemeris, message="INAV", issue=0, clock_issue=0)
    if ephemeris.satellite.system == "C":
        delay_s = signal_delay_s(ephemeris, "B1C")
        legacy = replace(ephemeris, message="D1", group_delays_s={"TGD1": delay_s, "TGD2": delay_s})
    else:
        is_l5 = ephemeris.message == "CNAV"
        delay_s = signal_delay_s(ephemeris, "L5") / L5_GAMMA if is_l5 else signal_delay_s(ephemeris, "L1C")
        issue = ephemeris.issue % 256  # readers check IODE against the low bits of IODC
        legacy = replace(
            ephemeris, message="LNAV", group_delays_s={"TGD": delay_s}, issue=issue, clock_issue=issue
        )
    return replace(_without_rates(legacy), health_bits=0)  # the old bits mean other things


def with_health(record: Ephemeris, navigation: NavigationData) -> Ephemeris:
    """The record, with its health field set if it is unfit or its signal was later heard to be."""
    if not health.is_fit(record.satellite.system, record.message, record.health_bits):
        return record
    raised = (r for r in navigation.health if r.value and r.satellite == record.satellite)
    times = (report.said or record.transmitted for report in raised)
    is_overtaken = any(
        health.unfit_reason(navigation, record.satellite, _SIGNALS[record.message], time)
        for time in times
        if time >= record.transmitted and abs(time - record.toe) <= _IN_USE_S
    )
    if record.healthy and not is_overtaken:
        return record
    return replace(record, healthy=False, health_bits=record.health_bits | _UNFIT_BITS[record.message])


def _without_rates(e: Ephemeris) -> Ephemeris:
    """The same orbit around the time of transmission, without rates of the axis and of the mean motion.

    Dropping them would cost metres. With x twice the angle travelled since that time and w its rate, the
    axis grows by rate sin(x) / w and the satellite leads by rate (1 - cos x) / w², to second order in time.
    Both have the form of the harmonic corrections, which take them over.
    """
    t, gravity = e.transmitted - e.toe, SYSTEMS[e.satellite.system].gravity_m3_s2
    axis_m = e.semi_major_axis_m + e.semi_major_axis_rate_m_s * t
    motion = math.sqrt(gravity / e.semi_major_axis_m**3) + e.mean_motion_offset_rad_s
    mean = e.mean_anomaly_rad + (motion + e.mean_motion_rate_rad_s2 * t / 2) * t
    motion += e.mean_motion_rate_rad_s2 * t

    eccentric = mean
    for _ in range(12):
        eccentric = mean + e.eccentricity * math.sin(eccentric)
    flattening = math.sqrt(1 - e.eccentricity**2)
    anomaly = math.atan2(flattening * math.sin(eccentric), math.cos(eccentric) - e.eccentricity)
    closeness = 1 / (1 - e.eccentricity * math.cos(eccentric))  # axis over radius
    rate = 2 * motion * closeness**2 * flattening
    sin2, cos2 = math.sin(2 * (anomaly + e.perigee_rad)), math.cos(2 * (anomaly + e.perigee_rad))
    radial_m = e.semi_major_axis_rate_m_s / closeness / rate
    along_rad = e.mean_motion_rate_rad_s2 / rate**2
    return replace(
        e,
        semi_major_axis_m=axis_m,
        semi_major_axis_rate_m_s=0.0,
        mean_anomaly_rad=mean - motion * t,
        mean_motion_offset_rad_s=motion - math.sqrt(gravity / axis_m**3),
        mean_motion_rate_rad_s2=0.0,
        perigee_rad=e.perigee_rad + along_rad,
        crs_m=e.crs_m + radial_m * cos2,
        crc_m=e.crc_m - radial_m * sin2,
        cus_rad=e.cus_rad - along_rad * sin2,
        cuc_rad=e.cuc_rad - along_rad * cos2,
    )
