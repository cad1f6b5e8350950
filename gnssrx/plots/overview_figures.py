"""Figures of all the channels together."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gnssrx.arrays import Bools
from gnssrx.plots import style
from gnssrx.plots.channel_panels import TIME_LABEL
from gnssrx.plots.channel_rows import Bar, add_bars, channel_rows, row_colours
from gnssrx.plots.history import capture_span_s, rows_of_channel
from gnssrx.plots.overlay import overlays
from gnssrx.plots.panel import add_legend, add_note, drawing_on
from gnssrx.plots.scales import cn0_floor_dbhz, finite, linear_limits
from gnssrx.results.folder import Results
from gnssrx.results.verdict import ChannelSummary
from gnssrx.results.words import NO_FIX

_CAUSE_MARKERS = {
    "faded": "v",
    "phase_lost": "X",
    "side_peak": "D",
    "gap": "s",
    "frequency_step": "^",
    "dropped": "P",
}
_STATUS_LOOKS = {
    "ok": ("used", "#B9DCCF"),
    "blocked": ("blocked", style.BLACK),
    "outlier": ("outlier", style.VERMILION),
    "unhealthy": ("unhealthy", style.PURPLE),
    "masked": ("masked", style.SKY),
    "excluded": ("excluded", style.ORANGE),
    "spoofed": ("spoofed", style.BLUE),
    "no_orbit": ("no orbit", style.GREY),
    "left_out": ("left out", style.VERMILION),
}
_MOST_IN_A_KEY_ROW = 4


def cause_text(cause: str) -> str:
    return cause.replace("_", " ")


def losses(channel: ChannelSummary) -> list[Mapping[str, Any]]:
    return [event for event in channel["events"] if event["event"] == "lost"]


def locked_spans_s(channel: ChannelSummary) -> list[tuple[float, float]]:
    spans, since_s = [], None
    for event in channel["events"]:
        if event["event"] == "locked":
            since_s = event["capture_s"] if since_s is None else since_s
        elif since_s is not None:
            spans.append((since_s, event["capture_s"]))
            since_s = None
    return spans


def first_detections(results: Results) -> list[Mapping[str, Any]]:
    firsts = {(found["sat"], found["signal"]): found for found in reversed(results.summary["detections"])}
    return [firsts[channel] for channel in sorted(firsts)]


@overlays()
def plot_acquisition(results: Results, ax: Axes | None = None) -> Axes:
    """The Doppler and strength with which the search first found each signal."""
    firsts = first_detections(results)
    with drawing_on(ax, (7.0, 3.8)) as axes:
        axes.set(xlabel="Doppler (kHz)", ylabel="C/N0 (dB-Hz)")
        if not firsts:
            add_note(axes, "Nothing was detected")
            return axes
        places = np.array([(found["doppler_hz"] / 1e3, found["cn0_dbhz"]) for found in firsts])
        axes.set(xlim=linear_limits(places[:, 0], 4), ylim=linear_limits(places[:, 1], 6))
        keys = []
        for signal, marker in zip(sorted({found["signal"] for found in firsts}), cycle(style.MARKERS)):
            own = [found["signal"] == signal for found in firsts]
            colours = [style.satellite_colour(found["sat"]) for found in firsts if found["signal"] == signal]
            axes.scatter(places[own, 0], places[own, 1], s=30, c=colours, marker=marker, linewidths=0)
            keys.append(Line2D([], [], ls="", marker=marker, color=colours[0], label=style.literal(signal)))
        add_legend(axes, keys)
        _name_points(axes, places.tolist(), [found["sat"] for found in firsts])
    return axes


def _name_points(axes: Axes, places: Sequence[tuple[float, float]], names: Sequence[str]) -> None:
    """Each name goes on the side of its point where it has the most room."""
    size_pt = np.array([20.0, 9.0])
    sides_pt = np.array([(0, 8), (0, -9), (14, 0), (-14, 0)])
    taken_pt = axes.transData.transform(places) * 72 / axes.figure.dpi
    for index, (place, name) in enumerate(zip(places, names, strict=True)):
        others_pt = np.delete(taken_pt, index, axis=0)
        covered = (size_pt - np.abs((taken_pt[index] + sides_pt)[:, None] - others_pt)).clip(0).prod(2).sum(1)
        side_pt = sides_pt[covered.argmin()]
        taken_pt = np.vstack([taken_pt, taken_pt[index] + side_pt])
        axes.annotate(
            style.literal(name), place, tuple(side_pt), textcoords="offset points", ha="center", va="center",
            fontsize=7.5,
        )  # fmt: skip


def _spans(results: Results, chosen: Bools) -> list[Bar]:
    """Each channel's runs of chosen observables. An epoch stands for half an interval on either side."""
    table, half_s = results.observables, results.summary["settings"]["interval_s"] / 2
    bars = []
    for row, channel in enumerate(results.summary["channels"] if chosen.any() else ()):
        times_s = table["capture_s"][chosen & rows_of_channel(table, channel["sat"], channel["signal"])]
        runs = np.split(times_s, np.flatnonzero(np.diff(times_s) > 3 * half_s) + 1)
        bars += [(row, run[0] - half_s, run[-1] + half_s) for run in runs if len(run)]
    return bars


def _add_key(axes: Axes, keys: Sequence[Line2D | Patch]) -> None:
    if keys:
        add_legend(axes, keys, rows=1 + (len(keys) > _MOST_IN_A_KEY_ROW))


@overlays("rows")
def plot_timeline(results: Results, ax: Axes | None = None) -> Axes:
    """When each channel was locked or guided by the trajectory, with a mark for the cause of each loss."""
    channels = results.summary["channels"]
    colours = row_colours(channels)
    keys: list[Line2D | Patch] = []
    with channel_rows(channels, ax, TIME_LABEL) as axes:
        axes.set_xlim(capture_span_s(results))
        locked = [(row, *span_s) for row, c in enumerate(channels) for span_s in locked_spans_s(c)]
        add_bars(axes, locked, facecolors=[colours[row] for row, *_ in locked], label="locked")
        if guided := _spans(results, results.observables.get("guided", np.empty(0)) == 1):
            edges = [colours[row] for row, *_ in guided]
            pale = [style.paler(colour) for colour in edges]
            add_bars(axes, guided, facecolors=pale, edgecolors=edges, linewidths=0.5, label="guided")
            keys.append(Patch(facecolor=style.paler(style.GREY), edgecolor=style.GREY, label="guided"))
        lost = [(event, row) for row, channel in enumerate(channels) for event in losses(channel)]
        for cause in sorted({event["cause"] for event, _ in lost}):
            times_s, rows = zip(
                *((e["capture_s"], row) for e, row in lost if e["cause"] == cause), strict=True
            )
            keys += axes.plot(
                times_s, rows, linestyle="", marker=_CAUSE_MARKERS.get(cause, "o"), markersize=6,
                color=style.BLACK, markeredgecolor="white", markeredgewidth=0.6, clip_on=False,
                label=style.literal(cause_text(cause)),
            )  # fmt: skip
        _add_key(axes, keys)
    return axes


@overlays("rows", keeps=[label for label, _ in _STATUS_LOOKS.values() if label != "used"])
def plot_status(results: Results, ax: Axes | None = None) -> Axes:
    """When each channel's pseudorange was in the fix, and why not: blocked, an outlier, masked and so on."""
    table, channels = results.observables, results.summary["channels"]
    status = table.get("status", np.empty(0))
    if status.dtype.kind != "U" and "used" in table:  # stored before the reasons were
        status = np.select([table["used"] == 1, np.isfinite(table["residual_m"])], ["ok", "left_out"], "")
    keys = []
    with channel_rows(channels, ax, TIME_LABEL) as axes:
        axes.set_xlim(capture_span_s(results))
        for name, (label, colour) in _STATUS_LOOKS.items():
            if bars := _spans(results, status.astype(str) == name):
                add_bars(axes, bars, facecolors=colour, label=label)
                keys.append(Patch(facecolor=colour, label=label))
        if channels and not keys:
            add_note(axes, NO_FIX)
        _add_key(axes, keys)
    return axes


@overlays("rows")
def plot_strength(results: Results, ax: Axes | None = None) -> Axes:
    """Each channel's mean C/N0."""
    channels = results.summary["channels"]
    cn0_dbhz = np.array([channel["cn0_dbhz"] for channel in channels], float)
    with channel_rows(channels, ax, "Mean C/N0 (dB-Hz)") as axes:
        axes.set_xlim(cn0_floor_dbhz(cn0_dbhz), finite(cn0_dbhz).max(initial=49) + 1)
        bars = [(row, 0.0, top) for row, top in enumerate(np.nan_to_num(cn0_dbhz))]
        add_bars(axes, bars, facecolors=row_colours(channels))
    return axes
