from datetime import datetime

import numpy as np
import pytest

from gnssrx.gps_time import GpsTime
from gnssrx.models.tides import solid_tide_m, sun_and_moon_m
from gnssrx.models.times import GpsTimes


def mjd(*utc):
    return GpsTimes.repeated(GpsTime.from_utc(datetime(*utc)), 1).mjd[0]


def test_the_tide_at_tsukuba_is_the_one_that_rtklibs_tests_state():
    tide_m = solid_tide_m(np.array([-3957198.431, 3310198.621, 3737713.474]), mjd(2010, 6, 7, 1, 2, 3))
    assert tide_m == pytest.approx([-0.05294, 0.075607, 0.03644], abs=0.002)


def test_the_moon_covers_the_sun_over_mexico_in_the_eclipse_of_2024():
    eclipse_m = np.array([-1.4e6, -5.6e6, 2.7e6])  # 25 N, 104 W
    sun, moon = (m / np.linalg.norm(m) for m in sun_and_moon_m(mjd(2024, 4, 8, 18, 17, 20)) - eclipse_m)
    assert np.degrees(np.arccos(sun @ moon)) < 0.3


def test_the_earths_centre_where_a_first_fix_starts_has_no_tide():
    assert solid_tide_m(np.zeros((2, 3)), np.full(2, 60_000.0)) == pytest.approx(0)
