"""A real Dask scheduler and its workers, on the loopback address."""

import subprocess
import sys
from contextlib import contextmanager

from distributed import LocalCluster

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


@contextmanager
def two_workers():
    """Gives the cluster and the workers' processes."""
    with LocalCluster(n_workers=0, processes=False, **LOOPBACK) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address=127.0.0.1:0"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=120)
            yield cluster, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
