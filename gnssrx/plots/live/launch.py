"""Starting the window's process. Nothing heavy is imported, so that it can start before the receiver does."""

import os
import subprocess
import sys
from contextlib import suppress

Process = subprocess.Popen[bytes]
_NICENESS = 5


def launch() -> Process | None:
    """None if there is no display. The process ends when its standard input is closed."""
    if sys.platform not in ("win32", "darwin") and not any(
        map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))
    ):
        return None
    process = subprocess.Popen(
        # -P, because a numpy.py among the user's captures must not be imported.
        [sys.executable, "-P", "-m", "gnssrx.plots.live.window"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=None if os.environ.get("GNSSRX_TRACEBACK") else subprocess.DEVNULL,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg"},
        start_new_session=True,  # Ctrl-C is for the receiver, which still has results to show
    )
    if sys.platform != "win32":
        with suppress(OSError):  # where the cores are all busy, the receiver goes first
            os.setpriority(os.PRIO_PROCESS, process.pid, os.nice(0) + _NICENESS)
    return process
