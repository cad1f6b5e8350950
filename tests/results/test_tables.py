from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.errors import ResultsError
from gnssrx.results.folder import load
from gnssrx.results.tables import read_csv, write_csv


def test_observables_have_the_documented_columns_first_and_enough_digits(make_results, tmp_path):
    results = make_results([{}, {"gps_week": np.nan, "gps_tow_s": np.nan, "doppler_hz": -1e-9, "lli": 1}])
    replace(results, observables=dict(reversed(results.observables.items()))).save(tmp_path)
    assert (tmp_path / "observables.csv").read_bytes().decode().split("\n") == [
        "capture_s,gps_week,gps_tow_s,sat,signal,pseudorange_m,pseudorange_sigma_m,pseudorange_bound_m,"
        "carrier_phase_cycles,phase_sigma_rad,phase_bound_rad,doppler_hz,doppler_bound_hz,cn0_dbhz,lli,used",
        "0.500000000,2111,358242.123456789,E07,E1,23428661.7661,0.12346,0.098765,"
        "123118417.4021,1.2346e-05,0.012346,-501.1361,0.0045679,43.22,0,1",
        "0.500000000,,,E07,E1,23428661.7661,0.12346,0.098765,"
        "123118417.4021,1.2346e-05,0.012346,0.0000,0.0045679,43.22,1,1",
        "",
    ]


def test_loaded_tables_have_the_types_and_values_that_were_saved(make_results, tmp_path):
    results = make_results([{}, {"gps_week": np.nan, "used": False}])
    results.save(tmp_path)
    loaded = load(tmp_path)
    for name in ("observables", "positions"):
        frames = (pd.DataFrame(getattr(source, name)) for source in (loaded, results))
        pd.testing.assert_frame_equal(*frames, rtol=0, atol=5e-3)
    assert loaded.positions["latitude_deg"][0] == 55.4765000001
    assert loaded.positions["x_m"][0] == 3583630.9789


def test_columns_that_a_user_adds_come_back_exactly(make_results, tmp_path):
    results = make_results()
    results.observables.update({"weight": np.array([1 / 3]), "a, note": np.array(['"tree",\nwet'])})
    results.save(tmp_path)
    loaded = load(tmp_path).observables
    assert (loaded["weight"][0], loaded["a, note"][0]) == (1 / 3, '"tree",\nwet')


def test_columns_of_different_lengths_are_refused(make_results, tmp_path):
    results = make_results([{}, {}])
    results.observables["lli"] = np.zeros(1, int)
    with pytest.raises(ResultsError, match="differ in length"):
        results.save(tmp_path)


def test_a_long_table_is_written_whole(tmp_path):
    write_csv(tmp_path / "long.csv", {"capture_s": np.arange(25_000.0)})
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "long.csv")["capture_s"], np.arange(25_000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a_m,b_m\n1,2\n3", "line 3 has 1 values"),
        ("a_m,b_m\n1,2\n\n3,x\n", "b_m on line 4 is 'x'"),
        ("a_m;b_m\n1;2\n", "no column a_m"),
        ("a_m,b_m,b_m\n1,2,3\n", "'b_m' twice"),
    ],
)
def test_a_broken_table_is_refused_with_the_place(tmp_path, text, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(ResultsError, match=message):
        read_csv(tmp_path / "table.csv", ("a_m", "b_m"))


@given(st.text('019.e-,"\r\n \0ainf', max_size=30))
def test_any_text_gives_a_table_or_a_clear_error(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(f"a_m,lli\n{text}")
    try:
        table = read_csv(path, ("a_m", "lli"))
    except ResultsError as error:
        assert "line" in str(error)
    else:
        assert table["a_m"].dtype == float
        assert len(table["a_m"]) == len(table["lli"])
