"""Where independent jobs run: in this process, in local processes, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any, TypeVar

from gnssrx.errors import UsageError

Result = TypeVar("Result")

_CONNECT_TIMEOUT_S = 10.0

# The workers already fill the cores, so a threaded BLAS in each would only fight them.
_ONE_BLAS_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def available_cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def open_executor(workers: int | None = None, scheduler: str | None = None) -> Iterator[Executor]:
    """Yield an executor for `workers` local processes (default: one a core), or for a Dask scheduler.

    With one worker, a job runs in this process when it is submitted. Lambdas and functions from a script or
    a notebook work everywhere, and a script needs no `__main__` guard. Leaving the block waits for the jobs;
    an exception stops them.
    """
    if workers is not None and workers < 1:
        raise UsageError(f"Cannot work with {workers} workers. Ask for 1 or more.")
    workers = workers or available_cores()
    if scheduler is not None:
        with _cluster(scheduler) as executor:
            yield executor
    elif workers == 1:
        yield _InProcess()
    else:
        with _processes(workers) as executor:
            yield executor


class _InProcess(Executor):
    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        future: Future[Result] = Future()
        try:
            future.set_result(fn(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


@contextmanager
def _processes(workers: int) -> Iterator[Executor]:
    from loky import ProcessPoolExecutor  # type: ignore[import-untyped, unused-ignore]

    pool = ProcessPoolExecutor(workers, env=_ONE_BLAS_THREAD, initializer=_leave_interrupts_to_the_parent)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _leave_interrupts_to_the_parent() -> None:
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError(
            "A scheduler needs Dask, which is not installed. Install it with: pip install 'gnssrx[cluster]'"
        ) from None
    advice = "Give the address that `dask scheduler` printed, such as tcp://127.0.0.1:8786."
    if not address.strip():
        raise UsageError(f"The scheduler's address is empty. {advice}")
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"Cannot reach a Dask scheduler at {address} ({error}). {advice}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_TIMEOUT_S)
        except TimeoutError:
            raise UsageError(
                f"The Dask scheduler at {address} has no workers. Start some with: dask worker {address}"
            ) from None
        # Not pure: two calls with equal arguments are still two jobs.
        executor = client.get_executor(pure=False)
        yield executor
        executor.shutdown()
