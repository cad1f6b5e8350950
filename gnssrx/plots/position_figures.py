"""Figures of the satellites' places and the receiver's."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gnssrx.plots import style
from gnssrx.plots.channel_panels import TIME_LABEL
from gnssrx.plots.history import capture_span_s, column_or_nan
from gnssrx.plots.overlay import companions, overlays
from gnssrx.plots.panel import add_legend, add_note, drawing_on, set_log_scale
from gnssrx.plots.position_panels import PositionPanel, SkyPanel, bridged_fixes, local_m
from gnssrx.plots.scales import finite, linear_limits
from gnssrx.plots.true_errors import POSITION_ERRORS
from gnssrx.results.folder import Results
from gnssrx.results.words import NO_FIX

_DIRECTIONS = {
    "east": (style.BLUE, "-"),
    "north": (style.ORANGE, (0, (1, 0.7))),
    "up": (style.BLACK, (0, (3, 1.5))),
}


@overlays()
def plot_sky(results: Results, ax: Axes | None = None) -> Axes:
    """Each satellite's path in azimuth and elevation, with a dot where it was last."""
    observables = results.observables
    angles_deg = np.array([column_or_nan(observables, name) for name in ("azimuth_deg", "elevation_deg")])
    placed = np.isfinite(angles_deg).all(axis=0)
    sats, angles_deg = observables["sat"][placed], angles_deg[:, placed]
    with drawing_on(ax, (4.2, 4.2)) as axes:
        panel = SkyPanel(axes)
        panel.show({sat: angles_deg[:, sats == sat] for sat in np.unique(sats).tolist()})
        panel.note.set_text("" if len(sats) else NO_FIX)
    return axes


@overlays()
def plot_position(results: Results, ax: Axes | None = None) -> Axes:
    """The track seen from above, with its bridged fixes and error ellipses."""
    fixed = [run.positions for run in companions(results) if len(run.positions["capture_s"])]
    with drawing_on(ax, (4.4, 4.2)) as axes:
        panel = PositionPanel(axes)
        if len(results.positions["capture_s"]):
            panel.show_track(results.positions, fixed[0])
        else:
            panel.show_nothing(NO_FIX)
    return axes


@overlays()
def plot_position_history(results: Results, ax: Axes | None = None) -> Axes:
    """East, north and up against time: the true error where it is known, else the offset from the mean."""
    positions = results.positions
    has_truth = POSITION_ERRORS[0] in positions
    with drawing_on(ax) as axes:
        quantity = "True position error" if has_truth else "Offset from the mean position"
        axes.set(xlabel=TIME_LABEL, ylabel=style.axis_label(quantity, "m"), xlim=capture_span_s(results))
        if not len(positions["capture_s"]):
            add_note(axes, NO_FIX)
            return axes
        if has_truth:
            offsets_m = np.array([positions[name] for name in POSITION_ERRORS])
        else:
            offsets_m = local_m(positions)
            offsets_m -= offsets_m.mean(axis=1, keepdims=True)
        marker = "o" if len(positions["capture_s"]) < 10 else ""
        axes.axhline(0, color=style.GREY, linewidth=0.8)
        for (name, (colour, dashes)), values_m in zip(_DIRECTIONS.items(), offsets_m, strict=True):
            axes.plot(positions["capture_s"], values_m, color=colour, ls=dashes, marker=marker, label=name)
        axes.set_ylim(linear_limits(finite(offsets_m, np.zeros(1)), least_span=0.02))
        add_legend(axes)
    return axes


@overlays()
def plot_position_error(results: Results, ax: Axes | None = None) -> Axes:
    """The horizontal position's bound, its sigma, and its true error where that is known, against time."""
    positions = results.positions
    capture_s = positions["capture_s"]
    looks: dict[str, dict[str, Any]] = {
        "sigma_{}_m": {"label": "sigma", "color": style.BLUE, "linewidth": 3, "alpha": 0.7},
        "bound_{}_m": {"label": "bound", "color": style.BLACK, "linewidth": 0.9, "linestyle": (0, (3, 2))},
        "true_{}_error_m": {"label": "true", "color": style.VERMILION},
    }
    with drawing_on(ax) as axes:
        label = "Horizontal error (m)"
        axes.set(xlabel=TIME_LABEL, ylabel=label, xlim=capture_span_s(results))
        if not len(capture_s):
            add_note(axes, NO_FIX)
            return axes
        # No line is drawn across epochs that have no fix.
        breaks = np.flatnonzero(np.diff(capture_s) > 1.5 * results.summary["settings"]["interval_s"]) + 1
        drawn_m = []
        for pattern, look in looks.items():
            east_m, north_m = (positions.get(pattern.format(axis), np.nan) for axis in ("east", "north"))
            sizes_m = np.hypot(east_m, north_m)
            if np.isfinite(sizes_m).any():
                drawn_m.append(sizes_m)
                with_breaks = (np.insert(values, breaks, np.nan) for values in (capture_s, sizes_m))
                axes.plot(*with_breaks, marker="o" * (len(capture_s) < 10), **look)
        if (bridged := bridged_fixes(positions)).any():
            sigma_m = np.hypot(positions["sigma_east_m"], positions["sigma_north_m"])
            axes.plot(capture_s[bridged], sigma_m[bridged], "s", color=style.ORANGE, ms=3.5, label="bridged")
        if drawn_m:
            sizes_m = finite(*drawn_m).clip(1e-3)
            set_log_scale(axes.yaxis, sizes_m.min() / 2, sizes_m.max() * 2)
            add_legend(axes)
    return axes
