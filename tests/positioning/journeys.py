"""Observables with carriers and noise, for an antenna that moves as a test says."""

import numpy as np
import pymap3d

from gnssrx.constants import SPEED_OF_LIGHT_M_S as C
from gnssrx.signals import E1
from tests.positioning.skies import PLACE, SIGNALS_OF, START, constellations, rows_of, true_range

NAVIGATION = constellations("GE")


def resting(seconds):
    return np.zeros((len(seconds), 3))


def driving(seconds):
    """East, north and up: a circle of 100 m at 10 m/s, over a gentle hill."""
    return np.column_stack((100 * np.sin(seconds / 10), 100 * np.cos(seconds / 10), 2 * np.sin(seconds / 7)))


def stopping(seconds):
    """Drives north, brakes, rests from 20 s to 30 s, and drives on."""
    outside_s = seconds - np.clip(seconds, 20, 30)
    return np.outer(np.sign(outside_s) * 10 * (np.hypot(outside_s, 4) - 4), [0, 1, 0])


def true_places_m(route, seconds):
    return np.column_stack(pymap3d.enu2ecef(*route(np.asarray(seconds)).T, *PLACE))


def travel(route, epochs=40, interval_s=1.0, clock_m=lambda seconds: 300 * seconds, lasting_m=0.2, seed=0):
    """Each code has one error of `lasting_m` throughout, as after smoothing; phases have 1 mm of noise."""
    rng, seconds, half_s = np.random.default_rng(seed), interval_s * np.arange(epochs), 0.01
    times = np.concatenate((seconds, seconds - half_s, seconds + half_s))
    parts = []
    for ephemeris in NAVIGATION.ephemerides:
        if true_range(ephemeris, START, times[:1], true_places_m(route, times[:1]))[3][0] < 10:
            continue
        range_m, troposphere_m, ionosphere_m, elevation_deg = true_range(
            ephemeris, START, times, true_places_m(route, times)
        )
        range_m += troposphere_m + clock_m(times)
        now_m, before_m, after_m = np.split(range_m - ionosphere_m, 3)
        step_s = 2 * half_s + np.diff(np.split(clock_m(times), 3)[1:], axis=0)[0] / C
        for signal in SIGNALS_OF[ephemeris.satellite.system]:
            columns = {
                "capture_s": seconds + clock_m(seconds) / C,
                "gps_week": float(START.week),
                "gps_tow_s": START.tow_s + seconds + clock_m(seconds) / C,
                "sat": str(ephemeris.satellite),
                "signal": signal,
                "pseudorange_m": (range_m + ionosphere_m)[:epochs] + rng.normal(0, lasting_m),
                "pseudorange_sigma_m": 0.2,
                "pseudorange_bound_m": 0.2,
                "carrier_phase_cycles": (now_m + rng.normal(0, 0.001, epochs)) / E1.wavelength_m,
                "phase_sigma_rad": 0.03,
                "doppler_hz": (before_m - after_m) / step_s / E1.wavelength_m + rng.normal(0, 0.05, epochs),
                "doppler_sigma_hz": 0.05,
                "cn0_dbhz": 43.0,
                "lli": 1 * (seconds == 0),
                "true_elevation_deg": elevation_deg[:epochs],
            }
            parts.append({name: np.broadcast_to(value, epochs) for name, value in columns.items()})
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return rows_of(table, np.argsort(table["capture_s"], kind="stable"))


def local_errors_m(positions, route):
    """East, north and up."""
    true_m = true_places_m(route, positions["gps_tow_s"] - START.tow_s)
    error_m = np.column_stack([positions[name] for name in ("x_m", "y_m", "z_m")]) - true_m
    return np.column_stack(pymap3d.ecef2enuv(*error_m.T, *PLACE[:2]))


def sigmas_m(positions):
    return np.column_stack([positions[f"sigma_{axis}_m"] for axis in ("east", "north", "up")])


def by_elevation(table):
    """The satellites, highest first."""
    return list(dict.fromkeys(table["sat"][np.argsort(-table["true_elevation_deg"])].tolist()))
