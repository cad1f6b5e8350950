"""The plots of one channel's echoes, shared by the figure functions and the report."""

from collections.abc import Hashable

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from gnssrx.plots import style
from gnssrx.plots.channel_panels import TIME_LABEL
from gnssrx.plots.panel import Panel, add_colour_bar, add_legend
from gnssrx.plots.taps import TapHistory, between_taps, direct_gain

_LAG_LABEL = "Delay (m)"
_NO_TAPS = "No taps were kept: run with --multipath on"
_FLOOR_DB, _SHADES = -36, 12


class EchoesPanel(Panel):
    """Power against delay and time, with each fitted ray as a line."""

    def __init__(self, axes: Axes) -> None:
        super().__init__(axes)
        axes.set(xlabel=TIME_LABEL, ylabel=_LAG_LABEL)
        axes.grid(False)
        self._image = axes.imshow(
            np.full((1, 1), np.nan), mpl.colormaps["Blues"].resampled(_SHADES), vmin=_FLOOR_DB, vmax=0,
            origin="lower", aspect="auto", interpolation="nearest",
        )  # fmt: skip
        self.content.append(self._image)
        self._bar = add_colour_bar(axes, self._image, "")
        self._direct = self.add_line(color=style.BLACK, linewidth=1, label="direct ray")
        self._echoes = self.add_line(color=style.VERMILION, linewidth=1.5, label="echoes")
        add_legend(axes)

    def frame_key(self) -> Hashable:
        return super().frame_key(), self._bar.ax.get_ylabel()

    def show(self, taps: TapHistory | None) -> None:
        if taps is None:
            self.show_nothing(_NO_TAPS)
            return
        self._set_empty(False)
        lags_m, rays = taps.lags_m, taps.rays
        half_m = (lags_m[1] - lags_m[0]) / 2
        self._image.set_data(taps.power_db)
        self._image.set_extent((*taps.span_s, lags_m[0] - half_m, lags_m[-1] + half_m))
        # Beyond half of the taps' reach there is usually only ringing, and the rays would merge.
        is_near = not taps.has_direct and rays["lag_m"].max() < lags_m[-1] / 3
        self.axes.set(xlim=taps.span_s, ylim=lags_m[[0, -1]] / (2 if is_near else 1))
        self._bar.set_label(style.axis_label("Power" if taps.has_direct else "Less direct ray", "dB"))
        for line, is_echo in ((self._direct, False), (self._echoes, True)):
            own = [ray for ray in rays if (ray["ray"] > 0) == is_echo]
            times_s = [(ray["start_s"], ray["stop_s"], np.nan) for ray in own]
            line.set_data(np.ravel(times_s), np.repeat([ray["lag_m"] for ray in own], 3))


class RaysPanel(Panel):
    """One block's taps, in phase with the direct ray, and the rays that were fitted to them."""

    def __init__(self, axes: Axes) -> None:
        super().__init__(axes)
        axes.set(xlabel=_LAG_LABEL, ylabel="Correlation (direct = 1)")
        self._direct = self.add_line(color=style.FORWARD, linewidth=1.6, label="direct ray")
        self._echoes = self.add_line(color=style.ORANGE, label="echoes")
        self._fitted = self.add_line(color=style.BLUE, linewidth=1, label="all rays")
        self._stems = self.add_line(
            color=style.VERMILION, linewidth=1.2, marker="_", markevery=(1, 3), markersize=6, label="each ray"
        )
        self._measured = self.add_line(color=style.BLACK, linestyle="", marker="o", ms=3, label="measured")
        self._when = axes.text(0.98, 0.97, "", transform=axes.transAxes, ha="right", va="top", fontsize=8)
        self.content.append(self._when)
        add_legend(axes, [self._measured, self._fitted, self._direct, self._echoes, self._stems], rows=2)

    def show(self, taps: TapHistory | None) -> None:
        if taps is None:
            self.show_nothing(_NO_TAPS)
            return
        self._set_empty(False)
        block, lags_m = taps.block, taps.lags_m
        time_s, gain = block["capture_s"][0], direct_gain(block[None])[0]
        measured = (block["correlation"] / gain).real
        self._measured.set_data(block["lag_m"], measured)
        curves = block["fitted"], block["direct"], block["fitted"] - block["direct"]
        for line, values in zip((self._fitted, self._direct, self._echoes), curves, strict=True):
            line.set_data(lags_m, between_taps(values / gain, block["lag_m"], lags_m).real)
        rays = [ray for ray in taps.rays if ray["start_s"] <= time_s < ray["stop_s"]]
        heights = [(0, 10 ** (ray["power_db"] / 20), np.nan) for ray in rays]
        self._stems.set_data(np.repeat([ray["lag_m"] for ray in rays], 3), np.ravel(heights))
        self._when.set_text(f"at {time_s:.1f} s")
        top = 1.5 if np.abs(measured).max() < 1.45 else float(np.ceil(np.abs(measured).max() + 0.1))
        self.axes.set(xlim=(lags_m[0], lags_m[-1]), ylim=(-2 / 3 * top, top))
