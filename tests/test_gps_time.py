from datetime import UTC, datetime

import pytest

from gnssrx.gps_time import GpsTime

PATTERN = "%Y-%m-%d %H:%M:%S.%f"


@pytest.mark.parametrize("broadcast", [None, 17, 18])
def test_a_leap_second_reads_as_second_sixty(broadcast):
    before = GpsTime.from_utc(datetime(2016, 12, 31, 23, 59, 59, tzinfo=UTC))
    assert [format((before + later).utc_reading(broadcast), PATTERN) for later in (0.5, 1, 1.5, 2)] == [
        "2016-12-31 23:59:59.500000",
        "2016-12-31 23:59:60.000000",
        "2016-12-31 23:59:60.500000",
        "2017-01-01 00:00:00.000000",
    ]


@pytest.mark.parametrize(("broadcast", "expected"), [(None, "12:00:00"), (15, "12:00:00"), (19, "11:59:59")])
def test_a_broadcast_count_serves_only_where_it_is_ahead_of_the_list(broadcast, expected):
    assert f"{GpsTime.from_utc(datetime(2025, 6, 4, 12)).utc_reading(broadcast):%H:%M:%S}" == expected
