"""The panels that only the window has."""

import math
from collections.abc import Hashable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Rectangle

from gnssrx.plots import style
from gnssrx.plots.live.scene import ChannelName
from gnssrx.plots.panel import Panel

_LEAST_SLOTS, _MOST_UPRIGHT = 8, 14
_FLOOR_DBHZ, _CEILING_DBHZ = 20, 55
_HALF_WIDTH = 0.38


class BannerPanel(Panel):
    """A line of text at each end of a strip. The right one should change less often."""

    def __init__(self, axes: Axes) -> None:
        super().__init__(axes)
        axes.set_axis_off()
        axes.add_patch(Rectangle((0, 0), 1, 1, color="#EEF1F4", linewidth=0))
        self._left = axes.text(
            0.01, 0.5, "", va="center_baseline", fontsize=10, weight="bold", parse_math=False
        )
        self._right = axes.text(
            0.99, 0.5, "", va="center_baseline", ha="right", fontsize=10, parse_math=False
        )
        self.content.append(self._left)

    def frame_key(self) -> Hashable:
        return self._right.get_text()

    def show(self, left: str, right: str) -> None:
        self._left.set_text(left)
        self._right.set_text(right)


class BarsPanel(Panel):
    """A bar of C/N0 for each channel. The chosen one stands in a grey column."""

    def __init__(self, axes: Axes) -> None:
        super().__init__(axes)
        axes.set(ylabel=style.axis_label("C/N0", "dB-Hz"), ylim=(_FLOOR_DBHZ, _CEILING_DBHZ), xticks=[])
        axes.grid(False, axis="x")
        axes.tick_params(axis="x", length=0)
        self._column = Rectangle((0, 0), 1, 100, facecolor=(0, 0, 0, 0.13), linewidth=0)
        self._bars = PolyCollection([], linewidths=0)
        self.content += [axes.add_patch(self._column), axes.add_collection(self._bars, autolim=False)]
        self._lost = self.add_line(linestyle="", marker="x", markersize=6, color=style.BLACK)
        self._names: tuple[ChannelName, ...] = ()

    def frame_key(self) -> Hashable:
        return self._names

    def show(self, cn0_dbhz: Mapping[ChannelName, float], chosen: ChannelName | None) -> None:
        names = tuple(cn0_dbhz)
        if names != self._names:
            self._names = names
            is_upright = len(names) <= _MOST_UPRIGHT
            labels = [("\n" if is_upright else " ").join(name) for name in names]
            size = 9 if is_upright else 7.5 if len(names) < 45 else 6
            self.axes.set_xticks(range(len(names)), labels, rotation=0 if is_upright else 90, fontsize=size)
            self.axes.set_xlim(-0.6, max(len(names), _LEAST_SLOTS) - 0.4)
        across = np.array([-1, -1, 1, 1]) * _HALF_WIDTH
        tops = np.nan_to_num(list(cn0_dbhz.values()))
        self._bars.set_verts(
            [np.column_stack((slot + across, (0, top, top, 0))) for slot, top in enumerate(tops)]
        )
        self._bars.set_facecolor([style.satellite_colour(sat) for sat, _ in names])
        lost = [slot for slot, value in enumerate(cn0_dbhz.values()) if math.isnan(value)]
        self._lost.set_data(lost, [_FLOOR_DBHZ + 1] * len(lost))
        self._column.set_visible(chosen in names)
        if chosen in names:
            self._column.set_x(names.index(chosen) - 0.5)
