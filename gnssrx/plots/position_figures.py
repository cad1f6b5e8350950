"""Figures of the satellites' places and the receiver's."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from gnssrx.plots import style
from gnssrx.plots.channel_panels import TIME_LABEL
from gnssrx.plots.history import capture_span_s
from gnssrx.plots.panel import add_legend, add_note, drawing_on
from gnssrx.plots.position_panels import PositionPanel, SkyPanel, local_m
from gnssrx.plots.true_errors import POSITION_ERRORS

if TYPE_CHECKING:
    from gnssrx.results.folder import Results

NO_FIX = "There was no fix"
_DIRECTIONS = {
    "east": (style.BLUE, "-"),
    "north": (style.ORANGE, "-"),
    "up": (style.BLACK, (0, (3, 1.5))),
}


def plot_sky(results: "Results", ax: Axes | None = None) -> Axes:
    """Each satellite's path in azimuth and elevation, with a dot where it was last."""
    observables = results.observables
    unknown = np.full(len(observables["sat"]), np.nan)
    angles_deg = np.array([observables.get(name, unknown) for name in ("azimuth_deg", "elevation_deg")])
    placed = np.isfinite(angles_deg).all(axis=0)
    sats, angles_deg = observables["sat"][placed], angles_deg[:, placed]
    with drawing_on(ax, (4.2, 4.2)) as axes:
        panel = SkyPanel(axes)
        panel.show({sat: angles_deg[:, sats == sat] for sat in np.unique(sats).tolist()})
        panel.note.set_text("" if len(sats) else NO_FIX)
    return axes


def plot_position(results: "Results", ax: Axes | None = None) -> Axes:
    """The fixes seen from above, with the last one's error ellipse."""
    with drawing_on(ax, (4.4, 4.2)) as axes:
        panel = PositionPanel(axes, has_truth=POSITION_ERRORS[0] in results.positions)
        if len(results.positions["capture_s"]):
            panel.show(results.positions)
        else:
            panel.show_nothing(NO_FIX)
    return axes


def plot_position_history(results: "Results", ax: Axes | None = None) -> Axes:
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
        add_legend(axes)
    return axes
