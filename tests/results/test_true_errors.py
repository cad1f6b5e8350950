import numpy as np
import pytest

from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.reference import read_reference
from gnssrx.positioning.solver import solve
from gnssrx.results.folder import Results, load
from gnssrx.results.reference import with_reference
from gnssrx.results.unsolved import without_solution
from tests.positioning.journeys import NAVIGATION, resting, travel
from tests.positioning.skies import PLACE


@pytest.fixture(scope="module")
def unsolved():
    table = travel(resting, 6, lasting_m=0)
    table["pseudorange_m"] += 12 * (table["sat"] == table["sat"][0])
    del table["true_elevation_deg"]
    pairs = sorted(set(zip(table["sat"].tolist(), table["signal"].tolist(), strict=True)))
    summary = {
        "capture": {"name": "sky"},
        "settings": PositioningOptions.settings(
            PositioningOptions.of(marker="PILLAR 3", antenna="PATCH", antenna_height=1.25)
        ),
        "channels": [{"sat": sat, "signal": signal} for sat, signal in pairs],
        "warnings": [],
    }
    return Results(summary, table, {}, NAVIGATION, ())


@pytest.fixture(scope="module")
def results(unsolved):
    solution = solve(unsolved.observables, NAVIGATION)
    summary = unsolved.summary | solution.summary
    summary["channels"] = [one | solution.channels[one["sat"], one["signal"]] for one in summary["channels"]]
    summary["warnings"] = [{"code": notice.code, "message": notice.message} for notice in solution.notices]
    return Results(summary, unsolved.observables | solution.geometry, solution.positions, NAVIGATION, ())


def test_a_ranges_true_error_is_its_own_alone(results):
    judged = with_reference(results, read_reference(PLACE))
    for channel in judged.summary["channels"]:
        is_spoilt = channel["sat"] == results.observables["sat"][0]
        assert channel["true_error_m"] == pytest.approx(12 * is_spoilt, abs=0.01)
    assert judged.summary["reference"]["rms_3d_m"] < 0.01


def test_a_wrong_reference_moves_the_errors_and_no_estimate(results):
    north_deg = 4 / 111_200
    judged = with_reference(results, read_reference((PLACE[0] + north_deg, PLACE[1], PLACE[2] - 3)))
    figures = [
        judged.summary["reference"][key] for key in ("rms_3d_m", "rms_horizontal_m", "p95_horizontal_m")
    ]
    assert figures == pytest.approx([5, 4, 4], abs=0.02)
    assert judged.positions["true_north_error_m"] == pytest.approx(-4, abs=0.02)
    assert all(judged.positions[name] is column for name, column in results.positions.items())


def test_swapped_coordinates_are_pointed_out(results):
    judged = with_reference(results, read_reference((PLACE[1], PLACE[0], PLACE[2])))
    assert judged.summary["warnings"][-1]["code"] == "reference"


def test_all_that_solving_adds_can_be_taken_away(unsolved, results):
    bare = without_solution(with_reference(results, read_reference((0, 0, 0))))
    assert bare.summary == unsolved.summary
    assert bare.observables.keys() == unsolved.observables.keys()


def test_the_folder_keeps_the_new_columns_and_names_the_marker(results, tmp_path):
    results.save(tmp_path)
    stored = load(tmp_path)
    assert np.array_equal(stored.observables["status"], results.observables["status"])
    assert list(stored.positions["utc"][:1]) == ["2024-02-06T12:09:42.000000Z"]
    header = {line[60:]: line[:60] for line in (tmp_path / "observations.obs").read_text().splitlines()[:12]}
    assert (header["MARKER NAME"].strip(), header["ANT # / TYPE"][20:].strip()) == ("PILLAR 3", "PATCH")
    assert header["ANTENNA: DELTA H/E/N"].split() == ["1.2500", "0.0000", "0.0000"]
    assert with_reference(results, read_reference(tmp_path)).summary["reference"]["rms_3d_m"] < 0.001
