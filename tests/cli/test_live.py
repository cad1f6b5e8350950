import json
import os
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest
from PIL import ImageGrab

import gnssrx
from gnssrx.capture.opening import open_capture
from gnssrx.cli.live import open_view
from gnssrx.cli.live_table import table_lines
from gnssrx.plots.live.scene import Reading, Scene
from gnssrx.positioning.solution import empty_tables
from gnssrx.receiver.live import ChannelStatus, Status
from gnssrx.simulation import Scenario, simulate
from gnssrx.timing.observables import empty_observables

BYTES_A_SECOND = 4_800_000


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    path = tmp_path_factory.mktemp("capture") / "sky.cu8"
    simulate(Scenario(duration_s=6, signals=("E1",)), path)
    return path


@pytest.fixture
def info(capture):
    with closing(open_capture(capture)) as source:
        return source.info


@pytest.fixture(autouse=True)
def no_display(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def screen(program, monkeypatch, tmp_path):
    """A virtual screen that the window fills. Gives a function that reads the window's redraws so far."""
    command = [program("Xvfb"), *["-displayfd", "1", "-screen", "0", "1280x760x24", "-dpi", "96"]]
    log = tmp_path / "redraws"
    log.touch()
    with subprocess.Popen(
        [*command, "-nolisten", "tcp", "-noreset"], stdout=subprocess.PIPE, text=True
    ) as server:
        monkeypatch.setenv("DISPLAY", f":{server.stdout.readline().strip()}")
        monkeypatch.setenv("GNSSRX_REDRAW_LOG", str(log))
        yield lambda: [json.loads(line) for line in log.read_text().split("\n")[:-1]]
        server.terminate()


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)


def status_with_a_fix():
    positions = {name: np.ones(1, column.dtype) for name, column in empty_tables(0)[0].items()}
    positions |= {"latitude_deg": np.array([43.56]), "longitude_deg": np.array([1.48])}
    return Status(1.2, 6.0, [ChannelStatus("E02", "E1", 41.5, -1234.0, None)], empty_observables(), positions)


def is_blank():
    return ImageGrab.grab(xdisplay=os.environ["DISPLAY"]).getbbox() is None


def test_the_window_updates_changes_channel_and_may_be_closed(capture, screen, program, tmp_path):
    def xdotool(*arguments):
        subprocess.run([program("xdotool"), *map(str, arguments)], check=True)

    def constellation():
        return ImageGrab.grab((62, 430, 358, 710), xdisplay=os.environ["DISPLAY"]).tobytes()

    def latest(key):
        return screen() and screen()[-1][key]

    command = [sys.executable, "-m", "gnssrx", "run", "-", "--format", "cu8", "--rate", "2.4e6", "--live"]
    command += ["--signals", "E1", "--threads", "1", "--no-report", "-o", tmp_path / "out"]
    with capture.open("rb") as samples, subprocess.Popen(command, stdin=subprocess.PIPE) as run:
        run.stdin.write(samples.read(4 * BYTES_A_SECOND))
        wait_until(lambda: latest("channels") == 9)
        for slot, sat in ((1, "E05"), (0, "E02")):
            xdotool("mousemove", 302 + 49 * slot, 250, "click", 1)
            wait_until(lambda sat=sat: latest("chosen") == [sat, "E1"])
        xdotool("key", "Left")
        wait_until(lambda: latest("chosen") == ["E30", "E1"])

        before, before_s = constellation(), latest("capture_s")
        run.stdin.write(samples.read(BYTES_A_SECOND * 3 // 2))
        wait_until(lambda: latest("capture_s") > before_s and constellation() != before)

        xdotool("key", "q")
        wait_until(is_blank)
        run.communicate(samples.read(), timeout=120)
    assert run.returncode == 0
    channels = json.loads((tmp_path / "out" / "summary.json").read_text())["channels"]
    assert [round(channel["locked_s"]) for channel in channels] == [6] * 9


@pytest.mark.parametrize("at_a_terminal", [False, True])
def test_the_window_outlives_the_run_only_at_a_terminal(info, screen, monkeypatch, at_a_terminal):
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: at_a_terminal)
    with open_view(info, window=True) as (progress, view):
        progress("Searching", None)
        view.conclude(gnssrx.run(np.zeros(24_000, np.complex64), rate=2.4e6, signals="E1"))
        wait_until(screen)
        assert not is_blank()
        redraws = len(screen())
    if at_a_terminal:
        wait_until(lambda: len(screen()) > redraws)
        time.sleep(0.3)
        assert not is_blank()
    else:
        wait_until(is_blank)


def test_without_a_display_it_says_so_and_shows_a_table(info, capsys):
    with open_view(info, window=True) as (progress, watch):
        progress("Tracking 1 channel", 0.2)
        watch(status_with_a_fix())
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.startswith("No window: there is no display. Showing a table instead.\n")
    assert "E02 E1 41.5 ####### -1234" in " ".join(printed.err.split())
    assert "43.560000° N" in printed.err


def test_in_a_terminal_the_table_is_redrawn_in_place(info, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    printed = []
    with open_view(info, window=True) as (progress, watch):
        progress("Tracking 1 channel", 0.2)
        watch(status_with_a_fix())
        wait_until(lambda: printed.append(capsys.readouterr().err) or "".join(printed).count("E02 E1") > 1)
    assert "\x1b[1A" in "".join(printed)  # cursor up


def test_without_a_toolkit_it_names_what_to_install(info, screen, monkeypatch, tmp_path, capsys):
    for toolkit in ("tkinter", "PySide6", "PySide2", "PyQt6", "PyQt5", "gi", "wx"):
        (tmp_path / f"{toolkit}.py").write_text("raise ImportError('not installed')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with open_view(info, window=True):
        pass
    message = capsys.readouterr().err
    assert "no window toolkit" in message
    assert "install PySide6-Essentials" in message or "install python3-tk" in message


def test_a_stream_without_live_prints_each_fix(info, capsys):
    with open_view(info, window=False) as (_, watch):
        watch(status_with_a_fix())
        assert capsys.readouterr().err == "1.0 s: fix 43.5600000, 1.4800000\n"


def test_many_channels_fit_a_small_terminal():
    readings = {(f"G{number:02d}", "L1CA"): Reading(60.0, -74_000.0) for number in range(1, 32)}
    lines = table_lines(Scene("sky\x1b[2J.cu8", readings=readings), width=80, height=24)
    assert len(lines) <= 24 and max(map(len, lines)) <= 80
    assert "".join(lines).count("L1CA") == 31
    assert "\x1b" not in lines[0]
