"""A study's figure or table as data, and its two files: a CSV and a picture."""

import csv
import io
import math
import textwrap
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from gnssrx.arrays import Array, Table
from gnssrx.plots import style
from gnssrx.plots.panel import set_log_scale
from gnssrx.results.tables import inert
from gnssrx.studies.monte_carlo import Errors

Kind = Literal["simulated", "bound", "theory", "paper", "track"]  # a track comes from a single trial
Results = Collection[Mapping[Hashable, Errors]]

_LINES = ("-", "--", ":", "-.")
_MOST_MARKERS = 16
_LEGEND_LETTERS = 36  # in a line, so that the legend leaves the panels their room
# Publishers refuse Type 3 fonts. Without dates and random names, the same figure gives the same file.
_VECTOR_STYLE: dict[Any, Any] = {"pdf.fonttype": 42, "svg.hashsalt": "gnssrx"}
# No date, so that equal results give equal files; and a mark by which a later run knows its own.
_METADATA: dict[str, dict[str, str | None]] = {
    "png": {"Software": "gnssrx"},
    "pdf": {"Creator": "gnssrx", "CreationDate": None},
    "svg": {"Creator": "gnssrx", "Date": None},
}


@dataclass(frozen=True, slots=True)
class Axis:
    column: str
    quantity: str
    unit: str
    log: bool = False
    names: tuple[str, ...] = ()  # of the places 0, 1, ..., if the values are no numbers


SNR = Axis("snr_db", "Es/N0", "dB")
POSITION = Axis("symbol", "Position in the block", "symbols")
DELAY_MSE = Axis("mse_symbols2", "Delay MSE", "symbols²", log=True)


@dataclass(frozen=True, slots=True)
class Curve:
    """Curves of one `family` share a colour; `variant` picks the dashes, or a filled or open marker."""

    label: str
    kind: Kind
    x: ArrayLike  # numbers, or the names of a table's rows
    y: ArrayLike
    family: str
    variant: int = 0
    low: ArrayLike = math.nan  # the confidence interval
    high: ArrayLike = math.nan
    trials: int = 0
    lost: ArrayLike = 0

    def reciprocal(self) -> "Curve":
        y, low, high = (1 / np.asarray(values) for values in (self.y, self.high, self.low))
        return replace(self, y=y, low=low, high=high)

    def root(self) -> "Curve":
        """The RMSE, from a curve of the MSE."""
        return replace(self, y=np.sqrt(self.y), low=np.sqrt(self.low), high=np.sqrt(self.high))


@dataclass(frozen=True, slots=True)
class Chart:
    name: str  # of its files
    title: str
    x: Axis
    y: Axis
    panels: dict[str, list[Curve]]
    note: str = ""  # under the panels


def simulated(
    label: str, x: ArrayLike, results: Results, key: Hashable, family: str = "", variant: int = 0
) -> Curve:
    """The MSE of the error named `key`: from one result for each x, or along a single one's array.

    Without a `family`, the curve has a colour of its own.
    """
    errors = [result[key] for result in results]
    rows = [(e.mse, *e.mse_interval(), e.lost) for e in errors]
    y, low, high, lost = (np.hstack(column) for column in zip(*rows, strict=True))
    return Curve(label, "simulated", x, y, family or label, variant, low, high, errors[0].trials, lost)


def as_table(chart: Chart) -> Table:
    """One row for each point."""
    names = "panel", "curve", "kind", chart.x.column, chart.y.column, "low", "high", "trials", "lost"
    blocks = [
        np.broadcast_arrays(panel, c.label, c.kind, c.x, c.y, c.low, c.high, c.trials, c.lost)
        for panel, curves in chart.panels.items()
        for c in curves
    ]
    return {name: np.concatenate(parts) for name, parts in zip(names, zip(*blocks, strict=True), strict=True)}


def as_csv(table: Table) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    writer.writerows(zip(*(map(_cell, column.tolist()) for column in table.values()), strict=True))
    return text.getvalue().encode()


def saved(figure: Figure, file_format: str) -> bytes:
    content = io.BytesIO()
    with style.styled(), mpl.rc_context(_VECTOR_STYLE):
        figure.savefig(content, format=file_format, metadata=_METADATA[file_format])
    return content.getvalue()


def as_figure(chart: Chart) -> Figure:
    count = len(chart.panels)
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    families = list(dict.fromkeys(curve.family for curves in chart.panels.values() for curve in curves))
    families.sort(key=lambda family: family == "bound")  # it is drawn in black, and takes no colour
    x_label, y_label = (style.axis_label(axis.quantity, axis.unit) for axis in (chart.x, chart.y))
    size_in = max(4.0 * columns, 6.0) + 2.4, 3.7 * rows + 0.7
    with style.styled_figure(rows, columns, size_in=size_in) as (figure, all_axes):
        legend = {}
        for axes, (title, curves) in zip(all_axes, chart.panels.items(), strict=False):
            axes.set(title=title, xlabel=x_label, ylabel=y_label)
            for curve in curves:
                line = _draw(axes, curve, families.index(curve.family), chart.y.log)
                legend[textwrap.fill(style.literal(curve.label), _LEGEND_LETTERS)] = line
            _scale(axes, chart)
        figure.suptitle(style.literal(chart.title), x=0.01, horizontalalignment="left")
        if chart.note:
            figure.supxlabel(chart.note, x=0.01, horizontalalignment="left", size=8, color=style.MUTED)
        figure.legend(legend.values(), legend.keys(), loc="outside right center")
    return figure


def _cell(value: float | str) -> str:
    if isinstance(value, str):
        return inert(value)
    if isinstance(value, int):
        return str(value)
    return f"{value:.6g}" if math.isfinite(value) else ""


def _draw(axes: Axes, curve: Curve, family: int, log: bool) -> Any:
    x, y, low, high = np.broadcast_arrays(curve.x, curve.y, curve.low, curve.high)
    colour = style.BLACK if curve.family == "bound" else style.COLOURS[family % len(style.COLOURS)]
    if log:
        y = np.where(y > 0, y, np.nan)
    is_table = x.dtype.kind == "U"
    if is_table:
        axes.set_xticks(range(len(x)), x, rotation=25, horizontalalignment="right", rotation_mode="anchor")
        x = np.arange(len(x), dtype=float)
    if curve.kind == "simulated":
        if is_table:
            x += 0.13 * math.ceil(family / 2) * (-1) ** (family + 1)  # side by side, around the first
        else:
            axes.plot(x, y, color=colour, linewidth=0.7, alpha=0.45)
        shown = slice(None, None, math.ceil(len(x) / _MOST_MARKERS))
        axes.vlines(x[shown], low[shown], high[shown], color=colour, linewidth=0.8)
        marker = style.MARKERS[(family + 3 * (curve.variant // 2)) % len(style.MARKERS)]
        filling = "none" if curve.variant % 2 else colour
        size = max(7.5 - 1.5 * family, 4.5)  # later families are smaller, so that equal values all show
        return axes.plot(x[shown], y[shown], marker, color=colour, mfc=filling, ms=size)[0]
    if curve.kind == "paper":
        return axes.plot(x, y, "x", color=style.BLACK, markersize=7, markeredgewidth=1.5)[0]
    if is_table:
        return axes.hlines(y, x - 0.4, x + 0.4, color=style.GREY)
    if len(x) == 1:  # a line needs two points
        return axes.plot(x, y, "_", color=colour, markersize=18)[0]
    width = 0.8 if curve.kind == "track" else None
    return axes.plot(x, y, _LINES[curve.variant % len(_LINES)], color=colour, linewidth=width)[0]


def scale_x(axes: Axes, x: Axis) -> None:
    """Fits the axis to the lines that are there. A logarithmic one that holds 0 is straight near it."""
    along = np.unique(np.concatenate([[], *(np.asarray(line.get_xdata()) for line in axes.lines)]))
    if x.log and along[0] > 0:
        set_log_scale(axes.xaxis, along[0] / 1.15, along[-1] * 1.15)
    elif x.log:
        axes.set_xscale("symlog", linthresh=next(iter(along[along > 0]), 1))
        axes.set_xlim(auto=True)
        axes.set_xticks(along[:: math.ceil(len(along) / 6)])
        axes.xaxis.set_major_formatter("{x:g}")
    if x.names:
        axes.set_xticks(range(len(x.names)), [textwrap.fill(style.literal(name), 14) for name in x.names])
        axes.set_xlim(-0.4, len(x.names) - 0.6)


def _scale(axes: Axes, chart: Chart) -> None:
    """The same for every panel, so that they can be compared."""
    curves = [curve for panel in chart.panels.values() for curve in panel]
    scale_x(axes, chart.x)
    values: Array = np.concatenate([np.ravel(curve.y) for curve in curves])
    positive = values[np.isfinite(values) & (values > 0)]
    if chart.y.log and len(positive):
        # From the values alone: a rare failure makes an interval far wider than the picture needs to be.
        axes.set(ylim=(positive.min() / 1.4, positive.max() * 1.4), yscale="log")
        if positive.max() < 100 * positive.min():
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}" if positive.min() > 1e-3 else "{x:.0e}")
            axes.yaxis.set_minor_formatter("")
