"""What navigation messages and RINEX files say about orbits, clocks, health and the ionosphere."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import groupby
from typing import Self

from gnssrx.errors import Notice
from gnssrx.gps_time import GpsTime
from gnssrx.navigation.products.product import SP3, Product
from gnssrx.signals import Satellite

COARSE_MESSAGE = "INAV16"
HEALTH_REFRESH_S = 300  # a flag that keeps its value is noted again this often
_SAME_BROADCAST_S = 6 * 3600  # equal coefficients, heard this far apart, were also sent in between


@dataclass(frozen=True, slots=True, kw_only=True)
class Ephemeris:
    """A broadcast orbit and clock. Every time is on the GPS scale, BeiDou's too."""

    satellite: Satellite
    # RINEX 4's names: INAV, FNAV, LNAV, CNAV, CNV1, CNV2, D1. BCNAV2 is what RINEX calls BeiDou's CNV2, and
    # INAV16 is the coarse set of I/NAV word 16.
    message: str
    issue: int  # IODnav or IODE
    clock_issue: int  # IODC, or the issue again where there is none
    healthy: bool  # when sent, for the signal that carries the message (I/NAV: E1); `health` knows more
    health_bits: int  # as RINEX writes them
    accuracy_m: float
    transmitted: GpsTime

    toc: GpsTime
    af0_s: float
    af1_s_s: float
    af2_s_s2: float
    # By RINEX's names: BGD_E5a, TGD, ISC_L1CP, TGD1, TGD_B1Cp and so on. `group_delays` applies them.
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
class IonosphereSet:
    """One model's coefficients, and when they were broadcast. Undated ones belong to this capture."""

    model: str  # klobuchar (four alphas, then four betas), ntcm or bdgim
    coefficients: tuple[float, ...]
    first: GpsTime | None = None
    last: GpsTime | None = None

    def age_s(self, time: GpsTime) -> float:
        """How far that time lies outside the span of the broadcast."""
        return max(self.first - time, time - self.last, 0.0) if self.first and self.last else 0.0


@dataclass(frozen=True, slots=True)
class HealthReport:
    """The value that a satellite was heard to give one of its flags. Zero is fit."""

    satellite: Satellite
    flag: str  # `health` lists the flags, and the signals that each speaks of
    value: int
    said: GpsTime | None  # None where the signal did not tell the date, as dummy pages never do


@dataclass(frozen=True, slots=True)
class NavigationData:
    """Everything that a position needs beside the observables."""

    ephemerides: tuple[Ephemeris, ...] = ()
    _: KW_ONLY
    leap_seconds: int | None = None
    ionospheres: tuple[IonosphereSet, ...] = ()  # where no time is given, each model's first set serves
    health: tuple[HealthReport, ...] = ()
    products: tuple[Product, ...] = ()
    notices: tuple[Notice, ...] = field(default=(), compare=False)  # on the files that it was read from

    @classmethod
    def collected(
        cls,
        ephemerides: Iterable[Ephemeris],
        ionospheres: Iterable[IonosphereSet],
        health: Iterable[HealthReport],
        leap_seconds: int | None,
    ) -> Self:
        """From what one signal said, in order. Coefficients that are all zero mean that it has none."""
        return cls(
            tuple(ephemerides),
            leap_seconds=leap_seconds,
            ionospheres=joined_ionospheres(one for one in ionospheres if any(one.coefficients)),
            health=_thinned(health),
        )

    def merged(self, other: "NavigationData") -> "NavigationData":
        """Both sets of data; where they overlap, this one wins."""
        return NavigationData(
            _each_once(self.ephemerides + other.ephemerides),
            leap_seconds=other.leap_seconds if self.leap_seconds is None else self.leap_seconds,
            ionospheres=joined_ionospheres(self.ionospheres + other.ionospheres),
            health=_thinned(self.health + other.health),
            products=tuple(dict.fromkeys(self.products + other.products)),
            notices=tuple(dict.fromkeys(self.notices + other.notices)),
        )

    @property
    def orbit_dates(self) -> list[GpsTime]:
        """When there are orbits, in order: each ephemeris's `toe`, or else the middle of each SP3 file."""
        middles = (GpsTime(0, 0) + sum(one.span_s) / 2 for one in self.products if one.kind == SP3)
        return sorted([ephemeris.toe for ephemeris in self.ephemerides] or middles)

    def ionosphere(self, model: str, time: GpsTime | None = None) -> IonosphereSet | None:
        """The model's set that was broadcast nearest to `time`, or its first set without a time."""
        sets = (one for one in self.ionospheres if one.model == model)
        return min(sets, key=lambda one: one.age_s(time) if time else 0.0, default=None)

    def coefficients(self, model: str, time: GpsTime | None = None) -> tuple[float, ...] | None:
        """The coefficients of the set that `ionosphere` gives."""
        nearest = self.ionosphere(model, time)
        return nearest.coefficients if nearest else None

    def at(self, time: GpsTime) -> "NavigationData":
        """For storing with a capture of that time: undated sets get its date, and the nearest come first."""
        dated = (one if one.first else replace(one, first=time, last=time) for one in self.ionospheres)
        return replace(self, ionospheres=joined_ionospheres(sorted(dated, key=lambda one: one.age_s(time))))


def joined_ionospheres(sets: Iterable[IonosphereSet]) -> tuple[IonosphereSet, ...]:
    """One set for each stretch in which the same coefficients were broadcast, in the order first met."""
    groups = defaultdict(list)
    for one in sets:
        groups[one.model, one.coefficients].append(one)
    joined = []
    for key, group in groups.items():
        spans: list[list[GpsTime]] = []
        for first, last in sorted((one.first, one.last) for one in group if one.first and one.last):
            if spans and first - spans[-1][1] <= _SAME_BROADCAST_S:
                spans[-1][1] = max(spans[-1][1], last)
            else:
                spans.append([first, last])
        joined += [IonosphereSet(*key, *span) for span in spans]
        joined += [IonosphereSet(*key)] * any(one.first is None for one in group)
    return tuple(joined)


def _each_once(ephemerides: Iterable[Ephemeris]) -> tuple[Ephemeris, ...]:
    """The first copy of each set that has the most group delays, and another wherever its health changed."""
    copies = defaultdict(list)
    for rank, e in enumerate(ephemerides):
        copies[e.satellite, e.message, e.toe, e.issue].append((rank, e))
    kept = []
    for key in sorted(copies):
        if len(copies[key]) == 1:
            kept.append(copies[key][0][1])
            continue
        in_order = sorted(copies[key], key=lambda copy: copy[1].transmitted)
        for _, alike in groupby(in_order, key=lambda copy: (copy[1].healthy, copy[1].health_bits)):
            kept.append(min(alike, key=lambda copy: (-len(copy[1].group_delays_s), copy[0]))[1])
    return tuple(kept)


def _thinned(reports: Iterable[HealthReport]) -> tuple[HealthReport, ...]:
    """Each flag's reports in order of time, without those that only repeat a recent one."""
    kept: list[HealthReport] = []
    for report in sorted(set(reports), key=lambda r: (r.satellite, r.flag, r.said or GpsTime(0, 0), r.value)):
        last = kept[-1] if kept else None
        is_repeat = (
            last
            and (last.satellite, last.flag, last.value) == (report.satellite, report.flag, report.value)
            and last.said
            and report.said
            and report.said - last.said < HEALTH_REFRESH_S
        )
        if not is_repeat:
            kept.append(report)
    return tuple(kept)
