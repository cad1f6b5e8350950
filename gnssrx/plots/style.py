"""The one look of all figures. Nothing here needs pyplot or a display, or changes a user's own style."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import cycle
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure

from gnssrx.signals import SYSTEMS

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
SKY = "#56B4E9"
BLACK = "#222222"
GREY = "#8C8C8C"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK, GREY)
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")

FORWARD = "#A6A6A6"  # the smoothed estimate is drawn over it, in the satellite's colour
MUTED = "#5F6368"  # for text
RULE = "#DADADA"  # for a grid that is drawn by hand

_SYSTEM_HUES = (VERMILION, BLUE, GREEN, PURPLE, ORANGE, SKY)  # in the order of SYSTEMS
_SHADES = (0.0, 0.22, -0.22, 0.11, -0.11)  # towards white, or towards black

_STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": "#555555",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "figure.facecolor": "white",
    "figure.titlesize": 11,
    "figure.titleweight": "bold",
    "font.size": 9,
    "grid.color": "#E3E3E3",
    "grid.linewidth": 0.6,
    "image.cmap": "viridis",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "savefig.dpi": 130,
    "text.usetex": False,
}


def styled() -> AbstractContextManager[None]:
    """What is made inside this block has the style."""
    return mpl.rc_context(_STYLE)


@contextmanager
def styled_figure(
    rows: int = 1, columns: int = 1, *, size_in: tuple[float, float] = (7.5, 4.5), **subplots: Any
) -> Iterator[tuple[Figure, list[Axes]]]:
    """Yield a figure and its axes, row by row. The style holds inside the block, so draw there.

    `subplots` goes to `Figure.subplots`, for example `sharex=True`.
    """
    with styled():
        figure = Figure(figsize=size_in, layout="constrained")
        yield figure, list(figure.subplots(rows, columns, squeeze=False, **subplots).flat)


def satellite_colour(sat: str) -> str:
    """The hue tells the system and the shade goes by the number.

    No eye can tell thirty colours apart, so a figure always writes the satellite's name beside its colour.
    """
    shade = _SHADES[int(sat[1:]) % len(_SHADES)] if sat[1:].isdecimal() else 0.0
    base = to_rgb(dict(zip(SYSTEMS, cycle(_SYSTEM_HUES))).get(sat[:1], GREY))
    red, green, blue = (part + abs(shade) * ((shade > 0) - part) for part in base)
    return to_hex((red, green, blue))


def run_colour(index: int) -> str:
    """Of one of several runs in a figure. Grey is left for what they share."""
    return (*COLOURS[:-1], *map(to_hex, mpl.color_sequences["tab20b"][::2]))[index % (len(COLOURS) + 9)]


def paler(colour: str, strength: float = 0.3) -> str:
    red, green, blue = (1 - strength * (1 - part) for part in to_rgb(colour))
    return to_hex((red, green, blue))


def axis_label(quantity: str, unit: str) -> str:
    """The text for an axis, which always names its unit; give "" only for a count or a ratio."""
    return f"{quantity} ({unit})" if unit else quantity


def literal(text: str) -> str:
    """A user's text, made safe from being read as a formula."""
    return text.replace("$", r"\$")
