"""Ctrl-C, `kill` and a closed terminal all end a run in the same way, and keep what it has."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


@contextmanager
def stoppable(stop: Callable[[], None] | None = None) -> Iterator[None]:
    """The first request to end calls `stop`, or raises KeyboardInterrupt if there is none.

    After that only another Ctrl-C interrupts, because shells and `timeout` send their signal twice. Signals
    that are ignored, as under `nohup`, stay so.
    """
    is_stopping = False

    def handle(number: int, _frame: FrameType | None) -> None:
        nonlocal is_stopping
        if number == getattr(signal, "SIGHUP", None):
            _leave_the_terminal()
        was_stopping, is_stopping = is_stopping, True
        if stop and not was_stopping:
            stop()
        elif number == signal.SIGINT or not was_stopping:
            raise KeyboardInterrupt

    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    earlier = {
        n: signal.signal(n, handle) for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            # The outer handler would take the second of a pair of signals for a new request.
            signal.signal(
                number, signal.SIG_IGN if is_stopping and stop and number != signal.SIGINT else handler
            )


def _leave_the_terminal() -> None:
    """Writing to a terminal that has gone is an error, which would end the run before it has saved."""
    for descriptor in (1, 2):
        with suppress(OSError):
            try:
                os.write(descriptor, b"")
            except OSError:
                with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                    os.dup2(nowhere.fileno(), descriptor)
