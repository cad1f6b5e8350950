import numpy as np
import pytest

from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.results.folder import Results
from gnssrx.results.tracks import StoredTrack

RECORD = np.dtype([("start_sample", "i8"), ("pilot", "c8"), ("locked", "?"), ("sign", "i1"), ("flags", "u1")])
CARRIER = np.dtype([("phase_cycles", "f8"), ("doppler_hz", "f4"), ("rate_hz_s", "f4"), ("bound_rad", "f4")])
DELAY = np.dtype([("capture_s", "f8"), ("delay_m", "f8"), ("drift_m_s", "f4"), ("cn0_dbhz", "f4")])

OBSERVABLE = {
    "capture_s": 0.5, "gps_week": 2111.0, "gps_tow_s": 358242.123456789, "sat": "E07", "signal": "E1",
    "pseudorange_m": 23428661.76612345, "pseudorange_sigma_m": 0.123456, "pseudorange_bound_m": 0.0987654,
    "carrier_phase_cycles": 123118417.40212345, "phase_sigma_rad": 1.23456e-5, "phase_bound_rad": 0.0123456,
    "doppler_hz": -501.13612, "doppler_bound_hz": 0.00456789, "cn0_dbhz": 43.216, "lli": 0, "used": True,
}  # fmt: skip
FIX = {
    "capture_s": 0.5, "gps_week": 2111.0, "gps_tow_s": 358242.123456789,
    "x_m": 3583630.97891, "y_m": 532981.42021, "z_m": 5231680.49801,
    "latitude_deg": 55.47650000012, "longitude_deg": 8.45940000012, "height_m": 62.00001,
    "vx_m_s": 0.0, "vy_m_s": 0.0, "vz_m_s": 0.0, "clock_bias_m": 12.5, "clock_drift_m_s": -0.25,
    "satellites": 8, "gdop": 2.1, "pdop": 1.8, "hdop": 0.9, "vdop": 1.5,
    "sigma_east_m": 0.2, "sigma_north_m": 0.3, "sigma_up_m": 0.5, "covariance_east_north_m2": -0.0123,
}  # fmt: skip


def table(usual, changes):
    rows = [usual | change for change in changes]
    return {name: np.array([row[name] for row in rows]) for name in usual}


def random_rows(generator, dtype, count):
    rows = np.empty(count, dtype)
    for name in dtype.names:
        values = generator.uniform(0, 100, count)
        if dtype[name].kind == "c":
            values = values + 1j * generator.normal(size=count)
        rows[name] = values > 50 if dtype[name].kind == "b" else values
    return rows


@pytest.fixture
def make_track():
    generator = np.random.default_rng(1)

    def make(sat, signal, symbols):
        sizes = (RECORD, symbols), (CARRIER, symbols), (DELAY, symbols // 25)
        return StoredTrack(sat, signal, *(random_rows(generator, *size) for size in sizes))

    return make


@pytest.fixture
def make_results(make_track):
    """Results with a row for each dictionary given, which says how that row differs from a usual one."""

    def make(observables=({},), fixes=({},), summary=None, tracks=None, navigation=None):
        return Results(
            summary or {"capture": {"name": "sky.cu8"}},
            table(OBSERVABLE, observables),
            table(FIX, fixes),
            navigation or NavigationData(),
            (make_track("E07", "E1", 100),) if tracks is None else tuple(tracks),
        )

    return make
