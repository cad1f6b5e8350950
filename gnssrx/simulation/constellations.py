"""The orbits, clocks and ionosphere of a simulated sky."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from gnssrx.gps_time import WEEK_S, GpsTime, leap_seconds
from gnssrx.models.orbits import EARTH_RATE_RAD_S
from gnssrx.navigation.ephemeris import Ephemeris, Klobuchar, NavigationData
from gnssrx.navigation.messages import as_broadcast
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.signals import B1C, E1, L1CA, Satellite, Signal
from gnssrx.simulation.schema import refuse
from gnssrx.simulation.seeds import random_stream

_GRAVITY_M3_S2 = 3.986004418e14
_EARTH_RADIUS_M = 6_378_137.0
_OBLATENESS = 1.08263e-3
_SLOT_EPOCH = GpsTime(2300, 0.0)
_TOE_STEP_S = 1200  # the shortest time that the steps of 16, 60 and 300 s in the messages all divide
_OLDEST_EPHEMERIS_S = 4 * 3600

# A moderately active sun, in whole steps of each message's fields.
_KLOBUCHAR = Klobuchar(
    (16 * 2**-30, 2 * 2**-27, -(2**-24), -2 * 2**-24), (55 * 2**11, 8 * 2**14, -(2**16), -5 * 2**16)
)
_GALILEO_IONOSPHERE = (100.25, 40 * 2**-8, 200 * 2**-15)


@dataclass(frozen=True, slots=True)
class _System:
    signal: Signal  # whose message defines the orbit
    message: str
    group_delays: tuple[str, ...]
    accuracy_m: float
    toe_step_s: int  # of a reference time that all of its messages can state
    valid_s: tuple[int, int]  # around that time
    gravity_m3_s2: float = _GRAVITY_M3_S2
    earth_rate_rad_s: float = EARTH_RATE_RAD_S


_SYSTEMS = {
    "E": _System(E1, "INAV", ("BGD_E5a", "BGD_E5b"), 3.12, 60, (0, 7200)),
    "G": _System(L1CA, "LNAV", ("TGD",), 2.0, 1200, (-7200, 7200), 3.986005e14),
    "J": _System(L1CA, "LNAV", ("TGD",), 2.0, 1200, (-7200, 7200), 3.986005e14),
    "C": _System(
        B1C, "CNV1", ("TGD_B1Cp", "TGD_B2ap"), 2.0, 300, (-3600, 3600), earth_rate_rad_s=7.292115e-5
    ),
}


@dataclass(frozen=True, slots=True)
class _Slot:
    """A nominal orbit at `_SLOT_EPOCH`."""

    satellite: Satellite
    axis_m: float
    inclination_deg: float
    node_longitude_deg: float
    latitude_argument_deg: float
    eccentricity: float
    perigee_deg: float | None = None  # anywhere, if not stated


def _slots() -> Iterator[_Slot]:
    """The real constellations' patterns. Which number sits in which slot is made up."""
    for n in range(24):  # Walker 24/3/1
        plane, place = n % 3, n // 3
        argument_deg = 45.0 * place + 15 * plane
        yield _Slot(Satellite("E", n + 1), 29_599_800, 56, 120 * plane + 25, argument_deg, 3e-4)
        yield _Slot(Satellite("C", n + 19), 27_906_100, 55, 120 * plane + 70, argument_deg + 20, 7e-4)
    for n in range(6):  # spares, between the slots
        plane, place = n % 3, n // 3
        argument_deg = 22.5 + 180 * place + 60 * plane
        yield _Slot(Satellite("E", n + 25), 29_599_800, 56, 120 * plane + 25, argument_deg, 3e-4)
    for n in range(30):
        plane, place = n % 6, n // 6
        yield _Slot(Satellite("G", n + 1), 26_559_710, 55, 60 * plane, 72 * place + 24 * plane, 8e-3)
    for n in range(3):  # inclined geosynchronous orbits that share a ground track
        yield _Slot(Satellite("C", n + 43), 42_162_200, 55, 118 + 120 * n, -120 * n, 2e-3)
        yield _Slot(Satellite("J", n + 2), 42_164_200, 41, 139 + 120 * n, -120 * n, 0.075, 270)
    yield _Slot(Satellite("J", 7), 42_164_200, 0.05, 127, 0, 2e-4)


def nominal_navigation(start: GpsTime, seed: int) -> NavigationData:
    """Full constellations. The time sets the geometry; the seed only the clocks and small perturbations."""
    slots = sorted(_slots(), key=lambda slot: slot.satellite)
    ephemerides = tuple(_nominal_ephemeris(slot, start, seed) for slot in slots)
    return NavigationData(ephemerides, _KLOBUCHAR, _GALILEO_IONOSPHERE, leap_seconds(start.utc()))


def lone_navigation(satellite: Satellite, start: GpsTime, seed: int) -> NavigationData:
    """Something for any one satellite to broadcast, where its orbit does not matter."""
    slot = next(slot for slot in _slots() if slot.satellite.system == satellite.system)
    ephemeris = rounded(_nominal_ephemeris(replace(slot, satellite=satellite), start, seed))
    return NavigationData((ephemeris,), _KLOBUCHAR, _GALILEO_IONOSPHERE, leap_seconds(start.utc()))


def rounded(ephemeris: Ephemeris) -> Ephemeris:
    """As its system's main message states it. CNAV-2's finer steps then hold a GPS orbit to a centimetre."""
    return as_broadcast(_SYSTEMS[ephemeris.satellite.system].signal, ephemeris)


def _reference_time(before: GpsTime, system: _System) -> GpsTime:
    return GpsTime(before.week, before.tow_s // _TOE_STEP_S * _TOE_STEP_S) + system.signal.time_lag_s


def _own_tow_s(time: GpsTime, system: _System) -> float:
    return (time.tow_s - system.signal.time_lag_s) % WEEK_S


def _wrapped(angle_rad: float) -> float:
    return math.remainder(angle_rad, math.tau)


def _nominal_ephemeris(slot: _Slot, start: GpsTime, seed: int) -> Ephemeris:
    system = _SYSTEMS[slot.satellite.system]
    random = random_stream(seed, f"orbit of {slot.satellite}")

    def within(limit: float) -> float:
        return random.uniform(-limit, limit)

    # The same for every seed, so that the same satellites are in view.
    scatter = random_stream(0, f"place of {slot.satellite}").uniform(-1, 1, 5).tolist()
    # Galileo's sets are valid only after their reference time.
    toe = _reference_time(start + -60, system)
    age_s = toe - _SLOT_EPOCH
    inclination_rad = math.radians(slot.inclination_deg) * (1 + 0.005 * scatter[0])
    motion_rad_s = math.sqrt(_GRAVITY_M3_S2 / slot.axis_m**3)
    precession_rad_s = -1.5 * _OBLATENESS * (_EARTH_RADIUS_M / slot.axis_m) ** 2 * motion_rad_s
    precession_rad_s *= math.cos(math.radians(slot.inclination_deg))
    if slot.axis_m > 4e7:  # kept on station
        motion_rad_s = EARTH_RATE_RAD_S - precession_rad_s
    node_longitude_rad = math.radians(slot.node_longitude_deg) + (precession_rad_s - EARTH_RATE_RAD_S) * age_s
    argument_rad = math.radians(slot.latitude_argument_deg) + motion_rad_s * age_s + 0.005 * scatter[1]
    perigee_rad = math.pi * scatter[2] if slot.perigee_deg is None else math.radians(slot.perigee_deg)
    group_delay_s = within(8e-9)  # a satellite's delays are alike, as they share the L1 chain
    node_rad = node_longitude_rad + system.earth_rate_rad_s * _own_tow_s(toe, system) + 0.003 * scatter[4]
    issue = int(random.integers(1, 128))
    return Ephemeris(
        satellite=slot.satellite,
        message=system.message,
        issue=issue,
        clock_issue=issue,
        healthy=True,
        health_bits=0,
        accuracy_m=system.accuracy_m,
        transmitted=GpsTime(start.week, math.floor(start.tow_s)),
        toc=toe,
        af0_s=within(5e-4),
        af1_s_s=within(1e-11),
        af2_s_s2=0.0,
        group_delays_s={name: group_delay_s + within(5e-10) for name in system.group_delays},
        toe=toe,
        semi_major_axis_m=slot.axis_m + within(500),
        eccentricity=slot.eccentricity * (1 + 0.05 * scatter[3]),
        mean_anomaly_rad=_wrapped(argument_rad - perigee_rad),
        mean_motion_offset_rad_s=3.5e-9 + within(1e-9),
        perigee_rad=_wrapped(perigee_rad),
        inclination_rad=inclination_rad,
        inclination_rate_rad_s=within(5e-10),
        node_rad=_wrapped(node_rad),
        node_rate_rad_s=precession_rad_s + within(3e-10),
        cuc_rad=within(5e-6),
        cus_rad=6e-6 + within(5e-6),
        crc_m=220 + within(120),
        crs_m=within(120),
        cic_rad=within(1e-7),
        cis_rad=within(1e-7),
    )


def file_navigation(path: Path, start: GpsTime, middle: GpsTime) -> NavigationData:
    """A RINEX file's orbits that are nearest in time. Coefficients that it lacks are the nominal ones."""
    listed = read_navigation(path)
    usable = [
        ephemeris
        for ephemeris in listed.ephemerides
        if ephemeris.healthy
        and ephemeris.satellite in _SYSTEMS[ephemeris.satellite.system].signal.satellites
        and ephemeris.message != "FNAV"
        and abs(ephemeris.toe - middle) <= _OLDEST_EPHEMERIS_S
    ]
    if not usable:
        example = (
            f", such as {listed.ephemerides[0].toe.utc():%Y-%m-%dT%H:%M:%SZ}" if listed.ephemerides else ""
        )
        refuse(
            "start", f"is over 4 hours from every healthy orbit in {path}. Use a time in that file{example}"
        )
    nearest = {e.satellite: e for e in sorted(usable, key=lambda e: -abs(e.toe - middle))}
    ephemerides = tuple(_moved(nearest[satellite], start) for satellite in sorted(nearest))
    return NavigationData(
        ephemerides,
        _rounded_klobuchar(listed.klobuchar or _KLOBUCHAR),
        _in_steps(listed.galileo_ionosphere or _GALILEO_IONOSPHERE, (-2, -8, -15)),
        leap_seconds(start.utc()),
    )


def _in_steps(values: tuple[float, ...], exponents: tuple[int, ...]) -> tuple[float, ...]:
    return tuple(
        round(value / 2**power) * 2.0**power for value, power in zip(values, exponents, strict=False)
    )


def _rounded_klobuchar(model: Klobuchar) -> Klobuchar:
    return Klobuchar(_in_steps(model.alpha, (-30, -27, -24, -24)), _in_steps(model.beta, (11, 14, 16, 16)))


def _moved(e: Ephemeris, start: GpsTime) -> Ephemeris:
    """The same orbit and clock, from a reference time that every message can state."""
    system = _SYSTEMS[e.satellite.system]
    earliest_s, latest_s = system.valid_s
    will_do = _own_tow_s(e.toe, system) % system.toe_step_s == 0 and earliest_s < start - e.toe < latest_s
    toe = e.toe if will_do else _reference_time(start + -60, system)
    later_s, clock_later_s = toe - e.toe, toe - e.toc
    motion_rad_s = math.sqrt(system.gravity_m3_s2 / e.semi_major_axis_m**3) + e.mean_motion_offset_rad_s
    weeks_s = _own_tow_s(toe, system) - _own_tow_s(e.toe, system) - later_s  # zero within one week
    return replace(
        e,
        message=system.message,
        transmitted=GpsTime(start.week, math.floor(start.tow_s)),
        toe=toe,
        toc=toe,
        af0_s=e.af0_s + (e.af1_s_s + e.af2_s_s2 * clock_later_s) * clock_later_s,
        af1_s_s=e.af1_s_s + 2 * e.af2_s_s2 * clock_later_s,
        group_delays_s=_group_delays(e.group_delays_s, system),
        semi_major_axis_rate_m_s=0.0,
        mean_motion_rate_rad_s2=0.0,
        mean_anomaly_rad=_wrapped(e.mean_anomaly_rad + motion_rad_s * later_s),
        inclination_rad=e.inclination_rad + e.inclination_rate_rad_s * later_s,
        node_rad=_wrapped(e.node_rad + e.node_rate_rad_s * later_s + system.earth_rate_rad_s * weeks_s),
    )


def _group_delays(listed: Mapping[str, float], system: _System) -> dict[str, float]:
    """RINEX 3 has no delay for B1C, so B1I's stands in."""
    return {name: listed.get(name, listed.get("TGD1", 0.0)) for name in system.group_delays}
