"""Where the antenna is."""

import numpy as np
import pymap3d

from gnssrx.arrays import Floats
from gnssrx.simulation.scenario import Receiver

_STEPS_BETWEEN_TIMES = 20


def antenna_path(receiver: Receiver, times_s: Floats) -> tuple[Floats, Floats]:
    """Earth-fixed positions, shape (n, 3), and their latitude and longitude in radians and height, (3, n).

    `times_s` is evenly spaced and spans zero. The journey is laid out on the plane that touches the Earth
    at the start, and then lowered to the starting height.
    """
    fine_s = np.linspace(times_s[0], times_s[-1], _STEPS_BETWEEN_TIMES * (len(times_s) - 1) + 1)
    middles_s = (fine_s[1:] + fine_s[:-1]) / 2
    durations_s = np.array([0.0] + [segment.duration_s for segment in receiver.segments])

    def accumulated(initial: float, rates: list[float]) -> Floats:
        return np.interp(middles_s, np.cumsum(durations_s), initial + np.cumsum(durations_s * [0, *rates]))

    speed_m_s = accumulated(receiver.speed_m_s, [segment.acceleration_m_s2 for segment in receiver.segments])
    heading_deg = accumulated(receiver.heading_deg, [segment.turn_deg_s for segment in receiver.segments])
    steps_m = speed_m_s * np.exp(1j * np.radians(heading_deg)) * np.diff(fine_s)
    travelled_m = np.concatenate([[0], np.cumsum(steps_m)])
    travelled_m = (travelled_m - np.interp(0, fine_s, travelled_m))[::_STEPS_BETWEEN_TIMES]

    origin = np.radians(receiver.latitude_deg), np.radians(receiver.longitude_deg), receiver.height_m
    east_m, north_m, level_m = travelled_m.imag, travelled_m.real, np.zeros(len(times_s))
    latitude, longitude, _ = pymap3d.enu2geodetic(east_m, north_m, level_m, *origin, deg=False)
    geodetic = np.array([latitude, longitude, level_m + receiver.height_m])
    return np.stack(pymap3d.geodetic2ecef(*geodetic, deg=False), axis=-1), geodetic
