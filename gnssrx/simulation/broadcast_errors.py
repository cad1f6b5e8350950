"""How a simulated sky differs from what its satellites broadcast.

Nothing here comes from the receiver's error budget, so that the simulator can test that budget. Each error is
a sum of random sine waves in GPS time: the seed picks a sky, and a later start shows that sky later.
"""

import numpy as np
import pymap3d

from gnssrx.arrays import Floats
from gnssrx.gps_time import GpsTime
from gnssrx.models.orbits.kepler import satellite_state
from gnssrx.navigation.ephemeris import Ephemeris
from gnssrx.signals import Satellite, Signal
from gnssrx.signals.systems import BEIDOU, EARTH_RATE_RAD_S, GALILEO, GPS, QZSS
from gnssrx.simulation.propagation import Journey, Sightline
from gnssrx.simulation.seeds import random_stream

# RMS errors: radial, along-track, cross-track, clock and code bias. They follow broadcast against final
# products of CODE and CNES, on four days from 2020 to 2024. Real radial and clock errors partly cancel, so
# the two here give the RMS of their difference. BeiDou's, and QZSS's radial error and code bias, are assumed.
_MESSAGE_ERRORS_M = {
    GPS.letter: (0.3, 0.85, 0.4, 0.45, 0.5),
    GALILEO.letter: (0.07, 0.27, 0.17, 0.07, 0.17),
    BEIDOU.letter: (0.12, 0.4, 0.35, 0.4, 0.3),
    QZSS.letter: (0.4, 0.3, 0.3, 0.25, 0.3),
}
# With amplitudes that grow as the root of the period, these make a clock wander like a random walk.
_CLOCK_PERIODS_S = np.geomspace(120, 86400, 16)

# Each kind of wave: its RMS share of the delay, and its spans of lengths in metres and periods in seconds.
# Together they change over a minute to an hour as much as L1 less L5 carriers show at four real stations.
_IONOSPHERE_WAVES = (
    (0.2, (4e7, 8e7), (43200, 172800)),  # the level of the day, the same all over one sky
    (0.25, (6e6, 14e6), (21600, 86400)),  # gradients and their curvature
    (0.015, (1e6, 3e6), (2400, 7200)),  # large travelling disturbances
    (0.005, (1e5, 4e5), (900, 2400)),  # medium ones
)
_WAVES_OF_A_KIND = 6
_LAYER_HEIGHTS_M = (300e3, 500e3)  # the range of the F2 layer's centre, from day to night


def _sizes_m(satellite: Satellite) -> tuple[float, ...]:
    """A system that is not listed is taken to be as good as GPS."""
    return _MESSAGE_ERRORS_M.get(satellite.system, _MESSAGE_ERRORS_M[GPS.letter])


def _gps_s(journey: Journey) -> Floats:
    return (journey.start - GpsTime(0, 0.0)) + journey.times_s[:, None]


def _wave_sum(random: np.random.Generator, cycles: Floats, weights: Floats) -> Floats:
    """A Gaussian process of unit variance, from each wave's phase in a column of `cycles`."""
    amplitudes = random.rayleigh(size=len(weights)) * weights / np.linalg.norm(weights)
    return np.cos(2 * np.pi * (cycles + random.random(len(weights)))) @ amplitudes


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def orbit_error_m(seed: int, ephemeris: Ephemeris, journey: Journey) -> Floats:
    """What the true orbit and clock add to the broadcast range, in code and carrier alike."""
    *orbit_m, clock_m, _ = _sizes_m(ephemeris.satellite)
    random, gps_s = random_stream(seed, f"orbit error of {ephemeris.satellite}"), _gps_s(journey)
    state = satellite_state(ephemeris, (journey.start - ephemeris.toe) + journey.times_s)
    inertial_m_s = state.velocity_m_s + np.cross([0, 0, EARTH_RATE_RAD_S], state.position_m)
    radial, cross_track = _unit(state.position_m), _unit(np.cross(state.position_m, inertial_m_s))
    towards = _unit(state.position_m - journey.position_m)
    error_m = clock_m * _wave_sum(random, gps_s / _CLOCK_PERIODS_S, np.sqrt(_CLOCK_PERIODS_S))
    # An orbit's error has a constant part, and parts that come once and twice in a revolution.
    revolution_s = 2 * np.pi * np.sqrt(round(ephemeris.semi_major_axis_m, -5) ** 3 / GPS.gravity_m3_s2)
    cycles = gps_s / revolution_s * np.arange(3)
    for size_m, axis in zip(orbit_m, (radial, np.cross(cross_track, radial), cross_track), strict=True):
        error_m += size_m * _wave_sum(random, cycles, np.ones(3)) * np.sum(axis * towards, axis=1)
    return error_m


def code_bias_m(seed: int, satellite: Satellite, signal: Signal) -> float:
    """The delay of the signal's code beyond its broadcast group delay."""
    if signal.sidebands:
        return float(np.mean([code_bias_m(seed, satellite, sideband) for sideband in signal.sidebands]))
    random = random_stream(seed, f"code bias of {satellite} {signal.name}")
    return random.normal(0, _sizes_m(satellite)[-1])


def ionosphere_log_ratio(seed: int, line: Sightline, journey: Journey) -> Floats:
    """The logarithm of the true delay over the model's: one field, where the line of sight pierces it."""
    random, gps_s = random_stream(seed, "ionosphere"), _gps_s(journey)
    local = pymap3d.aer2enu(line.azimuth_rad, line.elevation_rad, np.ones(len(gps_s)), deg=False)
    towards = np.transpose(pymap3d.enu2uvw(*local, *journey.geodetic[:2], deg=False))
    radius_m = np.linalg.norm(journey.position_m, axis=1)
    nearest_m = np.sum(journey.position_m * towards, axis=1)
    layer_m = radius_m + random.uniform(*_LAYER_HEIGHTS_M)
    reach_m = np.sqrt(nearest_m**2 + layer_m**2 - radius_m**2) - nearest_m
    pierce_m = journey.position_m + reach_m[:, None] * towards
    log_ratio = np.zeros(len(gps_s))
    for share, *spans in _IONOSPHERE_WAVES:
        lengths_m, periods_s = (random.uniform(*span, _WAVES_OF_A_KIND) for span in spans)
        headings = _unit(random.normal(size=(_WAVES_OF_A_KIND, 3)))
        cycles = pierce_m @ headings.T / lengths_m - gps_s / periods_s
        log_ratio += share * _wave_sum(random, cycles, np.ones(_WAVES_OF_A_KIND))
    return log_ratio
