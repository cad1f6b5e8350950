from datetime import datetime

import numpy as np
import pymap3d
import pytest

from gnssrx.gps_time import GpsTime
from gnssrx.models.geometry import LookAngles
from gnssrx.models.ionosphere.ntcm import NtcmG, slant_content_tecu
from gnssrx.models.times import GpsTimes

HIGH = (236.831641, -0.39362878, 0.00402826613)
MEDIUM = (121.129893, 0.351254133, 0.0134635348)
LOW = (2.580271, 0.127628236, 0.0252748384)

# From the validation tables of the European Union's model description, all for day 105, as quoted by
# lguldur/ntcmg: solar activity, UTC hour, station and satellite (longitude, latitude, height), TECU.
PUBLISHED = [
    (HIGH, 0, (-62.34, 82.49, 78.11), (8.23, 54.29, 20281546.18), 33.7567),
    (HIGH, 0, (-62.34, 82.49, 78.11), (-158.03, 24.05, 20275295.43), 98.7476),
    (HIGH, 4, (-62.34, 82.49, 78.11), (140.68, 35.85, 19953735.00), 54.6962),
    (HIGH, 12, (-62.34, 82.49, 78.11), (81.09, 35.20, 20278071.03), 65.0500),
    (HIGH, 8, (-52.81, 5.25, -25.76), (-58.59, 21.93, 20008556.82), 31.4675),
    (HIGH, 20, (-52.81, 5.25, -25.76), (10.94, 44.72, 20450566.19), 252.0204),
    (MEDIUM, 0, (40.19, -3.00, -23.32), (76.65, -41.43, 20157673.93), 28.3208),
    (MEDIUM, 12, (40.19, -3.00, -23.32), (81.09, 35.20, 20278071.09), 161.6302),
    (MEDIUM, 8, (115.89, -31.80, 12.78), (127.35, 23.46, 19837695.71), 82.6376),
    (MEDIUM, 16, (115.89, -31.80, 12.78), (-167.50, -43.24, 20095343.13), 25.6441),
    (LOW, 0, (141.13, 39.14, 117.00), (165.14, -13.93, 20181976.50), 51.5270),
    (LOW, 16, (141.13, 39.14, 117.00), (-130.60, 49.21, 20288020.98), 12.3098),
    (LOW, 0, (-155.46, 19.80, 3754.69), (179.32, 9.92, 20274303.54), 41.9874),
    (LOW, 4, (-155.46, 19.80, 3754.69), (-85.72, 53.69, 20544786.60), 41.9149),
]


@pytest.mark.parametrize(("coefficients", "hour", "station", "satellite", "expected_tecu"), PUBLISHED)
def test_gives_the_published_values(coefficients, hour, station, satellite, expected_tecu):
    longitude, latitude, height = station
    azimuth, elevation, _ = pymap3d.geodetic2aer(
        satellite[1], satellite[0], satellite[2], latitude, longitude, height
    )
    angles = np.radians([latitude, longitude, azimuth, elevation])
    assert slant_content_tecu(coefficients, 105, hour, *angles) == pytest.approx(expected_tecu, abs=1e-3)

    time = GpsTime.from_calendar(datetime(2023, 4, 15, hour))
    seen = LookAngles(*(np.full((1, 1), value) for value in (*angles[:2], height, *angles[2:])))
    delay_m = NtcmG(coefficients).delay_m(seen, GpsTimes.repeated(time, 1)).mean
    assert delay_m.item() == pytest.approx(0.162372 * expected_tecu, abs=1e-3)


def test_is_finite_all_round_the_pole():
    azimuth, elevation = np.meshgrid(np.linspace(0, 2 * np.pi, 73), np.linspace(0, np.pi / 2, 19))
    assert np.all(slant_content_tecu(HIGH, 172, 12, np.pi / 2, 0.0, azimuth, elevation) > 0)
