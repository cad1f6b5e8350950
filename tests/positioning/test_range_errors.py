from dataclasses import replace

import numpy as np
import pytest

from gnssrx.errors import UsageError
from gnssrx.gps_time import GpsTime
from gnssrx.navigation.ephemeris import HealthReport, IonosphereSet, NavigationData
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solver import solve
from gnssrx.signals import Satellite
from tests.positioning.journeys import NAVIGATION, by_elevation, resting, travel
from tests.positioning.skies import START, rows_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def clean():
    return travel(resting, 8)


@pytest.fixture
def table(clean):
    return {name: column.copy() for name, column in clean.items()}


def message(solution, code):
    return next((notice.message for notice in solution.notices if notice.code == code), None)


@pytest.mark.parametrize("motion", ["auto", "epoch"])
@pytest.mark.parametrize(("rank", "error_m"), [(0, 10.0), (4, -10.0), (2, 1.5)])
def test_a_spoilt_satellite_shows_its_error_on_all_its_signals(table, motion, rank, error_m):
    name = [sat for sat in by_elevation(table) if sat[0] == "G"][rank]
    table["pseudorange_m"] += error_m * (table["sat"] == name)
    solution = solve(table, NAVIGATION, PositioningOptions.of(motion=motion))
    for (sat, _), keys in solution.channels.items():
        if sat == name:
            assert keys["range_error_m"] == pytest.approx(abs(error_m), rel=0.3)
            assert keys["range_error_low_m"] < keys["range_error_m"] < keys["range_error_high_m"]
        else:
            assert keys["range_error_m"] < 1
    if abs(error_m) > 5:
        assert [(one["sat"], one["status"]) for one in solution.summary["rejected"]] == [
            (name, "outlier")
        ] * 2
        assert name in message(solution, "rejected")


def test_measured_errors_have_the_true_size_and_their_intervals_hold():
    clean = rows_of(table := travel(resting, 2, lasting_m=0), table["signal"] == "E1")
    number = np.unique(clean["sat"], return_inverse=True)[1]
    true_m = np.random.default_rng(3).normal(0, 0.25, (40, number.max() + 1))
    options, keys = (
        PositioningOptions.of(motion="epoch"),
        ("range_error_low_m", "range_error_m", "range_error_high_m"),
    )
    solutions = [
        solve(clean | {"pseudorange_m": clean["pseudorange_m"] + e[number]}, NAVIGATION, options)
        for e in true_m
    ]
    low, measured, high = np.array(
        [[[c[key] for c in s.channels.values()] for s in solutions] for key in keys]
    )
    assert 0.8 < np.sqrt(np.mean(measured**2)) / 0.25 < 1.6
    assert np.mean((low <= np.abs(true_m)) & (np.abs(true_m) <= high)) > 0.9


def test_four_satellites_measure_no_error(table):
    names = [sat for sat in by_elevation(table) if sat[0] == "E"][:4]
    solution = solve(rows_of(table, np.isin(table["sat"], names)), NAVIGATION)
    assert len(solution.positions["x_m"])
    assert {
        value for keys in solution.channels.values() for key, value in keys.items() if "error" in key
    } == {None}


def test_each_signals_delay_is_reported_and_costs_nothing(clean, table):
    table["pseudorange_m"] += 7.0 * (table["signal"] != "L1CA") + 5.0 * (table["signal"] == "L1C")
    solution = solve(table, NAVIGATION)
    assert solution.summary["signal_delays_m"] == pytest.approx({"E1": 0, "L1C": 5, "L1CA": -7}, abs=0.3)
    assert solution.geometry["used"].all()
    assert solution.positions["z_m"] == pytest.approx(solve(clean, NAVIGATION).positions["z_m"], abs=0.01)


def test_masked_and_excluded_satellites_do_not_move_the_fix(clean, table):
    name, low = by_elevation(table)[0], table["true_elevation_deg"] < 25
    excluded = table["sat"] == name
    table["pseudorange_m"] += 1.0 * (low | excluded)
    options = PositioningOptions.of(mask=25, exclude=name.lower())
    solution = solve(table, NAVIGATION, options)
    assert np.array_equal(
        solution.geometry["status"], np.select([excluded, low], ["excluded", "masked"], "ok")
    )
    assert solution.positions["x_m"] == pytest.approx(
        solve(clean, NAVIGATION, options).positions["x_m"], abs=1e-3
    )
    assert solution.notices == ()


def test_says_which_option_left_too_few(table):
    for name, value in {"mask": 70, "exclude": by_elevation(table)[3:]}.items():
        assert f"--{name}" in message(
            solve(table, NAVIGATION, PositioningOptions.of(**{name: value})), "no_fix"
        )


def test_each_troposphere_gives_its_own_height(table):
    heights_m = [
        solve(table, NAVIGATION, PositioningOptions.of(tropo=name, motion="epoch")).positions["height_m"][0]
        for name in ("flat", "standard", "none")
    ]
    assert heights_m[0] + 0.03 < heights_m[1] < heights_m[2] - 4


def test_a_flag_on_one_signal_spares_the_satellites_other(table):
    name = next(sat for sat in by_elevation(table) if sat[0] == "G")
    navigation = replace(NAVIGATION, health=(HealthReport(Satellite.parse(name), "L1C health", 1, START),))
    solution, unfit = solve(table, navigation), (table["sat"] == name) & (table["signal"] == "L1C")
    assert np.array_equal(solution.geometry["status"], np.where(unfit, "unhealthy", "ok"))
    assert f"{name} L1C: L1C health = 1" in message(solution, "unhealthy")
    assert solve(table, navigation, PositioningOptions.of(use_unhealthy=True)).geometry["used"].all()


def test_a_satellite_without_an_orbit_says_so(table):
    name = by_elevation(table)[0]
    navigation = replace(
        NAVIGATION, ephemerides=tuple(e for e in NAVIGATION.ephemerides if str(e.satellite) != name)
    )
    assert np.array_equal(solve(table, navigation).geometry["status"] == "no_orbit", table["sat"] == name)


def test_another_days_ionosphere_is_not_borrowed(table):
    day = GpsTime(START.week - 30, 0.0)
    stale = NavigationData.collected(
        (), [IonosphereSet("ntcm", (200.0, 0.0, 0.0), day, day + 86_400)], (), None
    )
    solution = solve(table, NAVIGATION.merged(stale))
    assert solution.ionosphere == "klobuchar"
    assert "2023-07-09" in message(solution, "stale_navigation")
    assert np.array_equal(solution.positions["x_m"], solve(table, NAVIGATION).positions["x_m"])


def test_beidous_ionosphere_is_preferred_to_klobuchars(table):
    bdgim = IonosphereSet("bdgim", (20.0, 0, 8, 3, -6, 0, 0, 0, 0))
    navigation = replace(NAVIGATION, ionospheres=(*NAVIGATION.ionospheres, bdgim))
    with_model, without = (
        solve(table, navigation, PositioningOptions.of(iono=name, motion="epoch")) for name in (None, "none")
    )
    assert with_model.ionosphere == "bdgim"
    assert 3 < without.positions["height_m"][0] - with_model.positions["height_m"][0] < 12


@pytest.mark.parametrize(
    "keywords",
    [
        {"mask": float("nan")}, {"mask": "ten"}, {"mask": 90}, {"exclude": "R07"}, {"exclude": 7},
        {"motion": "walk"}, {"tropo": 3}, {"marker": "x" * 61}, {"antenna": "a\nb"},
        {"antenna_height": np.inf},
    ],
)  # fmt: skip
def test_refuses_impossible_options(keywords):
    with pytest.raises(UsageError):
        PositioningOptions.of(**keywords)
