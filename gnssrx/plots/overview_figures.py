"""Figures of all the channels together."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from gnssrx.plots import style
from gnssrx.plots.channel_panels import TIME_LABEL
from gnssrx.plots.history import capture_span_s
from gnssrx.plots.panel import add_legend, add_note, drawing_on
from gnssrx.plots.scales import finite, linear_limits
from gnssrx.plots.true_errors import RANGE_ERROR, range_rms_m

if TYPE_CHECKING:
    from gnssrx.results.folder import Results

Channel = Mapping[str, Any]
"""An entry of the summary's `channels`."""

ROW_IN = 0.165
CAUSES = {"faded": "faded", "phase_lost": "phase lost", "side_peak": "side peak", "gap": "gap"}
_CAUSE_MARKERS = {"faded": "v", "phase_lost": "X", "side_peak": "D", "gap": "s"}
_SIGNAL_MARKERS = {"E1": "o", "L1C": "s", "B1C": "D", "L1CA": "^"}
_BAR_HEIGHT = 0.68
_WEAKEST_DBHZ = 20


def losses(channel: Channel) -> list[Mapping[str, Any]]:
    return [event for event in channel["events"] if event["event"] == "lost"]


def locked_spans_s(channel: Channel) -> list[tuple[float, float]]:
    spans, since_s = [], None
    for event in channel["events"]:
        if event["event"] == "locked":
            since_s = event["capture_s"] if since_s is None else since_s
        elif since_s is not None:
            spans.append((since_s, event["capture_s"]))
            since_s = None
    return spans


def first_detections(results: "Results") -> list[Mapping[str, Any]]:
    firsts = {(found["sat"], found["signal"]): found for found in reversed(results.summary["detections"])}
    return [firsts[channel] for channel in sorted(firsts)]


def plot_acquisition(results: "Results", ax: Axes | None = None) -> Axes:
    """The Doppler and strength with which the search first found each signal."""
    firsts = first_detections(results)
    with drawing_on(ax, (7.0, 3.8)) as axes:
        axes.set(xlabel=style.axis_label("Doppler", "kHz"), ylabel=style.axis_label("C/N0", "dB-Hz"))
        if not firsts:
            add_note(axes, "Nothing was detected")
            return axes
        places = np.array([(found["doppler_hz"] / 1e3, found["cn0_dbhz"]) for found in firsts])
        axes.set(xlim=linear_limits(places[:, 0], 4), ylim=linear_limits(places[:, 1], 6))
        keys = []
        for signal in sorted({found["signal"] for found in firsts}):
            own, marker = [found["signal"] == signal for found in firsts], _SIGNAL_MARKERS.get(signal, "P")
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


@contextmanager
def _channel_rows(channels: Sequence[Channel], ax: Axes | None, label: str) -> Iterator[Axes]:
    """Axes with a row for each channel, the first on top."""
    with drawing_on(ax, (6.0, 1.2 + ROW_IN * max(len(channels), 6))) as axes:
        axes.set(xlabel=label, ylim=(max(len(channels), 1) - 0.4, -0.6))
        names = [style.literal(f"{channel['sat']} {channel['signal']}") for channel in channels]
        axes.set_yticks(range(len(channels)), names, fontsize=8)
        axes.tick_params(axis="y", length=0)
        axes.grid(False, axis="y")
        if not channels:
            add_note(axes, "Nothing was tracked")
        yield axes


def _add_bars(axes: Axes, bars: Sequence[tuple[int, float, float, str]]) -> None:
    """Each has its row, its ends and its satellite."""
    half = _BAR_HEIGHT / 2
    corners = [
        [(start, row - half), (stop, row - half), (stop, row + half), (start, row + half)]
        for row, start, stop, _ in bars
    ]
    colours = [style.satellite_colour(sat) for *_, sat in bars]
    axes.add_collection(PolyCollection(corners, facecolors=colours, linewidths=0), autolim=False)


def plot_timeline(results: "Results", ax: Axes | None = None) -> Axes:
    """When each channel was locked, with a mark for the cause of each loss."""
    channels = results.summary["channels"]
    with _channel_rows(channels, ax, TIME_LABEL) as axes:
        axes.set_xlim(capture_span_s(results))
        _add_bars(
            axes, [(row, *span_s, c["sat"]) for row, c in enumerate(channels) for span_s in locked_spans_s(c)]
        )
        lost = [(event, row) for row, channel in enumerate(channels) for event in losses(channel)]
        for cause in sorted({event["cause"] for event, _ in lost}):
            times_s, rows = zip(
                *((e["capture_s"], row) for e, row in lost if e["cause"] == cause), strict=True
            )
            axes.plot(
                times_s, rows, linestyle="", marker=_CAUSE_MARKERS.get(cause, "o"), markersize=6,
                color=style.BLACK, markeredgecolor="white", markeredgewidth=0.6, clip_on=False,
                label=style.literal(CAUSES.get(cause, cause)),
            )  # fmt: skip
        if lost:
            add_legend(axes)
    return axes


def plot_strength(results: "Results", ax: Axes | None = None) -> Axes:
    """Each channel's mean C/N0."""
    channels = results.summary["channels"]
    bars = [(row, 0.0, c["cn0_dbhz"] or 0.0, c["sat"]) for row, c in enumerate(channels)]
    with _channel_rows(channels, ax, style.axis_label("Mean C/N0", "dB-Hz")) as axes:
        axes.set_xlim(_WEAKEST_DBHZ, max([50, *(stop + 1 for _, _, stop, _ in bars)]))
        _add_bars(axes, bars)
    return axes


def plot_accuracy(results: "Results", ax: Axes | None = None) -> Axes:
    """Each channel's pseudorange error beside its bound: from pilot against data, and true where known."""
    channels = results.summary["channels"]
    bounds_m, measured_m = (
        np.array([channel[name] for channel in channels], float)
        for name in ("pseudorange_bound_m", "pilot_data_error_m")
    )
    true_m = np.array([range_rms_m(results, channel["sat"], channel["signal"]) for channel in channels])
    rows = range(len(channels))
    with _channel_rows(channels, ax, style.axis_label("Pseudorange error", "m")) as axes:
        axes.set_xlim(0, 1.08 * finite(bounds_m, measured_m, true_m).max(initial=0.0) or 1.0)
        _add_bars(axes, [(row, 0.0, measured_m[row], channels[row]["sat"]) for row in rows])
        keys = [
            Line2D([], [], color=style.GREY, linewidth=6, solid_capstyle="butt", label="pilot against data")
        ]
        keys += axes.plot(bounds_m, rows, "|", color=style.BLACK, ms=10, markeredgewidth=1.6, label="HCRB")
        if RANGE_ERROR in results.observables:
            keys += axes.plot(true_m, rows, "o", color=style.BLACK, mec="white", mew=0.5, ms=5, label="true")
        add_legend(axes, keys)
    return axes
