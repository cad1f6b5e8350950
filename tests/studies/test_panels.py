import math

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import gnssrx
from gnssrx.errors import GnssrxError
from gnssrx.studies import draw_sweep, plot_sweep, plot_sweep_time, plot_sweep_trials, run_sweep
from gnssrx.studies._sweep.figures import sweep_charts
from gnssrx.studies._sweep.table import read_sweeps
from tests.studies.test_sweep import pick

QUICK = {"cn0": [35, 45], "duration": 0.5, "trials": 3, "threads": 1, "tracker": "ekf,pll,ekf-loop"}


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    folder, calls = tmp_path_factory.mktemp("kept"), iter(range(6))

    def drifting(block):
        """Off by a metre for each millisecond, and lost in the second trial."""
        gain = math.nan if next(calls) // 2 == 1 else 1000
        return {"delay_m": block.replica_delay_m + gain * (block.times_s - block.times_s[0])}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gnssrx.studies._sweep.figures.draw_sweep", lambda table: {})  # which takes seconds
        return folder, run_sweep(folder, keep_errors=True, estimators={"drifting": drifting}, **QUICK)


def column():
    return Figure((3.5, 2.6), layout="constrained").add_subplot()


def curves(axes):
    return {line.get_label(): line for line in axes.lines if len(line.get_xdata())}


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_keeping_the_errors_changes_no_number_and_they_add_up_to_the_rows(kept):
    table, plain = kept[1], run_sweep(**QUICK)
    is_shipped = table["tracker"] != "drifting"
    for name in ("rmse", "bound", "bias"):
        assert table[name][is_shipped] == pytest.approx(plain[name], rel=1e-3, abs=1e-4)
    for whole, parts, chosen in (
        ("rmse", "trial_rmse", slice(None)),
        ("rmse", "time_rmse", slice(31, 93)),
        ("bound", "time_bound", slice(31, 93)),
    ):
        rms = np.sqrt(np.nanmean(np.stack(table[parts])[:, chosen] ** 2, axis=1))
        assert rms == pytest.approx(table[whole], rel=0.02 if whole == "bound" else 1e-6)


@pytest.mark.parametrize("source", [0, 1], ids=["folder", "table"])
def test_a_spoilt_estimator_shows_its_drift_against_time_and_its_lost_trial(kept, source):
    line = curves(plot_sweep_time(kept[source], column(), tracker="drifting", cn0_dbhz=45))["drifting"]
    assert line.get_ydata()[30:] == pytest.approx(1000 * (line.get_xdata()[30:] - 0.002), abs=5)
    axes = plot_sweep_trials(kept[source], column(), y="bias", tracker="drifting", cn0_dbhz=45)
    assert curves(axes)["drifting"].get_ydata() == pytest.approx([246, math.nan, 246], abs=3, nan_ok=True)
    assert "lost" in legend(axes)


def test_trackers_meet_at_the_same_aiding_and_a_look_ahead_is_named(kept):
    table, same = kept[1], {"stage": "forward", "quantity": "phase_rad"}
    for rival, aiding in (("pll", "pilot"), ("ekf-loop", "nda")):
        axes = plot_sweep(table, column(), tracker=["ekf", rival], **same)
        expected = pick(table, tracker="ekf", aiding=aiding, **same)
        assert curves(axes)["ekf (looks ahead)"].get_ydata() == pytest.approx(expected)
    assert "ekf-loop" in legend(axes)

    two = {name: values[np.isin(table["tracker"], ("ekf", "pll"))] for name, values in table.items()}
    chart = next(chart for chart in sweep_charts(read_sweeps(two), None, "tracker") if chart.name == "phase")
    assert list(chart.panels) == ["Forward, pilot", "Smoothed, pilot"]
    assert "not strictly causal" in chart.note


def test_a_later_wobble_of_the_phase_changes_the_ekfs_past_but_not_its_closed_loops():
    def wobble(given):
        turn_rad = given.value * np.sin(100 * given.times_s) * (given.times_s > 0.8)
        return given.signal * np.exp(1j * turn_rad) + given.noise

    options = QUICK | {"cn0": 45, "duration": 1, "trials": 1, "tracker": "ekf,ekf-loop"}
    table = run_sweep(channel=wobble, channel_value=[0, 0.5], **options)
    same = {"stage": "forward", "aiding": "nda", "quantity": "phase_rad"}
    tuned, causal = (np.ptp(np.log(pick(table, tracker=name, **same))) for name in ("ekf", "ekf-loop"))
    assert causal < 1e-3 < 0.02 < tuned


@pytest.mark.parametrize(
    ("name", "values"),
    [("jerk_rad2_s5", (0, 3000)), ("echo_m", (math.nan, 30)), ("background", ("", "$a")), ("mine", (1, 2))],
)
def test_rows_that_differ_in_any_condition_are_never_joined(kept, name, values):
    is_ekf = kept[1]["tracker"] == "ekf"
    both = {column: np.tile(cells[is_ekf], 2) for column, cells in kept[1].items()}
    both[name] = np.repeat(values, is_ekf.sum())
    charts = list(sweep_charts(read_sweeps(both), "cn0_dbhz", None))
    drawn = [curve.x for chart in charts for panel in chart.panels.values() for curve in panel]
    assert len({chart.name for chart in charts}) == len(charts) >= 8
    drawn += [line.get_xdata() for line in curves(plot_sweep(both, column(), x="cn0_dbhz")).values()]
    assert {tuple(x) for x in drawn} == {(35, 45)}
    assert legend(plot_sweep(both, column(), x=name))[:2] == ["35 dB-Hz", "45 dB-Hz"]


def test_labelled_sweeps_share_one_set_of_figures_whatever_they_differ_in(kept):
    table = kept[1]
    other = table | {
        "sample_rate_hz": 2 * table["sample_rate_hz"],
        "jerk_rad2_s5": table["jerk_rad2_s5"] + 30,
    }
    charts = sweep_charts(read_sweeps({"dongle": table, "HackRF": other}), None, None)
    assert [chart.name for chart in charts] == ["ratio", "phase", "doppler", "delay"]


def test_several_sweeps_share_a_column_with_their_labels_colours_and_bounds(kept):
    folder, table = kept
    quantised = table | {"bound_model": np.full(len(table["bound"]), "with the quantisation loss")}
    axes = plot_sweep({"plain": folder, "_$2$": quantised}, column(), color=["red", "blue"], tracker="ekf")
    plot_sweep(gnssrx.hcrb("BPSK(1)", cn0=[35, 45]), axes)
    assert legend(axes) == [
        "plain", r" _\$2\$", "BPSK(1)", "HCRB, smoothed, CA",
        "HCRB, smoothed, CA (with the quantisation loss)",
    ]  # fmt: skip
    assert to_hex(curves(axes)["plain"].get_color()) == "#ff0000"
    axes.figure.draw_without_rendering()
    box, page = axes.get_tightbbox(), axes.figure.bbox
    assert page.contains(*box.min) and page.contains(*box.max)
    assert axes.bbox.height > 0.45 * page.height
    assert set(draw_sweep([folder, folder])) == {"phase", "doppler", "delay", "ratio"}


def test_errors_are_not_read_beside_a_table_that_was_sorted(kept, tmp_path):
    header, *rows = (kept[0] / "sweep.csv").read_text("utf-8").splitlines()
    (tmp_path / "sweep.csv").write_text("\n".join([header, *rows[::-1]]), "utf-8")
    (tmp_path / "errors.npz").write_bytes((kept[0] / "errors.npz").read_bytes())
    with pytest.raises(GnssrxError, match="--keep-errors"):
        plot_sweep_time(tmp_path, column())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cn0_dbhz": 40}, "Choose from 35, 45"),
        ({"cn0": 45}, "no column 'cn0'"),
        ({"y": "mse"}, "Choose from rmse"),
        ({"x": "echo_m"}, "no values of echo_m"),
        ({"color": "reddish"}, "matplotlib colour"),
        ({"label": ["a", "b"]}, "a label for each"),
        ({"quantity": ["phase", "delay"]}, "one quantity"),
    ],
)
def test_a_panel_that_cannot_be_drawn_says_why(kept, options, message):
    with pytest.raises(GnssrxError, match=message):
        plot_sweep(kept[1], column(), **options)
