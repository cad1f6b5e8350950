import csv

import numpy as np
import pytest

from gnssrx.gps_time import GpsTime
from gnssrx.models.orbits.kepler import satellite_state
from gnssrx.navigation.group_delays import signal_delay_s
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.signals import B1C, E1, L1C, L1CA
from tests.positioning.skies import make_ephemeris


@pytest.mark.parametrize(
    ("records", "states", "count"),
    [
        ("nav_20200625_mixed.rnx", "nav_20200625_expected.csv", 108),
        ("nav_20230312_cnv_rinex4.rnx", "nav_20230312_expected.csv", 62),
    ],
)
def test_real_orbits_agree_with_other_programs_to_a_millimetre(shared, records, states, count):
    folder = shared / "reference" / "orbits"
    ephemerides = [e for e in read_navigation(folder / records).ephemerides if e.message != "FNAV"]
    rows = list(csv.DictReader((folder / states).read_text().splitlines()))
    assert len(rows) == count
    for row in rows:
        toe_s = float(row["toe"]) + (14 if row["sat"].startswith("C") else 0)
        ephemeris = next(e for e in ephemerides if str(e.satellite) == row["sat"] and e.toe.tow_s == toe_s)
        state = satellite_state(
            ephemeris, GpsTime(int(row["gps_week"]), float(row["gps_tow"])) - ephemeris.toe
        )
        assert np.linalg.norm(state.position_m[0] - [float(row[f"{axis}_m"]) for axis in "xyz"]) < 1e-3
        assert state.clock_s[0] == pytest.approx(float(row["clock_s"]), abs=1e-12)
        if "vx_mps" in row:
            assert state.velocity_m_s[0] == pytest.approx(
                [float(row[f"v{axis}_mps"]) for axis in "xyz"], abs=1e-3
            )


def test_an_unperturbed_orbit_keeps_its_energy():
    perturbations = (
        "cuc_rad",
        "cus_rad",
        "crc_m",
        "crs_m",
        "cic_rad",
        "cis_rad",
        "mean_motion_offset_rad_s",
        "inclination_rate_rad_s",
        "node_rate_rad_s",
    )
    ephemeris = make_ephemeris("E18", eccentricity=0.16, **dict.fromkeys(perturbations, 0.0))
    state = satellite_state(ephemeris, np.linspace(-25_000, 25_000, 41))
    inertial_m_s = state.velocity_m_s + np.cross([0, 0, 7.2921151467e-5], state.position_m)
    energy = np.sum(inertial_m_s**2, axis=1) / 2 - 3.986004418e14 / np.linalg.norm(state.position_m, axis=1)
    assert energy == pytest.approx(-3.986004418e14 / (2 * ephemeris.semi_major_axis_m), rel=1e-12)


def test_velocity_and_drift_are_the_derivatives():
    ephemeris = make_ephemeris(
        "C21", eccentricity=0.1, semi_major_axis_rate_m_s=0.05, mean_motion_rate_rad_s2=1e-13, af2_s_s2=1e-17
    )
    state = satellite_state(ephemeris, 3000 + np.array([-0.5, 0, 0.5]))
    assert state.velocity_m_s[1] == pytest.approx(state.position_m[2] - state.position_m[0], abs=2e-5)
    assert state.clock_drift_s_s[1] == pytest.approx(state.clock_s[2] - state.clock_s[0], abs=1e-17)


@pytest.mark.parametrize(
    ("name", "message", "signal", "delays", "expected"),
    [
        ("E01", "INAV", E1, {"BGD_E5a": 1, "BGD_E5b": 2}, 2),
        ("E01", "FNAV", E1, {"BGD_E5a": 1, "BGD_E5b": 0}, 1),
        ("E01", "INAV16", E1, {}, 0),
        ("G01", "LNAV", L1C, {"TGD": 3}, 3),
        ("J02", "CNV2", L1C, {"TGD": 3, "ISC_L1CP": 1, "ISC_L1CD": 7}, 2),
        ("J02", "CNV2", L1CA, {"TGD": 3, "ISC_L1CP": 1}, 3),
        ("C21", "CNV1", B1C, {"TGD_B1Cp": 5, "TGD_B2ap": 6, "ISC_B1Cd": 1}, 5),
        ("C21", "D1", B1C, {"TGD1": 4, "TGD2": 9}, 4),
    ],
)
def test_each_signal_gets_its_group_delay(name, message, signal, delays, expected):
    assert (
        signal_delay_s(make_ephemeris(name, message=message, group_delays_s=delays), signal.name) == expected
    )
