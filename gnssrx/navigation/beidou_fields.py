"""What BeiDou's two modern messages, B-CNAV1 and B-CNAV2, say in the same way.

Each block of fields counts its positions from its own start.
"""

from math import pi

from gnssrx.gps_time import GpsTime
from gnssrx.navigation.contents import (
    IonosphereAndUtc,
)
from gnssrx.navigation.elements import from_values, on_grid, to_values
from gnssrx.navigation.ephemeris import Ephemeris
from gnssrx.navigation.fields import Layout, Values, angle, signed, unsigned
from gnssrx.navigation.group_delays import signal_delay_s
from gnssrx.signals import Satellite
from gnssrx.signals.systems import BEIDOU

LAG_S, FIRST_WEEK = BEIDOU.time_lag_s, BEIDOU.first_week

_TOE_STEP_S = 300
_INCLINED_ORBIT, _MEDIUM_ORBIT = 2, 3
_MEDIUM_AXIS_M, _SYNCHRONOUS_AXIS_M = 27_906_100.0, 42_162_200.0
_GROUP_DELAYS = ("TGD_B2ap", "ISC_B1Cd", "ISC_B2ad", "TGD_B1Cp")
_ACCURACY_M = 2.0  # typical; the ICD gives no metres for the message's accuracy indices

ORBIT_1: Layout = {
    "toe_s": unsigned(0, 11, _TOE_STEP_S),
    "orbit_type": unsigned(11, 2),
    "axis_offset_m": signed(13, 26, 2**-9),
    "semi_major_axis_rate_m_s": signed(39, 25, 2**-21),
    "mean_motion_offset_rad_s": signed(64, 17, 2**-44 * pi),
    "mean_motion_rate_rad_s2": signed(81, 23, 2**-57 * pi),
    "mean_anomaly_rad": angle(104, 33),
    "eccentricity": unsigned(137, 33, 2**-34),
    "perigee_rad": angle(170, 33),
}
ORBIT_2: Layout = {
    "node_rad": angle(0, 33),
    "inclination_rad": angle(33, 33),
    "node_rate_rad_s": signed(66, 19, 2**-44 * pi),
    "inclination_rate_rad_s": signed(85, 15, 2**-44 * pi),
    "cis_rad": signed(100, 16, 2**-30),
    "cic_rad": signed(116, 16, 2**-30),
    "crs_m": signed(132, 24, 2**-8),
    "crc_m": signed(156, 24, 2**-8),
    "cus_rad": signed(180, 21, 2**-30),
    "cuc_rad": signed(201, 21, 2**-30),
}
CLOCK: Layout = {
    "toc_s": unsigned(0, 11, _TOE_STEP_S),
    "af0_s": signed(11, 25, 2**-34),
    "af1_s_s": signed(36, 22, 2**-50),
    "af2_s_s2": signed(58, 11, 2**-66),
}
BDGIM: Layout = {
    "alpha1": unsigned(0, 10, 2**-3),
    "alpha2": signed(10, 8, 2**-3),
    "alpha3": unsigned(18, 8, 2**-3),
    "alpha4": unsigned(26, 8, 2**-3),
    "alpha5": unsigned(34, 8, -(2**-3)),
    "alpha6": signed(42, 8, 2**-3),
    "alpha7": signed(50, 8, 2**-3),
    "alpha8": signed(58, 8, 2**-3),
    "alpha9": signed(66, 8, 2**-3),
}
UTC: Layout = {"leap_seconds": signed(36, 8), "next_leap_seconds": signed(89, 8)}
IONOSPHERE_AND_UTC = IonosphereAndUtc("bdgim", tuple(BDGIM), LAG_S)


def week_start(week: float) -> GpsTime:
    """When that week of BeiDou's begins."""
    return GpsTime(int(week) + FIRST_WEEK, LAG_S)


def to_ephemeris(satellite: Satellite, message: str, values: Values, sent: GpsTime) -> Ephemeris:
    return from_values(
        satellite,
        message,
        values,
        sent,
        healthy=not values["HS"],
        health_bits=int(values["HS"]),
        accuracy_m=_ACCURACY_M,
        group_delays_s={name: values[name] for name in _GROUP_DELAYS if name in values},
        semi_major_axis_m=_reference_axis_m(values["orbit_type"]) + values["axis_offset_m"],
    )


def from_ephemeris(ephemeris: Ephemeris) -> Values:
    e = on_grid(ephemeris, _TOE_STEP_S)
    orbit_type = _MEDIUM_ORBIT if e.semi_major_axis_m < 1.2 * _MEDIUM_AXIS_M else _INCLINED_ORBIT
    return {
        **to_values(e),
        **{name: e.group_delays_s.get(name, 0.0) for name in _GROUP_DELAYS},
        "TGD_B1Cp": signal_delay_s(e, "B1C"),
        "HS": 0 if e.healthy else e.health_bits % 4 or 1,
        **dict.fromkeys(("B1C DIF", "B1C SIF", "B2a DIF", "B2a SIF"), 0),
        "clock_issue": e.clock_issue // 256 * 256 + e.issue % 256,
        "orbit_type": orbit_type,
        "axis_offset_m": e.semi_major_axis_m - _reference_axis_m(orbit_type),
    }


def _reference_axis_m(orbit_type: float) -> float:
    return _MEDIUM_AXIS_M if orbit_type == _MEDIUM_ORBIT else _SYNCHRONOUS_AXIS_M
