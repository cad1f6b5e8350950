"""The list of orbit sources, and the fallback from each to the next."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Array, Ints
from gnssrx.models.orbits.broadcast import BroadcastOrbits
from gnssrx.models.orbits.interface import Orbits, SatelliteState, SelectedOrbits
from gnssrx.models.orbits.precise import precise_orbits
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.signals import Channel, Satellite


def _precise(navigation: NavigationData) -> Orbits | None:
    return (
        FallbackOrbits(sources) if navigation.products and (sources := precise_orbits(navigation)) else None
    )


# The best first. Each makes its orbits from the navigation data, or gives None if that has nothing for it.
ORBIT_SOURCES: list[Callable[[NavigationData], Orbits | None]] = [_precise, BroadcastOrbits]


def best_orbits(navigation: NavigationData) -> Orbits:
    """The orbits of all sources together."""
    sources = [orbits for source in ORBIT_SOURCES if (orbits := source(navigation)) is not None]
    return sources[0] if len(sources) == 1 else FallbackOrbits(sources)


@dataclass(frozen=True, slots=True)
class FallbackOrbits:
    """Serves each row from the first source that has an orbit for that satellite and time."""

    sources: Sequence[Orbits]

    @property
    def satellites(self) -> Collection[Satellite]:
        return {satellite for source in self.sources for satellite in source.satellites}

    def select(
        self, channels: Sequence[Channel], which: Ints, time: GpsTimes, allow_stale: bool = False
    ) -> SelectedOrbits:
        count = len(which)
        issue, sigmas_m, flags = (
            np.full(count, -1),
            np.full((2, count), np.nan),
            np.zeros((2, count), np.bool_),
        )
        parts = []
        for rank, source in enumerate(self.sources):
            rows = np.flatnonzero(issue < 0)
            part = source.select(channels, which[rows], time[rows], allow_stale)
            # No two sources share an issue, so a change of source shows like a change of ephemeris.
            issue[rows] = np.where(part.has_orbit, part.issue * len(self.sources) + rank, -1)
            sigmas_m[:, rows] = part.orbit_sigma_m, part.delay_sigma_m
            flags[:, rows] = part.is_coarse, part.is_precise
            parts += [(rows, part)] * bool(part.has_orbit.any())

        def state(sent: GpsTimes) -> SatelliteState:
            states = SatelliteState.unknown(count)
            for rows, part in parts:  # each source overwrites the rows that those before it left open
                states.fill(rows, part.state(sent[rows]))
            return states

        return SelectedOrbits(issue, sigmas_m[0], sigmas_m[1], flags[0], flags[1], state)

    def unfit(self, channels: Sequence[Channel], which: Ints, time: GpsTimes) -> Array:
        """A flag of any source counts, since a precise orbit does not make an unhealthy signal fit."""
        reasons = np.full(len(which), "", object)
        for source in self.sources:
            reasons = np.where(reasons == "", source.unfit(channels, which, time), reasons)
        return reasons
