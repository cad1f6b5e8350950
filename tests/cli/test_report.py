import json
import re
import shutil
from functools import partial
from pathlib import Path

import pytest
from click.testing import CliRunner

import gnssrx.simulation
from gnssrx.cli import main
from gnssrx.cli.demo import _scenario


def gnssrx_command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The folder and output of a demo cut to a second of Galileo. Its capture is gone."""
    folder = tmp_path_factory.mktemp("demo")
    with pytest.MonkeyPatch.context() as patch:
        brief = partial(gnssrx.simulation.Scenario, duration_s=1)
        patch.setattr(gnssrx.simulation, "Scenario", brief)
        result = gnssrx_command("demo", "-o", folder, "--signals", "E1")
    assert result.exit_code == 0, result.output
    return folder, result.stdout


def test_the_folder_alone_gives_the_demos_report_with_its_true_errors(demo):
    folder, printed = demo
    true_error_m = re.search(r"^E24 +E1 +\S+ +\S+ +(\S+)", printed, re.M)[1]
    assert float(true_error_m) < 1
    (folder / "report.html").unlink()
    result = gnssrx_command("report", folder)
    assert result.stdout == f"The report is {folder / 'report.html'}\n"
    row = re.search(
        r"E24 E1</span>(.*?)</summary>", (folder / "report.html").read_text("utf-8").split('id="channels"')[1]
    )
    assert float(re.findall(r">([\d.]+)<", row[1])[-1]) == pytest.approx(float(true_error_m), abs=0.0011)


def test_without_tracks_the_report_says_what_is_missing(demo, tmp_path):
    for name in ("summary.json", "observables.csv", "position.csv"):
        (tmp_path / name).write_bytes((demo[0] / name).read_bytes())
    assert gnssrx_command("report", tmp_path).exit_code == 0
    assert "The plots need tracking.nc" in (tmp_path / "report.html").read_text("utf-8")


def test_a_summary_that_lacks_a_part_is_refused_and_the_old_report_kept(demo, tmp_path):
    for name in ("observables.csv", "position.csv"):
        (tmp_path / name).write_bytes((demo[0] / name).read_bytes())
    (tmp_path / "summary.json").write_text(json.dumps({"format_version": 1}))
    (tmp_path / "report.html").write_text("old")
    result = gnssrx_command("report", tmp_path)
    assert result.exit_code == 2
    assert "has no 'capture'" in result.stderr
    assert (tmp_path / "report.html").read_text() == "old"


def test_a_folder_that_holds_no_results_is_refused(tmp_path):
    result = gnssrx_command("report", tmp_path)
    assert result.exit_code == 2
    assert "no summary.json" in result.stderr


def test_no_line_of_the_closing_table_reads_as_a_failure(demo):
    assert not re.search(r"^(Error|Warning)", demo[1], re.M)


def test_a_reference_gives_true_errors_and_changes_only_the_report(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "results" / "format-1", tmp_path / "out")
    stored = {path: path.read_bytes() for path in folder.iterdir()}
    fixes = gnssrx.load(folder).positions
    latitude, longitude, height = (
        fixes[name].mean() for name in ("latitude_deg", "longitude_deg", "height_m")
    )
    result = gnssrx_command("report", folder, "--reference", f"{latitude},{longitude},{height + 30}")
    assert float(re.search(r"True position error: (\S+) m", result.stdout)[1]) == pytest.approx(30, abs=0.2)
    assert "the position&#39;s RMS error is 30 m" in (folder / "report.html").read_text("utf-8")
    assert all(path.read_bytes() == content for path, content in stored.items())
    assert gnssrx_command("report", folder, "--reference", "nowhere").exit_code == 2


@pytest.mark.parametrize(
    ("signals", "carrier_mhz", "rate_hz"),
    [(None, 1575.42, 2.4e6), ("all", 1575.42, 2.4e6), ("E5a,L5", 1176.45, 8e6)],
)
def test_the_demo_chooses_a_radio_for_its_signals(signals, carrier_mhz, rate_hz):
    scenario = _scenario(signals)
    assert (scenario.carrier_hz, scenario.front_end.sample_rate_hz) == (carrier_mhz * 1e6, rate_hz)


@pytest.mark.parametrize("signals", ["E1,E5a", "E5"])
def test_the_demo_refuses_signals_that_its_radio_cannot_hold(signals, tmp_path):
    result = gnssrx_command("demo", "-o", tmp_path, "--signals", signals)
    assert result.exit_code == 2 and "gnssrx simulate" in result.stderr
