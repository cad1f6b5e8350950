"""Made-up satellites, a noisy channel, and readers for the logs of real messages."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from gnssrx.gps_time import GpsTime
from gnssrx.models.orbits.kepler import satellite_state
from gnssrx.navigation import messages
from gnssrx.navigation.ephemeris import Ephemeris, IonosphereSet, NavigationData
from gnssrx.signals import L1CB, SIGNALS, Satellite

# L1C/B has the message of C/A.
SENT = tuple(signal for signal in SIGNALS.values() if signal.has_data and signal is not L1CB)

TOE = GpsTime(2380, 7200)
IONOSPHERES = (
    IonosphereSet("klobuchar", (2**-27, 2**-26, -(2**-24), -(2**-23), 81920.0, 98304.0, -65536.0, -524288.0)),
    IonosphereSet("ntcm", (163.0, 0.25, -0.125)),
    IonosphereSet("bdgim", (26.625, -3.5, 9.25, 8.375, -9.25, 1.0, 0.125, 0.5, 0.875)),
)
NAVIGATION = NavigationData(leap_seconds=18, ionospheres=IONOSPHERES)
_SYSTEMS = {
    "E1": ("E", "INAV", 29_600_300.0, {"BGD_E5a": -3e-9, "BGD_E5b": -4e-9}),
    "L1CA": ("G", "LNAV", 26_560_100.0, {"TGD": -8e-9}),
    "L1C": ("G", "CNV2", 26_560_100.0, {"TGD": -8e-9, "ISC_L1CP": 1e-9, "ISC_L1CD": 2e-9}),
    "B1C": ("C", "CNV1", 27_906_400.0, {"TGD_B1Cp": 2e-8, "TGD_B2ap": -9e-9, "ISC_B1Cd": -1e-9}),
    "E5a": ("E", "FNAV", 29_600_300.0, {"BGD_E5a": -3e-9}),
    "E5b": ("E", "INAV", 29_600_300.0, {"BGD_E5a": -3e-9, "BGD_E5b": -4e-9}),
    "L5": ("G", "CNAV", 26_560_100.0, {"TGD": -8e-9, "ISC_L5I5": 5e-9, "ISC_L5Q5": 6e-9}),
    "B2a": ("C", "BCNAV2", 27_906_400.0, {"TGD_B1Cp": 2e-8, "TGD_B2ap": -9e-9, "ISC_B2ad": -1e-9}),
}
_REFERENCE_NAMES = {
    "e": "eccentricity", "M0": "mean_anomaly_rad", "omega": "perigee_rad", "Omega0": "node_rad",
    "i0": "inclination_rad", "IDOT": "inclination_rate_rad_s", "OmegaDot": "node_rate_rad_s",
    "delta_n": "mean_motion_offset_rad_s", "Cuc": "cuc_rad", "Cus": "cus_rad", "Crc": "crc_m", "Crs": "crs_m",
    "Cic": "cic_rad", "Cis": "cis_rad", "af0": "af0_s", "af1": "af1_s_s", "af2": "af2_s_s2",
    "Adot": "semi_major_axis_rate_m_s", "delta_n_dot": "mean_motion_rate_rad_s2",
}  # fmt: skip


def make_ephemeris(signal, toe=TOE, **changes):
    system, message, axis_m, delays_s = _SYSTEMS[signal.name]
    toe += signal.time_lag_s
    ephemeris = Ephemeris(
        satellite=Satellite(system, 21), message=message, issue=77, clock_issue=77, healthy=True,
        health_bits=0, accuracy_m=2.0, transmitted=toe, toc=toe, af0_s=-3.2e-4, af1_s_s=6e-12, af2_s_s2=0.0,
        group_delays_s=delays_s, toe=toe, semi_major_axis_m=axis_m, eccentricity=4e-4, mean_anomaly_rad=0.58,
        mean_motion_offset_rad_s=3.1e-9, perigee_rad=-2.8, inclination_rad=0.97,
        inclination_rate_rad_s=-1.4e-10, node_rad=2.5, node_rate_rad_s=-6.4e-9, cuc_rad=-9e-6, cus_rad=1e-5,
        crc_m=114.8, crs_m=-204.3, cic_rad=-8e-8, cis_rad=9e-8,
    )  # fmt: skip
    return replace(ephemeris, **changes)


def send(signal, ephemeris, first, duration_s):
    """The symbols from that time on, and the first one's number, which counts from the system's own week."""
    symbols = messages.encode(signal, ephemeris, NAVIGATION, first, round(duration_s / signal.symbol_s))
    return symbols, round((first.tow_s - signal.time_lag_s) / signal.symbol_s)


def channel(symbols, es_n0_db, seed=1):
    """Calibrated LLRs of +1/-1 symbols in white noise."""
    mean = 4 * 10 ** (es_n0_db / 10)
    return np.random.default_rng(seed).normal(mean * symbols, np.sqrt(2 * mean))


def receive(signal, satellite, llr, first_symbol, near=TOE):
    decoded = messages.decode(signal, satellite, llr, first_symbol)
    return decoded, messages.read_message(signal, satellite, decoded.frames, near)


def signs(bits):
    return 1 - 2 * np.ravel(bits).astype(int)


def from_hex(digits, count=None):
    return np.unpackbits(np.frombuffer(bytes.fromhex(digits + "0" * (len(digits) % 2)), np.uint8))[:count]


def read_log(shared, name):
    return list(csv.DictReader((shared / "reference/nav" / name).read_text().splitlines()))


def read_expected(shared, name):
    return json.loads((shared / "reference/nav" / name).read_text())


def assert_matches_reference(ephemeris, expected, lag_s=0):
    """Every element, and the position and clock that other programs computed from them."""
    values, state = expected["si"], expected["state"]
    for theirs in _REFERENCE_NAMES.keys() & values.keys():
        assert getattr(ephemeris, _REFERENCE_NAMES[theirs]) == pytest.approx(values[theirs], rel=1e-12, abs=0)
    assert ephemeris.toe.tow_s == values["toe"] + lag_s
    assert ephemeris.toc.tow_s == values.get("toc", values["toe"]) + lag_s
    ours = satellite_state(ephemeris, np.array([state["t_system_s"] - values["toe"]]))
    assert ours.position_m[0] == pytest.approx(state["ecef_m"], abs=1e-3)
    assert ours.clock_s[0] == pytest.approx(state["clock_s"], abs=1e-13)
