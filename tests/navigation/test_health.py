from dataclasses import replace

import numpy as np
import pytest

from gnssrx.fec.bits import to_bits
from gnssrx.gps_time import GpsTime
from gnssrx.navigation import messages
from gnssrx.navigation.ephemeris import HealthReport, NavigationData
from gnssrx.navigation.files import read_navigation_files
from gnssrx.navigation.health import PREOPERATIONAL_L5, unfit_reason, unfit_reasons
from gnssrx.navigation.inav import pages
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.navigation.rinex.writer import format_navigation
from gnssrx.signals import E1, E5A, E5B, L1C, L1CA, L5, Satellite
from tests.navigation.broadcasts import SENT, TOE, channel, make_ephemeris, receive, send, signs
from tests.navigation.test_rinex_reader import galileo, gps, header

GALILEO, GPS = make_ephemeris(E1), make_ephemeris(L1CA)


def hear(signal, ephemeris, first, duration_s):
    symbols, first_symbol = send(signal, ephemeris, first, duration_s)
    return receive(signal, ephemeris.satellite, channel(symbols, 10), first_symbol)[1].navigation


def dummy_pages(count=2):
    words = np.tile(np.r_[to_bits(63, 6), to_bits(0x2AAA, 122)], (count, 1))
    symbols = signs(pages.encode_pages(pages.build_pages(words, to_bits(4, 8))))
    return receive(E1, GALILEO.satellite, channel(symbols, 10), 0)[1].navigation


@pytest.fixture
def stored(tmp_path):
    def stored(navigation):
        path = tmp_path / "navigation.nav"
        path.write_text(format_navigation(navigation))
        return path

    return stored


@pytest.mark.parametrize("signal", SENT, ids=lambda signal: signal.name)
def test_what_is_heard_overrules_a_file_from_the_start_of_the_capture(signal, stored):
    fit, unfit = make_ephemeris(signal), make_ephemeris(signal, healthy=False)
    start = TOE + 1811
    for filed, sent in (fit, unfit), (unfit, fit):
        navigation = NavigationData((messages.as_broadcast(signal, filed),)).merged(
            hear(signal, sent, start, 70)
        )
        for kept in navigation, read_navigation(stored(navigation)):
            reasons = unfit_reasons(kept, fit.satellite, signal.name, start.week, start.tow_s + np.arange(70))
            assert set(reasons != "") == {not sent.healthy}
            assert bool(unfit_reason(kept, fit.satellite, signal.name, TOE + 60)) == (not filed.healthy)


@pytest.mark.parametrize(
    ("changes", "page_s", "expected"),
    [
        ({"healthy": False}, 25, "E1-B HS = 1 (out of service)"),
        ({"healthy": False, "health_bits": 0b110}, 25, "E1-B HS = 3 (in test)"),
        ({"healthy": False, "health_bits": 0b1}, 25, "E1-B DVS = 1 (working without guarantee)"),
        ({"accuracy_m": -1.0}, 23, "I/NAV SISA = 255 (no accuracy prediction)"),
    ],
)
def test_one_page_is_enough_and_the_flag_is_named(changes, page_s, expected, stored):
    heard = hear(E1, replace(GALILEO, **changes), TOE + page_s, 2)
    assert not heard.ephemerides
    navigation = NavigationData((GALILEO,)).merged(heard)
    assert unfit_reason(navigation, GALILEO.satellite, "E1", TOE + 10) == expected
    assert unfit_reason(read_navigation(stored(navigation)), GALILEO.satellite, "E1", TOE + 10) == expected


def test_dummy_pages_count_for_their_own_capture_alone(stored):
    navigation = NavigationData((GALILEO,)).merged(dummy_pages())
    path = stored(navigation)
    for kept in navigation, read_navigation(path):
        assert unfit_reason(kept, GALILEO.satellite, "E1", TOE + 900) == "dummy pages on E1-B"
    assert not unfit_reason(read_navigation_files(path), GALILEO.satellite, "E1", TOE + 900)


def test_a_lone_dummy_page_says_nothing():
    assert not dummy_pages(count=1).health


def test_other_programs_see_a_record_as_unfit_once_its_signal_was_heard_to_be(stored):
    path = stored(NavigationData((GALILEO,)).merged(dummy_pages()))
    path.write_text("".join(line for line in path.read_text().splitlines(True) if "COMMENT" not in line))
    assert [e.healthy for e in read_navigation(path).ephemerides] == [False]


def test_a_change_during_the_capture_counts_from_when_it_was_heard():
    parts = hear(E1, GALILEO, TOE, 30), hear(E1, replace(GALILEO, healthy=False), TOE + 30, 30)
    navigation = parts[0].merged(parts[1]).merged(hear(E1, GALILEO, TOE + 60, 30))
    reasons = unfit_reasons(navigation, GALILEO.satellite, "E1", TOE.week, TOE.tow_s + np.arange(90))
    assert np.flatnonzero(reasons != "").tolist() == list(range(55, 85))  # word 5 is sent at 25 s of every 30


def test_a_newer_unfit_set_beats_an_older_fit_one_with_a_nearer_toe(shared):
    navigation = read_navigation_files(shared / "captures/awkward/brdc1830.10n")
    friday_s = 5 * 86400
    minutes = np.array([14 * 60 + 32, 14 * 60 + 33, 16 * 60, 16 * 60 + 1])
    for name in "L1CA", "L1C":
        reasons = unfit_reasons(navigation, Satellite("G", 17), name, 1590, friday_s + 60.0 * minutes)
        assert reasons.tolist() == ["", "SV health = 63", "SV health = 63", ""]


def test_a_set_that_is_sent_again_as_unfit_keeps_both_words():
    again = replace(GPS, healthy=False, health_bits=63, transmitted=TOE + 1800)
    navigation = NavigationData((GPS,)).merged(NavigationData((again, GPS)))
    assert navigation.ephemerides == (GPS, again)


def test_each_signal_has_its_own_health():
    l1c = make_ephemeris(L1C)
    navigation = NavigationData((GPS,)).merged(hear(L1C, replace(l1c, healthy=False), TOE + 3600, 40))
    assert unfit_reason(navigation, GPS.satellite, "L1C", TOE + 3600) == "L1C health = 1"
    assert not unfit_reason(navigation, GPS.satellite, "L1CA", TOE + 3600)

    navigation = hear(L1CA, replace(GPS, healthy=False), TOE, 40)
    assert unfit_reason(navigation, GPS.satellite, "L1C", TOE) == "SV health = 63"
    assert not unfit_reason(navigation.merged(hear(L1C, l1c, TOE, 40)), GPS.satellite, "L1C", TOE)

    navigation = hear(E5B, replace(GALILEO, health_bits=0b010_000_000), TOE, 30)
    navigation = navigation.merged(hear(E5A, GALILEO, TOE, 50))
    unfit = [
        name for name in ("E1", "E5a", "E5b", "E5") if unfit_reason(navigation, GALILEO.satellite, name, TOE)
    ]
    assert unfit == ["E5b", "E5"]


def test_a_word_of_another_day_says_nothing():
    reports = tuple(HealthReport(GPS.satellite, "LNAV alert", 1, TOE + 86400 * days) for days in (-1, 1))
    assert not unfit_reason(NavigationData((GPS,), health=reports), GPS.satellite, "L1CA", TOE)


def test_a_set_with_no_credible_time_of_transmission_speaks_from_its_toe():
    unfit = replace(GPS, healthy=False, health_bits=63, transmitted=GpsTime(2379, 400_000))
    assert unfit_reason(NavigationData((unfit,)), GPS.satellite, "L1CA", TOE + -3000)


def test_a_steady_flag_is_noted_only_every_few_minutes():
    heard = hear(L1CA, GPS, TOE, 900)
    assert [report.said - TOE for report in heard.health if report.flag == "SV health"] == [0, 300, 600]


def test_gnss_sdrs_file_marks_only_the_satellite_that_is_in_test(shared):
    navigation = read_navigation(shared / "captures/awkward/gnss-sdr.25L")
    assert {e.accuracy_m for e in navigation.ephemerides} == {3.12}
    for name in "E1", "E5a", "E5b", "E5":
        reasons = {
            str(e.satellite): unfit_reason(navigation, e.satellite, name, e.toe)
            for e in navigation.ephemerides
        }
        assert reasons.pop("E16").endswith("HS = 3 (in test)")
        assert list(reasons.values()) == [""] * 7


@pytest.mark.parametrize(
    ("program", "record", "health_bits", "accuracy_m"),
    [
        ("GNSS-SDR", galileo(health=0b111_100, accuracy=107), 0b001, 3.12),  # E1-B's DVS
        ("GNSS-SDR", galileo(health=0b111_001, accuracy=255), 0b010, -1),  # E1-B's HS is 1
        ("GNSS-SDR", galileo(health=0b010_001), 0b010_001, 3.12),  # as RINEX has it
        ("GNSS-SDR", gps().replace("2.800000000000E+00", "0.000000000000E+00"), 0, 2.0),
        ("sbf2rin", galileo(health=0b111_000, accuracy=3), 0b111_000, 3),
    ],
)
def test_only_gnss_sdrs_own_faults_are_mended(tmp_path, program, record, health_bits, accuracy_m):
    (tmp_path / "a.nav").write_text(header(3.02, (program, "PGM / RUN BY / DATE")) + record)
    (ephemeris,) = read_navigation(tmp_path / "a.nav").ephemerides
    assert (ephemeris.health_bits, ephemeris.accuracy_m) == (health_bits, accuracy_m)


@pytest.mark.parametrize(
    ("system", "bits", "other_flag", "expected"),
    [
        ("G", 0b001, None, PREOPERATIONAL_L5),
        ("G", 0b111, None, "L1 health = 1"),
        ("G", 0b001, "SV health", "SV health = 1"),
        ("G", 0b001, "LNAV alert", "LNAV alert = 1 (use at your own risk)"),
        ("G", 0b001, "CNAV alert", "CNAV alert = 1 (use at your own risk)"),
        ("J", 0b001, None, "L5 health = 1"),
    ],
)
def test_l5_is_preoperational_only_on_a_gps_satellite_with_no_other_flag(
    system, bits, other_flag, expected, stored
):
    satellite = Satellite(system, 3)
    sent = make_ephemeris(L5, satellite=satellite, healthy=False, health_bits=bits)
    sent = replace(sent, semi_major_axis_m=42_164e3) if system == "J" else sent
    reports = (HealthReport(satellite, other_flag, 1, TOE),) if other_flag else ()
    navigation = NavigationData(health=reports).merged(hear(L5, sent, TOE, 30))
    for kept in navigation, read_navigation(stored(navigation)):
        assert unfit_reason(kept, satellite, "L5", TOE) == expected
