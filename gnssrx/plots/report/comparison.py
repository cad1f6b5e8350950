"""Runs side by side: compare.csv, compare.html, and the double differences behind them."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from gnssrx import plots
from gnssrx.arrays import Table, rms
from gnssrx.errors import ScenarioError, UsageError
from gnssrx.plots import style
from gnssrx.plots.channel_panels import TIME_LABEL
from gnssrx.plots.history import column_or_nan, has_samples, rows_of_channel
from gnssrx.plots.panel import add_legend, add_note, fit_words
from gnssrx.plots.report.page import check_summary, template
from gnssrx.plots.report.pictures import Picture, draw
from gnssrx.plots.scales import finite
from gnssrx.plots.true_errors import PHASE_ERROR, RANGE_ERROR, position_rms_m, with_any_truth
from gnssrx.positioning.reference import read_reference
from gnssrx.results.double_differences import DoubleDifferences, double_differences
from gnssrx.results.folder import Results, load
from gnssrx.results.reference import with_reference
from gnssrx.results.runs import Runs, differing_settings, named_runs
from gnssrx.results.staging import check_replaceable, replacing
from gnssrx.results.summary import capture_text
from gnssrx.results.tables import inert, write_csv
from gnssrx.results.verdict import known

_PAGE, _TABLE, _DIFFERENCES = "compare.html", "compare.csv", "double-differences.csv"
_MOST_RUNS = 17  # that have colours of their own
_TEXTS = ("run", "sat", "signal", "capture", "tracker", "dd_run", "dd_pivot")
_WIDTH_IN, _RUN_ROW_IN = 4.2, 0.075
_MOST_EPOCHS = 400  # of a curve: about one for each pixel


class _Pair(NamedTuple):
    run: str
    less: str
    found: DoubleDifferences


def compare(
    runs: Runs, output: str | os.PathLike[str] | None = None, *, label: Any = None, reference: Any = None
) -> Table:
    """Set runs side by side, and return the columns of compare.csv: a row for each run and channel.

    Args:
        runs: Two or more results or their folders, in a list, or in a dict by their labels.
        output: The folder for the page and the tables. Without it, nothing is written.
        label: A name for each run. Default: the folders' names, or else what differs between the runs.
        reference: Where the antenna really was in every run, as for `run`.
    """
    named = _checked(runs, label, reference)
    if output is not None:
        check_replaceable(Path(output), (_DIFFERENCES, _TABLE, _PAGE))
    pairs = _pairs(named)
    rows = [row for name, run in named.items() for row in _rows(name, run, pairs.get(name))]
    names = dict.fromkeys([*_TEXTS[:5], *(key for row in rows for key in row if not key.startswith("dd_"))])
    names |= dict.fromkeys(("dd_run", "dd_pivot", "dd_code_m", "dd_carrier_m"))
    table: Table = {
        name: np.array([row.get(name, "") for row in rows], str)
        if name in _TEXTS
        else np.array([known(row, name) for row in rows])
        for name in names
    }
    if output is not None:
        page = _page(named, table, list(pairs.values()))
        with replacing(Path(output), (_DIFFERENCES, _TABLE, _PAGE)) as new:
            (new / _PAGE).write_text(page, "utf-8", "replace")
            write_csv(new / _TABLE, _inert(table))
            for number, (run, less, found) in enumerate(pairs.values()):
                labels = {
                    "run": np.full(len(found.table["sat"]), run),
                    "dd_run": np.full(len(found.table["sat"]), less),
                }
                write_csv(new / _DIFFERENCES, _inert(labels | found.table), append=number > 0)
    return table


def _checked(runs: Runs, label: Any, reference: Any) -> dict[str, Results]:
    named = named_runs(runs, label, _load_with_truth)
    if not 2 <= len(named) <= _MOST_RUNS:
        raise UsageError(
            f"Cannot compare {len(named)}. Give from 2 to {_MOST_RUNS} results folders; in Python, as a list."
        )
    if len({name for name, _ in named if name.strip()}) < len(named):
        raise UsageError("Two runs have the same label, or one has none. Give each run a label of its own.")
    for _, run in named:
        check_summary(run)
    truth = None if reference is None else read_reference(reference)
    return {name: with_reference(run, truth) for name, run in named}


def _load_with_truth(folder: str) -> Results:
    check_summary(results := load(folder))
    with suppress(ScenarioError, OSError):  # the folder's own report says what is wrong with its truth
        return with_any_truth(results, Path(folder))
    return results


def _inert(table: Table) -> Table:
    return {
        name: np.array([inert(text) for text in column.tolist()], str) if column.dtype.kind == "U" else column
        for name, column in table.items()
    }


def _pairs(named: dict[str, Results]) -> dict[str, _Pair]:
    """Each run less the first before it that shares its sky and time."""
    pairs, names = {}, list(named)
    for number, name in enumerate(names):
        for earlier in names[:number]:
            if found := double_differences(named[earlier], named[name]):
                pairs[name] = _Pair(name, earlier, found)
                break
    return pairs


def _rows(name: str, run: Results, pair: _Pair | None) -> list[dict[str, Any]]:
    """Every number that the summary has of each channel, whichever release wrote it."""
    rows, observables = [], run.observables
    for channel in run.summary["channels"]:
        sat, signal = channel["sat"], channel["signal"]
        row = {"run": name, "sat": sat, "signal": signal, "capture": capture_text(run.summary, "name")}
        row |= {"tracker": run.summary["settings"].get("tracker") or ""}
        row |= {k: v for k, v in channel.items() if k.isidentifier() and isinstance(v, int | float | None)}
        own = rows_of_channel(observables, sat, signal)
        for key, column in (("true_error_m", RANGE_ERROR), ("true_phase_error_rad", PHASE_ERROR)):
            row[key] = rms(column_or_nan(observables, column)[own])
        if pair and (own := rows_of_channel(pair.found.table, sat, signal)).any():
            found = pair.found.table
            row |= {"dd_run": pair.less, "dd_pivot": " ".join(dict.fromkeys(found["pivot"][own].tolist()))}
            row |= {f"dd_{key}": rms(found[key][own]) for key in ("code_m", "carrier_m")}
        rows.append(row)
    return rows


def _page(named: dict[str, Results], table: Table, pairs: Sequence[_Pair]) -> str:
    rows = [
        dict(zip(table, row, strict=True)) for row in zip(*(c.tolist() for c in table.values()), strict=True)
    ]
    channels = np.array([f"{row['sat']} {row['signal']}" for row in rows], str)
    distinct, counts = np.unique(channels, return_counts=True)
    shared = distinct[counts == len(named)]
    counted = np.isin(channels, shared if len(shared) else distinct)
    numbers = [name for name in table if name not in _TEXTS and np.isfinite(table[name]).any()]
    runs = []
    for index, (name, run) in enumerate(named.items()):
        own = counted & (table["run"] == name)
        cn0_dbhz = finite(table.get("cn0_dbhz", np.zeros(len(own)))[own])
        runs.append(
            {key: rms(table[key][own]) for key in numbers}
            | {
                "name": name,
                "colour": style.run_colour(index),
                "capture": capture_text(run.summary, "name"),
                "summary": run.summary,
                "cn0_dbhz": cn0_dbhz.mean() if len(cn0_dbhz) else None,
                "fixes": len(run.positions["capture_s"]),
                "position_error_m": position_rms_m(run),
            }
        )
    with mpl.rc_context():
        mpl.rcdefaults()
        with style.styled():
            pictures = _pictures(named, len(distinct), numbers)
            differences = [
                (
                    pair,
                    [
                        draw(partial(_plot_differences, key), pair.found, (_WIDTH_IN, 2.8), None)
                        for key in ("code_m", "carrier_m")
                    ],
                )
                for pair in pairs
            ]
    return template("compare.html.j2").render(
        runs=runs,
        settings=differing_settings(list(named.values())),
        shared=len(shared),
        numbers=numbers,
        rows=sorted(rows, key=lambda row: (row["sat"], row["signal"])),
        pictures=pictures,
        differences=differences,
        rms=rms,
    )


def _pictures(named: dict[str, Results], n_channels: int, numbers: Sequence[str]) -> dict[str, Picture]:
    """The pictures that have something to show, by the name of their plot."""
    runs = named.values()
    has_fix = any(len(run.positions["capture_s"]) for run in runs)
    by_row = {
        "accuracy": n_channels,
        "phase_accuracy": "phase_bound_rad" in numbers,
        "error_parts": "tracking_error_m" in numbers,
        "strength": n_channels,
        "timeline": n_channels,
        "residuals": has_fix,
    }
    others = {
        "position": has_fix,
        "position_error": has_fix,
        "cn0_elevation": has_fix,
        "allan_deviation": any(run.summary.get("allan_deviation") for run in runs),
        "spectrum": any(map(has_samples, runs)),
    }
    tall_in = 1.4 + _RUN_ROW_IN * max(n_channels, 8) * (len(named) + 0.5)
    return {
        name: draw(
            getattr(plots, f"plot_{name}"), named, (_WIDTH_IN, tall_in if name in by_row else 3.6), None
        )
        for name, has_content in (by_row | others).items()
        if has_content
    }


def _plot_differences(key: str, found: DoubleDifferences, axes: Axes) -> Axes:
    table, (quantity, scale) = found.table, ("Code (m)", 1) if key == "code_m" else ("Carrier (mm)", 1e3)
    axes.set(xlabel=TIME_LABEL, ylabel=quantity)
    lines = {}
    for sat, signal in sorted({*zip(table["sat"].tolist(), table["signal"].tolist(), strict=True)}):
        rows = np.flatnonzero(rows_of_channel(table, sat, signal) & np.isfinite(table[key]))
        if len(rows := rows[:: 1 + len(rows) // _MOST_EPOCHS]):
            looks: dict[str, Any] = {
                "color": style.satellite_colour(sat),
                "label": style.literal(f"{sat} {signal}"),
                "ms": 2.5,
            }
            (line,) = axes.plot(table["capture_s"][rows], scale * table[key][rows], ".", **looks)
            lines[line] = rms(table[key][rows])
    if lines:
        widest = max(lines, key=lines.__getitem__)
        widest.set(
            marker="x", color=style.BLACK, markersize=3, mew=0.6, label=f"widest: {widest.get_label()}"
        )
        add_legend(axes, [widest])
    else:
        add_note(axes, "The runs share none")
    return fit_words(axes)
