from dataclasses import fields, replace

import georinex
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.gps_time import GpsTime
from gnssrx.models.orbits.kepler import satellite_state
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.group_delays import signal_delay_s
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.navigation.rinex.writer import format_navigation
from tests.navigation.broadcasts import IONOSPHERES, NAVIGATION, SENT
from tests.navigation.broadcasts import make_ephemeris as ephemeris_of
from tests.positioning.skies import TOE, make_ephemeris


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
        expected = pytest.approx(value, rel=1e-12, abs=1e-19) if isinstance(value, float | dict) else value
        assert getattr(copy, field.name) == expected, field.name


def test_without_ephemerides_the_header_is_still_a_valid_file(write):
    assert read_navigation(write()) == NavigationData()
    assert read_navigation(write(leap_seconds=18, ionospheres=IONOSPHERES)) == NAVIGATION


@pytest.mark.filterwarnings("ignore")
def test_georinex_reads_the_same_values(write):
    ephemerides = [make_ephemeris(name) for name in ("G07", "J02", "E11", "C21")]
    path = write(*ephemerides, ionospheres=IONOSPHERES)
    assert max(map(len, path.read_text().splitlines())) <= 80
    theirs = georinex.load(path)
    for e in ephemerides:
        values = theirs.sel(sv=str(e.satellite)).dropna("time", how="all")
        assert values["sqrtA"].item() ** 2 == pytest.approx(e.semi_major_axis_m, rel=1e-12)
        assert values["M0"].item() == pytest.approx(e.mean_anomaly_rad, rel=1e-12)
        assert values["TransTime"].item() == e.transmitted.tow_s - 14 * (e.satellite.system == "C")
    assert theirs["BDTWeek"].max() == 2300 - 1356
    assert list(theirs.attrs["ionospheric_corr_GPS"]) == pytest.approx(
        NAVIGATION.coefficients("klobuchar"),
        rel=5e-5,  # the header has five digits
    )


def as_others_read(path):
    """The records, without the comments that only gnssrx understands."""
    path.write_text("".join(line for line in path.read_text().splitlines(True) if "COMMENT" not in line))
    return read_navigation(path).ephemerides


def assert_serves_ten_minutes(original, legacy, signal):
    times_s = (original.transmitted - original.toe) + np.linspace(-600, 600, 9)
    true, written = satellite_state(original, times_s), satellite_state(legacy, times_s)
    assert np.linalg.norm(written.position_m - true.position_m, axis=1).max() < 0.2
    clock_s = true.clock_s - signal_delay_s(original, signal)
    assert written.clock_s - signal_delay_s(legacy, signal) == pytest.approx(clock_s, abs=1e-11)


@pytest.mark.parametrize(
    ("name", "message", "signal", "delays_s"),
    [
        ("C21", "CNV1", "B1C", {"TGD_B1Cp": 9e-9}),
        ("J02", "CNV2", "L1C", {"TGD": 3e-9, "ISC_L1CP": 1e-9}),
        ("G02", "CNAV", "L5", {"TGD": 3e-9, "ISC_L5Q5": 9e-9}),
    ],
)
def test_a_modern_set_is_refitted_as_a_legacy_record(write, name, message, signal, delays_s):
    rates = {"semi_major_axis_rate_m_s": 0.01, "mean_motion_rate_rad_s2": 4e-14}
    original = make_ephemeris(name, message=message, group_delays_s=delays_s, transmitted=TOE + 2400, **rates)
    path = write(original)
    assert "RINEX 3 has no" in path.read_text()
    assert_serves_ten_minutes(original, as_others_read(path)[0], signal)
    assert not as_others_read(write(replace(original, healthy=False)))[0].healthy


def test_real_modern_sets_are_refitted_as_well(write, shared):
    for e in read_navigation(shared / "reference/orbits/nav_20230312_cnv_rinex4.rnx").ephemerides:
        e = replace(e, transmitted=e.toe + 1500)
        assert_serves_ten_minutes(e, as_others_read(write(e))[0], "B1C" if e.message == "CNV1" else "L1C")


def test_a_coarse_set_is_written_only_for_want_of_a_full_one(write):
    coarse = [make_ephemeris(name, message="INAV16", toe=TOE + 601, toc=TOE + 601) for name in ("E01", "E02")]
    written = as_others_read(write(make_ephemeris("E01"), *coarse))
    assert [(str(e.satellite), e.toe) for e in written] == [("E01", TOE), ("E02", TOE + 601)]


@pytest.mark.parametrize("signal", SENT, ids=lambda signal: signal.name)
def test_gnssrx_reads_back_exactly_what_rinex_3_cannot_hold(write, signal):
    usual = ephemeris_of(signal)
    for changes in {}, {"healthy": False}, {"group_delays_s": {}}:
        original = replace(usual, **changes)
        if changes or original.message not in ("LNAV", "INAV", "FNAV"):
            assert read_navigation(write(original)).ephemerides == (original,)


def test_beidou_clocks_are_written_as_those_of_b1c(write):
    legacy = make_ephemeris("C21", group_delays_s={"TGD1": 2e-8, "TGD2": 1.5e-8})
    modern = replace(legacy, message="CNV1", group_delays_s={"TGD_B1Cp": 1.8e-8})
    for sets, delay_s in ([legacy], 2e-8), ([legacy, modern], 1.8e-8), ([modern], 1.8e-8):
        (record,) = as_others_read(write(*sets))
        assert record.af0_s == pytest.approx(legacy.af0_s - delay_s, abs=1e-15)
        assert record.group_delays_s["TGD1"] == pytest.approx(2e-9 if len(sets) == 2 else 0, abs=1e-18)

    noted, restored = read_navigation(write(legacy, modern)).ephemerides
    assert noted == modern
    assert restored.af0_s == pytest.approx(legacy.af0_s, abs=1e-15)
    assert restored.group_delays_s == pytest.approx(legacy.group_delays_s, abs=1e-18)
