"""Figures of the correlation's shape: one channel's echoes, and the filter that all channels pass."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from gnssrx.arrays import Floats
from gnssrx.plots import style
from gnssrx.plots.echo_panels import EchoesPanel, RaysPanel
from gnssrx.plots.history import choose_channel
from gnssrx.plots.panel import add_legend, add_note, drawing_on
from gnssrx.plots.scales import round_up
from gnssrx.plots.taps import read_taps

if TYPE_CHECKING:
    from gnssrx.results.folder import Results

_NO_TAPS = "No taps were kept: run with --multipath on"
_GAIN_FLOOR_DB = -20


def plot_echoes(
    results: "Results",
    ax: Axes | None = None,
    *,
    sat: str | None = None,
    signal: str | None = None,
    with_direct: bool = False,
) -> Axes:
    """Power against delay and time, and the fitted rays. The direct ray would hide all, and is left out."""
    return _plot(EchoesPanel, results, ax, choose_channel(results, sat, signal), with_direct)


def plot_rays(
    results: "Results", ax: Axes | None = None, *, sat: str | None = None, signal: str | None = None
) -> Axes:
    """The fitted rays on the measured correlation, at the moment when the echoes show best."""
    return _plot(RaysPanel, results, ax, choose_channel(results, sat, signal))


def _plot(
    make: type[EchoesPanel | RaysPanel],
    results: "Results",
    ax: Axes | None,
    channel: tuple[str, str],
    with_direct: bool = False,
) -> Axes:
    taps = read_taps(results, *channel, with_direct)
    with drawing_on(ax) as axes:
        panel = make(axes)
        if taps:
            panel.show(taps)
        else:
            panel.show_nothing(_NO_TAPS)
        axes.set_title(style.literal(" ".join(channel)))
    return axes


def plot_filter(results: "Results", ax: Axes | None = None) -> Axes:
    """The front end's gain and phase as the satellites taught them, beside the gain that the noise shows.

    A wide capture has a stretch of it around each carrier. The phase has its own axis, on the right.
    """
    front_ends = results.summary.get("front_ends") or []
    with drawing_on(ax) as axes:
        axes.set_xlabel(style.axis_label("Frequency from the carrier", "MHz"))
        axes.set_ylabel(style.axis_label("Gain", "dB"))
        if not front_ends:
            add_note(axes, "No filter was learnt")
            return axes

        def joined(name: str) -> Floats:
            return np.concatenate([np.array([*front_end[name], None], float) for front_end in front_ends])

        middle_hz = results.summary["capture"]["carrier_hz"]
        shifts_hz = [[f["carrier_hz"] - middle_hz] * (len(f["frequency_hz"]) + 1) for f in front_ends]
        frequency_mhz, phase_deg = (
            (joined("frequency_hz") + np.concatenate(shifts_hz)) / 1e6,
            joined("phase_deg"),
        )
        keys = axes.plot(
            frequency_mhz, joined("noise_gain_db"), color=style.FORWARD, lw=2.5, label="from noise"
        )
        keys += axes.plot(frequency_mhz, joined("gain_db"), color=style.BLUE, label="gain")
        axes.set(xlim=(np.nanmin(frequency_mhz), np.nanmax(frequency_mhz)), ylim=(_GAIN_FLOOR_DB, 5))
        right = axes.twinx()
        keys += right.plot(frequency_mhz, phase_deg, color=style.VERMILION, label="phase")
        limit_deg = round_up(max(float(np.nanmax(np.abs(phase_deg))), 5.0))
        right.set(ylabel=style.axis_label("Phase", "°"), ylim=(-limit_deg, limit_deg))
        right.grid(False)
        right.spines["right"].set_visible(True)
        add_legend(axes, keys)
    return axes
