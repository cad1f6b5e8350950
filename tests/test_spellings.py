import time
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.capture.formats.metadata_files import stated_time
from gnssrx.errors import UsageError
from gnssrx.spellings import parse_place, parse_time

INSTANT = datetime(2025, 6, 4, 9, 0, 31, tzinfo=UTC)


@pytest.mark.parametrize(
    "written",
    [
        "2025-06-04T09:00:31",
        "2025-06-04t09:00:31z",
        " 2025-06-04 09:00:31 UTC ",
        "2025/06/04 9:00:31 GMT",
        "2025.06.04 09:00:31",
        "09:00:31 2025/06/04",
        "2025-06-04T09:00:31.000000000+00:00Z",
        "2025-06-04 11:00:31+02:00",
        "2025-06-04 11:00:31 UTC+2",
        "20250604_090031",
        "20250604T090031Z",
        "Wed Jun  4 09:00:31 UTC 2025",
        "Wed Jun  4 11:00:31 CEST 2025",
        "Wed Jun  4 06:00:31 -03 2025",
        "Wed 04 Jun 2025 05:00:31 AM EDT",
        "Wed, 04 Jun 2025 18:00:31 +0900",
        "Wed Jun 04 2025 11:00:31 GMT+0200 (Central European Summer Time)",
        "Wednesday, June 4, 2025 9:00:31\N{NARROW NO-BREAK SPACE}AM",
        "2025/06/04 09:00:49.000 GPST",
        "@1749027631",
        INSTANT.replace(tzinfo=None),
        INSTANT.astimezone(timezone(timedelta(hours=9))),
    ],
)
def test_each_spelling_gives_the_same_instant(written):
    assert parse_time(written) == INSTANT


def test_a_leap_second_reads_as_the_second_after_it():
    assert parse_time("2016-12-31T23:59:60.5Z") == datetime(2017, 1, 1, 0, 0, 0, 500_000, tzinfo=UTC)


@pytest.mark.parametrize("written", ["04/06/2025 09:00:31", "4.6.2025 9:00", "09:00 04-06-2025"])
def test_a_date_that_reads_two_ways_is_called_ambiguous(written):
    with pytest.raises(UsageError, match=r"ambiguous.*2025-06-04 or 2025-04-06"):
        parse_time(written)


@pytest.mark.parametrize("written", ["24/06/2025 09:00", "06/24/2025 09:00"])
def test_a_date_that_reads_one_way_is_taken(written):
    assert parse_time(written) == datetime(2025, 6, 24, 9, tzinfo=UTC)


@pytest.mark.parametrize(
    "written", ["", "noon", "09:00:31", "June 4 09:00", "04/06/25 09:00", "2025/06/04", 5]
)
def test_nothing_that_is_missing_from_a_time_is_made_up(written):
    with pytest.raises(UsageError, match="is not a time"):
        parse_time(written)


def test_a_zone_of_several_meanings_is_understood_only_where_it_is_the_computers_own(monkeypatch):
    written = "Wed Jun  4 14:30:31 IST 2025"
    monkeypatch.setattr(time, "tzname", ("UTC", "UTC"))
    with pytest.raises(UsageError, match="IST is unknown or ambiguous"):
        parse_time(written)
    monkeypatch.setattr(time, "tzname", ("IST", "IST"))
    monkeypatch.setattr(time, "timezone", -19800)
    assert parse_time(written) == INSTANT


@pytest.mark.parametrize(
    ("written", "place"),
    [
        ("43.56,-1.48", (43.56, -1.48, None)),
        ("43.56 \N{MINUS SIGN}1.48", (43.56, -1.48, None)),
        ("43.56N,1.48E", (43.56, 1.48, None)),
        ("43.56n1.48w", (43.56, -1.48, None)),
        ("43.56° S, 1.48° W", (-43.56, -1.48, None)),
        ("43.56°, -1.48°", (43.56, -1.48, None)),
        ("43° 1°", (43, 1, None)),
        ("S43.56 E1.48", (-43.56, 1.48, None)),
        ("1.48E 43.56N", (43.56, 1.48, None)),
        ("43°33'36\"N 1°28'48\"W", (43.56, -1.48, None)),
        ("43° 33.6\N{PRIME} N, 1° 28.8\N{PRIME} E", (43.56, 1.48, None)),
        ("-0°30', 1°30'", (-0.5, 1.5, None)),
        ("43,56; 1,48", (43.56, 1.48, None)),
        ("43,56, 1,48", (43.56, 1.48, None)),
        ("43,1,150", (43, 1, 150)),
        ("(43.56, 1.48, 150)", (43.56, 1.48, 150)),
        ("43.56N 1.48E -12.5 m", (43.56, 1.48, -12.5)),
        ("43.56°, 1.48° 15 m", (43.56, 1.48, 15)),
        ("43°, 1° 15m", (43, 1, 15)),
        ("geo:43.56,1.48", (43.56, 1.48, None)),
        ((43.56, 1.48, 150), (43.56, 1.48, 150)),
    ],
)
def test_each_spelling_of_a_place(written, place):
    assert tuple(parse_place(written)) == pytest.approx(place)


@pytest.mark.parametrize(
    "written",
    [
        "",
        "43.56",
        "95,1",
        "43N,1N",
        "1E,43",
        "-43S,1E",
        "43°61'N 1°E",
        "nan,1",
        "1,2,3,4",
        "1,2,inf",
        (1,),
        None,
    ],
)
def test_what_is_no_place_is_refused(written):
    with pytest.raises(UsageError, match="is not a place"):
        parse_place(written)


PIECES = [*"0123456789 ,.:;/+-°'\"NSEWTZ@_()", "2025", "Jun", "UTC", "GPS", "pm", "e9", "99999999"]


@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_text_gives_a_value_or_a_usage_error(text):
    for parse, is_sound in (
        (parse_time, lambda instant: instant.tzinfo is UTC),
        (parse_place, lambda place: abs(place.latitude_deg) <= 90),
    ):
        try:
            assert is_sound(parse(text))
        except UsageError as error:
            assert len(str(error)) < 400


def test_an_iso_date_alone_is_midnight_for_a_user_and_no_time_in_metadata():
    assert parse_time("2025-06-04") == datetime(2025, 6, 4, tzinfo=UTC)  # enough to choose the week's era
    assert stated_time("2025-06-04") is None
