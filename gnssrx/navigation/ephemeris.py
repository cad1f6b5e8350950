"""What navigation messages and RINEX files say about orbits, clocks and the ionosphere."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gnssrx.gps_time import GpsTime
from gnssrx.signals import Satellite

COARSE_MESSAGE = "INAV16"


@dataclass(frozen=True, slots=True, kw_only=True)
class Ephemeris:
    """A broadcast orbit and clock. Every time is on the GPS scale, BeiDou's too."""

    satellite: Satellite
    message: str  # RINEX 4's names: INAV, LNAV, CNV1, CNV2, D1; INAV16 is the coarse set of I/NAV word 16
    issue: int  # IODnav or IODE
    clock_issue: int  # IODC, or the issue again where there is none
    healthy: bool  # fit for use on L1
    health_bits: int  # as RINEX writes them
    accuracy_m: float
    transmitted: GpsTime

    toc: GpsTime
    af0_s: float
    af1_s_s: float
    af2_s_s2: float
    # By RINEX's names: BGD_E5a, BGD_E5b, TGD, ISC_L1CP, ISC_L1CD, TGD1, TGD2, TGD_B1Cp, TGD_B2ap, ISC_B1Cd
    group_delays_s: Mapping[str, float] = field(hash=False)

    toe: GpsTime
    semi_major_axis_m: float
    semi_major_axis_rate_m_s: float = 0.0
    eccentricity: float
    mean_anomaly_rad: float
    mean_motion_offset_rad_s: float
    mean_motion_rate_rad_s2: float = 0.0
    perigee_rad: float
    inclination_rad: float
    inclination_rate_rad_s: float
    node_rad: float
    node_rate_rad_s: float
    cuc_rad: float
    cus_rad: float
    crc_m: float
    crs_m: float
    cic_rad: float
    cis_rad: float


@dataclass(frozen=True, slots=True)
class Klobuchar:
    """GPS's ionosphere coefficients, in seconds per power of a semicircle."""

    alpha: tuple[float, ...]
    beta: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class NavigationData:
    """Everything that a position needs beside the observables."""

    ephemerides: tuple[Ephemeris, ...] = ()
    klobuchar: Klobuchar | None = None
    galileo_ionosphere: tuple[float, ...] | None = None  # ai0, ai1, ai2
    leap_seconds: int | None = None

    def merged(self, other: "NavigationData") -> "NavigationData":
        """Both sets of data; where they overlap, this one wins."""
        unique = {(e.satellite, e.message, e.toe, e.issue): e for e in other.ephemerides + self.ephemerides}
        return NavigationData(
            tuple(unique[key] for key in sorted(unique)),
            self.klobuchar or other.klobuchar,
            self.galileo_ionosphere or other.galileo_ionosphere,
            other.leap_seconds if self.leap_seconds is None else self.leap_seconds,
        )
