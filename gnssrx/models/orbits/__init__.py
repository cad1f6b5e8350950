"""Where the satellites are and what their clocks read, from any source."""

from collections.abc import Sequence

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.models.orbits.interface import SatelliteState as SatelliteState
from gnssrx.models.orbits.kepler import orbit_elements, propagate
from gnssrx.models.orbits.kepler import satellite_state as satellite_state
from gnssrx.navigation.ephemeris import Ephemeris
from gnssrx.navigation.group_delays import signal_delay_s
from gnssrx.signals import Signal
from gnssrx.signals.systems import EARTH_RATE_RAD_S as EARTH_RATE_RAD_S


def satellite_states(ephemerides: Sequence[Ephemeris], which: Ints, since_toe_s: Floats) -> SatelliteState:
    elements = np.array([orbit_elements(ephemeris) for ephemeris in ephemerides]).reshape(-1, 22)
    return propagate(elements.T[:, which], since_toe_s)


def group_delay_s(ephemeris: Ephemeris, signal: Signal) -> float:
    return signal_delay_s(ephemeris, signal.name)
