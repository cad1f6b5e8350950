"""What a source of orbits and clocks provides.

A source is asked about rows: row k is the channel `channels[which[k]]` at the time `time[k]`.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.models.times import GpsTimes
from gnssrx.signals import Channel, Satellite


class SatelliteState(NamedTuple):
    """Earth-fixed position and velocity, with shape (..., 3), and the clock's lead on its system's time."""

    position_m: Floats
    velocity_m_s: Floats
    clock_s: Floats  # with the relativistic term; from `Orbits`, with the signal's group delay too
    clock_drift_s_s: Floats
    attitude_rad: Floats  # shape (..., 2), as `attitude` has it; NaN where the phase's wind-up is left out

    @classmethod
    def unknown(cls, count: int) -> Self:
        """Rows of NaN, to be filled in."""
        return cls._make(np.full((count, *shape), np.nan) for shape in ((3,), (3,), (), (), (2,)))

    def fill(self, rows: Array | slice, part: "SatelliteState") -> None:
        for whole, values in zip(self, part, strict=True):
            whole[rows] = values


@dataclass(frozen=True, slots=True)
class SelectedOrbits:
    """The orbit and clock that serve each row. Selecting is slow, and `state` is quick."""

    issue: Ints  # changes wherever a channel's orbit or clock may step; -1 where the row has no orbit
    orbit_sigma_m: Floats  # of the range, from orbit and clock: the same error in code and carrier
    delay_sigma_m: Floats  # of the signal's group delay, which only the code has
    is_coarse: Bools  # a short-lived orbit, good to some metres, stands in for the full one
    is_precise: Bools  # from precise products, whose errors are small and change quickly
    state: Callable[[GpsTimes], SatelliteState]  # at one system time for each row; NaN without an orbit

    @property
    def has_orbit(self) -> Bools:
        return self.issue >= 0

    def state_when_sent(self, received: GpsTimes, pseudorange_m: Floats) -> SatelliteState:
        """The states behind measured pseudoranges. `received` is the reading of the receiver's clock.

        That reading less the pseudorange is the satellite clock's reading, however wrong the receiver's is.
        """
        state = self.state(received + -pseudorange_m / SPEED_OF_LIGHT_M_S)
        # That clock is off by up to a millisecond, over which the orbit is straight.
        return state._replace(position_m=state.position_m - state.velocity_m_s * state.clock_s[:, None])


class Orbits(Protocol):
    """A source of orbits, clocks and health."""

    @property
    def satellites(self) -> Collection[Satellite]:
        """The satellites that it has an orbit for, at any time."""

    def select(
        self, channels: Sequence[Channel], which: Ints, time: GpsTimes, allow_stale: bool = False
    ) -> SelectedOrbits:
        """The best orbit for each row. A stale orbit may be kilometres off, which still guides a search."""

    def unfit(self, channels: Sequence[Channel], which: Ints, time: GpsTimes) -> Array:
        """For each row, the health flag that is raised against it, in words; an empty string for none."""
