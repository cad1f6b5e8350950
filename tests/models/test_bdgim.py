import json

import numpy as np
import pytest
from scipy.special import factorial, lpmv

from gnssrx.models.ionosphere import bdgim, ntcm

ALPHAS = (26.625, -3.5, 9.25, 8.375, -9.25, 1.0, 0.125, 0.5, 0.875)


def globe(count=4000):
    rng = np.random.default_rng(0)
    return np.arcsin(rng.uniform(-1, 1, count)), rng.uniform(-np.pi, np.pi, count)


@pytest.mark.parametrize(("degree", "order"), [(0, 0), (1, -1), (2, 1), (3, -3), (4, 0), (5, 2)])
def test_harmonics_are_scipys_without_the_sign(degree, order):
    latitude, longitude = globe(50)
    m = abs(order)
    norm = np.sqrt((2 - (m == 0)) * (2 * degree + 1) * factorial(degree - m) / factorial(degree + m))
    wave = np.sin(m * longitude) if order < 0 else np.cos(m * longitude)
    expected = (-1) ** m * norm * lpmv(m, degree, np.sin(latitude)) * wave
    assert bdgim.spherical_harmonic(degree, order, latitude, longitude) == pytest.approx(expected)


@pytest.mark.parametrize("hour", [1, 9, 17])
def test_real_coefficients_draw_the_map_that_galileos_model_does(shared, hour):
    real = json.loads((shared / "reference/nav/b1c_bcnav1_frame.json").read_text())["subframe3_si"]
    alphas = [real[f"alpha{k}"] for k in range(1, 10)]
    latitude, longitude = globe()
    january_17_2024 = np.array(60_326 + hour / 24)  # in BeiDou's week 941, when they were sent
    ours = bdgim.vertical_content_tecu(alphas, january_17_2024, latitude, longitude)
    theirs = ntcm.slant_content_tecu((150, 0, 0), 17, hour, latitude, longitude, 0.0, np.pi / 2)
    assert np.corrcoef(ours, theirs)[0, 1] > 0.85
    assert ours.mean() == pytest.approx(alphas[0], rel=0.03)


def test_a_low_path_pierces_the_shell_far_away_and_obliquely():
    mjd, elevation = np.array(60_326.4), np.radians(10.0)
    # At 10 degrees the shell is crossed 12.08 degrees away, at a zenith angle of 67.92.
    above = bdgim.vertical_content_tecu(ALPHAS, mjd, np.array(0.0), np.radians(20 + 12.08))
    slant = bdgim.slant_content_tecu(ALPHAS, mjd, np.array(0.0), np.radians(20.0), np.pi / 2, elevation)
    assert slant == pytest.approx(above / np.cos(np.radians(67.92)), rel=1e-3)
