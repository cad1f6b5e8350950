"""One panel of one or more sweeps, in a user's axes and small enough for a paper's column."""

import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from gnssrx.arrays import Array, Table, select_rows
from gnssrx.errors import UsageError
from gnssrx.plots import style
from gnssrx.plots.panel import add_legend, drawing_on, fit_words, set_log_scale
from gnssrx.studies._sweep import selection
from gnssrx.studies._sweep.selection import QUANTITY_WORDS, groups, keys, words
from gnssrx.studies._sweep.table import KEPT, Sweeps, read_sweeps
from gnssrx.studies.charts import Axis, scale_x

_COLUMN_SIZE_IN = (3.5, 2.8)
_LEGEND_LETTERS = 52  # that fit across a column
_CURVE = "sweep curve"  # marks the lines by which a later call counts the curves that are there
_BOUND_DASHES = ("--", ":", "-.", (0, (8, 1.5)), (0, (3, 1, 1, 1, 1, 1)))


@dataclass(frozen=True, slots=True)
class _Curve:
    rows: Table
    looks: dict[str, Any]  # label, colour and marker
    bound_label: str


def plot_sweep(
    sweep: Sweeps,
    ax: Axes | None = None,
    *,
    y: str = "rmse",
    x: str | None = None,
    by: str | None = None,
    label: Any = None,
    color: Any = None,
    **where: Any,
) -> Axes:
    """The RMSE with its 99% interval and its bound, against a condition. Returns the axes.

    Rows that differ in anything but `x` are separate curves. A later call adds to the same axes.

    Args:
        sweep: As for `draw_sweep`, several too; or what `gnssrx.hcrb` returned.
        y: "rmse", "ratio" to the bound, "bias", "slips", "lost", "side_peak" or "s4_measured".
        x: The condition along the axis. Default: the one with the most values.
        by: The column that gets a colour for each value. Default: a colour for each curve.
        label: For the legend; with several sweeps, one for each.
        color: A matplotlib colour, or a list with one for each sweep or value of `by`.
        where: Columns, each with the value or the list of values to draw, as in `cn0_dbhz=45`. By default
            the `quantity` is "delay_m", and the `stage` the last that all trackers have. The EKF has the
            `aiding` of the other trackers, or else that of `gnssrx run`.
    """
    where = {"quantity": "phase_rad"} | where if y == "slips" else where
    table, x_axis = selection.along_axis(_chosen(sweep, label, x, by, where), x, by)
    y_axis, is_apart = selection.y_axis(y, table["quantity"][0]), bool(x_axis.names)
    with _panel(ax, table, x_axis, y_axis, by, color) as (axes, curves):
        for curve in curves:
            rows = select_rows(curve.rows, np.argsort(curve.rows["x"]))
            values, low, high, bound = selection.drawn_values(rows, y)
            if rows["trials"].any():
                is_joined = y != "rmse" and not is_apart
                axes.plot(rows["x"], values, linewidth=0.8 * is_joined, fillstyle="none", **curve.looks)
                axes.vlines(rows["x"], low, high, color=curve.looks["color"], linewidth=0.8)
            else:  # a bound without trials is the curve itself
                axes.plot(rows["x"], bound, **curve.looks)[0].set_marker("." if len(bound) == 1 else "")
            if rows["trials"].any() and y in ("rmse", "ratio"):
                _draw_bound(axes, curve, rows["x"], bound, is_shared=y == "ratio", is_apart=is_apart)
            for name, higher in selection.higher_bounds(rows).items() if y == "rmse" else ():
                _draw_bound(axes, replace(curve, bound_label=name), rows["x"], higher, is_apart=is_apart)
    return axes


def plot_sweep_trials(
    sweep: Sweeps,
    ax: Axes | None = None,
    *,
    y: str = "rmse",
    by: str | None = None,
    label: Any = None,
    color: Any = None,
    **where: Any,
) -> Axes:
    """Each trial's RMS error and the bound, or with `y="bias"` its mean error. A lost trial is a cross.

    The sweep must have had `keep_errors`. The other arguments are `plot_sweep`'s.
    """
    table, y_axis = _kept(sweep, label, by, where, y)
    with _panel(ax, table, Axis("trial", "Trial", ""), y_axis, by, color) as (axes, curves):
        for curve in curves:
            values, colour = curve.rows[f"trial_{y}"][0], curve.looks["color"]
            axes.plot(values, linestyle="", markersize=2.5, markeredgewidth=0, **curve.looks)
            if len(lost := np.flatnonzero(np.isnan(values))):
                top = axes.get_xaxis_transform()
                axes.scatter(lost, np.full(len(lost), 0.97), 12, marker="x", color=colour, transform=top)
                axes.update_datalim([(len(values) - 1, 1), (0, 1)], updatey=False)
                _add_key(axes, "lost", linestyle="", marker="x")
            if y == "rmse":
                _draw_bound(axes, curve, np.array([-0.5, len(values) - 0.5]), curve.rows["bound"][[0, 0]])
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=(1, 2, 5, 10), integer=True))
    return axes


def plot_sweep_time(
    sweep: Sweeps,
    ax: Axes | None = None,
    *,
    y: str = "rmse",
    by: str | None = None,
    label: Any = None,
    color: Any = None,
    **where: Any,
) -> Axes:
    """The RMSE over the trials and the bound at each symbol, or with `y="bias"` the mean error.

    The sweep must have had `keep_errors`. The other arguments are `plot_sweep`'s.
    """
    table, y_axis = _kept(sweep, label, by, where, y)
    if (table["satellites"] > 1).any():
        raise UsageError("Several satellites have no errors against time. Draw them with plot_sweep_trials.")
    with _panel(ax, table, Axis("time_s", "Time", "s"), y_axis, by, color) as (axes, curves):
        for curve in curves:
            time_s, values, bound = (curve.rows[f"time_{name}"][0] for name in ("s", y, "bound"))
            axes.plot(time_s, values, linewidth=0.8, markevery=0.2, fillstyle="none", **curve.looks)
            if y == "rmse":
                _draw_bound(axes, curve, time_s, bound)
    return axes


def _kept(sweep: Sweeps, label: Any, by: str | None, where: dict[str, Any], y: str) -> tuple[Table, Axis]:
    if y not in ("rmse", "bias"):
        raise UsageError(f"There is no {y!r} by trial or against time. Choose 'rmse' or 'bias'.")
    table = _chosen(sweep, label, None, by, where)
    if not set(KEPT) <= set(table):
        raise UsageError("The sweep kept no errors. Run it with --keep-errors, or with keep_errors=True.")
    return table, selection.y_axis(y, table["quantity"][0])


def _chosen(sweep: Sweeps, label: Any, x: str | None, by: str | None, where: Mapping[str, Any]) -> Table:
    table = read_sweeps(sweep, label)
    selection.check_columns(table, x, by)
    short = {label.lower(): quantity for quantity, (label, _) in QUANTITY_WORDS.items()}
    for name, given in where.items():
        if name not in table or name in KEPT:
            raise UsageError(f"The sweep has no column {name!r} to choose rows by. See docs/sweep.md.")
        values = [
            short.get(value, value) if name == "quantity" else value for value in np.ravel(given).tolist()
        ]
        wanted = keys([float(value) if isinstance(value, int) else value for value in values])
        if absent := set(wanted) - set(present := keys(table[name])):
            raise UsageError(
                f"The rows that are left have no {name} of {absent.pop()}. "
                f"Choose from {', '.join(dict.fromkeys(present))}."
            )
        table = select_rows(table, np.isin(present, wanted))
    if "quantity" in where and len(set(table["quantity"])) > 1:
        raise UsageError("A panel shows one quantity. Give 'phase_rad', 'doppler_hz' or 'delay_m'.")
    table = select_rows(table, table["quantity"] == min(table["quantity"]))  # the delay, if it is there
    if "stage" not in (*where, x, by):
        stages = set.intersection(*(set(rows["stage"]) for rows in groups(table, ["tracker"])))
        table = select_rows(table, table["stage"] == max(stages)) if stages else table
    return selection.in_order(table) if "aiding" in (*where, x, by) else selection.like_for_like(table)


@contextmanager
def _panel(
    ax: Axes | None, table: Table, x: Axis, y: Axis, by: str | None, color: Any
) -> Iterator[tuple[Axes, list[_Curve]]]:
    """Yields the axes and the curves to draw, and then fits the scales and the legend to all curves."""
    colours = [color] if color is None or is_color_like(color) else color
    is_list = isinstance(colours, list | tuple) and colours
    if not (color is None or (is_list and all(map(is_color_like, colours)))):
        raise UsageError(f"Cannot use color={color!r}. Give a matplotlib colour, or a list of them.")
    with drawing_on(ax, _COLUMN_SIZE_IN) as axes:
        earlier = sum(line.get_gid() == _CURVE for line in axes.lines)
        yield axes, list(_curves(table, x.column, by, None if color is None else colours, earlier))
        axes.set(xlabel=style.axis_label(x.quantity, x.unit), ylabel=style.axis_label(y.quantity, y.unit))
        scale_x(axes, x)
        # From the lines alone: a rare failure makes an interval far wider than the picture needs to be.
        shown = np.concatenate([np.asarray(line.get_ydata(), float) for line in axes.lines])
        if y.log and len(shown := shown[np.isfinite(shown) & (shown > 0)]):
            set_log_scale(axes.yaxis, shown.min() / 1.3, shown.max() * 1.3)
            if shown.max() < 3 * shown.min():  # too narrow for steps of 1, 2 and 5
                axes.yaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
        elif y.column in ("slips", "lost", "side_peak"):
            axes.set_ylim(np.array([-0.05, 1.05]) * np.nanmax(shown, initial=1))
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        handles = sorted(axes.get_legend_handles_labels()[0], key=lambda line: line.get_gid() != _CURVE)
        add_legend(axes, handles)
    fit_words(axes)


def _curves(table: Table, x: str, by: str | None, colours: Any, earlier: int) -> Iterator[_Curve]:
    """A label names what tells its curve from the others, and the bound's label what they all share."""
    conditions = selection.settings(table, x if x in table else None, by)
    columns = dict.fromkeys(("sweep", "tracker", "stage", "aiding", *conditions, by or "sweep"))
    varied = [name for name in columns if name not in (x, "x") and selection.value_count(table, name) > 1]
    if "sweep" in varied:  # a sweep's label stands for all in which it differs from the other sweeps
        within = groups(table, ["sweep"])
        varied = [
            n for n in varied if n in ("sweep", "aiding") or any(len(groups(s, [n])) > 1 for s in within)
        ]
    by = by or ("sweep" if colours and len(colours) == len(set(table["sweep"])) else None)
    families = list(dict.fromkeys(keys(table[by]))) if by else []
    for index, rows in enumerate(groups(table, varied)):
        first = {name: column[0] for name, column in rows.items()}
        named = varied or ["tracker" if first["trials"] and x != "tracker" else "signal"]
        named = ["sweep", *varied] if first["sweep"] and x != "sweep" else named
        label = ", ".join(dict.fromkeys(words(name, first[name]) for name in named))
        if any(map(selection.looks_ahead, rows["tracker"], rows["stage"])):
            label += " (looks ahead)"
        family = families.index(keys(rows[by])[0]) if by else index
        looks = {
            "label": _folded(label),
            "color": colours[family % len(colours)] if colours else style.run_colour(earlier + family),
            "marker": style.MARKERS[(earlier + index) % len(style.MARKERS)],
            "gid": _CURVE,
        }
        shared = [words(name, first[name]) for name in ("stage", "aiding") if name not in (*varied, x)]
        yield _Curve(rows, looks, ", ".join(["HCRB", *shared]) + selection.bound_note(rows))


def _draw_bound(
    axes: Axes, curve: _Curve, x: Array, bound: Array, is_shared: bool = False, is_apart: bool = False
) -> None:
    """In its curve's colour, and with dashes of its own for each kind of bound."""
    kinds = sum(str(line.get_label()).startswith(("HCRB", "Ziv")) for line in axes.lines)
    looks: dict[str, Any] = {"linestyle": _BOUND_DASHES[kinds % len(_BOUND_DASHES)], "linewidth": 1.0}
    if is_apart or len(x) == 1:
        looks = {"linestyle": "", "marker": "_", "markersize": 14}
    (line,) = axes.plot(x, bound)
    line.update_from(_add_key(axes, curve.bound_label, **looks))
    line.set(color=style.GREY if is_shared else curve.looks["color"], label="_bound", zorder=3)


def _add_key(axes: Axes, label: str, **looks: Any) -> Line2D:
    """An entry of the legend that all curves share, unless it is there."""
    there = (line for line in axes.lines if line.get_label() == _folded(label))
    return next(there, None) or axes.plot([], [], color=style.MUTED, label=_folded(label), **looks)[0]


def _folded(label: str) -> str:
    """Matplotlib would leave out a label that starts with an underscore."""
    return textwrap.fill(style.literal(label), _LEGEND_LETTERS).replace("_", " _", label.startswith("_"))
