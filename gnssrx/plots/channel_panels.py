"""The plots of one channel, shared by the figure functions, the report and the live view."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from gnssrx.arrays import Array, Complexes, Floats
from gnssrx.plots import style
from gnssrx.plots.history import ChannelHistory
from gnssrx.plots.panel import Panel, set_log_scale
from gnssrx.plots.scales import finite, linear_limits, log_limits, round_up
from gnssrx.plots.true_errors import PHASE_ERROR, RANGE_ERROR

TIME_LABEL = "Capture time (s)"
_BOUND: dict[str, Any] = {"color": style.BLACK, "linewidth": 0.9, "linestyle": (0, (3, 2))}
_SIGMA = "\N{GREEK SMALL LETTER SIGMA}"
_CN0_STEP_DBHZ = 5


class TimePanel(Panel):
    """One quantity of one channel against time."""

    def __init__(self, axes: Axes, quantity: str, unit: str) -> None:
        super().__init__(axes)
        axes.set(xlabel=TIME_LABEL, ylabel=style.axis_label(quantity, unit))
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))

    def show(self, history: ChannelHistory) -> None:
        self._show_satellite(history.sat)
        self.axes.set_xlim(history.span_s)
        self._update(history)

    def _update(self, history: ChannelHistory) -> None:
        raise NotImplementedError


class _StagesPanel(TimePanel):
    """The forward estimate in grey, under the smoothed one."""

    def __init__(self, axes: Axes, quantity: str, unit: str) -> None:
        super().__init__(axes, quantity, unit)
        self._forward = self.add_line(color=style.FORWARD, linewidth=1.6, label="forward")
        self._smoothed = self.add_line(linewidth=2.0, label="smoothed")

    def _add_legend(self, *others: Line2D, rows: int = 1) -> None:
        self.add_key([self._forward, self._smoothed, *others], self._smoothed, rows)

    def _set_stages(self, rows: Array, name: str) -> Floats:
        """Returns the values that are known."""
        self._forward.set_data(rows["capture_s"], rows[f"forward_{name}"])
        self._smoothed.set_data(rows["capture_s"], rows[f"smoothed_{name}"])
        return finite(rows[f"forward_{name}"], rows[f"smoothed_{name}"])


class Cn0Panel(TimePanel):
    def __init__(self, axes: Axes) -> None:
        super().__init__(axes, "C/N0", "dB-Hz")
        self._cn0 = self.add_line()
        self._coloured = [self._cn0]

    def _update(self, history: ChannelHistory) -> None:
        rows = history.carrier
        self._cn0.set_data(rows["capture_s"], rows["cn0_dbhz"])
        steps = finite(rows["cn0_dbhz"], np.array([31, 49])) / _CN0_STEP_DBHZ
        self.axes.set_ylim(_CN0_STEP_DBHZ * math.floor(steps.min()), _CN0_STEP_DBHZ * math.ceil(steps.max()))


class DopplerPanel(_StagesPanel):
    def __init__(self, axes: Axes) -> None:
        super().__init__(axes, "Doppler", "Hz")
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        self._add_legend()

    def _update(self, history: ChannelHistory) -> None:
        self.axes.set_ylim(linear_limits(self._set_stages(history.carrier, "doppler_hz"), least_span=2.0))


class DelayPanel(_StagesPanel):
    """The delay with the satellite's motion taken out, so that centimetres show."""

    def __init__(self, axes: Axes) -> None:
        super().__init__(axes, "Code minus carrier", "m")
        self._edges = self.add_line(**_BOUND, label="± bound")
        self._add_legend(self._edges)

    def _update(self, history: ChannelHistory) -> None:
        rows = history.delay
        values_m = self._set_stages(rows, "m")
        stage = "smoothed" if np.isfinite(rows["smoothed_m"]).any() else "forward"
        edges_m = [rows[f"{stage}_m"] + sign * rows[f"{stage}_bound_m"] for sign in (-1, 1)]
        self._edges.set_data(np.tile(rows["capture_s"], 2), np.concatenate(edges_m))
        sizes_m = np.abs(finite(values_m, *edges_m))
        limit_m = round_up(max(1.3 * np.percentile(sizes_m, 98), 0.01)) if len(sizes_m) else 1.0
        self.axes.set_ylim(-limit_m, limit_m)


class _ErrorPanel(_StagesPanel):
    """Each stage's sigma with its bound, the measured error with its interval, and any true error."""

    def __init__(self, axes: Axes, quantity: str, unit: str, has_truth: bool, has_rays: bool = False) -> None:
        super().__init__(axes, quantity, unit)
        set_log_scale(axes.yaxis, 0.01, 1.0)
        # Wide and pale, because the bound usually lies right on the sigma and must still show.
        self._forward.set(linewidth=3, alpha=0.7, label=f"forward {_SIGMA}")
        self._smoothed.set(linewidth=3, alpha=0.7, label=f"smoothed {_SIGMA}")
        self._bounds = self.add_line(**_BOUND, label="HCRB")
        self._with_rays = self.add_line(
            color=style.VERMILION, linewidth=1.1, linestyle=":", label="with rays"
        )
        self._intervals = self.add_line(color=style.BLACK, linewidth=0.9, label="interval")
        marks: dict[str, Any] = {"color": style.BLACK, "linestyle": "", "markersize": 4.5}
        self._measured = self.add_line(**marks, marker="o", label="measured")
        self._limits = self.add_line(**marks, marker="v", markerfacecolor="white", label="at most")
        self._true = self.add_line(**marks, marker="x", markeredgewidth=1.3, label="true")
        bounds = [self._bounds, *[self._with_rays] * has_rays]
        self._add_legend(*bounds, self._measured, self._limits, *[self._true] * has_truth, rows=2)

    def _set_errors(self, rows: Array, pattern: str, measured: Array, true: Array | None) -> None:
        sigmas = self._set_stages(rows, pattern.format("sigma"))
        bounds = [np.append(rows[f"{s}_{pattern.format('bound')}"], np.nan) for s in ("forward", "smoothed")]
        self._bounds.set_data(np.tile(np.append(rows["capture_s"], np.nan), 2), np.concatenate(bounds))
        true = measured[:0] if true is None else true
        self._true.set_data(true["capture_s"], true["rms"])
        limits, values = measured[measured["low"] == 0], measured[measured["low"] > 0]
        self._limits.set_data(limits["capture_s"], limits["high"])
        self._measured.set_data(values["capture_s"], values["rms"])
        ends = np.column_stack((values["low"], values["high"], np.full(len(values), np.nan)))
        self._intervals.set_data(np.repeat(values["capture_s"], 3), ends.ravel())

        low, high = log_limits(finite(sigmas, *bounds))
        # An error that happens to be tiny may fall off the bottom; a large one must show.
        for sizes in (true["rms"], measured["high"]):
            if len(sizes):
                high = max(high, log_limits(sizes.max(keepdims=True))[1])
                low = min(low, log_limits(np.median(sizes, keepdims=True))[0])
        set_log_scale(self.axes.yaxis, low, high)


class DelayErrorPanel(_ErrorPanel):
    def __init__(self, axes: Axes, has_truth: bool = False, has_rays: bool = False) -> None:
        super().__init__(axes, "Range error", "m", has_truth, has_rays)

    def _update(self, history: ChannelHistory) -> None:
        rows = history.delay
        # The bound with the echoes unknown too is drawn where that costs something.
        with_rays_m = rows["bound_rays_m"] if "bound_rays_m" in (rows.dtype.names or ()) else np.nan
        costs = with_rays_m > 1.01 * rows["smoothed_bound_m"]
        self._with_rays.set_data(rows["capture_s"], np.where(costs, with_rays_m, np.nan))
        self._set_errors(rows, "{}_m", history.range_errors, history.true_errors.get(RANGE_ERROR))


class PhaseErrorPanel(_ErrorPanel):
    def __init__(self, axes: Axes, has_truth: bool = False) -> None:
        super().__init__(axes, "Phase error", "rad", has_truth)

    def _update(self, history: ChannelHistory) -> None:
        true = history.true_errors.get(PHASE_ERROR)
        self._set_errors(history.carrier, "phase_{}_rad", history.phase_errors, true)


class ConstellationPanel(Panel):
    def __init__(self, axes: Axes) -> None:
        super().__init__(axes)
        axes.set(xlabel="I (noise RMS)", ylabel="Q (noise RMS)", aspect=1)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        dots = {"linestyle": "", "marker": "o", "markersize": 3, "markeredgewidth": 0}
        self._data = self.add_line(**dots, color=style.FORWARD, label="data")
        self._pilot = self.add_line(**dots, label="pilot")
        self.add_key([self._data, self._pilot], self._pilot)
        self._limit = 5
        axes.set(xlim=(-5, 5), ylim=(-5, 5))

    def show(self, sat: str, pilot: Complexes, data: Complexes) -> None:
        """A signal without a pilot, or without data, has zeros in its place."""
        self._show_satellite(sat)
        for line, prompts in ((self._data, data[data != 0]), (self._pilot, pilot[pilot != 0])):
            line.set_data(prompts.real, prompts.imag)
        largest = float(finite(np.abs(pilot), np.abs(data)).max(initial=1.0))
        if not 0.45 * self._limit < largest < self._limit:
            self._limit = 5 * math.ceil(1.15 * largest / 5)
        self.axes.set(xlim=(-self._limit, self._limit), ylim=(-self._limit, self._limit))


class CorrelationPanel(Panel):
    def __init__(self, axes: Axes) -> None:
        super().__init__(axes)
        axes.set(xlabel="Lag from the estimated delay (chips)", xlim=(-1.5, 1.5))
        axes.set(ylabel="Correlation (peak = 1)", ylim=(-1.1, 1.25))
        axes.axvline(0, **_BOUND)
        axes.text(0.04, -1.05, "estimated delay", va="bottom", fontsize=8, color=style.MUTED)
        self._expected = self.add_line(color=style.FORWARD, linewidth=1.6, label="expected")
        self._measured = self.add_line(linestyle="", marker="o", markersize=4, label="measured")
        self.add_key([self._expected, self._measured], self._measured)

    def show(self, sat: str, lags_chips: Floats, measured: Floats, expected: Floats) -> None:
        self._show_satellite(sat)
        self._expected.set_data(lags_chips, expected)
        self._measured.set_data(lags_chips, measured)
