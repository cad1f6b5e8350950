import json
import pickle
import sys
from pathlib import Path

import pytest
from loky.backend.reduction import dumps

import gnssrx
from gnssrx.smoothing.methods import method_for
from tests.bench import quantised
from tests.studies.test_bench import TRACKER_SOURCE

RUN = "sky.cu8 --rate 2.4e6 --signals L1CA --duration 0.7 --threads 1 --no-report"
SOURCE = f"import numpy as np\nopen('imported', 'w').close()\n{TRACKER_SOURCE}"


@pytest.fixture(autouse=True)
def folder(cli, second_of_sky, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    quantised(second_of_sky[0], 20, "u1").tofile("sky.cu8")
    Path("MyLoops.py").write_text(SOURCE)


def test_a_typed_name_is_imported_and_a_stored_one_never_is(cli):
    assert cli(f"run {RUN} --tracker MyLoops:PllDll -o out").exit_code == 0
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["settings"]["tracker"] == "PllDll"
    assert min(channel["locked_s"] for channel in summary["channels"]) > 0.3

    Path("imported").unlink()
    summary["settings"]["tracker"], summary["channels"] = "MyLoops:PllDll", summary["channels"][:1]
    Path("out/summary.json").write_text(json.dumps(summary))
    Path("out/batch.json").write_text('{"job": {"tracker": "MyLoops:PllDll"}, "row": {}}')
    assert "needs the samples" in cli("solve out --interval 0.05 -o again").output
    assert len(gnssrx.load("out").frames["bits"]) == 0
    Path("out/tracking.nc").unlink()  # spares drawing each channel
    Path("out").rename("sky")
    for line in (
        "solve sky --no-report -o again",
        "report sky",
        "compare sky again -o both",
        f"batch {RUN} -o .",
    ):
        assert cli(line).exit_code == 0, line
    assert not Path("imported").exists()


def test_batch_runs_again_once_the_tracker_is_edited(cli):
    def finished_ns():
        assert cli(f"batch {RUN} --tracker ./MyLoops.py:PllDll -o many").exit_code == 0
        return Path("many/sky/summary.json").stat().st_mtime_ns

    first_ns = finished_ns()
    assert finished_ns() == first_ns
    Path("MyLoops.py").write_text(SOURCE.replace("15.0", "12.0"))
    assert finished_ns() > first_ns


def test_a_worker_needs_no_copy_of_the_file():
    sent = dumps(method_for("MyLoops:PllDll"))
    Path("MyLoops.py").unlink()
    assert pickle.loads(sent).tracker.pll_hz == 15


@pytest.mark.parametrize(
    ("name", "source", "message"),
    [
        ("absent:Loop", "", "no module 'absent'"),
        ("absent.py:Loop", "", "no file"),
        ("bad:", "", "does not name a class"),
        ("bad:loop", "class Loop: ...", "no class 'loop'. Its classes are: Loop."),
        ("bad:Loop", "class Loop: ...", "Give it a method `update"),
        ("bad:Loop", "\nimport absent", "No module named 'absent', on line 2 of"),
        ("bad:Loop", "class Loop(", "(bad.py, line 1)"),
        ("bad:Loop", "raise SystemExit(0)", "SystemExit"),
        ("bad:Loop", "class Loop:\n def update(self, symbol): ...", "It needs __init__(self, channel)"),
        ("bad:Loop", "class Loop:\n def __init__(s, c): ...\n def update(s, _): 1 / 0", "zero, on line 3 of"),
    ],
)
def test_a_fault_in_the_name_or_the_users_code_is_named(cli, name, source, message):
    Path("bad.py").write_text(source)
    result = cli(f"run {RUN} -o out --tracker {name}")
    assert result.exit_code == 2
    assert message in result.output
