import json
import re
from functools import partial

import pytest
from click.testing import CliRunner

import gnssrx.simulation
from gnssrx.cli import main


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
    true_error_m = re.search(r"^E24 .* (\S+)$", printed, re.M)[1]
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
