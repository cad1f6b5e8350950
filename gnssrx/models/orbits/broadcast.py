"""The orbits and clocks that the satellites broadcast."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.gps_time import WEEK_S
from gnssrx.models.error_budget import broadcast_delay_sigma_m, broadcast_orbit_sigma_m
from gnssrx.models.orbits.interface import SatelliteState, SelectedOrbits
from gnssrx.models.orbits.kepler import orbit_elements, propagate
from gnssrx.models.orbits.selection import best_ephemeris
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris, NavigationData
from gnssrx.navigation.group_delays import signal_delay_s
from gnssrx.navigation.health import unfit_reasons
from gnssrx.signals import Channel, Satellite

_ROWS_AT_ONCE = 10_000  # bounds the memory, since each row takes some 60 temporary numbers


class BroadcastOrbits:
    """Orbits from the ephemerides in navigation data. An issue is an index into its ephemerides."""

    def __init__(self, navigation: NavigationData) -> None:
        self._navigation = navigation
        self._issues: dict[Satellite, list[int]] = {}
        for issue, ephemeris in enumerate(navigation.ephemerides):
            self._issues.setdefault(ephemeris.satellite, []).append(issue)

    @property
    def satellites(self) -> Collection[Satellite]:
        return self._issues.keys()

    def select(
        self, channels: Sequence[Channel], which: Ints, time: GpsTimes, allow_stale: bool = False
    ) -> SelectedOrbits:
        """All signals of a satellite get the same ephemeris, so that they share its errors."""
        issue, is_coarse = np.full(len(which), -1), np.zeros(len(which), np.bool_)
        orbit_sigma_m, delay_sigma_m, delay_s = np.full((3, len(which)), np.nan)
        numbers = defaultdict(list)
        for number, channel in enumerate(channels):
            numbers[channel.satellite].append(number)
        for satellite in numbers.keys() & self._issues.keys():
            rows = np.flatnonzero(np.isin(which, numbers[satellite]))
            names = {number: channels[number].signal.name for number in numbers[satellite]}
            own = self._ephemerides(satellite)
            best, overdue_h = best_ephemeris(own, time[rows], list(names.values()), allow_stale)
            for choice in set(best.tolist()) - {-1}:
                for number, name in names.items():
                    is_served = (best == choice) & (which[rows] == number)
                    served, ephemeris = rows[is_served], own[choice]
                    issue[served] = self._issues[satellite][choice]
                    is_coarse[served] = ephemeris.message == COARSE_MESSAGE
                    orbit_sigma_m[served] = broadcast_orbit_sigma_m(ephemeris, overdue_h[is_served])
                    delay_sigma_m[served] = broadcast_delay_sigma_m(ephemeris, name)
                    delay_s[served] = signal_delay_s(ephemeris, name)
        state = self._propagator(issue, delay_s)
        return SelectedOrbits(issue, orbit_sigma_m, delay_sigma_m, is_coarse, np.zeros_like(is_coarse), state)

    def unfit(self, channels: Sequence[Channel], which: Ints, time: GpsTimes) -> Array:
        reasons = np.full(len(which), "", object)
        for number, (satellite, signal) in enumerate(channels):
            rows = np.flatnonzero((which == number) & np.isfinite(time.week + time.tow_s))
            own = replace(self._navigation, ephemerides=self._ephemerides(satellite))
            reasons[rows] = unfit_reasons(own, satellite, signal.name, time.week[rows], time.tow_s[rows])
        return reasons

    def _ephemerides(self, satellite: Satellite) -> tuple[Ephemeris, ...]:
        return tuple(self._navigation.ephemerides[issue] for issue in self._issues.get(satellite, ()))

    def _propagator(self, issue: Ints, delay_s: Floats) -> Callable[[GpsTimes], SatelliteState]:
        """The function that gives the rows' states, with the elements of their ephemerides at hand."""
        served = np.flatnonzero(issue >= 0)
        used, column = np.unique(issue[served], return_inverse=True)
        ephemerides = [self._navigation.ephemerides[number] for number in used]
        table = np.array([(e.toe.week, e.toe.tow_s, *orbit_elements(e)) for e in ephemerides]).T

        def state(sent: GpsTimes) -> SatelliteState:
            states = SatelliteState.unknown(len(issue))
            for start in range(0, len(served), _ROWS_AT_ONCE):
                block = slice(start, start + _ROWS_AT_ONCE)
                rows, numbers = served[block], table[:, column[block]]
                since_toe_s = (sent.week[rows] - numbers[0]) * WEEK_S + (sent.tow_s[rows] - numbers[1])
                states.fill(rows, propagate(numbers[2:], since_toe_s))
            return states._replace(clock_s=states.clock_s - delay_s)

        return state
