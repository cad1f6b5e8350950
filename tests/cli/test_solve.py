import shutil
from pathlib import Path

import numpy as np
import pytest

import gnssrx
from gnssrx.simulation import simulate_samples
from tests.bench import sky, warnings_of, write_navigation

FORMAT_1 = Path(__file__).parents[1] / "results" / "format-1"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A folder made without orbits, a navigation file, and a way to make a fresh run with that."""
    folder = tmp_path_factory.mktemp("solve")
    samples, truth = simulate_samples(sky(duration_s=8))
    nav = write_navigation(truth, folder)

    def fresh(**keywords):
        return gnssrx.run(samples, rate=2.4e6, signals="E1", **keywords)

    fresh(nav=nav).save(folder / "first")
    return folder / "first", nav, fresh


@pytest.mark.parametrize(
    ("options", "keywords"),
    [("--mask 30", {"mask": 30}), ("--interval 0.5 --no-smooth", {"interval": 0.5, "smooth": False})],
)
def test_gives_what_a_fresh_run_with_that_option_does(cli, stored, options, keywords):
    folder, nav, fresh = stored
    outcome = cli(f"solve -o again --no-report {options}", folder)
    assert outcome.exit_code == 0, outcome.output
    again, expected, before = gnssrx.load("again"), fresh(nav=nav, **keywords), gnssrx.load(folder)
    assert again.observables["pseudorange_m"] == pytest.approx(
        expected.observables["pseudorange_m"], abs=0.01
    )
    assert again.positions["x_m"] == pytest.approx(expected.positions["x_m"], abs=0.01)
    assert np.array_equal(again.observables["used"], expected.observables["used"])
    assert not np.array_equal(again.observables["used"], before.observables["used"])
    assert again.summary["settings"] == expected.summary["settings"]
    assert warnings_of(again) == warnings_of(expected)
    assert len(again.tracks) == len(before.tracks)


def test_options_stay_until_they_are_changed_and_a_folder_can_replace_itself(cli, stored):
    shutil.copytree(stored[0], "own")
    for options in ("--exclude E02", "--motion static"):
        assert cli(f"solve own -o own --no-report {options}").exit_code == 0
    results = gnssrx.load("own")
    assert not results.observables["used"][results.observables["sat"] == "E02"].any()
    assert results.summary["settings"]["motion"] == "static"


def test_solves_a_folder_of_the_first_release_and_says_what_it_lacks(cli):
    assert cli("solve -o again --exclude E24", FORMAT_1).exit_code == 0
    again = gnssrx.load("again")
    assert set(again.positions["satellites"]) == {6}
    assert len(again.tracks) == 7
    refused = cli("solve -o finer --interval 0.01", FORMAT_1)
    assert refused.exit_code == 2
    assert "--interval needs each track's place in its message" in refused.output
    assert not Path("finer").exists()


def test_a_capture_that_hints_dated_keeps_its_fixes_at_other_epochs(cli):
    assert (
        cli("solve -o finer --no-report --interval 0.5", FORMAT_1.with_name("format-1-guided")).exit_code == 0
    )
    latitudes_deg = gnssrx.load("finer").positions["latitude_deg"]
    assert len(latitudes_deg) >= 5
    assert latitudes_deg == pytest.approx(43.56, abs=0.01)
