import csv
import gzip
import json
import subprocess
from dataclasses import replace
from itertools import combinations, cycle

import numpy as np
import pymap3d
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S as C
from gnssrx.errors import UsageError
from gnssrx.gps_time import GpsTime
from gnssrx.navigation.ephemeris import IonosphereSet, NavigationData
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.navigation.rinex.writer import format_navigation
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solution import FURTHER_COLUMNS, POSITION_COLUMNS
from gnssrx.positioning.solver import solve, solve_epochs
from tests.positioning.skies import (
    PLACE,
    START,
    TOE,
    constellations,
    ecef,
    errors_m,
    observe,
    rows_of,
    tide_m,
    true_range,
)

NAVIGATION = constellations()
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def clean():
    return observe(NAVIGATION)


@pytest.fixture
def table(clean):
    return {name: column.copy() for name, column in clean.items()}


def highest(table, count, systems="GEC"):
    names = dict.fromkeys(table["sat"][np.argsort(-table["true_elevation_deg"])])
    return [name for name in names if name[0] in systems][:count]


def only(table, names):
    return rows_of(table, np.isin(table["sat"], names))


def codes(solution):
    return [notice.code for notice in solution.notices]


def cause_of_no_fix(solution, *further_codes):
    assert codes(solution) == ["no_fix", *further_codes]
    assert tuple(solution.positions) == POSITION_COLUMNS + FURTHER_COLUMNS
    assert all(len(column) == 0 for column in solution.positions.values())
    assert not solution.geometry["used"].any()
    return solution.notices[0].message


@pytest.mark.parametrize("place", [PLACE, (-89.9, 0, 2800), (0, 180, -30), (-33.9, -70.7, 35_000)])
def test_finds_any_place_from_a_cold_start(place):
    solution = solve(observe(NAVIGATION, place=place), NAVIGATION)
    assert errors_m(solution, ecef(place)) == pytest.approx([0, 0, 0], abs=0.005)
    assert solution.positions["latitude_deg"] == pytest.approx(place[0], abs=1e-7)
    assert solution.positions["height_m"] == pytest.approx(place[2], abs=0.005)
    assert (solution.ionosphere, solution.notices) == ("klobuchar", ())


def test_a_fast_receiver_with_a_bad_clock_gets_its_velocity_and_the_true_time():
    velocity = np.array([120.0, -200.0, 40.0])
    solution = solve(observe(NAVIGATION, velocity_m_s=velocity, bias_s=0.04, ppm=-100), NAVIGATION)
    fixes, seconds = solution.positions, np.arange(3)
    assert errors_m(solution, ecef() + seconds[:, None] * velocity).max() < 0.005
    assert fixes["gps_tow_s"] == pytest.approx(START.tow_s + seconds, abs=1e-9)
    assert fixes["clock_bias_m"] == pytest.approx(C * (0.04 - 1e-4 * seconds), abs=0.005)
    assert fixes["clock_drift_m_s"] == pytest.approx(-1e-4 * C, abs=0.005)
    for axis, speed in zip("xyz", velocity, strict=True):
        assert fixes[f"v{axis}_m_s"] == pytest.approx(speed, abs=0.005)


def test_reports_geometry_and_dilution_as_defined(table):
    solution = solve(table, NAVIGATION)
    assert solution.geometry["elevation_deg"] == pytest.approx(table["true_elevation_deg"], abs=1e-5)
    assert solution.geometry["used"].all()
    first = (table["capture_s"] == 0) & (table["signal"] != "L1C")
    directions = pymap3d.aer2enu(
        solution.geometry["azimuth_deg"][first], table["true_elevation_deg"][first], 1
    )
    design = np.column_stack([*directions, np.ones(first.sum())])
    east, north, up, clock = np.diag(np.linalg.inv(design.T @ design))
    expected = np.sqrt([east + north + up + clock, east + north + up, east + north, up])
    assert [solution.positions[name][0] for name in ("gdop", "pdop", "hdop", "vdop")] == pytest.approx(
        expected
    )
    assert solution.positions["satellites"][0] == first.sum()


@pytest.mark.parametrize("week_known", [True, False])
def test_is_continuous_across_the_end_of_a_week(week_known):
    toe = GpsTime(2300, 604_200.0)
    navigation = constellations(toe=toe, toc=toe)
    table = observe(navigation, 4, GpsTime(2300, 604_797.99), bias_s=0.02)
    if not week_known:
        table["gps_week"][:] = np.nan
    solution = solve(table, navigation)
    assert errors_m(solution).max() < 0.005
    assert list(solution.positions["gps_week"]) == [2300, 2300, 2300, 2301]
    assert solution.positions["gps_tow_s"] == pytest.approx(
        [604_797.99, 604_798.99, 604_799.99, 0.99], abs=1e-6
    )


def test_each_system_has_its_own_clock(table):
    table["pseudorange_m"] += 6.0 * (table["signal"] == "E1") - 20.0 * (table["signal"] == "B1C")
    assert errors_m(solve(table, NAVIGATION)).max() < 0.1


def test_four_satellites_of_three_systems_give_a_fix_with_a_warning(table):
    names = highest(table, 2, "G") + highest(table, 9, "E")[-1:] + highest(table, 9, "C")[-1:]
    solution = solve(only(table, names), NAVIGATION)
    assert errors_m(solution).max() < 0.05
    assert codes(solution) == ["unchecked_fix"]


def test_a_precise_signal_outweighs_the_same_satellites_noisy_one(table):
    table = rows_of(table, np.char.startswith(table["sat"], "G"))
    noisy = table["signal"] == "L1CA"
    table["pseudorange_sigma_m"] = np.where(noisy, 0.5, 0.03)
    table["pseudorange_m"] += noisy * np.random.default_rng(1).normal(0, 0.5, len(noisy))
    assert errors_m(solve(table, NAVIGATION)).max() < 0.02


def test_a_second_signal_does_not_average_away_what_the_satellite_gets_wrong(table):
    both, one = solve(table, NAVIGATION), solve(rows_of(table, table["signal"] != "L1C"), NAVIGATION)
    assert both.positions["sigma_east_m"] == pytest.approx(one.positions["sigma_east_m"], rel=0.02)


def test_second_signals_are_no_satellites_to_spare(table):
    table = only(table, highest(table, 4, "G"))
    table["pseudorange_m"] += 40.0 * (table["sat"] == table["sat"][0])
    solution = solve(table, NAVIGATION)
    assert codes(solution) == ["unchecked_fix"]
    assert list(solution.positions["satellites"]) == [4, 4, 4]
    assert np.isnan(solution.geometry["left_out_residual_m"]).all()


@pytest.mark.parametrize("motion", ["auto", "epoch"])
def test_a_second_band_has_its_own_ionosphere_and_delay(table, motion):
    first = rows_of(table, table["signal"] == "E1")
    second, scale = {name: column.copy() for name, column in first.items()}, (154 / 118) ** 2
    second["signal"], second["doppler_hz"] = (
        np.full(len(first["sat"]), "E5b"),
        first["doppler_hz"] * 118 / 154,
    )
    for ephemeris in NAVIGATION.ephemerides:
        if (own := first["sat"] == str(ephemeris.satellite)).any():
            ionosphere_m = true_range(ephemeris, START, np.arange(3.0), np.tile(ecef(), (3, 1)))[2]
            group_delay_m = C * ephemeris.group_delays_s["BGD_E5b"]
            second["pseudorange_m"][own] += (scale - 1) * (ionosphere_m + group_delay_m) + 4.0
    both = {name: np.concatenate((first[name], second[name])) for name in first}
    solution = solve(both, NAVIGATION, PositioningOptions.of(motion=motion))
    assert solution.geometry["used"].all()
    assert solution.geometry["residual_m"] == pytest.approx(0, abs=0.02)
    assert solution.summary["signal_delays_m"] == pytest.approx({"E1": 0, "E5b": 4}, abs=0.05)
    assert errors_m(solution).max() < 0.06


@pytest.mark.parametrize("error_m", [30, -150, C * 1e-3, -C * 0.02, C * 6])
@pytest.mark.parametrize("count", [1, 2])
def test_rejects_faulty_satellites(table, error_m, count):
    faulty = np.isin(table["sat"], highest(table, count))
    table["pseudorange_m"] += error_m * faulty
    solution = solve(table, NAVIGATION)
    assert errors_m(solution) == pytest.approx([0, 0, 0], abs=0.005)
    assert np.array_equal(solution.geometry["used"], ~faulty)
    assert solution.geometry["residual_m"] == pytest.approx(error_m * faulty, rel=1e-5, abs=0.005)


def test_keeps_the_good_signal_of_a_satellite_whose_other_is_on_a_side_peak(table):
    faulty = (table["sat"] == highest(table, 1, "G")[0]) & (table["signal"] == "L1C")
    table["pseudorange_m"] += 150 * faulty
    solution = solve(table, NAVIGATION)
    assert errors_m(solution).max() < 0.005
    assert np.array_equal(solution.geometry["used"], ~faulty)


def test_five_satellites_with_a_faulty_one_give_no_fix(table):
    names = highest(table, 5, "E")
    table["pseudorange_m"] += C * 1e-3 * (table["sat"] == names[2])
    assert "inconsistent" in cause_of_no_fix(solve(only(table, names), NAVIGATION))


def test_one_side_peak_never_gives_a_wrong_fix_without_a_warning(table):
    rng = np.random.default_rng(2)
    table = rows_of(table, table["capture_s"] == 0)
    vouched_for = 0
    for _ in range(60):
        names = rng.choice(np.unique(table["sat"]), rng.integers(5, 12), replace=False)
        trial = only(table, names)
        trial["pseudorange_m"] += 150 * (trial["sat"] == names[0]) + rng.normal(0, 0.7, len(trial["sat"]))
        solution = solve(trial, NAVIGATION)
        if not {"no_fix", "unchecked_fix"} & set(codes(solution)):
            vouched_for += 1
            assert errors_m(solution)[0] < 4 * np.hypot.reduce(
                [solution.positions[name] for name in POSITION_COLUMNS[-4:-1]]
            )
    assert vouched_for > 20


@pytest.mark.parametrize(("stated_m", "true_m"), [(5.0, 5.0), (0.2, 6.0)], ids=["weak signals", "multipath"])
def test_sigmas_match_the_scatter(stated_m, true_m):
    table = observe(NAVIGATION, 300)
    table = rows_of(table, table["signal"] != "L1C")
    table["pseudorange_sigma_m"][:] = stated_m
    table["pseudorange_m"] += np.random.default_rng(3).normal(0, true_m, len(table["sat"]))
    fixes = solve_epochs(table, NAVIGATION).positions
    assert len(fixes["x_m"]) == 300
    errors = pymap3d.ecef2enu(fixes["x_m"], fixes["y_m"], fixes["z_m"], *PLACE)
    for error, name in zip(errors, ("east", "north", "up"), strict=True):
        assert 0.7 < np.std(error / fixes[f"sigma_{name}_m"]) < 1.4


def test_a_false_doppler_does_not_spoil_the_velocity(table):
    table["doppler_hz"] += 125 * (table["sat"] == highest(table, 1, "E")[0])
    assert solve(table, NAVIGATION).positions["vz_m_s"] == pytest.approx(0, abs=0.01)


def test_without_dopplers_there_is_a_position_but_no_velocity(table):
    table["doppler_hz"][:] = np.nan
    solution = solve_epochs(table, NAVIGATION)
    assert errors_m(solution).max() < 0.005
    assert np.isnan(solution.positions["vx_m_s"]).all()


def test_unknown_values_cost_only_their_own_rows(table):
    table["gps_tow_s"][table["capture_s"] == 1] = np.nan
    unmeasured = (table["sat"] == highest(table, 1, "G")[0]) & (table["signal"] == "L1CA")
    unmeasured |= table["sat"] == highest(table, 1, "E")[0]
    table["pseudorange_m"][unmeasured] = table["pseudorange_sigma_m"][unmeasured] = np.nan
    solution, timed = solve(table, NAVIGATION), table["capture_s"] != 1
    assert list(solution.positions["capture_s"]) == [0, 2]
    assert errors_m(solution).max() < 0.005
    assert np.array_equal(solution.geometry["used"], timed & ~unmeasured)
    assert solution.geometry["elevation_deg"][timed] == pytest.approx(
        table["true_elevation_deg"][timed], abs=1e-3
    )


def test_an_unhealthy_satellite_is_placed_but_not_used(table):
    name = highest(table, 1)[0]
    ephemerides = tuple(replace(e, healthy=str(e.satellite) != name) for e in NAVIGATION.ephemerides)
    geometry = solve(table, replace(NAVIGATION, ephemerides=ephemerides)).geometry
    assert np.array_equal(geometry["used"], table["sat"] != name)
    assert geometry["elevation_deg"] == pytest.approx(table["true_elevation_deg"], abs=1e-5)


def test_a_recording_longer_than_a_block_has_every_fix():
    navigation = constellations("E")
    assert errors_m(solve(observe(navigation, 1100), navigation)) == pytest.approx(np.zeros(1100), abs=0.005)


@pytest.mark.parametrize(
    ("galileo", "klobuchar", "wanted", "used", "warned"),
    [
        ((80.0, 0.1, 0.0), True, None, "ntcm", False),
        ((80.0, 0.1, 0.0), True, "klobuchar", "klobuchar", False),
        ((0.0, 0.0, 0.0), True, None, "klobuchar", False),
        (None, True, "ntcm", "klobuchar", True),
        (None, False, None, "typical", True),
        (None, True, "none", "none", False),
    ],
)
def test_chooses_the_ionosphere_model(table, galileo, klobuchar, wanted, used, warned):
    ntcm = (IonosphereSet("ntcm", galileo),) if galileo else ()
    navigation = replace(NAVIGATION, ionospheres=ntcm + (NAVIGATION.ionospheres if klobuchar else ()))
    solution = solve(table, navigation, PositioningOptions.of(iono=wanted, motion="epoch"))
    assert (solution.ionosphere, codes(solution)) == (used, ["no_ionosphere"] * warned)
    too_high_m = solution.positions["height_m"][0] - PLACE[2]
    assert too_high_m > 2.5 if used == "none" else abs(too_high_m) < 2.5


def test_refuses_an_unknown_ionosphere_model(table):
    with pytest.raises(UsageError, match="klobuchar"):
        solve(table, NAVIGATION, PositioningOptions.of(iono="nequick"))


def test_says_that_there_are_too_few_satellites(table):
    assert "at most 3" in cause_of_no_fix(solve(only(table, highest(table, 3, "G")), NAVIGATION))
    assert "no satellite was measured" in cause_of_no_fix(solve(only(table, []), NavigationData()))


def test_says_that_the_time_was_never_learnt(table):
    table["gps_week"][:] = table["gps_tow_s"][:] = np.nan
    assert "time was never read" in cause_of_no_fix(solve(table, NAVIGATION))


def test_says_that_there_are_too_few_pseudoranges(table):
    table["pseudorange_m"][~np.isin(table["sat"], highest(table, 2))] = np.nan
    assert "at most 2 long enough" in cause_of_no_fix(solve(table, NAVIGATION))


@pytest.mark.parametrize("week", [2300, np.nan])
def test_names_the_satellites_that_lack_an_ephemeris(table, week):
    table["gps_week"][:] = week
    message = cause_of_no_fix(solve(table, NavigationData()))
    assert "no ephemeris" in message
    assert all(name in message for name in table["sat"])


def test_says_that_the_satellites_are_unhealthy(table):
    message = cause_of_no_fix(solve(table, constellations(healthy=False)), "unhealthy")
    assert all(part in message for part in ("SV health = 1", "E1-B HS = 1", "--use-unhealthy"))


@pytest.mark.parametrize("causes", [one for n in (1, 2, 3) for one in combinations("OHX", n)], ids="".join)
def test_names_every_cause_that_leaves_too_few_satellites_and_no_other(table, causes):
    names = highest(table, 6, "G")
    cause_of = dict(zip(names[3:], cycle(causes)))
    sets = [e for e in NAVIGATION.ephemerides if cause_of.get(str(e.satellite)) != "O"]
    sets = [replace(e, healthy=cause_of.get(str(e.satellite)) != "H") for e in sets]
    options = PositioningOptions.of(exclude=[name for name in cause_of if cause_of[name] == "X"])
    message = solve(only(table, names), NavigationData(tuple(sets)), options).notices[0].message
    assert [name for name in names if name in message] == names[3:]
    for cause, option in {"O": "--nav", "H": "--use-unhealthy", "X": "--exclude"}.items():
        assert (option in message) == (cause in causes)


@pytest.mark.parametrize(
    ("system", "signal", "advice"),
    [("G", "L1C", "Add L1CA"), ("J", "L1C", "Record for a minute"), ("E", "E5", "Add E5a or E5b")],
)
def test_advises_a_longer_recording_only_for_signals_that_carry_a_message(table, system, signal, advice):
    table = rows_of(table, table["signal"] == "E1")
    table["sat"] = np.array([f"{system}{n + 1:02d}" for n in np.unique(table["sat"], return_inverse=True)[1]])
    table["signal"] = np.full(len(table["sat"]), signal)
    assert advice in cause_of_no_fix(solve(table, NavigationData()))


def test_gives_both_dates_when_the_navigation_data_is_for_another_day(table):
    message = cause_of_no_fix(solve(table, constellations(toe=TOE + 86_400)), "stale_navigation")
    assert "2024-02-06" in message
    assert "2024-02-07" in message


def test_another_weeks_orbits_give_no_fix_when_the_week_is_unknown(table):
    table["gps_week"][:] = np.nan
    later = tuple(replace(e, mean_anomaly_rad=e.mean_anomaly_rad + 0.24) for e in NAVIGATION.ephemerides)
    assert "week" in cause_of_no_fix(solve(table, NavigationData(later)))


def test_rtklib_finds_the_same_place_from_our_navigation_file(tmp_path, program):
    table = observe(NAVIGATION, troposphere="flat")
    table = rows_of(table, table["signal"] != "L1C")
    lines = [f"{'3.04':>9}{'':11}{'OBSERVATION DATA':20}{'M':20}RINEX VERSION / TYPE"]
    lines += [f"{types:60}SYS / # / OBS TYPES" for types in ("G    1 C1C", "E    1 C1C", "C    1 C2I")]
    lines += [f"{'':60}END OF HEADER"]
    for second in range(3):
        epoch = rows_of(table, table["capture_s"] == second)
        lines += [f"> {(START + second).calendar():%Y %m %d %H %M %S}.0000000  0{len(epoch['sat']):3d}"]
        lines += [
            f"{name}{value:14.3f}" for name, value in zip(epoch["sat"], epoch["pseudorange_m"], strict=True)
        ]
    (tmp_path / "a.obs").write_text("\n".join(lines) + "\n")
    (tmp_path / "a.nav").write_text(format_navigation(NAVIGATION))
    (tmp_path / "a.conf").write_text("pos1-ionoopt=brdc\npos1-tropopt=saas\npos1-navsys=41\n")
    command = [program("rnx2rtkp"), "-k", "a.conf", "-p", "0", "-m", "5", "-e", "a.obs", "a.nav"]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    theirs = np.array([line.split()[2:7] for line in output.splitlines() if not line.startswith("%")], float)
    ours = solve_epochs(table, NAVIGATION, PositioningOptions.of(tropo="flat"))
    assert list(theirs[:, 4]) == list(ours.positions["satellites"])
    # RTKLIB scales BeiDou's ionosphere to B1I, 2 % more.
    assert errors_m(ours, theirs[:, :3] - tide_m(ecef(), START.week, START.tow_s)).max() < 0.05


def simulated(folder, signal):
    """The true observables of another simulator, once a second, and the true positions."""
    with gzip.open(folder / "truth.csv.gz", "rt") as file:
        rows = [
            row
            for row in csv.DictReader(file)
            if row["gps_tow_s"].endswith(".0") and signal in (None, row["signal"])
        ]
    table = {name: np.array([row[name] for row in rows]) for name in ("sat", "signal")}
    for name in ("gps_tow_s", "pseudorange_m", "doppler_hz"):
        table[name] = np.array([float(row[name] or "nan") for row in rows])
    table["capture_s"] = table["gps_tow_s"] - table["gps_tow_s"][0]
    table["gps_week"] = np.full(
        len(rows), json.loads((folder / "truth.json").read_text())["start_gps_week"], float
    )
    truth_m = np.loadtxt(folder / "trajectory.csv", delimiter=",", skiprows=1)[::10, 1:]
    return table, truth_m - tide_m(truth_m, table["gps_week"][0], table["gps_tow_s"][0])


@pytest.mark.parametrize(
    ("scenario", "signal", "noise_m", "limit_m"),
    [
        ("static", "L1CA", 0, 0.01),
        ("static", "B1C", 0, 0.01),
        ("moving", "L1C", 0, 0.05),
        ("weak", "E1", 0, 0.08),
        ("static", None, 0.2, 0.25),
        ("moving", "E1", 0.2, 0.7),
    ],
)
def test_follows_an_independent_simulator(shared, scenario, signal, noise_m, limit_m):
    folder = shared / "captures" / "simulated" / scenario
    table, truth_m = simulated(folder, signal)
    table["pseudorange_sigma_m"] = np.full(len(table["sat"]), noise_m)
    table["pseudorange_m"] += np.random.default_rng(4).normal(0, table["pseudorange_sigma_m"])
    solution = solve(
        table, read_navigation(folder / "nav.rnx"), PositioningOptions.of(iono="klobuchar", tropo="flat")
    )
    assert np.sqrt(np.mean(errors_m(solution, truth_m) ** 2)) < limit_m
    assert solution.notices == ()


def test_coarse_orbits_are_owned_up_to_and_get_no_lenience():
    coarse = constellations("E", message="INAV16")
    table = observe(coarse)
    assert "coarse_orbits" in codes(solve(table, coarse))
    names, satellite = np.unique(table["sat"], return_inverse=True)
    errors = np.random.default_rng(0).normal(0, 40, (40, len(names)))[:, satellite]
    solutions = [solve(table | {"pseudorange_m": table["pseudorange_m"] + error}, coarse) for error in errors]
    # A few of these skies agree by luck, once one satellite is left out.
    assert sum("short orbit data was received" in s.notices[0].message for s in solutions) > 20
