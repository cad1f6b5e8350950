import gzip
import subprocess
import tracemalloc
import warnings
from datetime import datetime, timedelta

import hatanaka
import numpy as np
import pytest

from gnssrx.navigation.rinex import unpacking
from gnssrx.navigation.rinex.observations import ObservationFileError
from gnssrx.navigation.rinex.observations_table import read_observations
from gnssrx.signals import E1, E5A, L1CA, L5

START = datetime(2024, 1, 7)  # the start of GPS week 2296
MILLISECOND_M, MILLISECOND_CYCLES = 299_792.458, 1_575_420.0
SATS = ("G01", "G02", "G03")


def record(content, label):
    return f"{content:60}{label}\n"


def header(*more, version=3.04, system="M", time_system="GPS", types=("G    4 C1C L1C D1C S1C",)):
    label = "SYS / # / OBS TYPES" if version >= 3 else "# / TYPES OF OBSERV"
    return "".join(
        [
            record(f"{version:9.2f}{'':11}{'OBSERVATION DATA':20}{system}", "RINEX VERSION / TYPE"),
            *(record(line, label) for line in types),
            record(f"{'  2024     1     7     0     0    0.0000000':48}{time_system}", "TIME OF FIRST OBS"),
            *more,
            record("", "END OF HEADER"),
        ]
    )


def fields(*values):
    """A value is a number, None, or a number with its two digits."""
    pairs = (value if isinstance(value, tuple) else (value, "  ") for value in values)
    return "".join(" " * 16 if value is None else f"{value:14.3f}{digits}" for value, digits in pairs)


def epoch(time_s, flag=0, **satellites):
    time = START + timedelta(seconds=time_s)
    lines = [f"> {time:%Y %m %d %H %M} {time:%S.%f}0  {flag}{len(satellites):3d}"]
    return "\n".join(lines + [(sat + fields(*values)).rstrip() for sat, values in satellites.items()]) + "\n"


def steady(time_s, code_jump_m=0.0, phase_jump_cycles=0.0, lli=" ", flag=0):
    """Three satellites that recede at 100 m/s."""
    ranges_m = {sat: 2e7 + 1e6 * number + 100 * time_s for number, sat in enumerate(SATS)}
    values = {
        sat: (m + code_jump_m, (m / L1CA.wavelength_m + phase_jump_cycles, f"{lli} "), -525.5, 45)
        for sat, m in ranges_m.items()
    }
    return epoch(time_s, flag, **values)


PLAIN = header() + "".join(map(steady, range(6)))


@pytest.fixture
def read(tmp_path):
    def read(content, **keywords):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(tmp_path / "file", **keywords)

    return read


def assert_same(table, expected):
    assert table.keys() == expected.keys()
    for name, column in expected.items():
        np.testing.assert_array_equal(table[name], column, name)


def test_values_times_and_sigmas_are_those_of_the_file(read):
    table = read(header() + epoch(-0.004, G07=(2.1e7, (1.1e8, "27"), -12.5, 25))).table
    assert {name: column.tolist()[0] for name, column in table.items()} == {
        "capture_s": 0,
        "gps_week": 2295,
        "gps_tow_s": pytest.approx(604_799.996, abs=1e-9),
        "sat": "G07",
        "signal": "L1CA",
        "pseudorange_m": 2.1e7,
        "carrier_phase_cycles": 1.1e8,
        "doppler_hz": -12.5,
        "cn0_dbhz": 25,
        "pseudorange_sigma_m": pytest.approx(3),
        "pseudorange_raw_m": 2.1e7,
        "pseudorange_raw_sigma_m": pytest.approx(3),
        "phase_sigma_rad": pytest.approx(0.3),
        "doppler_sigma_hz": pytest.approx(1),
        "lli": 3,
    }


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff" + text,
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "   \n") + "\n\n\x1a",
        lambda text: text.rstrip(),
        lambda text: text.replace("\nG0", "\nG "),
        lambda text: text.replace("     3.04", "     4.02"),
        lambda text: text.replace(steady(3), header() + steady(3)),
        lambda text: gzip.compress(text.encode()),
        lambda text: hatanaka.rnx2crx(text),
        lambda text: gzip.compress(hatanaka.rnx2crx(text).replace("\n", "\r\n").encode()),
    ],
    ids=[
        "crlf",
        "bom",
        "utf16",
        "padded",
        "no-newline",
        "no-zero",
        "version-4",
        "joined",
        "gzip",
        "hatanaka",
        "hatanaka-gzip",
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(read, saved):
    found = read(saved(PLAIN))
    assert_same(found.table, read(PLAIN).table)
    assert not found.is_cut


def test_a_file_cut_anywhere_gives_no_wrong_value(read):
    whole = read(PLAIN).table
    for lost in range(2, len(steady(5))):
        found = read(PLAIN[:-lost])
        rows = len(found.table["sat"])
        assert rows == 15 if found.is_cut else rows >= 15
        for name in ("pseudorange_m", "carrier_phase_cycles", "doppler_hz", "cn0_dbhz"):
            assert (np.isnan(found.table[name]) | (found.table[name] == whole[name][:rows])).all()


@pytest.mark.parametrize("pack", [gzip.compress, hatanaka.rnx2crx])
def test_a_cut_packed_file_gives_its_start(read, pack):
    packed = pack((header() + "".join(map(steady, range(500)))).encode())
    found = read(packed[: len(packed) // 2])
    assert found.is_cut
    assert 150 < found.table["capture_s"][-1] < 300


@pytest.mark.parametrize(
    ("system", "time_system", "tow_s"),
    [("M", "GAL", 0), ("M", "BDT", 14), ("M", "GLO", 18), ("M", "UTC", 18), ("C", "", 14), ("M", "", 0)],
)
def test_time_tags_are_put_on_the_gps_scale(read, system, time_system, tow_s):
    assert read(header(system=system, time_system=time_system) + steady(0)).table["gps_tow_s"][0] == tow_s


def test_events_and_header_records_in_mid_file_take_effect(read):
    changes = record("G    2 S1C C1C", "SYS / # / OBS TYPES") + record("G   10   1 S1C", "SYS / SCALE FACTOR")
    external, slips = epoch(0.5, flag=5), epoch(0, flag=6, G01=(None, 3))
    text = header() + steady(0) + slips + external + f">{'':30}4  2\n{changes}" + epoch(1, G01=(415, 2e7))
    table = read(text).table
    assert table["cn0_dbhz"].tolist() == [45, 45, 45, 41.5]
    assert table["pseudorange_m"][-1] == 2e7


def test_rinex_2_with_blank_system_letters_blank_lines_and_events(read):
    text = header(version=2.11, system="G", types=["     6    L1    L2    P2    D1    S1    C1"]) + "".join(
        [
            f"{' 99  8 22  0  0  1.0000000  0  2 12  9':68}-0.123456789\n",
            f"{fields(1e8, None, 5, None, 44)}\n{fields(2e7)}\n\n{fields(2.1e7)}\n",
            f"{'':28}4  1\n" + record("     2    C1    S1", "# / TYPES OF OBSERV"),
            record("a comment that no event announced", "COMMENT"),
            f" 99  8 22  0  0  2.0000000  0  1G12\n{fields((2.2e7, ' 7'), 83)}\n",
        ]
    )
    found = read(text)
    assert found.table["sat"].tolist() == ["G12", "G09", "G12"]
    assert found.table["pseudorange_m"].tolist() == [2e7, 2.1e7, 2.2e7]
    assert found.table["cn0_dbhz"] == pytest.approx([44, np.nan, 45], nan_ok=True)
    assert (found.table["gps_week"][0], found.table["gps_tow_s"][0]) == (1024, 1)
    assert found.unsupported == {"G 2W": 1}


def test_zero_is_missing_and_the_strength_digit_stands_in_for_cn0(read):
    table = read(header() + epoch(0, G01=((2e7, " 7"), 0, 0), G02=(0, 1e8, 5, 40), G03=(2e7,))).table
    assert table["sat"].tolist() == ["G01", "G03"]
    assert np.isnan(table["carrier_phase_cycles"] + table["doppler_hz"]).all()
    assert 42 <= table["cn0_dbhz"][0] < 48
    assert np.isnan(table["cn0_dbhz"][1])
    assert np.isfinite(table["pseudorange_sigma_m"]).all()


def test_one_band_is_the_default_and_the_rest_is_counted(read):
    types = ("G    3 C1C C2W C5I", "E    3 C1B C1C C5X", "R    1 C1C")
    text = header(types=types) + epoch(0, G01=(1, 2, 3), E01=(4, 5, 6), E02=(None, 7), R01=(8,), R02=(9,))
    found = read(text)
    assert found.table["pseudorange_m"].tolist() == [1, 4, 7]
    assert (found.unsupported, found.not_chosen) == ({"G 2W": 1, "R 1C": 2}, {"L5": 1, "E5a": 1})
    assert read(text, signals=[L5, E5A]).table["pseudorange_m"].tolist() == [3, 6]
    assert read(header(types=["G    1 C5Q"]) + epoch(0, G01=(1,))).table["signal"].tolist() == ["L5"]


@pytest.mark.parametrize(("version", "is_b1c"), [(3.02, False), (3.04, True)])
def test_beidou_band_1_is_b1c_only_from_version_3_04_on(read, version, is_b1c):
    assert bool(read(header(version=version, types=["C    1 C1X"]) + epoch(0, C20=(2e7,))).table) == is_b1c


def test_a_slip_or_a_power_failure_in_an_epoch_that_is_thinned_out_is_carried_over(read):
    epochs = [steady(t, lli="1" if t == 3 else "4", flag=int(t == 7)) for t in range(12)]
    found = read(header() + "".join(epochs), interval_s=2)
    assert found.table["capture_s"][::3].tolist() == [0, 2, 4, 6, 8, 10]
    assert found.table["lli"][::3].tolist() == [1, 0, 1, 0, 1, 0]


def test_a_part_is_chosen_by_round_times_and_repeated_epochs_are_left_out(read):
    times_s = [0, 1, 1.999, 1.999, 1, 2.999, 3.999, 4.999]
    found = read(header() + "".join(map(steady, times_s)), skip_s=2, duration_s=2)
    assert found.table["gps_tow_s"][::3] == pytest.approx([1.999, 2.999])
    assert (found.skipped_s, found.epochs_out_of_order) == (1.999, 2)


@pytest.mark.parametrize(("code_ms", "phase_ms"), [(1, 1), (-1, 0), (0, 2)])
def test_clock_jumps_are_taken_out(read, code_ms, phase_ms):
    jumps = code_ms * MILLISECOND_M, phase_ms * MILLISECOND_CYCLES
    found = read(header() + "".join(steady(t, *(jumps if t >= 3 else ())) for t in range(6)))
    for name in ("pseudorange_m", "carrier_phase_cycles"):
        assert found.table[name] == pytest.approx(read(PLAIN).table[name], abs=2e-3)
    assert found.table["gps_tow_s"][-1] == pytest.approx(5 - code_ms / 1000)
    assert found.clock_jumps == 1


def test_a_fast_crystal_is_no_clock_jump(read):
    epochs = (steady(20 * n, n * MILLISECOND_M, n * MILLISECOND_CYCLES) for n in range(6))  # 50 ppm
    assert read(header() + "".join(epochs)).clock_jumps == 0


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("<html>", "is a web page"),
        (record(f"{3.04:9.2f}{'':11}N: GNSS NAV DATA", "RINEX VERSION / TYPE"), "navigation file.*--nav"),
        (b"\x1f\x9d\x90", r"compress \(\.Z\)"),
        (bytes(range(128, 256)) * 1000, "not a RINEX file"),
        (PLAIN.replace(steady(1), steady(1).replace("45.000", "4x.000")), "line 12: S1C of G01 is '4x.000'"),
        (PLAIN.replace(steady(1), steady(1).partition("G03")[0]), "line 12: cannot read '> 2024"),
        (gzip.compress(PLAIN.encode())[:-8] + bytes(8), "damaged gzip"),
    ],
    ids=["empty", "html", "navigation", "compress", "binary", "letter", "lost-line", "checksum"],
)
def test_a_wrong_or_damaged_file_is_named_as_such(read, content, cause):
    with pytest.raises(ObservationFileError, match=cause):
        read(content)


def test_a_hatanaka_file_without_the_package_says_how_to_get_it(read, monkeypatch):
    monkeypatch.setattr(unpacking.util, "find_spec", lambda _: None)
    with pytest.raises(ObservationFileError, match=r"pip install 'gnssrx\[hatanaka\]'"):
        read(hatanaka.rnx2crx(PLAIN))


def test_memory_follows_the_part_and_not_the_file(tmp_path):
    text = header() + "".join(map(steady, range(5000)))
    (tmp_path / "long.crx.gz").write_bytes(gzip.compress(hatanaka.rnx2crx(text.encode())))
    read_observations(tmp_path / "long.crx.gz", duration_s=1)  # imports what it needs
    tracemalloc.start()
    found = read_observations(tmp_path / "long.crx.gz", skip_s=4990)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found.table["sat"]) == 30
    assert peak_bytes < len(text) / 3


@pytest.fixture
def real(shared, tmp_path):
    """Ten epochs of a reference station, with 27 satellites of three systems."""
    text = gzip.decompress((shared / "observations/toulouse/observations.obs.gz").read_bytes()).decode()
    (tmp_path / "real.obs").write_text(text.partition("> 2024 01 01 12 00 10")[0])
    return tmp_path / "real.obs"


def test_a_real_file_reads_as_georinex_reads_it(real):
    import georinex

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = georinex.load(real, use="E")
    table = read_observations(real, [E1]).table
    for column, name, shift in (
        ("pseudorange_m", "C1X", 0),
        ("carrier_phase_cycles", "L1X", E1.rinex_phase_shift_cycles),
        ("doppler_hz", "D1X", 0),
        ("cn0_dbhz", "S1X", 0),
    ):
        for sat in expected.sv.values:
            assert table[column][table["sat"] == sat] + shift == pytest.approx(
                expected[name].sel(sv=sat).values
            )


def test_rinex_2_from_rtklib_reads_as_its_source_does(real, program):
    old = real.with_name("real.24o")
    command = [program("convbin"), "-r", "rinex", "-v", "2.11", "-od", "-os", "-f", "5", "-o", old, real]
    subprocess.run(command, check=True, capture_output=True)
    old.with_suffix(".24d").write_bytes(hatanaka.rnx2crx(old.read_bytes()))
    signals = [L1CA, E1, L5, E5A]
    expected = read_observations(real, signals).table
    for path in (old, old.with_suffix(".24d")):
        found = read_observations(path, signals)
        assert found.header.version == 2.11
        orders = [np.lexsort((t["signal"], t["sat"], t["capture_s"])) for t in (found.table, expected)]
        for name in ("gps_week", "gps_tow_s", "sat", "signal", "pseudorange_m", "doppler_hz"):
            np.testing.assert_array_equal(found.table[name][orders[0]], expected[name][orders[1]], name)


def test_a_header_without_end_is_refused_before_it_fills_the_memory(tmp_path):
    first = f"{'     3.05           OBSERVATION DATA    M':60}RINEX VERSION / TYPE\n"
    (tmp_path / "a.obs").write_text(first + f"{'':6}{' C1C' * 13}  SYS / # / OBS TYPES\n" * 100_000)
    with pytest.raises(ObservationFileError, match="over 10000 lines"):
        read_observations(tmp_path / "a.obs")
