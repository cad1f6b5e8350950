"""The three parts of each range's error, each beside its own yardstick."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gnssrx.errors import UsageError
from gnssrx.plots import style
from gnssrx.plots.channel_rows import channel_rows
from gnssrx.plots.overlay import overlays
from gnssrx.plots.panel import add_legend, add_note, set_log_scale
from gnssrx.plots.scales import finite
from gnssrx.results.folder import Results
from gnssrx.results.verdict import known

_PARTS = {  # the error's key; its yardstick's key and name; the colour; the two markers
    "tracking": ("tracking_error_m", "pseudorange_bound_m", "HCRB", style.BLUE, "o", "|"),
    "multipath": ("multipath_error_m", "multipath_bound_m", "with rays", style.VERMILION, "s", "x"),
    "models": ("model_error_m", "model_budget_m", "budget", style.GREEN, "^", "+"),
}
_LEAST_SHARE = 0.2  # of the lowest yardstick: a smaller error is drawn at the left edge


@overlays("rows")
def plot_error_parts(results: Results, ax: Axes | None = None, *, part: str | None = None) -> Axes:
    """Each pseudorange's error from "tracking", "multipath" and the "models", or from only that `part`."""
    if part is not None and part not in _PARTS:
        raise UsageError(f"There is no part {part!r}. Choose from {', '.join(_PARTS)}.")
    channels, names = results.summary["channels"], [part] if part else list(_PARTS)
    sizes_m = np.array([[[known(c, key) for c in channels] for key in _PARTS[name][:2]] for name in names])
    with channel_rows(channels, ax, "Pseudorange error (m)") as axes:
        if not np.isfinite(sizes_m.sum(axis=1)).any():
            add_note(axes, "The error's parts were not measured" if channels else "")
            return axes
        left_m = _LEAST_SHARE * finite(sizes_m[:, 1]).min()
        set_log_scale(axes.xaxis, left_m / 1.3, 1.5 * finite(sizes_m).max())
        rows, keys = np.arange(len(channels)), []
        for name, (error_m, yardstick_m) in zip(names, np.maximum(sizes_m, left_m), strict=True):
            yardstick, colour, marker, cross = _PARTS[name][2:]
            marks: dict[str, Any] = {"color": colour, "linestyle": ""}
            keys += axes.plot(error_m, rows, marker=marker, ms=4.5, label=name, zorder=3, **marks)
            keys += axes.plot(
                yardstick_m, rows, marker=cross, ms=4 if cross == "x" else 8, mew=1, label=yardstick, **marks
            )
        add_legend(axes, keys, rows=1 if part else 2)
    return axes
