import re
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backend_bases import KeyEvent, MouseEvent, ResizeEvent
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from gnssrx.capture.opening import open_capture
from gnssrx.errors import Notice
from gnssrx.plots.live import following
from gnssrx.plots.live.dashboard import SIZE_IN, Dashboard
from gnssrx.plots.live.scene import Input, Scene
from gnssrx.receiver import pipeline
from gnssrx.receiver.live import LAGS_CHIPS, ChannelStatus, CloseUp, Status
from gnssrx.receiver.options import Options


@pytest.fixture(scope="module")
def watched(capture):
    """A run's results, and each scene with its new details."""
    frames, details = [(Scene("sky.cu8"), {})], following.Details()

    def watch(status):
        frames.append(
            (
                following.advanced(frames[-1][0], status),
                details.refresh(status.channels, None, status.observables),
            )
        )

    options = Options.of(signals="E1", nav=capture.with_suffix(".truth") / "nav.rnx", threads=1)
    with pytest.MonkeyPatch.context() as patch, closing(open_capture(capture)) as source:
        patch.setattr("gnssrx.receiver.live._STATUS_EVERY_S", 1e-6)  # however fast the machine is
        results = pipeline.receive(source, options, pipeline.Observer(watch=watch))
    frames.append((following.concluded(frames[-1][0], results), details.final(results)))
    return results, frames


def new_dashboard(frames):
    figure = Figure(SIZE_IN, dpi=100)
    FigureCanvasAgg(figure)
    dashboard = Dashboard(figure)
    for frame in frames:
        dashboard.update(*frame)
    figure.canvas.draw()
    return dashboard, figure


def test_watching_changes_no_result(watched, results):
    np.testing.assert_equal(watched[0].observables, results.observables)
    np.testing.assert_equal(watched[0].positions, results.positions)


def test_the_correlation_has_the_side_peaks_of_boc(watched):
    detail = watched[1][1][1]["E30", "E1"]
    assert detail.lags_chips[detail.correlation.argmax()] == 0
    for side in (-1, 1):
        assert np.interp(side * 0.58, detail.lags_chips, detail.correlation) < -0.4


def test_a_hidden_satellite_keeps_its_place_as_lost(watched):
    scene = next(scene for scene, _ in watched[1] if scene.capture_s > 6.3)
    assert [sat for (sat, _), reading in scene.readings.items() if np.isnan(reading.cn0_dbhz)] == ["E05"]


def test_keys_and_clicks_choose_the_channel(watched):
    dashboard, figure = new_dashboard(watched[1])
    bars, sky = figure.axes[3:5]

    def click(axes, x, y):
        MouseEvent("button_press_event", figure.canvas, *axes.transData.transform((x, y)), 1)._process()
        return dashboard.chosen[0]

    def press(key):
        KeyEvent("key_press_event", figure.canvas, key)._process()
        return dashboard.chosen[0]

    assert click(bars, 1, 30) == "E05"
    assert [press(key) for key in ("left", "left", "right", "x")] == ["E02", "E30", "E02", "E02"]
    assert click(bars, -1, 30) == "E02"  # beside the first bar
    (dot,) = (line for line in sky.lines if line.get_label() == "E26")
    assert click(sky, *dot.get_xydata()[-1]) == "E26"


def test_painting_in_parts_gives_the_picture_that_painting_afresh_does(watched):
    frames = watched[1]
    stepwise, figure = new_dashboard(frames[:1])
    for index, frame in enumerate(frames[1:]):
        stepwise.update(*frame)
        if index % 16 == 0:
            stepwise.choose(list(frame[0].readings)[index // 16])
            assert stepwise.repaint(0.0)
    stepwise.choose(("E24", "E1"))
    assert stepwise.repaint(0.0)
    assert not stepwise.repaint(0.0)
    in_parts = np.array(figure.canvas.buffer_rgba())
    figure.canvas.draw()
    assert np.array_equal(in_parts, figure.canvas.buffer_rgba())


def test_a_choice_that_the_toolkit_draws_first_still_counts_as_a_redraw(watched):
    dashboard, figure = new_dashboard(watched[1])
    dashboard.repaint(0.0)
    dashboard.choose(("E05", "E1"))
    figure.canvas.draw()
    assert [dashboard.repaint(0.0), dashboard.repaint(0.0)] == [True, False]


def test_the_windows_process_starts_without_the_receivers_libraries():
    code = "import sys, gnssrx.plots.live.window; print(*{'numba', 'scipy', 'h5py'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_text_shrinks_with_the_window(watched):
    _, figure = new_dashboard(watched[1])
    figure.set_size_inches(9.6, 6.0)
    ResizeEvent("resize_event", figure.canvas)._process()
    figure.canvas.draw()
    assert figure.canvas.get_width_height() == (960, 600)
    assert all(figure.bbox.padded(1).contains(*axes.get_tightbbox().min) for axes in figure.axes)


def test_between_statuses_the_constellation_plays_on_and_then_rests(watched):
    dashboard, figure = new_dashboard(watched[1][:20])
    (dots,) = (line for line in figure.axes[7].lines if line.get_label() == "data")
    counts = []
    for now_s in np.arange(0, 1, 0.125):
        if dashboard.repaint(now_s):
            counts.append(len(dots.get_xdata()))
    assert counts[-1] == 200
    assert np.diff(counts)[:-1] == pytest.approx([0.125 / 0.004] * 3, abs=1)


def test_while_it_runs_a_spoilt_range_shows_in_the_heading(results):
    track = next(track for track in results.tracks if track.sat == "E24")
    prompts, flat = track.record[-200:], np.zeros(len(LAGS_CHIPS))
    seen = CloseUp(
        prompts["pilot"], prompts["data"], 10, flat, flat, track.carrier[::50], track.delay[:], 1.0
    )
    status = Status(10, 10, [ChannelStatus("E24", "E1", 45, 0, lambda: seen)], {}, results.positions)
    for added_m, words in ((0, r"range error < (\d+ cm|[12]\.\d m)"), (10, r"range error (10|9\.\d) m")):
        table = results.observables
        table = table | {"left_out_residual_m": table["left_out_residual_m"] + added_m}
        details = following.Details().refresh(status.channels, None, table)
        _, figure = new_dashboard([(following.advanced(Scene(""), status), details)])
        assert re.search(words, figure.axes[6].texts[1].get_text())
    assert 0 < details["E24", "E1"].history.phase_errors["high"][-1] < 0.1


def test_the_window_shows_the_time_the_lag_the_level_and_the_warnings(watched):
    scene, details = watched[1][-1]
    seen = Input(9.4, np.linspace(-1e6, 1e6, 9), np.zeros(9), 90.8, 0.312)
    warned = replace(scene, lag_s=6.7, input=seen, warnings=(Notice("clipping", "Costs $5 or $6."),))
    _, figure = new_dashboard([(warned, details)])
    words = " ".join(text.get_text() for axes in figure.axes for text in axes.texts)
    for part in (
        "6.7 s behind the radio",
        "90.8 counts",
        "31.2%",
        "clipping: Costs $5 or $6.",
        "2025-06-04 10:00",
    ):
        assert part in words
