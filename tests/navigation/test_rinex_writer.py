from dataclasses import fields, replace

import georinex
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.gps_time import GpsTime
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.rinex_reader import read_navigation
from gnssrx.navigation.rinex_writer import format_navigation
from gnssrx.positioning.orbits import group_delay_s, satellite_state
from gnssrx.signals import B1C, L1C
from tests.positioning.skies import KLOBUCHAR, TOE, make_ephemeris


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("rinex") / "navigation.nav"

    def write(*ephemerides, **rest):
        path.write_text(format_navigation(NavigationData(ephemerides, **rest)))
        return path

    return write


@given(
    name=st.sampled_from(["G32", "J02", "E05", "C21"]),
    tow_s=st.sampled_from([0, 12, 604_784]) | st.integers(0, 604_799),
    sent_after_s=st.integers(-7200, 7200),
    af0_s=st.floats(-0.06, 0.06),
    mean_anomaly_rad=st.floats(-np.pi, np.pi),
)
def test_an_ephemeris_survives_the_round_trip(write, name, tow_s, sent_after_s, af0_s, mean_anomaly_rad):
    toe = GpsTime(2300, tow_s)
    times = {"toe": toe, "toc": toe, "transmitted": toe + sent_after_s}
    original = make_ephemeris(name, af0_s=af0_s, mean_anomaly_rad=mean_anomaly_rad, **times)
    (copy,) = read_navigation(write(original)).ephemerides
    for field in fields(original):
        value = getattr(original, field.name)
        expected = pytest.approx(value, rel=1e-12, abs=1e-90) if isinstance(value, float | dict) else value
        assert getattr(copy, field.name) == expected, field.name


def test_without_ephemerides_the_header_is_still_a_valid_file(write):
    assert read_navigation(write()) == NavigationData()
    rest = {"klobuchar": KLOBUCHAR, "galileo_ionosphere": (66.0, 0.25, -0.005), "leap_seconds": 18}
    assert read_navigation(write(**rest)) == NavigationData(**rest)


@pytest.mark.filterwarnings("ignore")
def test_georinex_reads_the_same_values(write):
    ephemerides = [make_ephemeris(name) for name in ("G07", "J02", "E11", "C21")]
    path = write(*ephemerides, klobuchar=KLOBUCHAR)
    assert max(map(len, path.read_text().splitlines())) <= 80
    theirs = georinex.load(path)
    for e in ephemerides:
        values = theirs.sel(sv=str(e.satellite)).dropna("time", how="all")
        assert values["sqrtA"].item() ** 2 == pytest.approx(e.semi_major_axis_m, rel=1e-12)
        assert values["M0"].item() == pytest.approx(e.mean_anomaly_rad, rel=1e-12)
        assert values["TransTime"].item() == e.transmitted.tow_s - 14 * (e.satellite.system == "C")
    assert theirs["BDTWeek"].max() == 2300 - 1356
    assert list(theirs.attrs["ionospheric_corr_GPS"]) == [*KLOBUCHAR.alpha, *KLOBUCHAR.beta]


def assert_serves_ten_minutes(original, legacy, signal):
    times_s = (original.transmitted - original.toe) + np.linspace(-600, 600, 9)
    true, written = satellite_state(original, times_s), satellite_state(legacy, times_s)
    assert np.linalg.norm(written.position_m - true.position_m, axis=1).max() < 0.2
    assert written.clock_s == pytest.approx(true.clock_s, abs=1e-11)
    assert group_delay_s(legacy, signal) == pytest.approx(group_delay_s(original, signal), abs=1e-18)


@pytest.mark.parametrize(
    ("name", "message", "signal", "delays_s"),
    [("C21", "CNV1", B1C, {"TGD_B1Cp": 9e-9}), ("J02", "CNV2", L1C, {"TGD": 3e-9, "ISC_L1CP": 1e-9})],
)
def test_a_modern_set_is_refitted_as_a_legacy_record(write, name, message, signal, delays_s):
    rates = {"semi_major_axis_rate_m_s": 0.01, "mean_motion_rate_rad_s2": 4e-14}
    original = make_ephemeris(name, message=message, group_delays_s=delays_s, transmitted=TOE + 2400, **rates)
    path = write(original)
    assert_serves_ten_minutes(original, read_navigation(path).ephemerides[0], signal)
    assert "RINEX 3 has no" in path.read_text()
    assert not read_navigation(write(replace(original, healthy=False))).ephemerides[0].healthy


def test_real_modern_sets_are_refitted_as_well(write, shared):
    for e in read_navigation(shared / "reference/orbits/nav_20230312_cnv_rinex4.rnx").ephemerides:
        e = replace(e, transmitted=e.toe + 1500)
        assert_serves_ten_minutes(
            e, read_navigation(write(e)).ephemerides[0], B1C if e.message == "CNV1" else L1C
        )


def test_a_coarse_set_is_written_only_for_want_of_a_full_one(write):
    coarse = [make_ephemeris(name, message="INAV16", toe=TOE + 601, toc=TOE + 601) for name in ("E01", "E02")]
    written = read_navigation(write(make_ephemeris("E01"), *coarse)).ephemerides
    assert [(str(e.satellite), e.toe) for e in written] == [("E01", TOE), ("E02", TOE + 601)]
