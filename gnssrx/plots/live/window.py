"""The window's process: `link.py` describes what passes between it and the receiver."""

import json
import os
import pickle
import shutil
import sys
import threading
import time
import traceback
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue

import matplotlib as mpl
from matplotlib import pyplot
from matplotlib.figure import Figure

from gnssrx.plots.live.dashboard import SIZE_IN, Dashboard
from gnssrx.plots.live.scene import ChannelName, Detail, Scene

_BACKENDS = ("macosx", "tkagg", "qtagg", "gtk4agg", "gtk3agg", "wxagg")
_TOOLKITS = ("tkinter", "PySide6", "PyQt6", "PyQt5", "gi", "wx")
_PAUSES_S = (0.0, 0.1, 0.2, 0.4)
_POLL_MS = 15

Inbox = SimpleQueue[tuple[Scene, dict[ChannelName, Detail]] | None]


def _tell(*message: str) -> None:
    with suppress(OSError):  # the receiver has finished
        os.write(1, f"\n{json.dumps(message)}\n".encode())


def _open_figure() -> Figure | None:
    mpl.rcdefaults()
    mpl.rcParams.update({"toolbar": "none", "figure.raise_window": False})
    for name in mpl.rcParams.find_all("^keymap"):  # those keys would change the axes' scales and grids
        mpl.rcParams[name] = ["q", "Q", "escape", "ctrl+w", "cmd+w"] if name == "keymap.quit" else []
    # matplotlib probes the display first, and an idle X server restarts when the probe leaves.
    for pause_s in _PAUSES_S:
        time.sleep(pause_s)
        for backend in _BACKENDS:
            with suppress(Exception):  # each toolkit has its own way to say that it cannot start
                pyplot.switch_backend(backend)
                return pyplot.figure("gnssrx", SIZE_IN, dpi=100)
    return None


def _why_no_window() -> str:
    if any(sys.modules.get(toolkit) for toolkit in _TOOLKITS):
        return "there is no display that answers"
    command = f"{sys.executable} -m pip install PySide6-Essentials"
    if sys.base_prefix == "/usr":  # the system's own Python, whose Tk is a package apart
        for manager, package in (("apt", "python3-tk"), ("dnf", "python3-tkinter")):
            command = f"sudo {manager} install {package}" if shutil.which(manager) else command
    return f"this Python has no window toolkit (to get one, run: {command})"


def _receive(inbox: Inbox) -> None:
    # Not sys.stdin, whose lock would still be held when the window is closed and the interpreter exits.
    with open(0, "rb", closefd=False) as pipe, suppress(EOFError, pickle.UnpicklingError):
        while True:
            inbox.put(pickle.load(pipe))
    inbox.put(None)


def _log_redraw(dashboard: Dashboard) -> None:
    if log := os.environ.get("GNSSRX_REDRAW_LOG"):
        scene = dashboard.scene
        entry = {"time_s": time.time(), "capture_s": scene.capture_s, "channels": len(scene.readings)}
        with Path(log).open("a") as file:
            print(json.dumps(entry | {"chosen": dashboard.chosen}), file=file)


def main() -> None:
    inbox: Inbox = SimpleQueue()
    threading.Thread(target=_receive, args=(inbox,), daemon=True).start()
    figure = _open_figure()
    if figure is None:
        _tell("failed", _why_no_window())
        return
    dashboard = Dashboard(figure, on_choice=lambda name: _tell("chosen", *name))

    def poll() -> None:
        while not inbox.empty():
            if message := inbox.get():
                dashboard.update(*message)
            elif not dashboard.scene.is_over:  # the receiver is gone
                pyplot.close(figure)
                return
        try:
            if dashboard.repaint(time.monotonic()):
                _log_redraw(dashboard)
        except Exception as error:  # a toolkit would swallow it, and leave a frozen window
            traceback.print_exc()
            _tell("failed", f"gnssrx has a fault of its own ({error!r})")
            pyplot.close(figure)

    timer = figure.canvas.new_timer(_POLL_MS, [(poll, (), {})])
    timer.start()
    _tell("open")
    pyplot.show()


if __name__ == "__main__":
    main()
