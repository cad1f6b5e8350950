"""Skies that differ from the receiver's models: made up, where the truth is exact, and real."""

from dataclasses import replace

import numpy as np
import pymap3d
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S as C
from gnssrx.models.ionosphere.klobuchar import slant_delay_m
from gnssrx.navigation.ephemeris import IonosphereSet
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solver import ForwardSolver, solve
from gnssrx.receiver.solve_observations import solve_observations
from gnssrx.signals import E1
from tests.positioning.journeys import (
    NAVIGATION,
    by_elevation,
    driving,
    local_errors_m,
    resting,
    sigmas_m,
    travel,
)
from tests.positioning.skies import KLOBUCHAR, PLACE, START, rows_of

pytestmark = pytest.mark.filterwarnings("error")

PLACES = {
    "borowiec": (52.276959225, 17.073461990, 124.509),
    "esbjerg": (55.493567867, 8.456829568, 59.782),
    "toulouse": (43.560697518, 1.480895052, 208.320),
}


def with_raw_codes(table, sigma_m=0.3):
    raw_m = table["pseudorange_m"] + np.random.default_rng(1).normal(0, sigma_m, len(table["sat"]))
    return table | {"pseudorange_raw_m": raw_m, "pseudorange_raw_sigma_m": np.full(len(raw_m), sigma_m)}


def broadcasting(klobuchar):
    return replace(NAVIGATION, ionospheres=(IonosphereSet("klobuchar", klobuchar),) * bool(klobuchar))


def live(table, navigation_at=lambda second: NAVIGATION):
    solver, seconds = ForwardSolver(PositioningOptions.of()), table["capture_s"].round()
    parts = [
        solver.extend(rows_of(table, seconds == s), navigation_at(s)).positions for s in np.unique(seconds)
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@pytest.fixture(scope="module")
def half_hour():
    return with_raw_codes(travel(resting, 60, 30.0, lasting_m=0.1))


@pytest.mark.parametrize("klobuchar", [(1.7 * KLOBUCHAR[0], *KLOBUCHAR[1:]), None], ids=["wrong", "missing"])
def test_the_ionosphere_is_measured_where_its_model_is_wrong_or_missing(half_hour, klobuchar):
    navigation = broadcasting(klobuchar)
    alone = solve(
        half_hour, navigation, PositioningOptions.of(motion="epoch", iono=None if klobuchar else "none")
    )
    positions = solve(half_hour, navigation).positions
    true_m = slant_delay_m(KLOBUCHAR, START.tow_s + 900, *np.radians(PLACE[:2]), 0.0, np.pi / 2)
    assert abs(local_errors_m(alone.positions, resting)[:, 2].mean()) > 2
    assert np.abs(local_errors_m(positions, resting)).max() < 0.5
    assert positions["ionosphere_m"][30] == pytest.approx(true_m, abs=0.5)
    assert abs(positions["ionosphere_m"][30] - true_m) < 2 * positions["ionosphere_sigma_m"][30] < 1.5


def test_the_error_budget_adds_up_to_the_sigma_and_names_what_was_spoilt():
    def budget(table, navigation=NAVIGATION):
        solution = solve(table, navigation)
        parts = solution.summary["error_budget"]
        total_m = np.linalg.norm([[part["horizontal_m"], part["up_m"]] for part in parts.values()], axis=0)
        east_m, north_m, up_m = sigmas_m(solution.positions)[-1]
        assert total_m == pytest.approx([np.hypot(east_m, north_m), up_m], rel=0.01)
        return max(parts, key=lambda source: parts[source]["up_m"])

    table = travel(driving, 130)  # two windows
    poor_orbits = tuple(replace(one, accuracy_m=32.0) for one in NAVIGATION.ephemerides)
    assert budget(with_raw_codes(table, 100.0) | {"carrier_phase_cycles": np.nan * table["lli"]}) == "noise"
    assert budget(with_raw_codes(table), replace(NAVIGATION, ephemerides=poor_orbits)) == "orbits"
    assert budget(with_raw_codes(table), broadcasting(None)) == "ionosphere"


def with_new_clocks(navigation, toe_later_s):
    """Every satellite has a second ephemeris of the same orbit, whose clock differs by decimetres."""
    rng = np.random.default_rng(0)
    later = []
    for one in navigation.ephemerides:
        motion_rad_s = np.sqrt(3.986005e14 / one.semi_major_axis_m**3) + one.mean_motion_offset_rad_s
        changes = {
            "mean_anomaly_rad": one.mean_anomaly_rad + motion_rad_s * toe_later_s,
            "node_rad": one.node_rad + one.node_rate_rad_s * toe_later_s,
            "inclination_rad": one.inclination_rad + one.inclination_rate_rad_s * toe_later_s,
        }
        af0_s = one.af0_s + rng.normal(0, 0.3) / C
        later.append(replace(one, toe=one.toe + toe_later_s, issue=18, af0_s=af0_s, **changes))
    return replace(navigation, ephemerides=(*navigation.ephemerides, *later))


def test_a_change_of_all_ephemerides_does_not_step_the_track():
    table = travel(driving)
    table = rows_of(table, table["signal"] == "L1CA")
    navigation = with_new_clocks(NAVIGATION, 2 * 619.5)  # nearer than the first from 20 s on
    alone, tracked = (solve(table, navigation, PositioningOptions.of(motion=m)) for m in ("epoch", "auto"))
    alone_m, tracked_m = (np.diff(local_errors_m(one.positions, driving), axis=0) for one in (alone, tracked))
    assert np.linalg.norm(alone_m[19]) > 0.2
    assert np.abs(tracked_m).max() < 0.015
    assert np.array_equal(tracked.geometry["lli"], table["lli"])


def test_live_fixes_take_up_an_ionosphere_and_clocks_that_arrive_later():
    rng = np.random.default_rng(0)
    rough = tuple(replace(one, af0_s=one.af0_s + rng.normal(0, 0.3) / C) for one in NAVIGATION.ephemerides)
    first = replace(broadcasting((3 * KLOBUCHAR[0], *KLOBUCHAR[1:])), ephemerides=rough)
    positions = live(with_raw_codes(travel(driving, 30)), lambda second: first if second < 10 else NAVIGATION)
    errors_m = local_errors_m(positions, driving)
    assert np.all(np.abs(errors_m) < 3 * sigmas_m(positions))
    assert np.abs(errors_m[-1]).max() < 1


@pytest.mark.parametrize("direction", np.eye(3)[1:], ids=["north", "up"])
def test_a_few_millimetres_a_second_are_followed_for_ten_minutes(direction):
    def creeping(seconds):
        return np.outer(seconds, 0.0025 * direction)

    solution = solve(with_raw_codes(travel(creeping, 121, 5.0, lasting_m=0.1)), NAVIGATION)
    errors_m = local_errors_m(solution.positions, creeping)
    assert np.linalg.norm(errors_m[-1] - errors_m[0]) < 0.1
    assert "mean_position" not in solution.summary


def test_live_fixes_do_not_freeze_a_slow_motion():
    def creeping(seconds):
        return np.outer(seconds, [0.005, 0, 0])

    still, moving = (live(travel(route, 25))["y_m"] for route in (resting, creeping))
    assert (moving - still)[-1] == pytest.approx(0.12 * np.cos(np.radians(PLACE[1])), abs=0.02)


def test_carriers_give_the_shape_at_fifty_epochs_a_second():
    def shaking(seconds):
        return np.outer(np.sin(10 * seconds), [0.05, 0, 0])

    table = travel(shaking, 50, 0.02)
    errors_m = local_errors_m(
        solve(table | {"doppler_hz": np.nan * table["doppler_hz"]}, NAVIGATION).positions, shaking
    )
    assert np.ptp(errors_m, axis=0).max() < 0.015


@pytest.mark.parametrize("early_m", [0.0, 146.0], ids=["plain", "side peak"])
def test_reflections_that_agree_do_not_outvote_the_direct_signals(early_m):
    """From start to end, all but five satellites seem to be seen from a place 40 m up and 15 m north."""
    table, ghost = travel(driving, 25), travel(lambda seconds: driving(seconds) + np.array([0, 15, 40]), 25)
    names = by_elevation(table)
    blocked = ~np.isin(table["sat"], names[:1] + names[4::3][:4])
    late_m = np.where(blocked, ghost["pseudorange_m"] - table["pseudorange_m"] + 50, 0.0)
    late_m[(table["sat"] == names[1]) & bool(early_m)] = -early_m
    table["pseudorange_m"] += late_m
    table["carrier_phase_cycles"] += late_m / E1.wavelength_m
    table["cn0_dbhz"] += 8 * np.sin(np.radians(table["true_elevation_deg"])) - 12 * blocked
    solution = solve(table, NAVIGATION)
    assert np.abs(local_errors_m(solution.positions, driving)).max() < 3
    assert solution.geometry["used"][~blocked].all()
    assert not solution.geometry["used"][np.abs(late_m) > 25].any()


def solved_set(shared, name, *products, **keywords):
    folder = shared / "observations" / name
    nav = [folder / "navigation.nav.gz", *(next(folder.glob(f"{kind}.*")) for kind in products)]
    return solve_observations(folder / "observations.obs.gz", nav, **keywords)


def errors_from_m(positions, true_m):
    error_m = np.column_stack([positions[name] for name in ("x_m", "y_m", "z_m")]) - true_m
    return np.column_stack(
        pymap3d.ecef2enuv(*error_m.T, positions["latitude_deg"], positions["longitude_deg"])
    )


@pytest.mark.parametrize(
    ("name", "products", "limit_m"),
    [("esbjerg", (), 0.5), ("borowiec", (), 1.0), ("esbjerg", ("orbits", "clocks", "../gps-antennas"), 0.3)],
)
def test_an_hour_at_a_station_is_good_to_decimetres_and_says_so(shared, name, products, limit_m):
    runs = [solved_set(shared, name, *products, skip=3600 * hour, duration=3600) for hour in (0, 4, 8)]
    errors_m = np.array(
        [errors_from_m(run.positions, pymap3d.geodetic2ecef(*PLACES[name]))[0] for run in runs]
    )
    assert np.sqrt(3 * np.mean(errors_m**2)) < limit_m
    assert 0.4 < np.sqrt(np.mean((errors_m / [sigmas_m(run.positions)[0] for run in runs]) ** 2)) < 1.3
    assert all("mean_position" in run.summary and not run.summary["rejected"] for run in runs)


def test_satellites_on_the_horizon_raise_no_alarm_and_move_no_fix(shared):
    results = solved_set(shared, "toulouse", skip=330, duration=120)  # G14 sinks from 1.4° to 0.9°
    table = results.observables
    assert np.nanmin(table["elevation_deg"]) < 1
    assert not table["repaired_cycles"].any() and not (table["lli_by_fix"] > 0).any()
    assert (
        np.linalg.norm(errors_from_m(results.positions, pymap3d.geodetic2ecef(*PLACES["toulouse"]))[0]) < 0.8
    )


@pytest.mark.parametrize("skip_s", [20, 105])
def test_a_drive_that_starts_among_tall_buildings_is_found_and_its_sigma_holds(shared, skip_s):
    positions = solved_set(
        shared, "berlin", skip=skip_s, duration=100 if skip_s == 20 else 60, interval=1
    ).positions
    truth = np.genfromtxt(shared / "observations/berlin/trajectory.csv", delimiter=",", names=True)
    true_m = [
        np.interp(positions["gps_tow_s"], truth["gps_tow_s"], truth[f"ecef_{axis}_m"]) for axis in "xyz"
    ]
    errors_m = errors_from_m(positions, np.transpose(true_m))
    assert np.sqrt(2 * np.mean(errors_m[:, :2] ** 2)) < 8
    assert np.mean((np.abs(errors_m) > 3 * sigmas_m(positions)).any(axis=1)) < 0.2


@pytest.mark.parametrize("motion", ["auto", "moving"])
def test_a_station_that_was_off_for_ten_hours_keeps_both_parts(shared, motion):
    whole = solved_set(shared, "esbjerg", motion="epoch", interval=150)
    table = rows_of(whole.observables, np.abs(whole.observables["capture_s"] - 21_600) > 19_000)
    positions = solve(table, whole.navigation, PositioningOptions.of(motion=motion)).positions
    errors_m = errors_from_m(positions, pymap3d.geodetic2ecef(*PLACES["esbjerg"]))
    assert len(errors_m) == len(np.unique(table["capture_s"]))
    assert np.all(np.abs(errors_m) < np.minimum(3 * sigmas_m(positions), 1.5))


def test_fixes_go_on_after_minutes_in_which_no_satellite_has_an_orbit():
    table = travel(resting, 280, 3.0)
    table = rows_of(table, table["signal"] == "L1CA")
    is_lost = np.abs(table["capture_s"] - 420) < 390
    table["sat"][is_lost] = "G31"
    positions = solve(table, NAVIGATION).positions
    assert np.isin(table["capture_s"][~is_lost], positions["capture_s"]).all()
    assert np.abs(local_errors_m(positions, resting)).max() < 1.5


def test_a_station_needs_no_dopplers(half_hour):
    tables = half_hour, half_hour | {"doppler_hz": np.nan * half_hour["doppler_hz"]}
    with_m, without_m = (local_errors_m(solve(table, NAVIGATION).positions, resting)[0] for table in tables)
    assert without_m == pytest.approx(with_m, abs=0.002)
