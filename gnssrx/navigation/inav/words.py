"""What I/NAV's words hold (Galileo OS SIS ICD), and how that becomes an ephemeris."""

from math import atan2, hypot, pi, radians

from gnssrx.gps_time import GpsTime
from gnssrx.navigation import galileo_fields, health
from gnssrx.navigation.elements import from_values
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris
from gnssrx.navigation.fields import Layout, Values, angle, counter, shifted, signed, unsigned
from gnssrx.signals import Satellite

TIME_IS_VALID = 2
COARSE_WORD = 16
COARSE_AXIS_M = 29_600_000.0
COARSE_INCLINATION_RAD = radians(56)
_COARSE_ACCURACY_M = 30.0  # its orbit and clock errors cancel along the radius, but not quite at a slant

_TYPE = {"type": unsigned(0, 6)}
_ISSUE = _TYPE | {"issue": counter(6, 10)}
LAYOUTS: dict[int, Layout] = {
    0: _TYPE | {"time_flag": unsigned(6, 2), "week": counter(96, 12), "tow_s": unsigned(108, 20)},
    1: _ISSUE | {
        "toe_s": unsigned(16, 14, 60),
        "mean_anomaly_rad": angle(30, 32),
        "eccentricity": unsigned(62, 32, 2**-33),
        "root_axis": unsigned(94, 32, 2**-19),
    },
    2: _ISSUE | {
        "node_rad": angle(16, 32),
        "inclination_rad": angle(48, 32),
        "perigee_rad": angle(80, 32),
        "inclination_rate_rad_s": signed(112, 14, 2**-43 * pi),
    },
    3: _ISSUE | {
        "node_rate_rad_s": signed(16, 24, 2**-43 * pi),
        "mean_motion_offset_rad_s": signed(40, 16, 2**-43 * pi),
        "cuc_rad": signed(56, 16, 2**-29),
        "cus_rad": signed(72, 16, 2**-29),
        "crc_m": signed(88, 16, 2**-5),
        "crs_m": signed(104, 16, 2**-5),
        "sisa": unsigned(120, 8),
    },
    4: _ISSUE | {
        "svid": unsigned(16, 6),
        "cic_rad": signed(22, 16, 2**-29),
        "cis_rad": signed(38, 16, 2**-29),
        "toc_s": unsigned(54, 14, 60),
        "af0_s": signed(68, 31, 2**-34),
        "af1_s_s": signed(99, 21, 2**-46),
        "af2_s_s2": signed(120, 6, 2**-59),
    },
    5: _TYPE | {
        **shifted(galileo_fields.IONOSPHERE, 6),
        "BGD_E5a": signed(47, 10, 2**-32),
        "BGD_E5b": signed(57, 10, 2**-32),
        "E5b HS": unsigned(67, 2),
        "E1-B HS": unsigned(69, 2),
        "E5b DVS": unsigned(71, 1),
        "E1-B DVS": unsigned(72, 1),
        "week": counter(73, 12),
        "tow_s": unsigned(85, 20),
    },
    6: _TYPE | {
        "leap_seconds": signed(62, 8),
        "next_leap_seconds": signed(97, 8),
        "tow_s": unsigned(105, 20),
    },
    COARSE_WORD: _TYPE | {
        "axis_offset_m": signed(6, 5, 2**8),
        "eccentricity_x": signed(11, 13, 2**-22),
        "eccentricity_y": signed(24, 13, 2**-22),
        "inclination_offset_rad": signed(37, 17, 2**-22 * pi),
        "node_rad": angle(54, 23),
        "mean_latitude_rad": angle(77, 23),
        "af0_s": signed(100, 22, 2**-26),
        "af1_s_s": signed(122, 6, 2**-35),
    },
}  # fmt: skip


def coarse_epoch(sent: GpsTime) -> GpsTime:
    """Word 16 refers to the start of the 30 s subframe that carries it."""
    return GpsTime(sent.week, sent.tow_s // 30 * 30 + 1)


def coarse_ephemeris(satellite: Satellite, values: Values, status: Values, sent: GpsTime) -> Ephemeris:
    """From the fields of word 16, and the health in word 5 if that was received."""
    health_bits = galileo_fields.health_bits(status)
    perigee_rad = atan2(values["eccentricity_y"], values["eccentricity_x"])
    unsent = ("af2_s_s2", "mean_motion_offset_rad_s", "inclination_rate_rad_s", "node_rate_rad_s")
    harmonics = ("cuc_rad", "cus_rad", "crc_m", "crs_m", "cic_rad", "cis_rad")
    return from_values(
        satellite,
        COARSE_MESSAGE,
        dict.fromkeys(unsent + harmonics, 0.0) | values,
        sent,
        issue=0,
        clock_issue=0,
        healthy=health.is_fit(satellite.system, COARSE_MESSAGE, health_bits),
        health_bits=health_bits,
        accuracy_m=_COARSE_ACCURACY_M,
        toe=coarse_epoch(sent),
        toc=coarse_epoch(sent),
        group_delays_s={},
        semi_major_axis_m=COARSE_AXIS_M + values["axis_offset_m"],
        eccentricity=hypot(values["eccentricity_x"], values["eccentricity_y"]),
        perigee_rad=perigee_rad,
        mean_anomaly_rad=values["mean_latitude_rad"] - perigee_rad,
        inclination_rad=COARSE_INCLINATION_RAD + values["inclination_offset_rad"],
    )
