"""Orbits and clocks from precise products."""

from collections.abc import Sequence
from functools import cache, lru_cache, partial

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import WEEK_S
from gnssrx.models.orbits.attitude import antenna_m, nominal_attitude
from gnssrx.models.orbits.broadcast import BroadcastOrbits
from gnssrx.models.orbits.interface import SatelliteState, SelectedOrbits
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.products.hardware import antenna_offset_m, code_delays
from gnssrx.navigation.products.product import SP3
from gnssrx.navigation.products.series import ClockSeries, OrbitSeries, clock_rows
from gnssrx.signals import B1C, E1, L1CA, Channel, Satellite
from gnssrx.signals.systems import EARTH_RATE_RAD_S, GALILEO

# By system: a signal to compare clocks on, and about how far analysis centres differ in the range.
_SYSTEMS = {"G": (L1CA, 0.025), "E": (E1, 0.02), "C": (B1C, 0.04), "J": (L1CA, 0.06)}
_NOMINAL_ANTENNA_M = 0.03  # what an offset that is 0.2 m wrong across the satellite does to a range
_WRONG_YAW_M = 0.08  # up to half a cycle of wind-up, and as much from the antenna's offset


@lru_cache(maxsize=1)  # a run makes its model again for each trial fix
def precise_orbits(navigation: NavigationData) -> list["PreciseOrbits"]:
    """A source for each file of clocks, the best first, since each has its own time scale."""
    if not (files := [one.rows for one in navigation.products if one.kind == SP3]):
        return []
    orbits = OrbitSeries(files)
    mjd = GpsTimes(np.zeros(1), orbits.time_s).mjd
    attitude = nominal_attitude(orbits.rows["position_m"], mjd, orbits.first)
    return [PreciseOrbits(navigation, orbits, attitude, rows) for rows in clock_rows(navigation.products)]


class PreciseOrbits:
    """One file's clocks, on the broadcast time scale. Delays and antennas hold for the whole file."""

    def __init__(
        self, navigation: NavigationData, orbits: OrbitSeries, attitude: tuple[Floats, Floats], clocks: Array
    ) -> None:
        self._navigation, self._orbits, (self._attitude_rad, self._yaw_doubt) = navigation, orbits, attitude
        self._clocks, self._middle_s = ClockSeries(clocks), float(np.median(clocks["time_s"]))
        self._antenna_m = cache(partial(antenna_offset_m, navigation, time_s=self._middle_s))
        self._delays = cache(partial(code_delays, navigation, time_s=self._middle_s))
        self.satellites = [Satellite(name[0], int(name[1:])) for name in orbits.names.astype(str).tolist()]
        self._lead = dict.fromkeys(_SYSTEMS, 0.0), 0.0  # while the true lead is measured
        self._lead = self._lead_on(BroadcastOrbits(navigation))

    def select(
        self, channels: Sequence[Channel], which: Ints, time: GpsTimes, allow_stale: bool = False
    ) -> SelectedOrbits:
        orbits, clocks, (leads_s, drift) = self._orbits, self._clocks, self._lead
        sats = np.array([str(one.satellite) for one in channels], "S3")[which]
        orbit, clock = (one.find(sats, time.week * WEEK_S + time.tow_s) for one in (orbits, clocks))
        is_found, traits = (orbit >= 0) & (clock >= 0), np.full((len(channels), 8), np.nan)
        for number in np.unique(which[is_found]):
            satellite, signal = channels[number]
            sat, system = str(satellite), satellite.system
            own = *self._antenna_m(sat), *self._delays(system, signal)[sat]
            traits[number] = *own, leads_s[system], _SYSTEMS[system][1]
        z_sigma_m, delay_s, delay_sigma_m, lead_s, least_m = traits[which, 3:].T
        is_served = is_found & np.isfinite(delay_s)
        rows = np.flatnonzero(is_served)
        offset_m, late_s = traits[which[rows], :3], (delay_s + lead_s)[rows]

        def state(sent: GpsTimes) -> SatelliteState:
            week_s, tow_s = sent.week[rows] * WEEK_S, sent.tow_s[rows]
            located = orbits.locate(orbit[rows], week_s, tow_s)
            centre_m, velocity_m_s = orbits.motion(*located)
            attitude_rad = orbits.line(self._attitude_rad, *located)[0]
            clock_s, rate = clocks.line(clocks.rows["clock_s"], *clocks.locate(clock[rows], week_s, tow_s))
            relativity_s, relativity_rate = _relativity(centre_m, velocity_m_s)
            clock_s += relativity_s - late_s - drift * (week_s - self._middle_s + tow_s)
            rate += relativity_rate - drift
            position_m = antenna_m(centre_m, attitude_rad[0], offset_m)
            states = SatelliteState.unknown(len(which))
            states.fill(rows, SatelliteState(position_m, velocity_m_s, clock_s, rate, attitude_rad.T))
            return states

        turning_m = np.hypot(_WRONG_YAW_M * self._yaw_doubt[orbit], _NOMINAL_ANTENNA_M * (z_sigma_m > 0))
        orbit_sigma_m = np.sqrt(least_m**2 + clocks.sigma_m[clock] ** 2 + turning_m**2)
        # A wrong z lengthens all of a pass alike, which the carrier's own constant takes up.
        delay_sigma_m = np.hypot(delay_sigma_m, z_sigma_m)
        issue = np.where(is_served, orbits.run[orbit] + clocks.run[clock], -1)
        return SelectedOrbits(issue, orbit_sigma_m, delay_sigma_m, np.zeros_like(is_served), is_served, state)

    def unfit(self, channels: Sequence[Channel], which: Ints, time: GpsTimes) -> Array:
        return np.full(len(which), "", object)

    def _lead_on(self, broadcast: BroadcastOrbits) -> tuple[dict[str, float], float]:
        """How far each system's clocks lead those at the file's middle, and how fast all gain on them."""
        channels = [Channel(one, _SYSTEMS[one.system][0]) for one in self.satellites]
        times_s = np.unique(np.quantile(self._clocks.time_s, np.linspace(0.02, 0.98, 25)))
        which, time_s = (grid.ravel() for grid in np.meshgrid(np.arange(len(channels)), times_s))
        time = GpsTimes(*np.divmod(time_s, WEEK_S))
        ours, theirs = (source.select(channels, which, time).state(time) for source in (self, broadcast))
        higher_m = np.linalg.norm(ours.position_m, axis=1) - np.linalg.norm(theirs.position_m, axis=1)
        leads_s = (ours.clock_s - theirs.clock_s - higher_m / SPEED_OF_LIGHT_M_S).reshape(len(times_s), -1)
        drift = _median(np.diff(leads_s, axis=0) / np.diff(times_s)[:, None], 0.0)
        leads_s -= drift * (times_s - self._middle_s)[:, None]
        systems, common_s = np.array([one.satellite.system for one in channels]), _median(leads_s, 0.0)
        return {name: _median(leads_s[:, systems == name], common_s) for name in _SYSTEMS}, drift


def _median(values: Floats, default: float) -> float:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else default


def _relativity(position_m: Floats, velocity_m_s: Floats) -> tuple[Floats, Floats]:
    """The periodic term that precise clocks leave out, and its rate."""
    inertial_m_s = velocity_m_s + EARTH_RATE_RAD_S * position_m[:, [1, 0, 2]] * (-1, 1, 0)
    pull_m2_s2 = GALILEO.gravity_m3_s2 / np.linalg.norm(position_m, axis=1)
    scale = -2 / SPEED_OF_LIGHT_M_S**2
    return scale * np.vecdot(position_m, velocity_m_s), scale * (np.sum(inertial_m_s**2, axis=1) - pull_m2_s2)
