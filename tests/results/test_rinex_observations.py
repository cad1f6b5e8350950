import subprocess

import georinex
import numpy as np
import pandas as pd
import pytest

from gnssrx.navigation.rinex.reader import read_navigation

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:georinex")

# RINEX 3.05's codes, and the cycles that align each signal's pilot with the reference of its band.
CODES = {"E1": ("1X", 0.5), "L1C": ("1L", 0.25), "B1C": ("1X", 0.25), "L1CA": ("1C", 0.0)}
STATIC_M = [3583630.9789, 532981.4202, 5231680.4980]


@pytest.fixture
def save_static(make_results, shared, tmp_path):
    def save(signals, interval_s):
        scenario = shared / "captures/simulated/static"
        truth = pd.read_csv(scenario / "truth.csv.gz")
        truth = truth[truth.signal.isin(signals) & (truth.gps_tow_s % interval_s == 0)]
        navigation = read_navigation(scenario / "nav.rnx")
        truth = truth.assign(pseudorange_m=truth.pseudorange_m.round(3))
        make_results(truth.to_dict("records"), navigation=navigation).save(tmp_path)
        return truth

    return save


@pytest.fixture
def lines(make_results, tmp_path):
    """The header and the body of the file for those observables."""

    def write(*observables, **others):
        make_results(observables, **others).save(tmp_path)
        header, body = (tmp_path / "observations.obs").read_text("ascii").split("END OF HEADER\n")
        return header.splitlines()[:-1], body.splitlines()

    return write


@pytest.mark.parametrize(
    ("signals", "satellites"), [(["E1"], 8), (["L1CA"], 8), (["B1C"], 7), (list(CODES), 23)]
)
def test_rtklib_solves_every_epoch_at_the_true_place(save_static, program, tmp_path, signals, satellites):
    truth = save_static(signals, 1)
    (tmp_path / "rtklib.conf").write_text("pos1-ionoopt=brdc\npos1-tropopt=saas\nout-timeform=tow\n")
    options = ["-k", "rtklib.conf", "-p", "0", "-m", "0", "-sys", "G,E,C", "-e"]
    command = [program("rnx2rtkp"), *options, "observations.obs", "navigation.nav"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    solved = np.loadtxt(output.splitlines(), comments="%", usecols=range(1, 7), ndmin=2)
    np.testing.assert_allclose(solved[:, 0], truth.gps_tow_s.unique(), atol=1e-3, rtol=0)
    assert np.linalg.norm(solved[:, 1:4] - STATIC_M, axis=1).max() < 0.1
    assert set(solved[:, 5]) == {satellites}


@pytest.mark.parametrize("signals", [["E1"], list(CODES)])
def test_georinex_reads_back_the_same_values(save_static, tmp_path, signals):
    truth = save_static(signals, 10)
    data = georinex.load(tmp_path / "observations.obs")
    assert (data.interval, data.time_system) == (10, "GPS")
    assert data.position == pytest.approx(STATIC_M, abs=1e-4)
    seconds = (data.time.values - np.datetime64("1980-01-06")) / np.timedelta64(1, "s")
    np.testing.assert_array_equal(seconds, 2111 * 604800 + truth.gps_tow_s.unique())
    for (sat, signal), rows in truth.groupby(["sat", "signal"]):
        code, shift_cycles = CODES[signal]
        expected = rows.pseudorange_m, rows.carrier_phase_cycles + shift_cycles, rows.doppler_hz, 43.216
        for kind, values in zip("CLDS", expected, strict=True):
            np.testing.assert_allclose(data[kind + code].sel(sv=sat), values, atol=1e-6, rtol=0)
    assert set(truth.sat) <= set(georinex.load(tmp_path / "navigation.nav").sv.values)


def test_a_satellite_has_one_line_with_blanks_for_what_it_lacks(lines):
    header, body = lines({"sat": "G10", "signal": "L1C", "lli": 1}, {"sat": "G02", "signal": "L1CA"}, {})
    assert body == [
        "> 2020 06 25 03 30 42.1234568  0  3",
        "E07  23428661.766 7 123118417.902 7      -501.136          43.216",
        "G02  23428661.766 7 123118417.402 7      -501.136          43.216",
        "G10" + " " * 64 + "  23428661.766 7 123118417.65217      -501.136          43.216",
    ]
    shifts = [line[:60].rstrip() for line in header if line[60:] == "SYS / PHASE SHIFT"]
    assert shifts == ["E L1X  0.50000", "G L1C  0.00000", "G L1L  0.25000"]


def test_an_epoch_that_rounds_up_carries_into_the_next_week(lines):
    header, body = lines({"gps_tow_s": 604799.99999996})
    assert body[0] == "> 2020 06 28 00 00 00.0000000  0  1"
    assert "  2020     6    28     0     0    0.0000000     GPS         TIME OF FIRST OBS" in header


def test_rows_without_week_or_time_are_left_out(lines):
    _, body = lines({"gps_week": np.nan}, {"gps_tow_s": np.nan}, {"sat": "E11"})
    assert [line[:3] for line in body] == ["> 2", "E11"]


@pytest.mark.parametrize(("cn0_dbhz", "digit"), [(3, "1"), (17.9, "2"), (36, "6"), (70, "9"), (np.nan, " ")])
def test_strength_digit_follows_the_standard(lines, cn0_dbhz, digit):
    assert lines({"cn0_dbhz": cn0_dbhz})[1][1][18] == digit


def test_values_too_wide_keep_the_columns_in_place(lines):
    cycles = [-999_999_000.5, -1_000_001_000.5, -1_000_002_000.5]
    rows = [{"gps_tow_s": n, "carrier_phase_cycles": c, "pseudorange_m": 1e11} for n, c in enumerate(cycles)]
    assert [line[3:49] for line in lines(*rows)[1][1::2]] == [
        " " * 16 + "-999999000.000 7      -501.136",
        " " * 16 + " 999999000.00017      -501.136",
        " " * 16 + " 999998000.000 7      -501.136",
    ]


def test_a_slip_during_a_missing_phase_is_flagged_on_the_next_phase(lines):
    rows = [{"gps_tow_s": second} for second in range(4)]
    rows[1] |= {"carrier_phase_cycles": np.nan, "lli": 1}
    assert [line[33] for line in lines(*rows)[1][1::2]] == [" ", " ", "1", " "]


def test_a_users_text_stays_inside_its_header_fields(lines, tmp_path):
    capture = {"name": "Zürich\udcff\n" + "x" * 99, "description": "roof\r\n> 2020\n" + "END OF HEADER " * 9}
    header, _ = lines({}, {"gps_tow_s": 358243.0}, summary={"capture": capture})
    assert "Z\\xfcrich\\ufffd " + "x" * 44 + "MARKER NAME" in header
    assert header[2].startswith("roof > 2020 end of header")
    assert all(60 < len(line) <= 80 for line in header)
    assert georinex.load(tmp_path / "observations.obs").C1X[0].item() == 23428661.766
