from dataclasses import replace

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import gnssrx
from gnssrx import plots

FIGURES = [name for name in plots.__all__ if name.startswith("plot_")]


def column_axes():
    return Figure(figsize=(3.5, 3)).add_subplot()


def keys(axes):
    legend = axes.get_legend()
    return {text.get_text(): key for text, key in zip(legend.get_texts(), legend.legend_handles, strict=True)}


def drawn(axes, label):
    (found,) = (artist for artist in axes.get_children() if artist.get_label() == f"_{label}")
    return found


@pytest.mark.parametrize("name", FIGURES)
def test_every_plot_names_each_of_several_runs_within_one_column(results, name):
    axes = column_axes()
    assert getattr(plots, name)([results, results], axes, label=["A $1", "B"], color=["red", "C2"]) is axes
    if axes.get_legend():
        (first, red), (second, _), *_ = keys(axes).items()
        assert (first[:5], second[0], to_hex(red.get_color())) == (r"A \$1", "B", "#ff0000")
        assert axes.get_legend().get_window_extent().x0 >= 0
    else:
        assert [panel.get_title("left")[0] for panel in axes.child_axes] == ["A", "B"]


def test_runs_with_other_channels_share_the_rows_of_the_same_name(results):
    fewer = replace(results, summary=results.summary | {"channels": results.summary["channels"][2:]})
    axes = plots.plot_accuracy(fewer, column_axes(), label="fewer")
    plots.plot_accuracy(results, axes, label="all")
    names = np.array([label.get_text() for label in axes.get_yticklabels()])
    for label, run, side in (("fewer", fewer, -1), ("all", results, 1)):
        bounds_m, rows = drawn(axes, f"{label}: HCRB").get_data()
        expected = {f"{c['sat']} E1": c["pseudorange_bound_m"] for c in run.summary["channels"]}
        assert dict(zip(names[rows.round().astype(int)], bounds_m, strict=True)) == expected
        assert (np.sign(rows - rows.round()) == side).all()


def test_tracks_are_drawn_from_one_origin_within_the_limits(results):
    north = replace(results, positions=results.positions | {"z_m": results.positions["z_m"] + 100})
    axes = plots.plot_position({"here": results, "there": north}, column_axes())
    north_m = drawn(axes, "there: fixes").get_ydata()[-1]
    assert north_m == pytest.approx(100 * np.cos(np.radians(results.positions["latitude_deg"][-1])))
    assert axes.get_ylim()[0] < 0 < north_m < axes.get_ylim()[1]


def test_a_run_with_nothing_to_show_says_so_in_the_legend(results, silence):
    axes = plots.plot_position_error([silence, results], column_axes(), label=["none", "sky"])
    assert [*keys(axes)][:2] == ["none (there was no fix)", "sky"]
    assert not axes.texts


def test_cleared_axes_forget_their_runs(results):
    axes = plots.plot_cn0(results, column_axes(), label="old")
    axes.clear()
    assert [*keys(plots.plot_cn0(results, axes, label="new"))] == ["new"]


@pytest.mark.parametrize("keywords", [{"label": "one"}, {"color": ["red"]}, {"color": "no such colour"}])
def test_labels_and_colours_must_be_one_for_each_run(results, keywords):
    with pytest.raises(gnssrx.GnssrxError, match="for each run"):
        plots.plot_cn0([results, results], column_axes(), **keywords)
