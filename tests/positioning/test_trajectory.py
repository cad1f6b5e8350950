import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S as C
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solver import ForwardSolver, solve
from gnssrx.positioning.trajectory import smoother
from gnssrx.signals import E1
from tests.positioning.journeys import (
    NAVIGATION,
    by_elevation,
    driving,
    local_errors_m,
    resting,
    sigmas_m,
    stopping,
    travel,
    true_places_m,
)
from tests.positioning.skies import START, rows_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def drive():
    return travel(driving)


@pytest.fixture
def table(drive):
    return {name: column.copy() for name, column in drive.items()}


def solved(table, smooth=True, **keywords):
    return solve(table, NAVIGATION, PositioningOptions.of(**keywords), smooth=smooth)


def during(table, first_s, last_s):
    return (table["capture_s"] > first_s - 0.5) & (table["capture_s"] < last_s + 0.5)


def shape_error_m(solution, route):
    error_m = local_errors_m(solution.positions, route)
    return np.abs(error_m - error_m.mean(axis=0)).max()


def test_carriers_give_the_shape_where_the_codes_wander(table):
    table["pseudorange_m"] += np.random.default_rng(1).normal(0, 0.3, len(table["sat"]))
    assert shape_error_m(solved(table), driving) < 0.02
    assert shape_error_m(solved(table, motion="epoch"), driving) > 0.2


@pytest.mark.parametrize("interval_s", [0.01, 30.0, 120.0])
def test_any_interval_finds_the_rest_and_the_place(interval_s):
    solution = solved(travel(resting, 20, interval_s))
    assert np.abs(local_errors_m(solution.positions, resting)).max() < 0.7
    assert np.ptp(solution.positions["x_m"]) < 1e-6
    assert solution.summary["mean_position"]["x_m"] == pytest.approx(solution.positions["x_m"][0], abs=1e-4)


def test_finds_a_stop_unless_told_that_there_is_none():
    table = travel(stopping)
    solution = solved(table)
    assert list(np.flatnonzero(solution.positions["vx_m_s"] == 0)) == list(range(20, 31))
    assert shape_error_m(solution, stopping) < 0.02
    assert "mean_position" not in solution.summary
    assert solved(table, motion="moving").positions["vx_m_s"].all()


def test_a_creep_of_a_centimetre_a_second_is_not_rest():
    def creeping(seconds):
        return np.outer(seconds, [0.01, 0, 0])

    assert shape_error_m(solved(travel(creeping)), creeping) < 0.02


def test_an_antenna_that_was_moved_unseen_has_no_mean_position():
    def moved(seconds):
        return np.outer(np.clip(seconds - 15, 0, 10), [0.5, 0, 0])

    table = travel(moved)
    solution = solved(rows_of(table, ~during(table, 12, 28)))
    assert np.abs(local_errors_m(solution.positions, moved)).max() < 0.6
    assert "mean_position" not in solution.summary


def test_one_place_for_a_car_comes_with_a_warning_and_no_false_slips(table):
    solution = solved(table, motion="static")
    assert np.ptp(solution.positions["x_m"]) < 1e-6
    assert "moved" in [notice.code for notice in solution.notices]
    assert np.array_equal(solution.geometry["lli"], table["lli"])


def test_blocked_satellites_are_named_although_they_are_most(table):
    names = by_elevation(table)
    blocked = np.isin(table["sat"], names[5:]) & during(table, 12, 30)
    number = np.unique(table["sat"], return_inverse=True)[1]
    table["pseudorange_m"] += blocked * (8.0 + 3 * number)
    table["carrier_phase_cycles"] += blocked * (number + 0.4) * table["capture_s"]
    table["doppler_hz"] -= blocked * (number + 0.4)
    table["cn0_dbhz"] -= 10 * blocked
    solution = solved(table)
    assert blocked[during(table, 20, 20)].mean() > 0.6
    assert np.array_equal(solution.geometry["status"], np.where(blocked, "blocked", "ok"))
    assert np.abs(local_errors_m(solution.positions, driving)).max() < 0.5
    assert {channel["sat"] for channel in solution.summary["rejected"]} == set(names[5:])


def test_bridges_an_underpass_with_a_wider_sigma(table):
    table["lli"] |= during(table, 24, 24)
    positions = solved(rows_of(table, ~during(table, 20, 23))).positions
    assert list(np.flatnonzero(positions["bridged"])) == [20, 21, 22, 23]
    assert np.isnan(positions["pdop"][21]) and positions["satellites"][21] == 0
    assert positions["sigma_east_m"][21] > np.hypot(positions["sigma_east_m"][10], 0.4)
    assert (np.abs(local_errors_m(positions, driving)) < 2 * sigmas_m(positions)).all()


def test_gives_no_fix_deep_in_a_tunnel(table):
    positions = solved(rows_of(table, ~during(table, 10, 29))).positions
    assert list(positions["capture_s"].round()) == [*range(10), *range(30, 40)]


@pytest.mark.parametrize(("cycles", "is_repaired"), [(1, True), (-7, True), (0.5, False)])
def test_a_hidden_slip_is_repaired_or_else_flagged(drive, table, cycles, is_repaired):
    own = table["sat"] == next(name for name in by_elevation(table) if name[0] == "E")
    table["carrier_phase_cycles"] += cycles * (own & during(table, 17, 99))
    solution = solved(table)
    expected = drive if is_repaired else table
    assert solution.geometry["carrier_phase_cycles"] == pytest.approx(
        expected["carrier_phase_cycles"], abs=1e-6
    )
    assert np.array_equal(
        solution.geometry["lli"], table["lli"] | (own & during(table, 17, 17) & (not is_repaired))
    )
    assert shape_error_m(solution, driving) < 0.02
    again = solved(table | solution.geometry)  # as from a results folder
    assert again.positions["x_m"] == pytest.approx(solution.positions["x_m"], abs=1e-5, rel=0)
    assert np.array_equal(
        again.geometry["repaired_cycles"], cycles * is_repaired * (own & during(table, 17, 99))
    )


def test_a_carrier_is_joined_across_a_short_loss_only_if_others_were_held(drive, table):
    own = table["sat"] == by_elevation(table)[3]
    table["carrier_phase_cycles"] += 1000 * (own & during(table, 20, 99))
    table["lli"] |= own & during(table, 20, 20)
    kept = ~(own & during(table, 17, 19))
    geometry = solved(rows_of(table, kept)).geometry
    assert geometry["carrier_phase_cycles"] == pytest.approx(drive["carrier_phase_cycles"][kept], abs=1e-6)
    table["lli"] |= during(table, 20, 20)
    assert np.array_equal(solved(rows_of(table, kept)).geometry["lli"], table["lli"][kept])


@pytest.mark.parametrize("jump_m", [15.0, 125.0, C * 0.004])
def test_a_jump_of_all_codes_is_the_clocks(table, jump_m):
    later = during(table, 20, 99)
    table["pseudorange_m"] += jump_m * later
    table["gps_tow_s"] += jump_m / C * later
    solution = solved(table)
    assert solution.geometry["used"].all()
    assert np.abs(local_errors_m(solution.positions, driving)).max() < 0.5


def test_a_step_in_the_crystals_frequency_does_not_bend_the_track():
    table = travel(driving, clock_m=lambda seconds: 300 * seconds + 20 * np.maximum(seconds - 20.3, 0))
    solution = solved(table)
    assert shape_error_m(solution, driving) < 0.02
    assert np.array_equal(solution.geometry["lli"], table["lli"])


def test_follows_a_rocket_into_low_orbit_speeds():
    def rocket(seconds):
        return np.column_stack((5000 * seconds + 15 * seconds**2, 0 * seconds, 3e5 - 4 * seconds**2))

    solution = solved(travel(rocket, 15))
    assert np.abs(local_errors_m(solution.positions, rocket)).max() < 0.5


def test_a_jump_that_no_motion_explains_falls_back_on_single_epochs():
    def spliced(seconds):
        return np.outer(seconds > 19.5, [5000, 0, 0])

    table = travel(spliced)
    table["lli"] |= during(table, 20, 20)
    positions = solved(table).positions
    assert len(positions["x_m"]) == 40
    assert np.all(np.abs(local_errors_m(positions, spliced)) < np.minimum(3 * sigmas_m(positions), 3))


def test_windows_give_the_result_of_one_smoother(table, monkeypatch):
    table = rows_of(table, ~(np.isin(table["sat"], by_elevation(table)[::2]) & during(table, 0, 25)))
    whole = solved(table)
    monkeypatch.setattr(smoother, "WINDOW_EPOCHS", 12)
    parts = solved(table)
    assert shape_error_m(parts, driving) < 0.03
    assert sigmas_m(parts.positions) == pytest.approx(sigmas_m(whole.positions), rel=0.25)
    assert parts.positions["x_m"] == pytest.approx(whole.positions["x_m"], abs=0.15)


def test_forward_fixes_gain_nothing_from_later_satellites(table):
    table = rows_of(table, ~(np.isin(table["sat"], by_elevation(table)[6:]) & during(table, 0, 25)))
    forward, smoothed = (solved(table, smooth).positions["sigma_east_m"] for smooth in (False, True))
    assert forward[5] > 1.5 * smoothed[5]
    assert forward[-1] == pytest.approx(smoothed[-1])


def test_live_fixes_carry_on_through_three_satellites_and_a_new_clock(table):
    table = rows_of(table, during(table, 0, 23))
    table = rows_of(table, ~(np.isin(table["sat"], by_elevation(table)[3:]) & during(table, 12, 14)))
    later = during(table, 19, 99)
    table["gps_tow_s"] += 0.02 * later
    table["pseudorange_m"] += 0.02 * C * later
    table["carrier_phase_cycles"] += 0.02 * E1.carrier_hz * later
    solver = ForwardSolver(PositioningOptions.of())
    parts = [solver.extend(rows_of(table, during(table, second, second)), NAVIGATION) for second in range(24)]
    positions = {
        name: np.concatenate([part.positions[name] for part in parts]) for name in parts[0].positions
    }
    assert list(np.flatnonzero(positions["bridged"])) == [12, 13, 14]
    assert len(positions["x_m"]) == 24
    assert np.abs(local_errors_m(positions, driving)).max() < 0.7
    assert all(part.geometry["used"].all() for part in parts)


def test_live_fixes_carry_on_when_a_signal_with_another_delay_joins(table):
    table = rows_of(table, during(table, 0, 15) & ~((table["signal"] == "L1CA") & during(table, 0, 9)))
    table["pseudorange_m"] += 7.0 * (table["signal"] != "L1CA")
    solver = ForwardSolver(PositioningOptions.of())
    for second in range(16):
        part = solver.extend(rows_of(table, during(table, second, second)), NAVIGATION)
        assert part.geometry["used"].all()
        assert np.abs(local_errors_m(part.positions, driving)).max() < 0.7


def test_live_fixes_are_bridged_while_no_satellite_has_an_orbit(table):
    table = rows_of(table, during(table, 0, 10) & (table["signal"] == "L1CA"))
    table["sat"][during(table, 9, 10)] = "G31"
    solver = ForwardSolver(PositioningOptions.of())
    parts = [solver.extend(rows_of(table, during(table, second, second)), NAVIGATION) for second in range(11)]
    assert [bool(part.positions["bridged"][0]) for part in parts] == [False] * 9 + [True] * 2


def test_a_satellites_other_signal_does_not_vouch_for_a_slip_that_both_have(table):
    own = table["sat"] == next(name for name in by_elevation(table) if name[0] == "G")
    table["carrier_phase_cycles"] += 0.5 * (own & during(table, 17, 99))
    solution = solved(table)
    assert np.array_equal(solution.geometry["lli"], table["lli"] | (own & during(table, 17, 17)))
    assert shape_error_m(solution, driving) < 0.02


def test_a_signal_that_only_one_satellite_sends_costs_no_other_range(table):
    name = next(name for name in by_elevation(table) if name[0] == "G")
    table = rows_of(table, (table["signal"] != "L1C") | (table["sat"] == name))
    table["pseudorange_m"] += 3.0 * (table["signal"] == "L1C")
    assert solved(table).geometry["used"].all()


def test_sigma_and_bound_match_the_scatter_of_a_noisy_sky():
    errors_m, solutions = [], []
    clean = rows_of(table := travel(resting, 6, lasting_m=0), table["signal"] != "L1C")
    number = np.unique(clean["sat"], return_inverse=True)[1]
    sigma_m = np.full(len(number), 8.0)
    for noise in np.random.default_rng(2).normal(0, 8, (25, number.max() + 1)):
        columns = {"pseudorange_sigma_m": sigma_m, "pseudorange_bound_m": sigma_m}
        solutions.append(solved(clean | columns | {"pseudorange_m": clean["pseudorange_m"] + noise[number]}))
        errors_m.append(local_errors_m(solutions[-1].positions, resting)[0])
    for kind in ("sigma", "bound"):
        claimed = [
            [s.positions[f"{kind}_{axis}_m"][0] for axis in ("east", "north", "up")] for s in solutions
        ]
        assert 0.7 < np.sqrt(np.mean((np.array(errors_m) / claimed) ** 2)) < 1.25


def test_the_first_sample_is_dated_through_a_fast_crystal():
    table = travel(resting, 5, clock_m=lambda seconds: 1e-4 * C * seconds)
    table["capture_s"] += 20.002  # twenty true seconds
    summary = solved(table).summary
    assert summary["first_sample_utc"] == f"{(START + -20).utc():%Y-%m-%dT%H:%M:%S.%f}Z"
    assert summary["first_sample_sigma_s"] < 1e-5
    assert solve(table, NAVIGATION, gaps_s=[3.0]).summary["first_sample_utc"] is None
    assert summary["mean_position"]["z_m"] == pytest.approx(true_places_m(resting, [0])[0, 2], abs=0.5)


def with_false_locks(table, since_s):
    """From then on, every channel tracks noise, and at every third epoch only four satellites report."""
    seconds = table["capture_s"].round()
    is_false = seconds >= since_s
    table["pseudorange_m"] += is_false * np.random.default_rng(0).normal(0, 2000, len(seconds))
    table["carrier_phase_cycles"][is_false] = np.nan
    galileo = [sat for sat in by_elevation(table) if sat[0] == "E"]
    return rows_of(table, ~is_false | (seconds % 3 > 0) | np.isin(table["sat"], galileo[:4]))


@pytest.mark.parametrize("motion", ["auto", "epoch"])
def test_four_ranges_give_no_fix_amid_epochs_whose_ranges_are_all_false(table, motion):
    solution = solve(with_false_locks(table, 0), NAVIGATION, PositioningOptions.of(motion=motion))
    assert not len(solution.positions["capture_s"])
    assert "inconsistent" in solution.notices[0].message


def test_fixes_last_until_the_ranges_turn_false_and_are_only_bridged_after_that(table):
    positions = solve(with_false_locks(table, 20), NAVIGATION).positions
    assert positions["capture_s"].round().tolist() == list(range(25))
    assert positions["bridged"].tolist() == [False] * 20 + [True] * 5
    assert np.all(np.abs(local_errors_m(positions, driving)) < 3 * sigmas_m(positions))


def test_one_false_range_among_five_does_not_end_a_trajectory(table):
    five, is_late = by_elevation(table)[:5], table["capture_s"] > 10
    table["pseudorange_m"] += 3000 * (is_late & (table["sat"] == five[0]))
    positions = solve(rows_of(table, ~is_late | np.isin(table["sat"], five)), NAVIGATION).positions
    assert len(positions["capture_s"]) == 40
    assert np.abs(local_errors_m(positions, driving)).max() < 1


@pytest.mark.parametrize("motion", ["auto", "epoch"])
def test_live_fixes_stop_soon_after_the_ranges_turn_false(table, motion):
    table, solver = with_false_locks(table, 10), ForwardSolver(PositioningOptions.of(motion=motion))
    parts = [solver.extend(rows_of(table, during(table, s, s)), NAVIGATION).positions for s in range(25)]
    fixed_s = np.concatenate([part["capture_s"] for part in parts]).round().tolist()
    assert fixed_s[:10] == list(range(10))
    assert fixed_s[-1] < 15
