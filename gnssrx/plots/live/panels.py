"""The panels that only the window has."""

import math
import textwrap
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Rectangle

from gnssrx.errors import Notice
from gnssrx.plots import style
from gnssrx.plots.live.scene import ChannelName, Input
from gnssrx.plots.panel import Panel
from gnssrx.plots.scales import cn0_floor_dbhz

_LEAST_SLOTS, _MOST_UPRIGHT = 8, 14
_CEILING_DBHZ = 55
_HALF_WIDTH = 0.38
_WARNING_LETTERS = 135
_SPECTRUM_DB = (-20, 20)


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


class WarningsPanel(Panel):
    """A strip with the time at one end, and at the other what is wrong now."""

    def __init__(self, axes: Axes) -> None:
        super().__init__(axes)
        axes.set_axis_off()
        looks = {"va": "center_baseline", "fontsize": 9, "parse_math": False}
        self._time = axes.text(0.99, 0.5, "", looks, ha="right")
        self._warnings = axes.text(0.01, 0.5, "", looks, color="#B3261E")
        self.content += [self._time, self._warnings]

    def show(self, warnings: Sequence[Notice], time_text: str) -> None:
        """The terminal has their whole text."""
        width = _WARNING_LETTERS // max(len(warnings), 1)
        parts = (textwrap.shorten(f"{one.code}: {one.message}", width, placeholder="…") for one in warnings)
        self._warnings.set_text("   ".join(parts))
        self._time.set_text(time_text)


class InputPanel(Panel):
    """The spectrum, with the level above it."""

    def __init__(self, axes: Axes) -> None:
        super().__init__(axes)
        axes.set(xlabel="Frequency (MHz)", ylabel="Density (dB)")
        axes.set_ylim(_SPECTRUM_DB)
        self._density = self.add_line(color=style.BLUE, linewidth=1)
        self._level = axes.text(0.5, 0.97, "", transform=axes.transAxes, ha="center", va="top", fontsize=9)
        self.content.append(self._level)

    def show(self, seen: Input | None) -> None:
        if seen is None:
            self.show_nothing()
            return
        self._set_empty(False)
        self._density.set_data(seen.frequency_hz / 1e6, np.clip(seen.density_db, *_SPECTRUM_DB))
        self.axes.set_xlim(seen.frequency_hz[0] / 1e6, seen.frequency_hz[-1] / 1e6)
        self._level.set_text(f"Level {seen.level_counts:.3g} counts\n{seen.clipped_share:.1%} at the limits")


class BarsPanel(Panel):
    """A bar of C/N0 for each channel. The chosen one stands in a grey column."""

    def __init__(self, axes: Axes) -> None:
        super().__init__(axes)
        axes.set(ylabel="C/N0 (dB-Hz)", ylim=(20, _CEILING_DBHZ), xticks=[])
        axes.grid(False, axis="x")
        axes.tick_params(axis="x", length=0)
        self._column = Rectangle((0, 0), 1, 100, facecolor=(0, 0, 0, 0.13), linewidth=0)
        self._bars = PolyCollection([], linewidths=0)
        self.content += [axes.add_patch(self._column), axes.add_collection(self._bars, autolim=False)]
        self._lost = self.add_line(linestyle="", marker="x", markersize=6, color=style.BLACK)
        self._names: tuple[ChannelName, ...] = ()

    def frame_key(self) -> Hashable:
        return self._names, self.axes.get_ylim()

    def show(self, cn0_dbhz: Mapping[ChannelName, float], chosen: ChannelName | None) -> None:
        names = tuple(cn0_dbhz)
        if names != self._names:
            self._names = names
            is_upright = len(names) <= _MOST_UPRIGHT
            labels = [("\n" if is_upright else " ").join(name) for name in names]
            size = 9 if is_upright else 7.5 if len(names) < 45 else 6
            self.axes.set_xticks(range(len(names)), labels, rotation=0 if is_upright else 90, fontsize=size)
            self.axes.set_xlim(-0.6, max(len(names), _LEAST_SLOTS) - 0.4)
        # The floor only ever sinks, so that a wavering signal does not shake the frame.
        floor_dbhz = min(cn0_floor_dbhz(np.array(list(cn0_dbhz.values()))), self.axes.get_ylim()[0])
        self.axes.set_ylim(bottom=floor_dbhz)
        across = np.array([-1, -1, 1, 1]) * _HALF_WIDTH
        tops = np.nan_to_num(list(cn0_dbhz.values()))
        self._bars.set_verts(
            [np.column_stack((slot + across, (0, top, top, 0))) for slot, top in enumerate(tops)]
        )
        self._bars.set_facecolor([style.satellite_colour(sat) for sat, _ in names])
        lost = [slot for slot, value in enumerate(cn0_dbhz.values()) if math.isnan(value)]
        self._lost.set_data(lost, [floor_dbhz + 1] * len(lost))
        self._column.set_visible(chosen in names)
        if chosen in names:
            self._column.set_x(names.index(chosen) - 0.5)
