import re

import numpy as np
import pymap3d
import pytest

import gnssrx
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.range_model import range_model
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.doubt import add_doubt
from gnssrx.positioning.epoch import solve_positions
from gnssrx.positioning.integrity import FaultTests
from gnssrx.positioning.least_squares import Equations
from gnssrx.positioning.measurements import gather_ranges
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solver import ForwardSolver, solve, solve_with_time
from tests.positioning.journeys import NAVIGATION, by_elevation, local_errors_m, resting, sigmas_m, travel
from tests.positioning.skies import START, rows_of

pytestmark = pytest.mark.filterwarnings("error")


def open_sky(epochs):
    table = travel(resting, epochs)
    table["cn0_dbhz"] = 39 + 8 * np.sin(np.radians(table["true_elevation_deg"]))
    return rows_of(table, table["signal"] != "L1C")


@pytest.fixture(scope="module")
def sky():
    return open_sky(3)


def only(table, names, detour_m=0.0, loss_db=0.0):
    """The first of these satellites arrives by a reflection."""
    table = rows_of(table, np.isin(table["sat"], names))
    own = table["sat"] == names[0]
    late = {"pseudorange_m": table["pseudorange_m"] + detour_m * own}
    return table | late | {"cn0_dbhz": table["cn0_dbhz"] - loss_db * own}


def spread(table):
    """Four satellites that give a sigma of a few metres."""
    return [by_elevation(table)[k] for k in (0, -1, -2, -3)]


def positions_of(table, mode):
    if mode != "live":
        return solve(table, NAVIGATION, PositioningOptions.of(motion=mode)).positions
    solver, epochs_s = ForwardSolver(PositioningOptions.of()), np.unique(table["capture_s"])
    parts = [solver.extend(rows_of(table, table["capture_s"] == s), NAVIGATION).positions for s in epochs_s]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def is_beyond_3_sigma(positions):
    return np.any(np.abs(local_errors_m(positions, resting)) > 3 * sigmas_m(positions), axis=1)


@pytest.mark.parametrize(("sigma_m", "late_m"), [(2, 0), (2, 7), (20, -30), (20, 60), (1e5, 0)])
def test_the_doubt_is_the_posteriors_mean_square_by_numerical_integration(sigma_m, late_m):
    """One unknown, measured precisely by a satellite that may be reflected, and checked to `sigma_m`."""
    values, variances = np.array([[late_m, 0.0]]), np.array([[0.01, sigma_m**2]])
    present = np.ones((1, 2), bool)
    tests = FaultTests(
        Equations(np.ones((1, 2, 1)), values, present, variances, 0 * values, np.eye(2)), present
    )
    detour_m = np.arange(0.005, 1500, 0.01)
    prior = 0.01 * np.exp(-detour_m / SURROUNDINGS.detour_m) / SURROUNDINGS.detour_m
    odds = 5 * prior * np.exp((late_m**2 - (late_m - detour_m) ** 2) / (2 * sigma_m**2))
    expected_m2 = np.sum(odds * detour_m**2) / (1 + odds.sum())
    assert tests.doubt_covariance(np.array([[5.0, 0.0]])).item() == pytest.approx(expected_m2, rel=0.01)


@pytest.mark.parametrize(("mode", "count"), [("auto", 45), ("epoch", 45), ("live", 15)])
def test_sigmas_cover_a_reflection_among_four_to_six_satellites(sky, mode, count):
    rng, beyond = np.random.default_rng(0), []
    for number in range(count):
        names = rng.choice(np.unique(sky["sat"]), 4 + number % 3, replace=False)
        positions = positions_of(only(sky, names, rng.uniform(10, 150), rng.uniform(3, 12)), mode)
        beyond += is_beyond_3_sigma(positions).tolist()
    assert len(beyond) > 1.5 * count
    assert np.mean(beyond) < 0.1


def test_a_weak_satellite_leaves_more_doubt_than_one_at_full_power(sky):
    names = spread(sky)
    full, weak = (positions_of(only(sky, names, 0, loss_db), "auto")["doubt_m"][0] for loss_db in (0, 8))
    assert 10 < full < weak / 1.3


def test_six_satellites_in_the_clear_stay_useful_and_an_open_sky_has_no_doubt(sky):
    rng, shares = np.random.default_rng(1), []
    for _ in range(15):
        positions = positions_of(only(sky, rng.choice(np.unique(sky["sat"]), 6, replace=False)), "auto")
        shares.append(positions["doubt_m"][0] / np.linalg.norm(sigmas_m(positions)[0]))
    assert np.median(shares) < 0.6  # which widens the sigma by a quarter
    assert positions_of(sky, "auto")["doubt_m"].max() < 0.1


@pytest.mark.parametrize(("outage_s", "is_settled"), [(0, True), (120, False)])
def test_an_open_sky_vouches_for_four_satellites_only_while_the_track_is_unbroken(outage_s, is_settled):
    table = open_sky(10 + outage_s)
    is_later, four = table["capture_s"] > 4.5 + outage_s, spread(table)
    table["lli"] |= (table["capture_s"].round() == 5 + outage_s) & (outage_s > 0)
    table = rows_of(table, (table["capture_s"] < 4.5) | (is_later & np.isin(table["sat"], four)))
    doubt_m = positions_of(table, "moving")["doubt_m"]
    assert doubt_m[0] < 0.1
    assert doubt_m[-1] < 0.1 if is_settled else doubt_m[-1] > 10


@pytest.mark.parametrize("mode", ["moving", "live"])
def test_an_epoch_without_ranges_settles_no_doubt(mode):
    table = open_sky(14)
    table = only(rows_of(table, table["capture_s"].round() != 3), spread(table), 60, 6)
    positions = positions_of(table, mode)
    assert len(positions["x_m"]) == 14
    assert not is_beyond_3_sigma(positions).any()


@pytest.mark.parametrize("is_own_fix", [False, True])
def test_an_epochs_own_fix_keeps_its_own_doubt_amid_a_trajectory(sky, is_own_fix):
    table = rows_of(sky, (sky["capture_s"] < 1.5) | np.isin(sky["sat"], by_elevation(sky)[:6]))
    fixes = solve_positions(ranges := gather_ranges(table, NAVIGATION, PositioningOptions.of()))
    fixes.doubt[: 3 - is_own_fix] = 0.0  # as in a trajectory's fixes
    last = add_doubt(ranges, fixes, table["cn0_dbhz"], at_rest=np.zeros(3, bool))[-1]
    assert (np.trace(last.doubt_m2) > 0.1) == is_own_fix


def test_the_warning_says_how_far_each_unchecked_satellite_could_move_the_fix(sky):
    names = spread(sky)
    (notice,) = solve(only(sky, names), NAVIGATION).notices
    stated_m = dict(re.findall(r"(\w\d\d) by (\d+) m", notice.message))
    assert stated_m.keys() == set(names)
    moved_m = local_errors_m(positions_of(only(sky, names, 146.5), "epoch"), resting)[0]
    assert float(stated_m[names[0]]) == pytest.approx(np.linalg.norm(moved_m), rel=0.05)


def test_a_search_from_a_fix_is_not_widened_by_its_doubt(sky):
    positions = positions_of(only(sky, spread(sky), loss_db=6), "auto")
    knowledge = Knowledge(range_model(NAVIGATION, START)).with_fix(positions, 0, Gaussian(0.0, 1.0))
    assert knowledge.place.sigma.max() < 30 < np.linalg.norm(sigmas_m(positions)[0])


@pytest.mark.parametrize(
    ("count", "has_phase", "is_fixed"), [(5, False, False), (5, True, True), (7, False, True)]
)
def test_faint_codes_give_a_fix_only_with_carriers_or_satellites_to_spare(sky, count, has_phase, is_fixed):
    table = only(sky, by_elevation(sky)[::2][:count])
    table["cn0_dbhz"] -= 25
    table["carrier_phase_cycles"] += 0 if has_phase else np.nan
    assert len(positions_of(table, "epoch")["x_m"]) == 3 * is_fixed


@pytest.mark.parametrize("motion", ["auto", "epoch"])
@pytest.mark.parametrize("skip_s", [300, 630, 660])
def test_a_real_receiver_that_tracks_noise_gives_no_wrong_fix(shared, motion, skip_s):
    folder = shared / "observations" / "fading"
    files = folder / "observations.obs.gz", folder / "navigation.nav.gz"
    fixes = gnssrx.solve(*files, motion=motion, skip=skip_s, duration=60)
    errors_m = pymap3d.ecef2enu(fixes["x_m"], fixes["y_m"], fixes["z_m"], 47.251319, 5.993392, 361.3)
    assert np.all(np.linalg.norm(errors_m, axis=0) < 100)
    assert len(fixes["x_m"]) >= 30 * (skip_s == 300)  # the signals fade at 333 s


def test_a_snapshots_sigma_covers_a_reflection_but_its_time_is_no_less_sure(sky):
    table = only(rows_of(sky, sky["capture_s"] < 0.5), by_elevation(sky)[::3][:5], 80, 6)
    plain, shown = (solve_with_time(table, NAVIGATION, with_doubt=doubted) for doubted in (False, True))
    assert shown.sigma_s == plain.sigma_s
    assert is_beyond_3_sigma(plain.solution.positions)[0]
    assert not is_beyond_3_sigma(shown.solution.positions)[0]
