"""Figures of the correlation's shape: one channel's echoes, and the filter that all channels pass."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Affine2D

from gnssrx.arrays import Floats
from gnssrx.plots import style
from gnssrx.plots.channel_figures import channel_axes
from gnssrx.plots.echo_panels import EchoesPanel, RaysPanel
from gnssrx.plots.overlay import companions, overlays
from gnssrx.plots.panel import add_legend, add_note, drawing_on
from gnssrx.plots.scales import finite, round_up
from gnssrx.plots.taps import read_taps
from gnssrx.results.folder import Results

_GAIN_FLOOR_DB = -20


@overlays("apart")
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


@overlays("apart")
def plot_rays(
    results: Results, ax: Axes | None = None, *, sat: str | None = None, signal: str | None = None
) -> Axes:
    """The fitted rays on the measured correlation, at the moment when the echoes show best."""
    with channel_axes(results, ax, sat, signal) as (axes, channel):
        RaysPanel(axes).show(read_taps(results, *channel))
    return axes


@overlays()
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
        every_deg = [
            f["phase_deg"] for run in companions(results) for f in run.summary.get("front_ends") or ()
        ]
        limit_deg = round_up(np.abs(finite(np.concatenate(every_deg).astype(float))).max(initial=5.0))
        middle_db, per_deg = sum(axes.get_ylim()) / 2, np.ptp(axes.get_ylim()) / (2 * limit_deg)
        as_gain = Affine2D().scale(1, per_deg).translate(0, middle_db) + axes.transData
        keys += axes.plot(
            frequency_mhz, phase_deg, "--", color=style.VERMILION, label="phase", transform=as_gain
        )
        if not any(child.get_ylabel() == "Phase (°)" for child in axes.child_axes):
            scale = (lambda db: (db - middle_db) / per_deg, lambda deg: middle_db + per_deg * deg)
            axes.secondary_yaxis("right", scale).set_ylabel("Phase (°)")
        add_legend(axes, keys)
    return axes
