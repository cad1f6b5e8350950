import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S as C
from gnssrx.models.geometry import LookAngles
from gnssrx.models.ionosphere import klobuchar
from gnssrx.models.troposphere import TROPOSPHERES

ZENITH = np.pi / 2
FLAT = (2e-8, 0, 0, 0, 90_000, 0, 0, 0)


def troposphere_delay_m(latitude_rad, height_m, elevation_rad, name="standard"):
    return TROPOSPHERES[name].delay_m(LookAngles(latitude_rad, 0.0, height_m, 0.0, elevation_rad)).mean


def test_the_zenith_delay_at_sea_level_is_2_3_m_dry_and_0_12_m_wet():
    assert troposphere_delay_m(np.pi / 4, 0.0, ZENITH) == pytest.approx(2.307 + 0.120, abs=0.002)


@pytest.mark.parametrize(("height_m", "standard_hpa"), [(11_000, 226.3), (20_000, 54.7)])
def test_the_delay_aloft_follows_the_standard_pressure(height_m, standard_hpa):
    assert troposphere_delay_m(np.pi / 4, height_m, ZENITH) == pytest.approx(
        0.002277 * standard_hpa, rel=0.01
    )


def test_the_troposphere_is_finite_anywhere():
    delay_m = troposphere_delay_m(0.0, np.array([[-6e6], [0], [5e4], [2e7]]), np.radians([-90, 0, 30, 90]))
    assert delay_m.shape == (4, 4)
    assert np.all((delay_m >= 0) & (delay_m < 100))


def test_a_curved_earth_shortens_a_low_path():
    curved_m, flat_m = (troposphere_delay_m(0.6, 0.0, np.radians(10), name) for name in ("standard", "flat"))
    assert flat_m - curved_m == pytest.approx(0.43, abs=0.03)


@pytest.mark.parametrize(
    ("utc_hour", "longitude_deg", "delay_s"), [(14, 0, 25e-9), (8, 90, 25e-9), (2, 0, 5e-9)]
)
def test_klobuchar_peaks_at_14_local_time_over_a_floor_of_5_ns(utc_hour, longitude_deg, delay_s):
    delay_m = klobuchar.slant_delay_m(
        FLAT, 86_400 + 3600 * utc_hour, 0.5, np.radians(longitude_deg), 0.0, ZENITH
    )
    assert delay_m == pytest.approx(C * delay_s, rel=1e-3)


def test_a_path_at_5_degrees_crosses_three_times_the_ionosphere():
    low_m, high_m = klobuchar.slant_delay_m(FLAT, 0.0, 0.5, 0.0, 0.0, np.radians([5, 90]))
    assert low_m / high_m == pytest.approx(3.0, abs=0.05)
