import os
import socket
import subprocess
import sys
import time

import pytest
from distributed import LocalCluster

from gnssrx.errors import UsageError
from gnssrx.runtime import parallel
from gnssrx.runtime.parallel import open_executor
from gnssrx.studies.monte_carlo import run_trials
from tests.cluster import LOOPBACK, two_workers


def mean_squares(executor, pause_s=0.0, progress=None):
    def trial(sigma, rng):
        time.sleep(pause_s)
        return {"error": rng.normal(0, sigma)}

    results = run_trials(trial, [1, 2, 3], 40, seed=1, executor=executor, progress=progress)
    return [result["error"].mse for result in results]


@pytest.mark.parametrize("workers", [1, 2])
def test_numbers_do_not_depend_on_the_workers_and_errors_come_back(workers):
    with open_executor(workers) as executor:
        assert mean_squares(executor) == mean_squares(None)
        assert (executor.submit(os.getpid).result() == os.getpid()) == (workers == 1)
        assert isinstance(executor.submit(lambda: 1 / 0).exception(), ZeroDivisionError)


def test_a_script_needs_no_main_guard_and_its_workers_have_one_blas_thread(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os\n"
        "from gnssrx.runtime.parallel import open_executor\n"
        "def threads(): return os.environ['OPENBLAS_NUM_THREADS']\n"
        "with open_executor(2) as executor: print(executor.submit(threads).result())\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True, timeout=120) == "1\n"


def test_a_cluster_gives_the_same_numbers_even_when_a_worker_is_killed():
    with two_workers() as (cluster, workers):

        def kill_half_way(share):
            if share >= 0.5:
                workers[0].kill()

        with open_executor(scheduler=cluster.scheduler_address) as executor:
            assert mean_squares(executor) == mean_squares(None)
            assert mean_squares(executor, 0.01, kill_half_way) == mean_squares(None)
        assert len(cluster.scheduler.workers) == 1


def test_a_scheduler_without_workers_is_refused(monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_TIMEOUT_S", 2.0)
    with (
        LocalCluster(n_workers=0, processes=False, **LOOPBACK) as cluster,
        pytest.raises(UsageError, match="no workers"),
        open_executor(scheduler=cluster.scheduler_address),
    ):
        pass


def test_a_scheduler_that_does_not_answer_is_refused(monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(UsageError, match="Cannot reach"), open_executor(scheduler=address):
            pass


def test_says_how_to_install_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(UsageError, match=r"gnssrx\[cluster\]"), open_executor(scheduler="unused"):
        pass


@pytest.mark.parametrize("options", [{"workers": 0}, {"scheduler": " "}])
def test_refuses_impossible_options(options):
    with pytest.raises(UsageError), open_executor(**options):
        pass
