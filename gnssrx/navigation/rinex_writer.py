"""Writes navigation data as RINEX 3.05."""

import math
import textwrap
from dataclasses import replace
from datetime import UTC, datetime

from gnssrx.gps_time import GpsTime
from gnssrx.navigation import rinex_layout as layout
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris, NavigationData
from gnssrx.navigation.rinex_text import VERSION_LABEL

_GRAVITY_M3_S2 = 3.986004418e14
_NO_ACCURACY_M = {"E": -1.0}  # the other systems write 8192 m
_UNFIT_BITS = {"G": 0b111_111, "J": 0b111_111, "E": 1, "C": 1}
_FULL_MESSAGES = ("LNAV", "INAV", "FNAV", "D1")
_COMMENTS = {
    "CNV1": "RINEX 3 has no B-CNAV1 record. Those sets are refitted as D1 records for the minutes around "
    "their transmission time, with TGD_B1Cp in the place of TGD1.",
    "CNV2": "RINEX 3 has no CNAV-2 record. Those sets are refitted as LNAV records for the minutes around "
    "their transmission time, with TGD less ISC_L1CP in the place of TGD.",
    COARSE_MESSAGE: (
        "Galileo records with IODnav 0 are the coarse sets of I/NAV word 16, good for ten minutes."
    ),
}


def format_navigation(navigation: NavigationData) -> str:
    """The text of a mixed navigation file; the header alone when there is no ephemeris.

    A set that RINEX 3 has no record for is written as the nearest one that it has, with a comment, unless the
    satellite has a proper record within the hour.
    """
    full = [e for e in navigation.ephemerides if e.message in _FULL_MESSAGES]
    others = [
        e
        for e in navigation.ephemerides
        if e.message not in _FULL_MESSAGES
        and not any(f.satellite == e.satellite and abs(f.toe - e.toe) < 3600 for f in full)
    ]
    lines = _header(navigation, [_COMMENTS[message] for message in sorted({e.message for e in others})])
    for ephemeris in sorted(full + [_as_legacy(e) for e in others], key=lambda e: (e.satellite, e.toc)):
        lines += _record(ephemeris)
    return "\n".join(lines) + "\n"


def _header(navigation: NavigationData, comments: list[str]) -> list[str]:
    entries = [
        (f"{3.05:9.2f}{'':11}{'N: GNSS NAV DATA':20}M: MIXED", VERSION_LABEL),
        (f"{'gnssrx':40}{datetime.now(UTC):%Y%m%d %H%M%S} UTC", "PGM / RUN BY / DATE"),
    ]
    entries += [(line, "COMMENT") for comment in comments for line in textwrap.wrap(comment, 60)]
    ionosphere = {}
    if navigation.galileo_ionosphere:
        ionosphere["GAL"] = (*navigation.galileo_ionosphere, 0.0)
    if navigation.klobuchar:
        ionosphere |= {"GPSA": navigation.klobuchar.alpha, "GPSB": navigation.klobuchar.beta}
    for name, values in ionosphere.items():
        entries.append((f"{name:5}" + "".join(f"{value:12.4E}" for value in values), "IONOSPHERIC CORR"))
    if navigation.leap_seconds is not None:
        entries.append((f"{navigation.leap_seconds:6d}", "LEAP SECONDS"))
    entries.append(("", "END OF HEADER"))
    return [f"{content:60}{label}" for content, label in entries]


def _record(ephemeris: Ephemeris) -> list[str]:
    system = ephemeris.satellite.system
    lag_s, first_week = (layout.BEIDOU_LAG_S, layout.BEIDOU_FIRST_WEEK) if system == "C" else (0, 0)
    toe = ephemeris.toe + -lag_s
    known_accuracy = math.isfinite(ephemeris.accuracy_m)
    values = {
        **{name: getattr(ephemeris, name) for name in layout.PLAIN_FIELDS},
        **ephemeris.group_delays_s,
        "issue": ephemeris.issue,
        "clock_issue": ephemeris.clock_issue,
        "root_axis": math.sqrt(ephemeris.semi_major_axis_m),
        "toe": toe.tow_s,
        "week": toe.week - first_week,
        "source": layout.GALILEO_FNAV_SOURCE if ephemeris.message == "FNAV" else layout.GALILEO_INAV_SOURCE,
        "accuracy": ephemeris.accuracy_m if known_accuracy else _NO_ACCURACY_M.get(system, 8192.0),
        "health": ephemeris.health_bits or (0 if ephemeris.healthy else _UNFIT_BITS[system]),
        "transmitted": ephemeris.transmitted - GpsTime(toe.week, lag_s),  # counted in the week of toe
        "fit": 4 if system == "G" else 0,  # hours for GPS, a flag for QZSS
    }
    epoch = f"{ephemeris.satellite} {(ephemeris.toc + -lag_s).calendar():%Y %m %d %H %M %S}"
    lines = [
        "".join(_number(values.get(name, 0.0)) for name in names if name != "epoch")
        for names in layout.LAYOUTS[system, ephemeris.message]
    ]
    return [epoch + lines[0], *("    " + line for line in lines[1:])]


def _number(value: float) -> str:
    # A third digit in the exponent would push the following fields out of their columns.
    return f"{value if abs(value) >= 1e-99 else 0.0:19.12E}"


def _as_legacy(ephemeris: Ephemeris) -> Ephemeris:
    if ephemeris.message == COARSE_MESSAGE:
        return replace(ephemeris, message="INAV", issue=0, clock_issue=0)
    delays_s = ephemeris.group_delays_s
    if ephemeris.message == "CNV1":
        legacy = replace(ephemeris, message="D1", group_delays_s={"TGD1": delays_s.get("TGD_B1Cp", 0.0)})
    else:
        delay_s = delays_s.get("TGD", 0.0) - delays_s.get("ISC_L1CP", 0.0)
        issue = ephemeris.issue % 256  # readers check IODE against the low bits of IODC
        legacy = replace(
            ephemeris, message="LNAV", group_delays_s={"TGD": delay_s}, issue=issue, clock_issue=issue
        )
    return replace(_without_rates(legacy), health_bits=0)  # the old bits mean other things


def _without_rates(e: Ephemeris) -> Ephemeris:
    """The same orbit around the time of transmission, without rates of the axis and of the mean motion.

    Dropping them would cost metres. With x twice the angle travelled since that time and w its rate, the
    axis grows by rate sin(x) / w and the satellite leads by rate (1 - cos x) / w², to second order in time.
    Both have the form of the harmonic corrections, which take them over.
    """
    t = e.transmitted - e.toe
    axis_m = e.semi_major_axis_m + e.semi_major_axis_rate_m_s * t
    motion = math.sqrt(_GRAVITY_M3_S2 / e.semi_major_axis_m**3) + e.mean_motion_offset_rad_s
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
        mean_motion_offset_rad_s=motion - math.sqrt(_GRAVITY_M3_S2 / axis_m**3),
        mean_motion_rate_rad_s2=0.0,
        perigee_rad=e.perigee_rad + along_rad,
        crs_m=e.crs_m + radial_m * cos2,
        crc_m=e.crc_m - radial_m * sin2,
        cus_rad=e.cus_rad - along_rad * sin2,
        cuc_rad=e.cuc_rad - along_rad * cos2,
    )
