import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gnssrx.errors import NavigationFileError
from gnssrx.navigation.files import read_navigation_files
from gnssrx.navigation.products import readers
from tests.navigation.product_files import OFFSET_M, antex, biases, clocks, ionex, sp3, written
from tests.positioning.skies import make_ephemeris

TWO = [make_ephemeris("G01"), make_ephemeris("E01")]
FILES = {
    "SP3": sp3(TWO),
    "RINEX clock": clocks(TWO),
    "Bias-SINEX": biases(("G01", "C1C", 1.5), ("E01", "C1C", 2.5)),
    "IONEX": ionex(lambda *_: 20, latitudes=(50, 40, -5), longitudes=(0, 100, 5)),
    "ANTEX": antex(TWO),
}


def rows(folder, lines):
    return read_navigation_files(written(folder, file=lines)).products[0].rows


@pytest.mark.parametrize("kind", FILES)
def test_a_product_is_known_by_its_content_however_it_was_saved(tmp_path, kind):
    (tmp_path / "packed").write_bytes(gzip.compress("\r\n".join(["", *FILES[kind]]).encode("utf-8-sig")))
    plain, packed = read_navigation_files(
        [*written(tmp_path, plain=FILES[kind]), tmp_path / "packed"]
    ).products
    assert (plain.kind, plain.checksum) == (kind, packed.checksum)


@pytest.mark.parametrize(
    ("kind", "number"), [("SP3", 8), ("RINEX clock", 7), ("Bias-SINEX", 4), ("IONEX", 12), ("ANTEX", 6)]
)
def test_a_damaged_line_is_named_with_its_file(tmp_path, kind, number):
    lines = list(FILES[kind])
    lines[number - 1] = lines[number - 1].replace("0", "?")
    with pytest.raises(NavigationFileError, match=rf"file, line {number}: .* download the file again"):
        rows(tmp_path, lines)


@pytest.mark.parametrize("kind", FILES)
def test_a_file_that_stops_within_a_value_is_refused(tmp_path, kind):
    lines = FILES[kind][: -2 if kind != "RINEX clock" else None]
    with pytest.raises(NavigationFileError, match=r"(?i)download (it|the file) again"):
        rows(tmp_path, [*lines[:-1], lines[-1][:-4]])


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.sampled_from(list(FILES)), st.floats(0, 1), st.integers(0, 90), st.text("0 9-.E*P\n", max_size=3))
def test_any_damage_gives_rows_or_a_clear_error(tmp_path_factory, kind, where, length, put):
    text = "\n".join(FILES[kind])
    at = int(where * len(text))
    try:
        read = rows(tmp_path_factory.getbasetemp(), [text[:at] + put + text[at + length :]])
    except NavigationFileError as error:
        assert "file" in str(error)
    else:
        assert len(read)


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(readers, "MAX_LINES", 100)
    with pytest.raises(NavigationFileError, match="limit of 100 lines"):
        rows(tmp_path, FILES["RINEX clock"])


@pytest.mark.parametrize(("system", "lag_s"), [("UTC", 18), ("BDT", 14), ("TAI", -19), ("GAL", 0)])
def test_other_time_systems_give_the_same_epochs(tmp_path, system, lag_s):
    assert (
        rows(tmp_path, sp3(TWO, system=system, lag_s=lag_s)).tobytes() == rows(tmp_path, sp3(TWO)).tobytes()
    )


def test_the_first_sp3_format_names_gps_satellites_by_number_alone(tmp_path):
    old = [line.replace("PG01", "P  1").replace("#dP", "#aP") for line in sp3(TWO, system="ccc")]
    assert rows(tmp_path, old).tobytes() == rows(tmp_path, sp3(TWO)).tobytes()


def test_every_version_of_clock_file_gives_the_same_clocks_and_dense_ones_are_thinned(tmp_path):
    usual = rows(tmp_path, clocks(TWO))
    for lines in (clocks(TWO, version="2.00"), clocks(TWO, version="3.04"), clocks(TWO, range(0, 1801, 5))):
        assert rows(tmp_path, lines).tobytes() == usual.tobytes()


def test_differences_of_codes_give_the_biases_of_codes_final_file(tmp_path):
    """CODE gives G01 9.5198, 11.0188 and 18.1474 ns for these codes, on 2024-02-04."""
    read = rows(tmp_path, biases(("G01", "C1C C1W", -1.499), ("G01", "C1W C2W", -7.1286)))
    biases_ns = dict(zip(read["code"].astype(str), 1e9 * read["bias_s"], strict=True))
    assert biases_ns == pytest.approx({"C1C": 9.5198, "C1W": 11.0188, "C2W": 18.1474}, abs=1e-3)


def test_an_antennas_offset_is_that_of_the_ionosphere_free_pair(tmp_path):
    read = rows(tmp_path, antex(TWO))
    assert read["offset_m"][np.isinf(read["end_s"])] == pytest.approx(np.array([OFFSET_M] * 2), abs=1e-3)
