"""Where the satellites must be, so that the receiver can look for them there."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Floats
from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime
from gnssrx.models.atmosphere import troposphere_delay_m
from gnssrx.models.geometry import Sight, sight, sky
from gnssrx.models.ionosphere.choice import choose_ionosphere
from gnssrx.models.orbits import SatelliteState, group_delay_s, satellite_states
from gnssrx.models.selection import select_all
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.signals import Satellite, Signal

# A day-old orbit is off by a kilometre or so: a few chips and well under a hertz.
STALE_BUT_USEFUL_S = 86_400.0


@dataclass(frozen=True, slots=True)
class Prediction:
    """What a receiver with a perfect clock would measure."""

    satellite: Satellite
    signal: Signal
    elevation_deg: float
    doppler_hz: float
    pseudorange_m: float


class Expected(NamedTuple):
    """The same for many signals, at an antenna that is at rest."""

    pseudorange_m: Floats
    rate_m_s: Floats
    direction: Floats  # Earth-fixed unit vectors towards the satellites
    elevation_rad: Floats
    height_m: float  # of the antenna


def expected_ranges(
    navigation: NavigationData, sent: Sequence[tuple[Ephemeris, Signal]], time: GpsTime, receiver_m: Floats
) -> Expected:
    lines, state = trace_signals([ephemeris for ephemeris, _ in sent], time, receiver_m)
    seen = sky(receiver_m[None], lines.direction)
    ionosphere, _ = choose_ionosphere(navigation, None, time)
    on_l1_m = ionosphere.delay_m(np.array([float(time.week)]), np.array([time.tow_s]), seen)
    delay_m = troposphere_delay_m(seen.latitude_rad, seen.height_m, seen.elevation_rad, "standard")
    delay_m += on_l1_m * [(L1_HZ / signal.carrier_hz) ** 2 for _, signal in sent]
    clock_s = state.clock_s - [group_delay_s(ephemeris, signal) for ephemeris, signal in sent]
    return Expected(
        (lines.range_m + delay_m)[0] - SPEED_OF_LIGHT_M_S * clock_s,
        lines.range_rate_m_s[0] - SPEED_OF_LIGHT_M_S * state.clock_drift_s_s,
        lines.direction[0],
        seen.elevation_rad[0],
        float(seen.height_m[0, 0]),
    )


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
    signals, ephemerides = tuple(signals), select_all(navigation, time, STALE_BUT_USEFUL_S).values()
    sent = [(e, signal) for e in ephemerides for signal in signals if e.satellite in signal.satellites]
    if not sent:
        return []
    expected = expected_ranges(navigation, sent, time, np.asarray(position_m, np.float64))
    rate_m_s, elevation_deg = expected.rate_m_s, np.degrees(expected.elevation_rad)
    if velocity_m_s is not None:
        rate_m_s = rate_m_s - expected.direction @ np.asarray(velocity_m_s, np.float64)
    return [
        Prediction(
            sent[k][0].satellite,
            sent[k][1],
            float(elevation_deg[k]),
            float(-rate_m_s[k] / sent[k][1].wavelength_m),
            float(expected.pseudorange_m[k]),
        )
        for k in np.argsort(-elevation_deg, kind="stable").tolist()
        if elevation_deg[k] >= mask_deg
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
