import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest

import gnssrx
from gnssrx.cli.stopping import stoppable
from gnssrx.cli.storing import store
from tests.bench import quantised, warnings_of

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends signals")
STORED = Path(__file__).parents[1] / "results/format-1"


@pytest.fixture(params=["SIGTERM", "SIGHUP"])
def request_to_end(request):
    number = getattr(signal, request.param)
    earlier = signal.signal(number, signal.SIG_DFL)
    yield number
    signal.signal(number, earlier)


def test_a_request_to_end_is_a_ctrl_c_and_its_repeat_is_not_another(request_to_end):
    with stoppable():
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(request_to_end)
        signal.raise_signal(request_to_end)
    assert signal.getsignal(request_to_end) == signal.SIG_DFL


def test_a_signal_that_is_ignored_stays_so(request_to_end):
    signal.signal(request_to_end, signal.SIG_IGN)
    stops = []
    with stoppable(lambda: stops.append(1)):
        signal.raise_signal(request_to_end)
    assert not stops


def test_a_live_run_whose_terminal_closes_saves_its_results(second_of_sky, tmp_path):
    terminal, line = os.openpty()
    arguments = "run - --format cu8 --rate 2.4e6 --signals L1CA --no-report --save-samples sky -o out"
    with subprocess.Popen(
        [sys.executable, "-m", "gnssrx", *arguments.split()],
        cwd=tmp_path,
        stdin=subprocess.PIPE,
        stdout=line,
        stderr=line,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    ) as process:
        os.close(line)
        process.stdin.write(quantised(second_of_sky[0], 20, "u1").tobytes())
        process.stdin.flush()
        saved = tmp_path / "sky.sigmf-data"
        while process.poll() is None and not (saved.exists() and saved.stat().st_size):
            time.sleep(0.05)
        os.close(terminal)
        process.send_signal(signal.SIGHUP)
        assert process.wait(120) == 0
    results = gnssrx.load(tmp_path / "out")
    assert "interrupted" in warnings_of(results)
    assert results.summary["capture"]["duration_s"] == pytest.approx(1, abs=0.01)
    assert len(results.summary["channels"]) >= 6


def test_an_interrupted_run_never_replaces_results_that_go_further(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    whole = gnssrx.load(STORED)

    def store_part(folder, duration_s):
        summary = {
            "capture": {"duration_s": duration_s},
            "warnings": [{"code": "interrupted", "message": ""}],
        }
        store(replace(whole, summary=whole.summary | summary), folder, report=False)
        return gnssrx.load(folder).summary["capture"]["duration_s"]

    assert store_part(tmp_path, 1e3) == whole.summary["capture"]["duration_s"]
    assert "results_kept" in warnings_of(gnssrx.load(tmp_path / "interrupted"))
    assert [store_part(tmp_path / "live", seconds) for seconds in (5, 9, 2)] == [5, 9, 9]
