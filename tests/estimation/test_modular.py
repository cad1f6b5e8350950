import pytest

from gnssrx.estimation.modular import WEEK_MS, Modular
from gnssrx.gps_time import GpsTime

NOON = GpsTime(2300, 43_200.25)


def test_a_date_survives_the_round_trip():
    assert Modular.from_gps_time(NOON).gps_time == NOON


def test_a_picosecond_is_kept_beside_a_full_date():
    time = Modular.from_gps_time(NOON)
    assert (time + 1e-12) - time == pytest.approx(1e-12, rel=1e-6, abs=0)


def test_a_difference_goes_the_short_way_round_the_shared_period():
    assert Modular(19, 20) - Modular(1, 100) == pytest.approx(-0.002)
    assert Modular(0, 1, rest_s=0.0004) - Modular(7, 20, rest_s=-0.0004) == pytest.approx(-0.0002)


def test_a_time_of_week_takes_the_week_of_a_hint_across_the_weeks_end():
    dated = Modular(WEEK_MS - 1000, WEEK_MS).nearest(Modular.from_gps_time(GpsTime(2300, 5.0)))
    assert dated.is_unambiguous
    assert dated.gps_time == GpsTime(2299, 604_799.0)
