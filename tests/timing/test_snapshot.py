import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pymap3d
import pytest

from gnssrx.acquisition.detection import Detection
from gnssrx.constants import L1_HZ
from gnssrx.constants import SPEED_OF_LIGHT_M_S as C
from gnssrx.errors import Notice
from gnssrx.gps_time import GpsTime
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.range_model import range_model
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.signals import L1CA, SIGNALS, Satellite
from gnssrx.timing import snapshot
from tests.positioning.skies import PLACE, START, constellations, ecef, errors_m, observe

NAVIGATION = constellations()
TIME = START + 0.123_456_7
NEAR = (PLACE[0] + 0.32, PLACE[1] - 0.47)  # 50 km off
pytestmark = pytest.mark.filterwarnings("error")


def code_phases(table, sigma_m=15.0, cn0_dbhz=35.0):
    phases = []
    for k, name in enumerate(table["sat"]):
        signal, doppler_hz = SIGNALS[table["signal"][k]], table["doppler_hz"][k]
        wait_s = (table["pseudorange_m"][k] / C - table["gps_tow_s"][k] % 1) % signal.code_period_s
        delay_s = wait_s / (1 + doppler_hz / L1_HZ)
        phases.append(Detection(Satellite.parse(name), signal, doppler_hz, delay_s, cn0_dbhz, sigma_m))
    return phases


def order_of_rows(detection):
    return str(detection.satellite), detection.signal.name


def solve_snapshot(detections, navigation, time, near_deg):
    """The warning if there is no fix. Otherwise the solution's tables, with the time and the pseudoranges."""
    hints = Knowledge.from_hints(range_model(navigation, time), time, near_deg)
    if isinstance(solved := snapshot.solve_snapshot(detections, hints, navigation), Notice):
        return solved
    observables, solution = solved
    return SimpleNamespace(
        positions=solution.positions,
        geometry=solution.geometry,
        notices=solution.notices,
        time=GpsTime(int(observables["gps_week"][0]), observables["gps_tow_s"][0]),
        pseudorange_m=observables["pseudorange_m"],
    )


@pytest.fixture(scope="module")
def table():
    return observe(NAVIGATION, 1, TIME)


def spoilt(table, rng, true_count, false_count):
    """Noisy code phases of different satellites, the last of them false."""
    phases = [phase for phase in code_phases(table) if phase.signal.name != "L1C"]
    errors_s = np.concatenate((rng.normal(0, 15 / C, true_count), rng.uniform(0, 0.01, false_count)))
    return [
        replace(phases[k], code_start_s=(phases[k].code_start_s + error_s) % phases[k].signal.code_period_s)
        for k, error_s in zip(rng.permutation(len(phases)), errors_s, strict=False)
    ]


def cause_of_no_fix(notice):
    assert notice.code == "no_fix"
    return notice.message


@pytest.mark.parametrize(("height_m", "late_s", "ppm"), [(520, 2.0, 0), (12_000, -1.987_65, 100)])
def test_recovers_place_time_and_pseudoranges_from_mixed_periods(height_m, late_s, ppm):
    place = (*PLACE[:2], height_m)
    table = observe(NAVIGATION, 1, TIME, place, (200, 0, -100), ppm=ppm)
    solution = solve_snapshot(code_phases(table), NAVIGATION, TIME + late_s, NEAR)
    assert errors_m(solution, ecef(place))[0] < 0.05
    assert solution.time - TIME == pytest.approx(0, abs=1e-9)
    assert solution.positions["gps_tow_s"][0] == solution.time.tow_s
    assert solution.positions["vx_m_s"][0] == pytest.approx(200, abs=0.05)
    rows = np.lexsort((table["signal"], table["sat"]))
    assert solution.pseudorange_m == pytest.approx(table["pseudorange_m"][rows], abs=0.05)
    assert solution.notices == ()


def test_the_time_may_be_given_in_the_week_before():
    toe, time = GpsTime(2300, 604_200.0), GpsTime(2301, 0.5)
    navigation = constellations(toe=toe, toc=toe)
    solution = solve_snapshot(code_phases(observe(navigation, 1, time)), navigation, time + -1.5, NEAR)
    assert (solution.time.week, solution.time.tow_s) == (2301, pytest.approx(0.5, abs=1e-9))


def test_the_longer_codes_leave_the_time_open_by_20_ms_only(table):
    for seed in range(5):
        solution = solve_snapshot(
            spoilt(table, np.random.default_rng(seed), 16, 0), NAVIGATION, TIME + 1, NEAR
        )
        assert abs(solution.time - TIME) < 0.07
        assert (solution.time - TIME + 0.01) % 0.02 == pytest.approx(0.01, abs=1e-6)


@pytest.mark.parametrize(("true_count", "false_count"), [(7, 2), (12, 4), (9, 11)])
def test_leaves_out_false_detections(table, true_count, false_count):
    for seed in range(4):
        phases = spoilt(table, np.random.default_rng(seed), true_count, false_count)
        solution = solve_snapshot(phases, NAVIGATION, TIME + 2, NEAR)
        alone = solve_snapshot(phases[:true_count], NAVIGATION, TIME, PLACE[:2])
        is_false = [one in phases[true_count:] for one in sorted(phases, key=order_of_rows)]
        assert not solution.geometry["used"][is_false].any()
        assert errors_m(solution) == pytest.approx(errors_m(alone), abs=0.05)


def test_rejects_a_range_150_m_off(table):
    phases = sorted(code_phases(table), key=order_of_rows)
    phases[3] = replace(phases[3], code_start_s=phases[3].code_start_s + 150 / C)
    solution = solve_snapshot(phases, NAVIGATION, TIME, NEAR)
    assert errors_m(solution)[0] < 0.05
    assert list(np.flatnonzero(~solution.geometry["used"])) == [3]


@pytest.mark.parametrize(("true_count", "false_count"), [(4, 1), (4, 3), (5, 12), (0, 20)])
def test_chance_agreement_gives_no_fix(table, true_count, false_count):
    for seed in range(8):
        phases = spoilt(table, np.random.default_rng(seed), true_count, false_count)
        assert "longer capture" in cause_of_no_fix(solve_snapshot(phases, NAVIGATION, TIME, NEAR))


def test_five_strong_satellites_give_a_fix_with_a_warning(table):
    phases = [phase for phase in code_phases(table, 3, 45) if phase.signal is L1CA][:5]
    solution = solve_snapshot(phases, NAVIGATION, TIME + 1, NEAR)
    assert errors_m(solution)[0] < 0.5
    assert [notice.code for notice in solution.notices] == ["unchecked_fix"]


def test_many_satellites_overrule_a_time_that_is_off_by_the_leap_seconds(table):
    assert solve_snapshot(code_phases(table), NAVIGATION, TIME + 18, NEAR).time - TIME == pytest.approx(
        0, abs=1e-6
    )


@pytest.mark.parametrize(("near", "late_s"), [((57.2, 11.6), 0), ((48.2, -11.6), 0), (NEAR, 3600)])
def test_hints_far_off_give_no_fix(table, near, late_s):
    assert "--near" in cause_of_no_fix(solve_snapshot(code_phases(table), NAVIGATION, TIME + late_s, near))


def test_says_what_is_lacking(table):
    phases = code_phases(table)
    assert "another time" in cause_of_no_fix(solve_snapshot(phases, NAVIGATION, TIME + 86_400, NEAR))
    assert "no ephemeris" in cause_of_no_fix(solve_snapshot(phases, NavigationData(), TIME, NEAR))
    assert "at most 2" in cause_of_no_fix(solve_snapshot(phases[:4], NAVIGATION, TIME, NEAR))
    assert "no satellite was measured" in cause_of_no_fix(solve_snapshot([], NAVIGATION, TIME, NEAR))


def test_places_a_real_aircraft(shared):
    folder = shared / "captures" / "real"
    flight = json.loads((folder / "expected.json").read_text())["flight/flight.bin"]
    rate_hz, truth = flight["sample_rate_hz"], flight["true_position"]
    phases = [
        Detection(
            Satellite.parse(found["sat"]),
            L1CA,
            found["doppler_hz"],
            found["code_delay_samples"] / rate_hz,
            41,
            5,
        )
        for found in flight["satellites"]
    ]
    place = pymap3d.ecef2geodetic(*truth["ecef_m"])
    navigation, time = read_navigation(folder / "flight" / "flight.12n"), GpsTime(1672, 391_558.1)
    solution = solve_snapshot(phases, navigation, time + 2, (place[0] + 0.3, place[1] + 0.5))
    assert errors_m(solution, truth["ecef_m"])[0] < 15
    assert abs(solution.time - time) < 0.1
    assert [solution.positions[f"v{axis}_m_s"][0] for axis in "xyz"] == pytest.approx(
        truth["velocity_ecef_m_s"], abs=0.5
    )
