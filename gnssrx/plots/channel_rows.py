"""Figures that give each channel a row."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from gnssrx.plots import style
from gnssrx.plots.panel import add_note, drawing_on, name_rows
from gnssrx.results.verdict import ChannelSummary

ROW_IN = 0.165
_BAR_HEIGHT = 0.68

Bar = tuple[int, float, float]
"""A horizontal bar: its row, its start and its stop."""


@contextmanager
def channel_rows(channels: Sequence[ChannelSummary], ax: Axes | None, label: str) -> Iterator[Axes]:
    """Axes with a row for each channel, the first on top."""
    with drawing_on(ax, (6.0, 1.2 + ROW_IN * max(len(channels), 6))) as axes:
        axes.set_xlabel(label)
        name_rows(axes, [style.literal(f"{channel['sat']} {channel['signal']}") for channel in channels])
        axes.tick_params(axis="y", length=0)
        axes.grid(False, axis="y")
        if not channels:
            add_note(axes, "Nothing was tracked")
        yield axes


def row_colours(channels: Sequence[ChannelSummary]) -> list[str]:
    return [style.satellite_colour(channel["sat"]) for channel in channels]


def add_bars(axes: Axes, bars: Sequence[Bar], linewidths: float = 0, **looks: Any) -> None:
    half = _BAR_HEIGHT / 2
    corners = [
        [(start, row - half), (stop, row - half), (stop, row + half), (start, row + half)]
        for row, start, stop in bars
    ]
    axes.add_collection(PolyCollection(corners, linewidths=linewidths, **looks), autolim=False)
