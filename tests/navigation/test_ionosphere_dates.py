from dataclasses import replace

import pytest

from gnssrx.navigation.ephemeris import IonosphereSet, NavigationData
from gnssrx.navigation.files import read_navigation_files
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.navigation.rinex.writer import format_navigation
from gnssrx.signals import E1
from tests.navigation.broadcasts import NAVIGATION, TOE, channel, make_ephemeris, receive, send

DAY_S = 86400


@pytest.fixture
def day_file(tmp_path):
    def day_file(day, ai0):
        ephemerides = tuple(make_ephemeris(E1, TOE + (day * DAY_S + hours * 3600)) for hours in (-1, 1))
        text = format_navigation(
            NavigationData(ephemerides, ionospheres=(IonosphereSet("ntcm", (ai0, 0.5, 0.0)),))
        )
        path = tmp_path / f"{day}.rnx"
        path.write_text("".join(line for line in text.splitlines(True) if "COMMENT" not in line))
        return path

    return day_file


def test_several_files_all_count_and_each_days_coefficients_serve_that_day(day_file):
    paths = [day_file(0, 50.0), day_file(1, 60.0), str(day_file(-30, 70.0))]
    navigation = read_navigation_files(paths)
    assert len(navigation.ephemerides) == 6
    assert [navigation.at(TOE + day * DAY_S).coefficients("ntcm")[0] for day in (0, 1, -29)] == [50, 60, 70]
    assert navigation.ionosphere("ntcm", TOE + 1800).age_s(TOE + 1800) == 0
    assert navigation.ionosphere("klobuchar", TOE) is None
    assert read_navigation_files(paths[0]) == read_navigation_files(paths[:1] * 2)


def test_what_is_heard_beats_a_file_of_another_day_and_stays_so_when_stored(day_file, tmp_path):
    ephemeris = make_ephemeris(E1)
    symbols, first_symbol = send(E1, ephemeris, TOE, 30)
    heard = receive(E1, ephemeris.satellite, channel(symbols, 10), first_symbol)[1].navigation
    stale = read_navigation_files(day_file(-3, 50.0))
    assert stale.ionosphere("ntcm", TOE).age_s(TOE) == 3 * DAY_S - 3600

    navigation = stale.merged(heard)
    assert navigation.at(TOE).coefficients("ntcm") == NAVIGATION.coefficients("ntcm")
    for kept in navigation, navigation.at(TOE):
        (tmp_path / "navigation.nav").write_text(format_navigation(kept))
        read = read_navigation(tmp_path / "navigation.nav")
        assert (set(read.ionospheres), read.coefficients("ntcm")) == (
            set(kept.ionospheres),
            kept.coefficients("ntcm"),
        )


def test_coefficients_heard_without_a_date_are_the_captures_own():
    old, new = (IonosphereSet("klobuchar", (alpha, 0, 0, 0, 9e4, 0, 0, 0)) for alpha in (1e-8, 2e-8))
    filed = NavigationData.collected((), [replace(old, first=TOE + -DAY_S, last=TOE + -DAY_S)], (), None)
    navigation = filed.merged(NavigationData.collected((), [new], (), None)).at(TOE)
    assert navigation.coefficients("klobuchar") == new.coefficients
    assert replace(new, first=TOE, last=TOE) in navigation.ionospheres
