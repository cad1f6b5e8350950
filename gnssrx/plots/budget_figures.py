"""Figures of what limits the position: its error budget by source, and the estimated ionosphere."""

import math
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from gnssrx.arrays import Floats, Table
from gnssrx.plots import style
from gnssrx.plots.channel_panels import TIME_LABEL
from gnssrx.plots.history import capture_span_s, column_or_nan
from gnssrx.plots.overlay import overlays
from gnssrx.plots.panel import add_legend, add_note, drawing_on
from gnssrx.plots.scales import finite, linear_limits
from gnssrx.results.folder import Results
from gnssrx.results.words import length_text
from gnssrx.signals import SIGNALS, SYSTEMS, Channel

_NO_ESTIMATE = "The ionosphere was not estimated"
_MOST_EPOCHS = 400  # of a curve: about one for each pixel
_SIGMAS_95 = 1.96  # in one dimension


def error_budget_m(results: Results) -> dict[str, Floats]:
    """Each source's horizontal and vertical part of the last fix's sigma. Empty without a trajectory."""
    budget = (results.summary.get("error_budget") or {}).items()
    return {name: np.array([part["horizontal_m"] or 0.0, part["up_m"] or 0.0]) for name, part in budget}


def variance_shares(results: Results) -> dict[str, float]:
    """Each source's share of the last fix's variance in three dimensions."""
    squares_m2 = {source: float(m @ m) for source, m in error_budget_m(results).items()}
    return {source: m2 / sum(squares_m2.values()) for source, m2 in squares_m2.items() if m2}


@overlays("rows")
def plot_error_budget(results: Results, ax: Axes | None = None) -> Axes:
    """What each source of error adds to the last fix's sigma, horizontally and in height."""
    budget_m = error_budget_m(results)
    with drawing_on(ax) as axes:
        axes.set_xlabel("Sigma of the last fix (m)")
        if not budget_m:
            add_note(axes, "Only a trajectory has an error budget")
            return axes
        parts_m = np.array([*budget_m.values()])
        sizes_m, rows = np.vstack([parts_m, np.linalg.norm(parts_m, axis=0)]), np.arange(len(parts_m) + 1)
        looks = ("horizontal", style.BLUE, -0.2), ("up", style.paler(style.BLUE, 0.35), 0.2)
        for (name, colour, offset), lengths_m in zip(looks, sizes_m.T, strict=True):
            bars = axes.barh(rows + offset, lengths_m, 0.38, color=colour, label=name)
            axes.bar_label(bars, fmt=length_text, padding=2, fontsize=7, color=style.MUTED)
        axes.axhline(len(parts_m) - 0.5, color=style.GREY, linewidth=0.8)
        axes.set_yticks(rows, [style.literal(name).capitalize() for name in (*budget_m, "all")], fontsize=8)
        axes.set(xlim=(0, 1.2 * sizes_m.max() or 1), ylim=(len(parts_m) + 0.6, -0.6))
        axes.grid(False, axis="y")
        add_legend(axes)
    return axes


def has_ionosphere(table: Table) -> bool:
    return bool(np.isfinite(column_or_nan(table, "ionosphere_m")).any())


@overlays()
def plot_ionosphere(results: Results, ax: Axes | None = None) -> Axes:
    """The ionosphere's vertical delay above the antenna against time: the estimate, and the model's."""
    positions = results.positions
    with drawing_on(ax) as axes:
        axes.set(xlabel=TIME_LABEL, ylabel="Vertical delay on L1 (m)", xlim=capture_span_s(results))
        if not has_ionosphere(positions):
            add_note(axes, _NO_ESTIMATE)
            return axes
        names = "capture_s", "ionosphere_m", "ionosphere_sigma_m", "ionosphere_model_m"
        columns = np.array([column_or_nan(positions, name) for name in names])
        capture_s, delay_m, sigma_m, model_m = columns[:, :: math.ceil(columns.shape[1] / _MOST_EPOCHS)]
        low_m, high_m = delay_m - _SIGMAS_95 * sigma_m, delay_m + _SIGMAS_95 * sigma_m
        marker = "o" * (len(capture_s) < 10)
        axes.plot(capture_s, delay_m, color=style.BLUE, linewidth=2, marker=marker, label="estimate")
        axes.fill_between(capture_s, low_m, high_m, color=style.paler(style.BLUE), label="95% interval")
        axes.plot(capture_s, model_m, color=style.BLACK, linestyle=(0, (3, 2)), marker=marker, label="model")
        axes.set_ylim(linear_limits(finite(delay_m, low_m, high_m, model_m), least_span=0.5))
        add_legend(axes)
    return axes


@overlays()
def plot_slant_ionosphere(results: Results, ax: Axes | None = None) -> Axes:
    """The estimated delay along each line of sight, scaled to L1, against the satellite's elevation."""
    table = results.observables
    with drawing_on(ax) as axes:
        axes.set(xlabel="Elevation (°)", ylabel="Slant delay on L1 (m)", xlim=(0, 90))
        if not has_ionosphere(table):
            add_note(axes, _NO_ESTIMATE)
            return axes
        epochs_s = np.unique(table["capture_s"][np.isfinite(table["ionosphere_m"])])
        shown = np.isin(table["capture_s"], epochs_s[:: math.ceil(len(epochs_s) / _MOST_EPOCHS)])
        sats, signals, delay_m = (table[name][shown] for name in ("sat", "signal", "ionosphere_m"))
        for name, signal in SIGNALS.items():
            delay_m[signals == name] /= Channel(signal.satellites[0], signal).ionosphere_scale
        elevation_deg = table["elevation_deg"][shown]
        for (letter, system), marker in zip(SYSTEMS.items(), cycle(style.MARKERS)):
            if (own := np.char.startswith(sats, letter) & np.isfinite(delay_m)).any():
                colour = style.satellite_colour(letter)
                axes.plot(
                    elevation_deg[own], delay_m[own], marker, ms=2.5, mew=0, color=colour, label=system.name
                )
        axes.set_ylim(bottom=finite(delay_m).min(initial=0))
        add_legend(axes)
    return axes
