import contextlib
import gzip
import re
import tracemalloc
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.errors import NavigationFileError
from gnssrx.gps_time import GpsTime
from gnssrx.navigation.rinex import text
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.signals import Satellite


def header(version, *entries, kind="N"):
    entries = [(f"{version:9.2f}{'':11}{kind}", "RINEX VERSION / TYPE"), *entries, ("", "END OF HEADER")]
    return "".join(f"{content:60}{label}\n" for content, label in entries)


def record(start, *rows, indent=4):
    lines = ["".join(" " * 19 if value is None else f"{value:19.12E}" for value in row) for row in rows]
    return start + ("\n" + " " * indent).join(lines) + "\n"


def orbit(first=17, toe=216_000, root_axis=5153.5):
    return (
        (-1e-4, 2e-12, 0), (first, -45, 4e-9, 1.5), (-2e-6, 0.01, 8e-6, root_axis),
        (toe, 6e-8, -2.5, -9e-8), (0.96, 210, 0.4, -8e-9),
    )  # fmt: skip


def gps(start="G07 2024 02 06 12 00 00", health=0, sent=210_000, indent=4, **changes):
    return record(
        start, *orbit(**changes), (2e-10, 1, 2300, 0), (2.8, health, -5e-9, 273), (sent, 4), indent=indent
    )


def galileo(source=517, health=0, accuracy=3.12):
    rest = (2e-10, source, 2300, None), (accuracy, health, 1e-9, 2e-9), (216_700,)
    return record("E11 2024 02 06 12 00 00", *orbit(), *rest)


def beidou(name="C21"):
    return record(
        f"{name} 2024 02 06 12 00 00", *orbit(), (2e-10, None, 944), (2, 0, 3e-9, 4e-9), (216_018, 5)
    )


GLONASS = record("R03 2024 02 06 12 15 00", (1e-5, 0, 216_000), *[(1e4, 1, 0, 0)] * 4)
ALPHA, BETA = (
    "  1.1176E-08  7.4506E-09 -5.9605E-08 -5.9605E-08",
    "  9.0112E+04  1.6384E+04 -1.9661E+05 -6.5536E+04",
)
KLOBUCHAR = tuple(map(float, ALPHA.split() + BETA.split()))
HEADER = header(
    3.05,
    ("GPSA " + ALPHA, "IONOSPHERIC CORR"),
    ("GPSB " + BETA, "IONOSPHERIC CORR"),
    ("GAL    6.6000E+01  2.3050E-01 -5.5540E-03", "IONOSPHERIC CORR"),
    ("    18", "LEAP SECONDS"),
)
MIXED = HEADER + gps() + GLONASS + galileo() + beidou("C02") + beidou()
NOON = GpsTime(2300, 216_000)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("rinex") / "brdc.rnx"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_navigation(path)

    return read


def test_reads_a_mixed_file_and_skips_what_no_signal_needs(read):
    navigation = read(MIXED)
    g, e, c = navigation.ephemerides
    assert (g.satellite, g.message, g.issue, g.clock_issue) == (Satellite("G", 7), "LNAV", 17, 273)
    assert (g.toe, g.toc, g.transmitted) == (NOON, NOON, GpsTime(2300, 210_000))
    assert (g.semi_major_axis_m, g.eccentricity, g.node_rad, g.af0_s) == (5153.5**2, 0.01, -2.5, -1e-4)
    assert (g.group_delays_s, g.accuracy_m, g.healthy) == ({"TGD": -5e-9}, 2.8, True)
    assert (e.message, e.group_delays_s) == ("INAV", {"BGD_E5a": 1e-9, "BGD_E5b": 2e-9})
    assert (str(c.satellite), c.toe, c.toc, c.transmitted) == ("C21", NOON + 14, NOON + 14, NOON + 32)
    assert (navigation.coefficients("klobuchar"), navigation.leap_seconds) == (KLOBUCHAR, 18)
    assert navigation.coefficients("ntcm") == (66, 0.2305, -0.005554)


def test_reads_rinex_2(read):
    text = header(2.11, ("  " + ALPHA, "ION ALPHA"), ("  " + BETA, "ION BETA")) + gps(
        " 7 24  2  6 12  0  0.0", indent=3
    )
    navigation = read(text)
    assert navigation.ephemerides == read(MIXED).ephemerides[:1]
    assert navigation.coefficients("klobuchar") == KLOBUCHAR


@pytest.mark.parametrize(
    ("kind", "start", "indent", "name"),
    [
        ("N", "G07 2024 02 06 12 00 00", 4, "G07"),
        ("N", "G07 2024 02 06 12 00 00", 3, "G07"),
        (f"{'N':20}J", "J 2 24  2  6 12  0  0.0", 4, "J02"),
        (f"{'N':20}J", " 2 24  2  6 12  0  0.0", 3, "J02"),
        ("J: QZSS NAV DATA", "J02 24  2  6 12  0  0.0", 4, "J02"),
        ("N", "94 24  2  6 12  0  0.0", 3, "J02"),
    ],
)
def test_each_records_own_form_tells_its_version(read, kind, start, indent, name):
    expected = read(HEADER + gps(f"{name} 2024 02 06 12 00 00")).ephemerides
    for version in 2.12, 3.04:
        assert read(header(version, kind=kind) + gps(start, indent=indent)).ephemerides == expected


@pytest.mark.parametrize("kind", [f"{'N':20}E", "E: GALILEO NAV DATA", "L"])
def test_reads_galileo_in_rinex_2(read, kind):
    expected = read(HEADER + galileo()).ephemerides
    lettered = galileo().replace("2024 02 06 12 00 00", "24  2  6 12  0  0.0")
    bare = "".join(line[1:] for line in lettered.splitlines(True))
    for body in lettered, bare:
        assert read(header(2.12, kind=kind) + body).ephemerides == expected


def test_reads_a_real_rinex_2_file_of_qzss(shared):
    path = shared / "captures/awkward/brdc3050.12q"
    ephemerides = read_navigation(path).ephemerides
    assert len(ephemerides) == path.read_text().count("\nJ 1 ")
    first = ephemerides[0]
    assert (str(first.satellite), first.toe, first.healthy) == ("J01", GpsTime(1712, 259_200), True)
    assert (first.af0_s, first.eccentricity) == (-1.735473051667e-05, 7.455442450009e-02)


def test_a_cut_last_record_is_left_out_with_a_notice(read):
    whole, last = read(HEADER + galileo()).ephemerides, gps()
    for end in range(1, len(last) - 45):
        if last[:end].strip():
            navigation = read(HEADER + galileo() + last[:end])
            assert navigation.ephemerides == whole
            assert [notice.code for notice in navigation.notices] == ["truncated"]
    assert not read(MIXED).notices


@pytest.mark.parametrize("joint", ["", "\x1a", "\ufeff", "\n\ufeff"])
def test_reads_files_that_were_joined_without_a_newline(read, joint):
    assert read(MIXED.rstrip() + joint + MIXED) == read(MIXED + MIXED)
    assert len(read(MIXED[:-200] + joint + MIXED).ephemerides) == 5


def test_passes_over_a_joined_file_of_glonass(read):
    glonass = header(2.11, kind="G") + record(
        " 3 24  2  6 12 15  0.0", (1, 0, 2), *[(1, 1, 0, 0)] * 3, indent=3
    )
    assert read(MIXED + glonass) == read(MIXED)


def test_reads_the_l5_bands_records_and_bdgim_in_rinex_4(read):
    when = "2024 02 06 12 00 00"
    l5 = (2e-10, 1e-13, -3, 0), (-2, 1, 4e-9, 0), (-(2**-23), 0, 7e-9, 8e-9), (212_400, 2300)
    b2a = (2e-10, 0, 3, 0), (0, 0, 0, 0), (None, 1e-9, 2e-9, 3e-9), (0, 0, 0, 268), (216_018, None, None, 12)
    parts = (
        "> EPH G07 CNAV\n" + record("G07 " + when, *orbit(first=0.003), *l5),
        "> EPH C21 CNV2\n" + record("C21 " + when, *orbit(first=0.003), *b2a),
        "> ION C21 D1D2\n" + record("    " + when, (1, 1, 1), (1, 1, 1, 1), (1, 0)),
        "> ION C21 CNVX\n" + record("    " + when, (1, 2, 3), (4, -5, 6, 7), (8, 9)),
    )
    navigation = read(header(4.0) + "".join(parts))
    g, c = navigation.ephemerides
    assert (g.message, g.healthy, g.transmitted) == ("CNAV", False, NOON + -3600)
    assert g.group_delays_s == {"TGD": 4e-9, "ISC_L5I5": 7e-9, "ISC_L5Q5": 8e-9}
    assert (c.message, c.group_delays_s) == ("BCNAV2", {"ISC_B2ad": 1e-9, "TGD_B1Cp": 2e-9, "TGD_B2ap": 3e-9})
    assert navigation.coefficients("bdgim") == (1, 2, 3, 4, -5, 6, 7, 8, 9)
    assert [one.first for one in navigation.ionospheres] == [NOON + 14]


def test_reads_rinex_4(read):
    when, coefficients = "2024 02 06 12 00 00", (*KLOBUCHAR, 0)
    b1c = (
        (2e-10, 1e-14, 3, 0),
        (0, -4, -1, -1),
        (1e-9, None, 2e-9, 3e-9),
        (-1, 0, 0, 268),
        (216_018, None, None, 12),
    )
    l1c = (2e-10, 1e-13, -3, 0), (-2, 0, 4e-9, 0), (0, 0, 0, 0), (5e-10, 6e-10), (212_400, 2300)
    parts = (
        header(4.01, ("     4                  BDS", "LEAP SECONDS")),
        "> STO G07 LNAV\n    2024 02 06 12 00 00 GPUT\n" + record("    ", (1, 2, 3, 4)),
        "> ION G07 LNAV\n" + record("    " + when, coefficients[:3], coefficients[3:7], coefficients[7:]),
        "> ION E11 IFNV\n" + record("    " + when, (66, 0.25, 0), (0,)),
        "> EPH R03 FDMA\n" + GLONASS + "> EPH G07 LNAV\n" + gps(),
        "> EPH C21 CNV1\n" + record("C21 " + when, *orbit(first=0.003), *b1c),
        "> EPH J02 CNV2\n" + record("J02 " + when, *orbit(toe=210_000), *l1c),
    )
    navigation = read("".join(parts))
    g, c, j = navigation.ephemerides
    assert g == read(MIXED).ephemerides[0]
    assert (c.issue, c.clock_issue, c.semi_major_axis_rate_m_s, c.mean_motion_rate_rad_s2) == (
        12,
        268,
        0.003,
        1e-14,
    )
    assert c.group_delays_s == {"ISC_B1Cd": 1e-9, "TGD_B1Cp": 2e-9, "TGD_B2ap": 3e-9}
    assert (j.toe, j.accuracy_m, j.group_delays_s["ISC_L1CP"]) == (NOON, 1.0, 6e-10)
    assert (navigation.coefficients("klobuchar"), navigation.coefficients("ntcm")) == (
        KLOBUCHAR,
        (66, 0.25, 0),
    )
    assert navigation.leap_seconds == 18


@pytest.mark.parametrize(
    ("text", "message", "healthy"),
    [
        (galileo(258), "FNAV", True),
        (galileo(513, health=0b010), "INAV", False),
        (galileo(516, health=0b111_000_000), "INAV", True),
        (galileo(accuracy=-1), "INAV", False),
        (gps(health=63), "LNAV", False),
        (gps("J02 2024 02 06 12 00 00", health=1), "LNAV", True),
        (gps("J02 2024 02 06 12 00 00", health=63), "LNAV", False),
    ],
    ids=range(7),
)
def test_tells_the_message_and_its_health_on_l1(read, text, message, healthy):
    (ephemeris,) = read(HEADER + text).ephemerides
    assert (ephemeris.message, ephemeris.healthy) == (message, healthy)


@pytest.mark.parametrize("sent", [597_600, -7200])
def test_times_may_straddle_the_end_of_a_week(read, sent):
    (ephemeris,) = read(HEADER + gps("G07 2024 02 10 23 59 44", toe=0, sent=sent)).ephemerides
    assert (ephemeris.toe, ephemeris.transmitted) == (GpsTime(2301, 0), GpsTime(2300, 597_600))


def test_skips_a_record_with_an_impossible_orbit(read):
    assert len(read(HEADER + gps(root_axis=0) + galileo()).ephemerides) == 1


def test_the_last_line_of_a_record_may_be_blank(read):
    text = "".join(gps().splitlines(True)[:-1]) + "\n"
    assert len(read(HEADER + text + galileo()).ephemerides) == 2


def test_reads_files_that_were_joined(read):
    assert read(MIXED + MIXED) == replace(read(MIXED), ephemerides=read(MIXED).ephemerides * 2)


RESAVINGS = [
    lambda text: re.sub(r"E(?=[+-])", "D", text),
    lambda text: re.sub(r"E(?=[+-])", "e", text),
    lambda text: text.replace(" 0.000000000000E+00", " " * 19),
    lambda text: text.replace("G07 2024 02 06 12 00 00", "G 7 2024  2  6 12  0  0"),
    lambda text: text.replace("\n", "   \t\n"),
    lambda text: text.replace("\n", "\n\n"),
    lambda text: text.replace("   ", " \xa0 "),
    lambda text: text.replace("/ TYPE", "/ TYPE é").replace("OF HEADER", "OF HEADER é"),
    lambda text: text.rstrip(),
    lambda text: "\n" + text,
    lambda text: text + "\x1a",
]


@given(
    chosen=st.sets(st.sampled_from(range(len(RESAVINGS)))),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    packed=st.booleans(),
)
def test_reads_the_same_however_the_file_was_saved(read, chosen, newline, encoding, packed):
    text = MIXED
    for index in sorted(chosen):
        text = RESAVINGS[index](text)
    content = text.replace("\n", newline).encode(encoding)
    assert read(gzip.compress(content) if packed else content) == read(MIXED)


@given(
    start=st.integers(0, len(MIXED)),
    removed=st.integers(0, 100),
    inserted=st.binary(max_size=4) | st.from_regex(rb"[-+E0-9 >\n]{1,6}", fullmatch=True),
)
def test_damage_never_gives_a_traceback(read, start, removed, inserted):
    content = MIXED.encode()
    with contextlib.suppress(NavigationFileError):
        assert len(read(content[:start] + inserted + content[start + removed :]).ephemerides) <= 4


def test_a_file_cut_anywhere_is_refused_or_gives_whole_orbits(read):
    text = HEADER + gps()
    (whole,) = read(text).ephemerides
    for end in range(len(HEADER) + 1, len(text)):
        with contextlib.suppress(NavigationFileError):
            (cut,) = read(text[:end]).ephemerides
            assert replace(cut, transmitted=whole.transmitted) == whole


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            MIXED.replace("5.153500000000E+03", "5.1535OOOOOOOOE+03"),
            "line 9: '5.1535OOOOOOOOE.03' is not a number",
        ),
        (MIXED.replace("5.153500000000E+03", "               nan"), "line 9: 'nan' is not a possible"),
        (MIXED.replace("1.500000000000E+00", " " * 18), "line 8: field 4 is blank"),
        (MIXED.replace("G07 2024 02", "G07 2024 13"), "line 7: .* not a satellite and a date"),
        (MIXED.replace("G07", "?07"), "line 7: .* does not name a satellite"),
        (HEADER + "".join(gps().splitlines(True)[:5]), "line 7: .* 5 lines instead of 8"),
        (HEADER + "".join(gps().splitlines(True)[:5]) + galileo(), "line 7: .* 5 lines instead of 8"),
        (header(3.05, ("gnssrx:HEALTH E11 2300", "COMMENT")), "line 2: the comment .* is damaged"),
        (MIXED.replace("END OF HEADER", "COMMENT"), "without END OF HEADER"),
        (header(5.0), "line 1: the version is 5.00"),
        (header(4.0) + gps(), "line 3: a RINEX 4 record should start"),
        (HEADER + GLONASS, "no orbit of GPS"),
        (header(3.05, kind="OBSERVATION DATA"), "observation file"),
        (header(2.11, kind="G: GLONASS NAV DATA"), "GLONASS alone"),
        ("<!DOCTYPE html><title>Log in</title>", "web page"),
        ("", "empty"),
        (bytes(range(256)), "not a RINEX file"),
        (b"\x1f\x9d\x90", r"compress \(.Z\). Unpack"),
        (gzip.compress(MIXED.encode())[:-40], "damaged gzip"),
        (HEADER + "x" * 5000, "line 7: .* limit of 1000 characters"),
        (HEADER + "\n" * 2_000_001, "limit of 2000000 lines"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_names_the_file_the_place_and_the_cause(read, content, expected):
    with pytest.raises(NavigationFileError, match=f"brdc.rnx.*{expected}"):
        read(content)


def test_explains_a_missing_path_and_a_folder(tmp_path):
    with pytest.raises(NavigationFileError, match=r"no file .*absent\.rnx"):
        read_navigation(tmp_path / "absent.rnx")
    with pytest.raises(NavigationFileError, match="folder"):
        read_navigation(tmp_path)


@pytest.mark.parametrize("packed", [False, True])
def test_refuses_an_oversized_file_in_little_memory(tmp_path, packed):
    path = tmp_path / "huge.rnx"
    with path.open("wb") as file:
        if packed:
            file.write(gzip.compress(MIXED.encode()) + gzip.compress(b" " * 2**20) * (text.MAX_BYTES >> 20))
        else:
            file.write(MIXED.encode())
            file.truncate(text.MAX_BYTES + 1)
    tracemalloc.start()
    with pytest.raises(NavigationFileError, match="over the limit of 128 MiB"):
        read_navigation(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 8 * 2**20


@pytest.mark.parametrize(
    ("name", "count", "has_klobuchar"),
    [("real/flight/flight.12n", 408, True), ("real/snapshots/nav.rnx", 32, False)],
)
def test_reads_other_programs_files(shared, name, count, has_klobuchar):
    navigation = read_navigation(shared / "captures" / name)
    assert (len(navigation.ephemerides), navigation.coefficients("klobuchar") is not None) == (
        count,
        has_klobuchar,
    )
