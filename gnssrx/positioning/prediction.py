"""Where the satellites must be, so that the receiver can look for them there."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S, WAVELENGTH_M
from gnssrx.gps_time import GpsTime
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.positioning.atmosphere import troposphere_delay_m
from gnssrx.positioning.geometry import Sight, sight, sky
from gnssrx.positioning.ionosphere import choose_ionosphere
from gnssrx.positioning.orbits import SatelliteState, group_delay_s, satellite_states
from gnssrx.positioning.selection import select_all
from gnssrx.signals import Satellite, Signal

# A day-old orbit is off by a kilometre or so: a few chips and well under a hertz.
_STALE_BUT_USEFUL_S = 86_400.0


@dataclass(frozen=True, slots=True)
class Prediction:
    """What a receiver with a perfect clock would measure."""

    satellite: Satellite
    signal: Signal
    elevation_deg: float
    doppler_hz: float
    pseudorange_m: float


def predict(
    navigation: NavigationData,
    signals: Iterable[Signal],
    time: GpsTime,
    position_m: ArrayLike,
    velocity_m_s: ArrayLike | None = None,
    mask_deg: float = 0.0,
) -> list[Prediction]:
    """Each of these signals that a satellite above the mask may send, highest satellite first.

    Position and velocity are Earth-fixed. Unhealthy satellites are included, as they can still be tracked.
    """
    ephemerides = list(select_all(navigation, time, _STALE_BUT_USEFUL_S).values())
    if not ephemerides:
        return []
    receiver_m = np.asarray(position_m, np.float64)
    lines, state = trace_signals(ephemerides, time, receiver_m)
    seen = sky(receiver_m[None], lines.direction)
    ionosphere, _ = choose_ionosphere(navigation, None)
    delay_m = troposphere_delay_m(seen.latitude_rad, seen.height_m, seen.elevation_rad)
    delay_m += ionosphere.delay_m(np.array([float(time.week)]), np.array([time.tow_s]), seen)
    pseudorange_m = (lines.range_m + delay_m)[0] - SPEED_OF_LIGHT_M_S * state.clock_s
    rate_m_s = lines.range_rate_m_s[0] - SPEED_OF_LIGHT_M_S * state.clock_drift_s_s
    if velocity_m_s is not None:
        rate_m_s -= lines.direction[0] @ np.asarray(velocity_m_s, np.float64)
    elevation_deg = np.degrees(seen.elevation_rad[0])
    signals = tuple(signals)
    return [
        Prediction(
            ephemerides[k].satellite,
            signal,
            float(elevation_deg[k]),
            float(-rate_m_s[k] / WAVELENGTH_M),
            float(pseudorange_m[k] + SPEED_OF_LIGHT_M_S * group_delay_s(ephemerides[k], signal)),
        )
        for k in np.argsort(-elevation_deg)
        for signal in signals
        if elevation_deg[k] >= mask_deg and ephemerides[k].satellite in signal.satellites
    ]


def trace_signals(
    ephemerides: Sequence[Ephemeris], time: GpsTime, receiver_m: Floats
) -> tuple[Sight, SatelliteState]:
    """The lines of sight, as one epoch, and the satellites' states when they sent what arrives at `time`."""
    since_toe_s = np.array([time - ephemeris.toe for ephemeris in ephemerides])
    flight_s = np.full(len(ephemerides), 0.08)
    for _ in range(2):  # each pass gains five digits
        state = satellite_states(ephemerides, np.arange(len(ephemerides)), since_toe_s - flight_s)
        lines = sight(receiver_m[None], state.position_m[None], state.velocity_m_s[None])
        flight_s = lines.range_m[0] / SPEED_OF_LIGHT_M_S
    return lines, state
