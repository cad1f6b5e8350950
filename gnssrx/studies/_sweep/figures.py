"""The sweep's table as charts: each quantity against its bound, and all of them as ratios."""

import os
import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gnssrx.arrays import Table, select_rows
from gnssrx.bounds.information import AIDINGS
from gnssrx.smoothing.methods import METHODS
from gnssrx.studies import charts
from gnssrx.studies._arguments import figure_format, write_files
from gnssrx.studies._sweep import selection
from gnssrx.studies._sweep.conditions import STAGES
from gnssrx.studies._sweep.selection import QUANTITY_WORDS, groups, value_count, words
from gnssrx.studies._sweep.table import Sweeps, read_sweeps
from gnssrx.studies.charts import Axis, Chart, Curve

_ALWAYS_NAMED = ("cn0_dbhz", "sample_rate_hz", "phase_noise_rad2_s")  # in the file names of several sets
_BARE = (*_ALWAYS_NAMED, "signal", "samples_per_chip", "bandwidth_hz")  # there, without the column's name
_ONE_VALUE = ("jerk_rad2_s5", "echo_m", "echo_db", "s4", "bits", "doppler_rate_hz_s", "channel", "background")
_RATIO = Axis("ratio", "RMSE over the bound", "")
_CAPTION_LETTERS = 85  # that fit across the narrowest figure


def draw_sweep(
    sweep: Sweeps,
    output: str | os.PathLike[str] | None = None,
    *,
    x: str | None = None,
    by: str | None = None,
    figures: str = "png",
) -> dict[str, Figure]:
    """Draw a sweep's figures again. Returns them by name: "phase", "doppler", "delay" and "ratio".

    An echo adds "bias", and scintillation "slips". A condition that varies and is neither `x` nor `by` gets a
    set for each value, as in "delay-2.4-0.05".

    Args:
        sweep: A sweep.csv or its folder; or its columns, as from `run_sweep` or in a pandas DataFrame. Or a
            list of those, or a dict of them by their labels.
        output: A folder to write the figures into.
        x: The condition along the axis, such as "cn0_dbhz" or "s4". Default: the one with the most values.
        by: What gets a colour each: "aiding", "tracker", or a condition.
            Default: the sweep, the signal or the echo's phase if there are several, or else the aiding.
        figures: "png", "pdf" or "svg".
    """
    figures, table = figure_format(figures), read_sweeps(sweep)
    selection.check_columns(table, x, by)
    drawn = {chart.name: charts.as_figure(chart) for chart in sweep_charts(table, x, by)}
    if output is not None:
        write_files(output, figure_files(drawn, figures))
    return drawn


def figure_files(drawn: Mapping[str, Figure], file_format: str) -> dict[str, bytes]:
    return {f"{name}.{file_format}": charts.saved(figure, file_format) for name, figure in drawn.items()}


def sweep_charts(table: Table, x: str | None, by: str | None) -> Iterator[Chart]:
    by = by or next(
        (n for n in ("sweep", "signal", "echo_phase_deg") if n != x and value_count(table, n) > 1), None
    )
    by = by or ("tracker" if x == "aiding" else "aiding")
    table, axis = selection.along_axis(table, x, by)
    held = [name for name in selection.settings(table, x, by) if name not in (axis.column, by, "x")]
    if "aiding" not in (x, by):
        table = selection.like_for_like(table)

    # A sweep's label, or its background, stands for all in which it differs from the others.
    within = groups(table, [by] if by in ("sweep", "background") else [])
    varied = [name for name in held if any(value_count(rows, name) > 1 for rows in within)]
    named = [name for name in held if name in varied or name in _ALWAYS_NAMED] if varied else []
    is_on = (name for name in _ONE_VALUE if selection.keys(table[name][:1])[0] not in ("", "nan", "0"))
    told = dict.fromkeys([*held, *(name for name in is_on if name not in (axis.column, by))])
    for rows in groups(table, varied):
        suffix = "".join("-" + _in_file_name(name, rows[name][0]) for name in named)
        setting = [words(name, rows[name][0]) for name in told if len(set(selection.keys(rows[name]))) == 1]
        if len(set(rows["bandwidth_hz"])) == 1 and rows["bandwidth_share"][0] < 1:
            setting.append(words("bandwidth_hz", rows["bandwidth_hz"][0]))
        yield from _charts(rows, axis, by, suffix, ", ".join(dict.fromkeys(setting)))


def _in_file_name(name: str, value: Any) -> str:
    text = words(name, value) if isinstance(value, str) else f"{selection.in_unit(name, value):g}"
    return re.sub(r"[^\w.+-]+", "_", text if name in _BARE else f"{name}_{text}").strip("_")


def _charts(table: Table, x: Axis, by: str, suffix: str, setting: str) -> Iterator[Chart]:
    lost = f"up to {table['lost'].max():.0f} lost" if table["lost"].any() else "none lost"
    trials = " to ".join(dict.fromkeys(f"{pick(table['trials']):.0f}" for pick in (min, max)))
    caption = f"{setting}; {trials} trials a point, {lost}; 99% intervals"
    trackers = list(dict.fromkeys(table["tracker"].tolist()))
    tuned = [name for name in trackers if selection.looks_ahead(name, "forward")]
    note = f"Forward {' and '.join(tuned)}: tuned on the whole trial, so not strictly causal." * bool(tuned)
    panels = {
        (stage, quantity): select_rows(table, chosen)
        for stage in STAGES
        for quantity in QUANTITY_WORDS
        if (chosen := (table["stage"] == stage) & (table["quantity"] == quantity)).any()
    }

    def chart(name: str, title: str, y: Axis, shown: Mapping[str, Table]) -> Chart:
        curves = {}
        for heading, rows in shown.items():
            is_alike = by != "aiding" and value_count(rows, "aiding") == 1
            heading += f", {words('aiding', rows['aiding'][0])}" * is_alike
            curves[heading] = [*_curves(rows, x, y, by, trackers)]
        title = textwrap.fill(f"{title}: {caption}", _CAPTION_LETTERS * (1 + (len(shown) > 2)))
        return Chart(name + suffix, title, x, y, curves, note if "forward" in table["stage"] else "")

    titles = (f"{QUANTITY_WORDS[quantity][0]}, {stage}" for stage, quantity in panels)
    yield chart("ratio", _RATIO.quantity, _RATIO, dict(zip(titles, panels.values(), strict=True)))
    wanted = [(label.lower(), "rmse", quantity) for quantity, (label, _) in QUANTITY_WORDS.items()]
    wanted += [("bias", "bias", "delay_m")] * bool(np.isfinite(table["echo_m"]).any())
    wanted += [("slips", "slips", "phase_rad")] * bool(table["s4"].any())
    for name, y, quantity in wanted:
        if by_stage := {stage.capitalize(): rows for (stage, q), rows in panels.items() if q == quantity}:
            yield chart(name, name.capitalize(), selection.y_axis(y, quantity), by_stage)


def _curves(table: Table, x: Axis, y: Axis, by: str, trackers: list[str]) -> Iterator[Curve]:
    """Each value of `by` has one colour, and each tracker one marker."""
    for group in groups(selection.in_order(table) if by == "aiding" else table, [by]):
        family = words(by, group[by][0])
        for rows in groups(group, [name for name in ("tracker", "aiding") if name != x.column]):
            rows = select_rows(rows, np.argsort(rows["x"]))
            tracker, aiding, along = rows["tracker"][0], rows["aiding"][0], rows["x"]
            values, low, high, bound = selection.drawn_values(rows, y.column)
            # Where trackers differ in their aiding, the legend must say so.
            is_named = "aiding" not in (by, x.column) and len(set(table["aiding"])) > 1
            aided = f", {words('aiding', aiding)}" * is_named
            model = selection.bound_note(rows)
            if y.column == "ratio":
                yield Curve(f"bound{selection.bound_note(table)}", "bound", along, bound, "bound", 1)
            elif y.column == "rmse":
                dashes = 3 * (is_named and aiding != "pilot")
                yield Curve(f"bound, {family}{aided}{model}", "bound", along, bound, family, dashes)
                for name, higher in selection.higher_bounds(rows).items():
                    yield Curve(
                        f"{name}, {family}{aided}", "bound", along, higher, family, 1 + ("Ziv" in name)
                    )
            label = family if "tracker" in (by, x.column) else f"{tracker}, {family}"
            colour = tracker if by == "aiding" and tracker not in METHODS else family
            marker = trackers.index(tracker) + len(trackers) * AIDINGS.index(aiding) * is_named
            yield Curve(label + aided, "simulated", along, values, colour, marker, low, high)
