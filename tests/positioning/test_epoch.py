import numpy as np
import pytest

from gnssrx.positioning.epoch import solve_velocity
from gnssrx.positioning.solver import solve_with_time
from tests.positioning.skies import constellations, ecef, observe, rows_of

NAVIGATION = constellations("GE")
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table():
    return observe(NAVIGATION, epochs=1)


@pytest.mark.parametrize("late_s", [0.0, -2.0, 60.0, 1500.0])
@pytest.mark.parametrize("error_m", [0.0, 300.0])
def test_finds_a_time_that_is_far_out_despite_a_faulty_satellite(table, late_s, error_m):
    faulty = table["sat"] == table["sat"][0]
    table["gps_tow_s"] -= late_s
    table["pseudorange_m"] += error_m * faulty
    fix = solve_with_time(table, NAVIGATION)
    assert fix.fixed
    assert fix.late_s == pytest.approx(late_s, abs=1e-4)
    assert fix.position_m == pytest.approx(ecef(), abs=0.1)
    assert np.array_equal(fix.solution.geometry["used"], ~faulty | (error_m == 0))
    assert fix.spare == len(set(table["sat"])) - 5 - (error_m > 0)


def test_the_times_sigma_matches_its_scatter_when_signals_share_their_multipath(table):
    satellite = np.unique(table["sat"], return_inverse=True)[1]
    scores = []
    for errors_m in np.random.default_rng(0).normal(0, 8, (40, satellite.max() + 1)):
        noisy = table | {"pseudorange_m": table["pseudorange_m"] + errors_m[satellite]}
        fix = solve_with_time(noisy, NAVIGATION, near_m=ecef(), multipath_m=8.0)
        scores.append(fix.late_s / fix.sigma_s)
    assert 0.7 < np.std(scores) < 1.2


def test_four_satellites_do_not_give_the_time_however_many_signals_they_send(table):
    four = np.isin(table["sat"], [name for name in np.unique(table["sat"]) if name[0] == "G"][:4])
    assert not solve_with_time(rows_of(table, four), NAVIGATION).fixed


def test_a_velocity_survives_a_wrong_rate_but_needs_four():
    direction = np.random.default_rng(1).normal(size=(10, 3))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    rates_m_s = 40.0 - direction @ [3.0, -1.0, 0.5]
    rates_m_s[2] += 5.0
    found = solve_velocity(direction, rates_m_s, 0.05)
    assert [*found.velocity_m_s, found.drift_m_s] == pytest.approx([3.0, -1.0, 0.5, 40.0], abs=1e-6)
    assert solve_velocity(direction[:3], rates_m_s[:3], 0.05) is None
