"""Figures of one channel. Without `sat` or `signal`, each takes the first channel that fits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from matplotlib.axes import Axes

from gnssrx.plots import channel_panels as panels
from gnssrx.plots import style
from gnssrx.plots.history import choose_channel, read_history, tracks_of
from gnssrx.plots.overlay import companions, overlays
from gnssrx.plots.panel import USUAL_SIZE_IN, Size, drawing_on
from gnssrx.plots.true_errors import PHASE_ERROR, RANGE_ERROR
from gnssrx.results.folder import Results

_CONSTELLATION_SYMBOLS = 1000


@overlays()
def plot_cn0(
    results: Results, ax: Axes | None = None, *, sat: str | None = None, signal: str | None = None
) -> Axes:
    """C/N0 against time."""
    return _plot(panels.Cn0Panel, results, ax, sat, signal)


@overlays()
def plot_doppler(
    results: Results, ax: Axes | None = None, *, sat: str | None = None, signal: str | None = None
) -> Axes:
    """Forward and smoothed Doppler as seen in the capture, the oscillator's error included."""
    return _plot(panels.DopplerPanel, results, ax, sat, signal)


@overlays()
def plot_delay(
    results: Results, ax: Axes | None = None, *, sat: str | None = None, signal: str | None = None
) -> Axes:
    """The code's range less the carrier's, forward and smoothed, with the bound on either side."""
    return _plot(panels.DelayPanel, results, ax, sat, signal)


@overlays()
def plot_delay_error(
    results: Results, ax: Axes | None = None, *, sat: str | None = None, signal: str | None = None
) -> Axes:
    """The pseudorange's measured error, its sigmas and bounds, and the true error where it is known."""
    return _plot(partial(delay_error_panel, results), results, ax, sat, signal)


def delay_error_panel(results: Results, axes: Axes) -> panels.DelayErrorPanel:
    """With a key to just what these results have."""
    has_rays = any(channel.get("rays", 1) > 1 for channel in results.summary["channels"])
    return panels.DelayErrorPanel(axes, RANGE_ERROR in results.observables, has_rays)


@overlays()
def plot_phase_error(
    results: Results, ax: Axes | None = None, *, sat: str | None = None, signal: str | None = None
) -> Axes:
    """The carrier phase's measured error, its sigmas and bounds, and the true error where it is known."""
    make = partial(panels.PhaseErrorPanel, has_truth=PHASE_ERROR in results.observables)
    return _plot(make, results, ax, sat, signal)


@overlays()
def plot_constellation(
    results: Results, ax: Axes | None = None, *, sat: str | None = None, signal: str | None = None
) -> Axes:
    """The last thousand prompt correlations of pilot and data, in the I/Q plane."""
    with channel_axes(results, ax, sat, signal, (4.2, 4.0)) as (axes, channel):
        rows = tracks_of(results, *channel)[-1].record[-_CONSTELLATION_SYMBOLS:]
        panels.ConstellationPanel(axes).show(channel[0], rows["pilot"], rows["data"])
    return axes


@contextmanager
def channel_axes(
    results: Results, ax: Axes | None, sat: str | None, signal: str | None, size_in: Size = USUAL_SIZE_IN
) -> Iterator[tuple[Axes, tuple[str, str]]]:
    """Yield axes and the channel to draw on them, whose name becomes their title."""
    channel = choose_channel(results, sat, signal, companions(results))
    with drawing_on(ax, size_in) as axes:
        yield axes, channel
        axes.set_title(style.literal(" ".join(channel)))


def _plot(
    make: Callable[[Axes], panels.TimePanel],
    results: Results,
    ax: Axes | None,
    sat: str | None,
    signal: str | None,
) -> Axes:
    with channel_axes(results, ax, sat, signal) as (axes, channel):
        make(axes).show(read_history(results, *channel))
    return axes
