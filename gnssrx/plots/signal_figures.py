"""Figures of what the antenna and the oscillator gave: every channel's C/N0, and the Allan deviation."""

import math
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from gnssrx.plots import style
from gnssrx.plots.channel_panels import TIME_LABEL
from gnssrx.plots.history import capture_span_s, column_or_nan, rows_of_channel
from gnssrx.plots.overlay import companions, overlays
from gnssrx.plots.panel import add_legend, add_note, drawing_on, set_log_scale
from gnssrx.plots.scales import finite, linear_limits, log_limits
from gnssrx.results.folder import Results
from gnssrx.signals import SIGNALS

_CN0_LABEL = "C/N0 (dB-Hz)"
_MOST_POINTS = 400  # of a channel: about one for each pixel
_MOST_NAMES = 30  # that fit one above the other
_MARKERS = dict(zip(SIGNALS, cycle(style.MARKERS)))
_TIE = {"arrowstyle": "-", "color": style.RULE, "lw": 0.6, "shrinkA": 0, "relpos": (0, 0.5)}
_NAMES_SHARE = 0.15  # of the time axis, added on the right


@overlays()
def plot_cn0_history(results: Results, ax: Axes | None = None) -> Axes:
    """Every channel's C/N0 against time, with its satellite's name at the end."""
    table, (start_s, stop_s) = results.observables, capture_span_s(results)
    with drawing_on(ax) as axes:
        axes.set(xlabel=TIME_LABEL, ylabel=_CN0_LABEL, xlim=(start_s, (1 + _NAMES_SHARE) * stop_s))
        if not len(known_dbhz := finite(table["cn0_dbhz"])):
            add_note(axes, "Nothing was tracked")
            return axes
        low, high = axes.set_ylim(linear_limits(known_dbhz, least_span=10))
        ends: dict[str, tuple[float, float]] = {}
        for channel in results.summary["channels"]:
            sat, signal = channel["sat"], channel["signal"]
            rows = np.flatnonzero(rows_of_channel(table, sat, signal) & np.isfinite(table["cn0_dbhz"]))
            if not len(rows):
                continue
            step = math.ceil(len(rows) / _MOST_POINTS)
            time_s, cn0_dbhz = table["capture_s"][rows[::step]], table["cn0_dbhz"][rows[::step]]
            breaks = (
                np.flatnonzero(np.diff(time_s) > (step + 0.5) * results.summary["settings"]["interval_s"]) + 1
            )
            axes.plot(
                np.insert(time_s, breaks, np.nan), np.insert(cn0_dbhz, breaks, np.nan), linewidth=0.8,
                marker=".", ms=1.5, color=style.satellite_colour(sat), label=style.literal(f"{sat} {signal}"),
            )  # fmt: skip
            ends.setdefault(sat, (time_s[-1], cn0_dbhz[-1]))
        # The names stand in the order of the lines' ends, evenly spread, each tied to its line.
        is_named = len(ends) <= _MOST_NAMES and results is max(companions(results), key=capture_span_s)
        names = sorted(ends, key=lambda sat: ends[sat][1]) if is_named else []
        for sat, height in zip(names, np.linspace(low, high, len(names) + 2)[1:], strict=False):
            axes.annotate(
                style.literal(sat), ends[sat], ((1 + _NAMES_SHARE / 3) * stop_s, height), va="center",
                fontsize=6.5, zorder=1, arrowprops=_TIE,
            )  # fmt: skip
    return axes


@overlays()
def plot_cn0_elevation(results: Results, ax: Axes | None = None) -> Axes:
    """Every channel's C/N0 against elevation, which shows the antenna's pattern and any shadows."""
    table = results.observables
    elevation_deg, cn0_dbhz = column_or_nan(table, "elevation_deg"), table["cn0_dbhz"]
    with drawing_on(ax) as axes:
        axes.set(xlabel="Elevation (°)", ylabel=_CN0_LABEL, xlim=(0, 90))
        if not (known := np.isfinite(elevation_deg + cn0_dbhz)).any():
            add_note(axes, "Elevations need a fix")
            return axes
        epochs_s = np.unique(table["capture_s"][known])
        known &= np.isin(table["capture_s"], epochs_s[:: math.ceil(len(epochs_s) / _MOST_POINTS)])
        keys = []
        for signal in np.unique(table["signal"][known]).tolist():
            own, marker = known & (table["signal"] == signal), _MARKERS.get(signal, "o")
            looks: dict[str, Any] = {
                "marker": marker,
                "color": style.satellite_colour(table["sat"][own][0][0]),
                "linestyle": "",
            }
            axes.plot(elevation_deg[own], cn0_dbhz[own], ms=3, mfc="none", mew=0.4, label=signal, **looks)
            keys.append(Line2D([], [], label=style.literal(signal), **looks))
        axes.set_ylim(linear_limits(cn0_dbhz[known], least_span=10))
        add_legend(axes, keys)
    return axes


@overlays()
def plot_allan_deviation(results: Results, ax: Axes | None = None) -> Axes:
    """The overlapping Allan deviation of the radio's oscillator, with its drift left in."""
    with drawing_on(ax) as axes:
        axes.set(xlabel="Averaging time (s)", ylabel="Allan deviation (s/s)")
        if not (allan := results.summary.get("allan_deviation")):
            add_note(axes, "The carriers do not show the oscillator's noise")
            return axes
        tau_s, deviation = np.array(allan["tau_s"]), np.array(allan["deviation"])
        axes.plot(tau_s, deviation, color=style.BLUE, marker="o", label="Allan deviation")
        set_log_scale(axes.xaxis, tau_s.min() / 1.5, tau_s.max() * 1.5)
        set_log_scale(axes.yaxis, *log_limits(deviation))
    return axes
