"""Figures of the correlation's shape: one channel's echoes, and the filter that all channels pass."""

import numpy as np
from matplotlib.axes import Axes

from gnssrx.arrays import Floats
from gnssrx.plots import style
from gnssrx.plots.channel_figures import channel_axes
from gnssrx.plots.echo_panels import EchoesPanel, RaysPanel
from gnssrx.plots.panel import add_legend, add_note, drawing_on
from gnssrx.plots.scales import round_up
from gnssrx.plots.taps import read_taps
from gnssrx.results.folder import Results

_GAIN_FLOOR_DB = -20


def plot_echoes(
    results: Results,
    ax: Axes | None = None,
    *,
    sat: str | None = None,
    signal: str | None = None,
    with_direct: bool = False,
) -> Axes:
    """Power against delay and time, and the fitted rays. The direct ray would hide all, and is left out."""
    with channel_axes(results, ax, sat, signal) as (axes, channel):
        EchoesPanel(axes).show(read_taps(results, *channel, with_direct))
    return axes


def plot_rays(
    results: Results, ax: Axes | None = None, *, sat: str | None = None, signal: str | None = None
) -> Axes:
    """The fitted rays on the measured correlation, at the moment when the echoes show best."""
    with channel_axes(results, ax, sat, signal) as (axes, channel):
        RaysPanel(axes).show(read_taps(results, *channel))
    return axes


def plot_filter(results: Results, ax: Axes | None = None) -> Axes:
    """The front end's gain and phase as estimated from the satellites, beside the gain that the noise shows.

    A wide capture has a stretch of it around each carrier. The phase has its own axis, on the right.
    """
    front_ends = results.summary.get("front_ends") or []
    with drawing_on(ax) as axes:
        axes.set(xlabel="Frequency from the carrier (MHz)", ylabel="Gain (dB)")
        if not front_ends:
            add_note(axes, "No filter was learnt")
            return axes

        def joined(name: str) -> Floats:
            return np.concatenate([np.array([*front_end[name], None], float) for front_end in front_ends])

        middle_hz = results.summary["capture"]["carrier_hz"]
        shifts_hz = [[f["carrier_hz"] - middle_hz] * (len(f["frequency_hz"]) + 1) for f in front_ends]
        frequency_mhz = (joined("frequency_hz") + np.concatenate(shifts_hz)) / 1e6
        phase_deg = joined("phase_deg")
        keys = axes.plot(
            frequency_mhz, joined("noise_gain_db"), color=style.FORWARD, lw=2.5, label="from noise"
        )
        keys += axes.plot(frequency_mhz, joined("gain_db"), color=style.BLUE, label="gain")
        axes.set(xlim=(np.nanmin(frequency_mhz), np.nanmax(frequency_mhz)), ylim=(_GAIN_FLOOR_DB, 5))
        right = axes.twinx()
        keys += right.plot(frequency_mhz, phase_deg, color=style.VERMILION, label="phase")
        limit_deg = round_up(max(float(np.nanmax(np.abs(phase_deg))), 5.0))
        right.set(ylabel="Phase (°)", ylim=(-limit_deg, limit_deg))
        right.grid(False)
        right.spines["right"].set_visible(True)
        add_legend(axes, keys)
    return axes
