"""How good every channel is: measured errors against bounds, residuals, and the EM's convergence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator

from gnssrx.arrays import Floats, rms
from gnssrx.plots import style
from gnssrx.plots.accuracy import Accuracy, phase_accuracy, range_accuracy
from gnssrx.plots.channel_rows import channel_rows, row_colours
from gnssrx.plots.history import column_or_nan, rows_of_channel
from gnssrx.plots.overlay import overlays
from gnssrx.plots.panel import add_legend, add_note, drawing_on, set_log_scale
from gnssrx.plots.scales import finite, round_up
from gnssrx.plots.true_errors import PHASE_ERROR, RANGE_ERROR
from gnssrx.results.folder import Results
from gnssrx.results.verdict import ChannelSummary
from gnssrx.results.words import length_text

_DOTS_IN_A_ROW = 100
_LINEAR_M = 1.0  # residuals are drawn to scale up to here, and by their logarithm beyond
_LEAST_MOVE_M = 1e-3
_NAMED_MOVES = 3


@overlays("rows")
def plot_accuracy(results: Results, ax: Axes | None = None) -> Axes:
    """Each pseudorange's measured error with its 95% interval, its sigma and bound, and any true error."""
    channels = results.summary["channels"]
    with channel_rows(channels, ax, "Pseudorange error (m)") as axes:
        _draw_accuracies(axes, channels, list(map(range_accuracy, channels)), _true(results, RANGE_ERROR))
    return axes


@overlays("rows")
def plot_phase_accuracy(results: Results, ax: Axes | None = None) -> Axes:
    """`plot_accuracy` for the carrier phase. Only a signal with both pilot and data has a measured error."""
    channels = results.summary["channels"]
    with channel_rows(channels, ax, "Phase error (rad)") as axes:
        _draw_accuracies(axes, channels, list(map(phase_accuracy, channels)), _true(results, PHASE_ERROR))
    return axes


def _true(results: Results, column: str) -> Floats:
    table, channels = results.observables, results.summary["channels"]
    errors = column_or_nan(table, column)
    return np.array([rms(errors[rows_of_channel(table, c["sat"], c["signal"])]) for c in channels])


def _draw_accuracies(
    axes: Axes, channels: Sequence[ChannelSummary], accuracies: Sequence[Accuracy], true: Floats
) -> None:
    bound, sigma, error, low, high = np.reshape(accuracies, (-1, len(Accuracy._fields))).T
    is_limit = np.array([accuracy.is_upper_limit for accuracy in accuracies], bool)
    rows, colours = np.arange(len(channels)), np.array(row_colours(channels))
    shown = finite(bound, sigma, error[~is_limit], high, true)
    if not len(shown := shown[shown > 0]):
        return
    left, right = shown.min() / 2, shown.max() * 1.5
    set_log_scale(axes.xaxis, left, right)
    axes.hlines(rows, np.maximum(low, left), high, colours.tolist(), linewidth=np.where(is_limit, 0.8, 2.2))

    keys = []
    for chosen, values, marker, label in (
        (~is_limit, error, "o", "measured"),
        (is_limit, high, "<", "at most"),
    ):
        if (chosen := chosen & np.isfinite(error)).any():
            axes.scatter(values[chosen], rows[chosen], 30, colours[chosen], marker=marker, lw=0, label=label)
            keys.append(Line2D([], [], color=style.GREY, marker=marker, markersize=5, label=label))
    marks: dict[str, Any] = {"color": style.BLACK, "linestyle": ""}
    keys += axes.plot(sigma, rows, marker="D", ms=4.5, mfc="none", mew=0.7, label="sigma", **marks)
    keys += axes.plot(bound, rows, marker="|", ms=10, mew=1.3, label="HCRB", **marks)
    if np.isfinite(true).any():
        keys += axes.plot(true, rows, marker="x", ms=5.5, mew=1.5, label="true", **marks)
    add_legend(axes, keys)


@overlays("rows")
def plot_residuals(results: Results, ax: Axes | None = None) -> Axes:
    """Each channel's pseudoranges less the fix made without their satellite, with a dot for each epoch.

    Results without such leave-one-out residuals show their residuals against the whole fix.
    """
    table, channels = results.observables, results.summary["channels"]
    is_left_out = np.isfinite(column_or_nan(table, "left_out_residual_m")).any()
    residual_m = column_or_nan(table, "left_out_residual_m" if is_left_out else "residual_m")
    label = "Residual against the others' fix" if is_left_out else "Residual against the fix"
    with channel_rows(channels, ax, style.axis_label(label, "m")) as axes:
        if not np.isfinite(residual_m).any():
            add_note(axes, "Residuals need a fix" if channels else "")
            return axes
        _set_residual_scale(axes, float(np.nanmax(np.abs(residual_m))))
        axes.axvline(0, color=style.GREY, linewidth=0.8)
        # Within its row, a channel's time runs downwards.
        within = 0.6 * (table["capture_s"] / max(table["capture_s"].max(), 1e-3) - 0.5)
        dots, rows = [], []
        for row, channel in enumerate(channels):
            own = rows_of_channel(table, channel["sat"], channel["signal"]) & np.isfinite(residual_m)
            dots += (thinned := np.flatnonzero(own)[:: 1 + own.sum() // _DOTS_IN_A_ROW].tolist())
            rows += [row] * len(thinned)
        x_m, y, used = residual_m[dots], rows + within[dots], table["used"][dots] == 1
        colours = np.array(row_colours(channels))[rows]
        axes.scatter(x_m[used], y[used], 7, colours[used], linewidths=0, label="used")
        keys = [Line2D([], [], color=style.GREY, linestyle="", marker="o", label="used")]
        if not used.all():
            keys += axes.plot(x_m[~used], y[~used], "x", color=style.BLACK, ms=3, mew=0.7, label="left out")
        add_legend(axes, keys)
    return axes


def _set_residual_scale(axes: Axes, largest_m: float) -> None:
    limit_m = round_up(max(1.1 * largest_m, 0.01))
    if limit_m > 10 * _LINEAR_M:
        axes.set_xscale("symlog", linthresh=_LINEAR_M)
        decades_m = 10.0 ** np.arange(int(np.log10(limit_m)) + 1)
        decades_m = decades_m[:: 1 + len(decades_m) // 4]
        axes.xaxis.set_major_locator(FixedLocator([*-decades_m, 0, *decades_m]))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(NullLocator())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.set_xlim(-limit_m, limit_m)


@overlays()
def plot_convergence(results: Results, ax: Axes | None = None) -> Axes:
    """The furthest that each EM iteration moved each channel's delay. The largest first moves are named."""
    channels = [channel for channel in results.summary["channels"] if channel.get("em_moves_m")]
    moves_m = [np.array(channel["em_moves_m"], float).clip(_LEAST_MOVE_M) for channel in channels]
    with drawing_on(ax) as axes:
        axes.set(xlabel="EM iteration (count)", ylabel="Furthest move of the delay (m)")
        if not channels:
            add_note(axes, "These results hold no EM iterations")
            return axes
        known_m = finite(*moves_m)
        set_log_scale(axes.yaxis, known_m.min() / 1.5, known_m.max() * 2)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlim(0.8, max(3, *map(len, moves_m)) + 0.2)
        lines = []
        for channel, own_m in zip(channels, moves_m, strict=True):
            lines += axes.plot(
                np.arange(len(own_m)) + 1, own_m, color=style.satellite_colour(channel["sat"]), marker="o",
                markersize=2.5, linewidth=0.8, alpha=0.6,
                label=style.literal(f"{channel['sat']} {channel['signal']}: {length_text(own_m[0])}"),
            )  # fmt: skip
        furthest = sorted(lines, key=lambda line: -np.ravel(line.get_ydata())[0])[:_NAMED_MOVES]
        for line, marker in zip(furthest, "sD^", strict=False):
            line.set(
                marker=marker, markersize=5.5, linewidth=1.5, alpha=1, zorder=3, mec=style.BLACK, mew=0.6
            )
        axes.legend(handles=furthest, loc="upper right", title="First move", title_fontsize=8)
    return axes
