"""Made-up constellations, and what a receiver measures of them.

The ranges come from solving the light-time equation in an inertial frame, and the Dopplers from differences
of ranges, so they share no geometry with the solver.
"""

from dataclasses import replace

import numpy as np
import pymap3d

from gnssrx.constants import SPEED_OF_LIGHT_M_S as C
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.models.ionosphere import klobuchar
from gnssrx.models.orbits.kepler import satellite_state
from gnssrx.models.tides import solid_tide_m
from gnssrx.models.troposphere import TROPOSPHERES, zenith_troposphere_m
from gnssrx.navigation.ephemeris import Ephemeris, IonosphereSet, NavigationData
from gnssrx.signals import E1, Satellite

TOE = GpsTime(2300, 216_000.0)
START = TOE + 600.0
PLACE = (48.2, 11.6, 520.0)
KLOBUCHAR = (1.1176e-8, 7.4506e-9, -5.9605e-8, -5.9605e-8, 90_112.0, 16_384.0, -196_610.0, -65_536.0)
SIGNALS_OF = {"G": ("L1CA", "L1C"), "J": ("L1CA",), "E": ("E1",), "C": ("B1C",)}
# Message, orbit radius, first number, the group delay that L1 needs, and one that it does not.
SYSTEMS = {
    "G": ("LNAV", 26_560e3, 1, "TGD", None),
    "J": ("LNAV", 42_164e3, 1, "TGD", None),
    "E": ("INAV", 29_600e3, 1, "BGD_E5b", "BGD_E5a"),
    "C": ("D1", 27_906e3, 19, "TGD1", "TGD2"),
}


def make_ephemeris(name="G01", **changes):
    satellite = Satellite.parse(name)
    message, radius_m, first, *delays = SYSTEMS[satellite.system]
    rng = np.random.default_rng([ord(satellite.system), satellite.number])
    slot, plane = divmod(satellite.number - first, 6)
    turn = ord(satellite.system)
    plain = Ephemeris(
        satellite=satellite, message=message, issue=17, clock_issue=17, healthy=True, health_bits=0,
        accuracy_m=2.0, transmitted=TOE + 30.0, toc=TOE, toe=TOE,
        af0_s=rng.uniform(-9e-4, 9e-4), af1_s_s=rng.uniform(-2e-11, 2e-11), af2_s_s2=0.0,
        group_delays_s={delay: rng.uniform(-2e-8, 2e-8) for delay in delays if delay},
        semi_major_axis_m=radius_m, eccentricity=rng.uniform(0, 0.02), perigee_rad=0.4,
        mean_anomaly_rad=(slot * np.pi / 2 + plane * 0.55 + turn) % (2 * np.pi) - np.pi,
        mean_motion_offset_rad_s=4e-9, inclination_rad=0.96, inclination_rate_rad_s=2e-10,
        node_rad=(plane * np.pi / 3 + turn) % (2 * np.pi) - np.pi, node_rate_rad_s=-8e-9,
        cuc_rad=-2e-6, cus_rad=8e-6, crc_m=210.0, crs_m=-45.0, cic_rad=6e-8, cis_rad=-9e-8,
    )  # fmt: skip
    return replace(plain, **changes)


def constellations(systems="GEC", **changes):
    names = [f"{system}{SYSTEMS[system][2] + k:02d}" for system in systems for k in range(24)]
    ephemerides = tuple(make_ephemeris(name, **changes) for name in names)
    return NavigationData(ephemerides, leap_seconds=18, ionospheres=(IonosphereSet("klobuchar", KLOBUCHAR),))


def ecef(place=PLACE):
    return np.array(pymap3d.geodetic2ecef(*place))


def tide_m(place_m, week, tow_s):
    """Other programs' single fixes move with the ground, and other simulators' ground stands still."""
    return solid_tide_m(place_m, np.asarray(44_244 + 7 * week + tow_s / 86_400))


def true_range(ephemeris, start, since_start_s, receiver_m, troposphere="standard"):
    """The pseudoranges of a perfect clock in a vacuum, the atmosphere's two delays, and elevations."""
    flight_s = np.zeros(len(since_start_s))
    tidal_m = receiver_m + tide_m(receiver_m, start.week, start.tow_s + since_start_s)
    for _ in range(4):
        state = satellite_state(ephemeris, (start - ephemeris.toe) + since_start_s - flight_s)
        x, y, z = state.position_m.T
        turned = (x + 1j * y) * np.exp(-7.2921151467e-5j * flight_s)
        flight_s = np.linalg.norm(np.column_stack((turned.real, turned.imag, z)) - tidal_m, axis=1) / C
    latitude, longitude, height = pymap3d.ecef2geodetic(*receiver_m.T, deg=False)
    azimuth, elevation, _ = pymap3d.ecef2aer(
        turned.real, turned.imag, z, latitude, longitude, height, deg=False
    )
    troposphere_m = zenith_troposphere_m(latitude, height) * TROPOSPHERES[troposphere].mapping(elevation)
    ionosphere_m = klobuchar.slant_delay_m(
        KLOBUCHAR, start.tow_s + since_start_s, latitude, longitude, azimuth, elevation
    )
    delay_s = ephemeris.group_delays_s[SYSTEMS[ephemeris.satellite.system][3]]
    return C * (flight_s - state.clock_s + delay_s), troposphere_m, ionosphere_m, np.degrees(elevation)


def observe(
    navigation,
    epochs=3,
    start=START,
    place=PLACE,
    velocity_m_s=(0, 0, 0),
    bias_s=0.0,
    ppm=0.0,
    mask_deg=10,
    troposphere="standard",
):
    """Noise-free observables for each true second from `start`. The Dopplers are those of a vacuum."""
    seconds, step_s = np.arange(float(epochs)), 0.05
    times = np.concatenate((seconds, seconds - step_s, seconds + step_s))
    receiver_m = ecef(place) + times[:, None] * np.array(velocity_m_s)
    clock_s = bias_s + ppm * 1e-6 * times
    weeks, tow_s = np.divmod(start.tow_s + seconds + clock_s[:epochs], WEEK_S)
    parts = []
    for ephemeris in navigation.ephemerides:
        range_m, *delays_m, elevation_deg = true_range(ephemeris, start, times, receiver_m, troposphere)
        now_m, before_m, after_m = np.split(range_m + C * clock_s, 3)
        parts += [
            {
                "capture_s": seconds,
                "gps_week": start.week + weeks,
                "gps_tow_s": tow_s,
                "sat": np.full(epochs, str(ephemeris.satellite)),
                "signal": np.full(epochs, signal),
                "pseudorange_m": now_m + sum(delays_m)[:epochs],
                "pseudorange_sigma_m": np.full(epochs, 0.2),
                "doppler_hz": (before_m - after_m) / (2 * step_s * (1 + ppm * 1e-6)) / E1.wavelength_m,
                "doppler_bound_hz": np.full(epochs, 0.1),
                "true_elevation_deg": elevation_deg[:epochs],
            }
            for signal in SIGNALS_OF[ephemeris.satellite.system]
            if elevation_deg[0] > mask_deg
        ]
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return rows_of(table, np.argsort(table["capture_s"], kind="stable"))


def rows_of(table, selected):
    return {name: column[selected] for name, column in table.items()}


def errors_m(solution, truth_m=None):
    solved_m = np.column_stack([solution.positions[name] for name in ("x_m", "y_m", "z_m")])
    return np.linalg.norm(solved_m - (ecef() if truth_m is None else truth_m), axis=1)
