import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gnssrx.errors import ResultsError
from gnssrx.navigation.ephemeris import IonosphereSet, NavigationData
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.results.folder import load


def test_loaded_results_save_to_the_same_files(make_results, tmp_path):
    make_results([{}, {"sat": "C21", "signal": "B1C", "lli": 1, "used": False}]).save(tmp_path / "a")
    load(str(tmp_path / "a")).save(str(tmp_path / "b"))
    for name in ("summary.json", "observables.csv", "position.csv", "position.nmea", "position.gpx"):
        assert (tmp_path / "a" / name).read_bytes() == (tmp_path / "b" / name).read_bytes()


def test_summary_is_strict_json_with_a_version(make_results, tmp_path):
    summary = {
        "clock_ppm": np.nan,
        "gaps": [{"capture_s": np.float32(1.5), "samples": np.inf}],
        "n": np.int8(3),
    }
    make_results(summary=summary).save(tmp_path)
    expected = {"format_version": 1, "clock_ppm": None, "gaps": [{"capture_s": 1.5, "samples": None}], "n": 3}
    assert json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail) == expected
    assert load(tmp_path).summary == expected
    assert "format_version" not in summary


def test_summary_keeps_any_file_name(make_results, tmp_path):
    capture = {"name": "Zürich \udcff\n.cu8", "description": '"\x00\\'}
    make_results(summary={"capture": capture}).save(tmp_path)
    assert load(tmp_path).summary["capture"] == capture


def test_results_with_nothing_in_them_round_trip(make_results, tmp_path):
    replace(make_results(tracks=[]), observables={}, positions={}).save(tmp_path)
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"summary.json", "observables.csv", "position.csv", "tracking.nc"}
    loaded = load(tmp_path)
    assert repr(loaded) == "<Results: 0 tracks, 0 observables, 0 fixes>"
    assert pd.DataFrame(loaded.observables).shape == (0, 15)
    assert pd.DataFrame(loaded.positions).shape == (0, 23)
    loaded.save(tmp_path)


def test_navigation_data_round_trips(make_results, shared, tmp_path):
    navigation = read_navigation(shared / "captures/simulated/static/nav.rnx")
    make_results(navigation=navigation).save(tmp_path)
    loaded = load(tmp_path).navigation
    orbits = [{e.satellite: e.mean_anomaly_rad for e in data.ephemerides} for data in (loaded, navigation)]
    assert len(orbits[0]) >= 23
    assert orbits[0] == pytest.approx(orbits[1], abs=1e-12)


def test_ionosphere_without_an_ephemeris_round_trips(make_results, tmp_path):
    navigation = NavigationData(
        ionospheres=(IonosphereSet("klobuchar", (1e-8, 0, 0, 0, 9e4, 0, 0, 0)),), leap_seconds=18
    )
    make_results(navigation=navigation).save(tmp_path)
    assert load(tmp_path).navigation == navigation


def test_load_names_a_path_that_holds_no_results(tmp_path):
    with pytest.raises(ResultsError, match=r"has no summary\.json"):
        load(tmp_path)
    with pytest.raises(ResultsError, match="does not exist"):
        load(tmp_path / "out")
    (tmp_path / "out").touch()
    with pytest.raises(ResultsError, match="is not a folder"):
        load(tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("summary.json", b'{"format_version": 2}', "Upgrade gnssrx"),
        ("summary.json", b'{"format_version": "1"}', "no valid format_version"),
        ("summary.json", b"[]", "no valid format_version"),
        ("summary.json", b'{"format', "not JSON"),
        ("summary.json", b"\xff\x80\x80", "not JSON"),
        pytest.param("summary.json", b"[" * 100_000, "not JSON", id="nested"),
        ("observables.csv", b"", "no column capture_s"),
        ("position.csv", b"\xff\x80", "not CSV"),
        ("navigation.nav", b"not RINEX", "navigation.nav"),
        ("tracking.nc", b"not netCDF", "damaged"),
    ],
)
def test_load_names_the_broken_file(make_results, tmp_path, name, content, message):
    make_results().save(tmp_path)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ResultsError, match=message) as raised:
        load(tmp_path)
    assert name in str(raised.value)


def test_a_folder_opens_without_its_tracks(make_results, tmp_path):
    make_results().save(tmp_path)
    (tmp_path / "tracking.nc").unlink()
    assert repr(load(tmp_path)) == "<Results: 0 tracks, 1 observables, 1 fixes>"


def test_text_files_saved_with_crlf_and_a_byte_order_mark_read_the_same(make_results, tmp_path):
    make_results([{}, {"doppler_hz": np.nan}]).save(tmp_path)
    clean = load(tmp_path)
    for name in ("summary.json", "observables.csv", "position.csv"):
        path = tmp_path / name
        path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n") + b"\r\n")
    loaded = load(tmp_path)
    np.testing.assert_equal(
        (loaded.summary, loaded.observables, loaded.positions),
        (clean.summary, clean.observables, clean.positions),
    )
