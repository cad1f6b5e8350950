"""The report's figures as small PNG images. Draw them with the style in force."""

import base64
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

from gnssrx.plots import channel_panels as panels
from gnssrx.plots.channel_figures import delay_error_panel
from gnssrx.plots.echo_panels import EchoesPanel, RaysPanel
from gnssrx.plots.history import read_history
from gnssrx.plots.panel import Painter, Size
from gnssrx.plots.taps import read_taps
from gnssrx.plots.true_errors import PHASE_ERROR
from gnssrx.results.folder import Results

Margins = tuple[float, float, float, float]
"""Inches to the left, below, to the right and above. A layout engine would double the time to draw."""

MARGINS_IN = (0.68, 0.47, 0.14, 0.26)
COLOUR_BAR_MARGINS_IN = (0.68, 0.47, 0.72, 0.26)
_CSS_PIXELS_PER_IN = 96
_DPI = 168
_CHANNEL_SIZE_IN, _CHANNEL_MARGINS_IN = (3.35, 2.25), (*MARGINS_IN[:3], 0.38)
_COLOURS = 128


@dataclass(frozen=True, slots=True)
class Picture:
    png_base64: str
    width_px: int  # on the page
    height_px: int


def _new_axes(size_in: Size, margins_in: Margins | None) -> Axes:
    figure = Figure(size_in, _DPI, layout=None if margins_in else "constrained")
    FigureCanvasAgg(figure)
    if margins_in is None:
        return figure.add_subplot()
    (width, height), (left, bottom, right, top) = size_in, margins_in
    return figure.add_axes(
        (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    )


def _picture(axes: Axes) -> Picture:
    """What is on the canvas now. With a palette it is a third of the size, and quicker to compress."""
    pixels = np.asarray(axes.figure.canvas.buffer_rgba())  # type: ignore[attr-defined]
    image = Image.fromarray(pixels).convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE)
    palette = np.reshape(image.getpalette() or [], (-1, 3))
    palette[palette.min(axis=1) > 250] = 255  # averaging leaves the paper just off white
    image.putpalette(palette.astype(np.uint8).tobytes())
    content = io.BytesIO()
    image.save(content, "png", compress_level=3)
    width_px, height_px = (round(size * _CSS_PIXELS_PER_IN / _DPI) for size in image.size)
    return Picture(base64.b64encode(content.getvalue()).decode("ascii"), width_px, height_px)


def draw(
    plot: Callable[[Any, Axes], Axes], results: Any, size_in: Size, margins_in: Margins | None = MARGINS_IN
) -> Picture:
    axes = plot(results, _new_axes(size_in, margins_in))
    axes.figure.canvas.draw()
    return _picture(axes)


def draw_channels(results: Results) -> dict[tuple[str, str], dict[str, Picture]]:
    """Each tracked channel's pictures, by what they show. All channels share a few figures."""
    pictures: dict[tuple[str, str], dict[str, Picture]] = {(t.sat, t.signal): {} for t in results.tracks}

    def draw_each(name: str, make: Callable[[Axes], Any], shown: Mapping[Any, Any], margins: Margins) -> None:
        panel = make(_new_axes(_CHANNEL_SIZE_IN, margins))
        painter = Painter(panel, Bbox.unit())
        for channel, content in shown.items():
            panel.show(content)
            painter.paint()
            pictures[channel][name] = _picture(panel.axes)

    histories = {channel: read_history(results, *channel) for channel in pictures}
    phase_error_panel = partial(panels.PhaseErrorPanel, has_truth=PHASE_ERROR in results.observables)
    draw_each("C/N0", panels.Cn0Panel, histories, _CHANNEL_MARGINS_IN)
    draw_each("Code minus carrier", panels.DelayPanel, histories, _CHANNEL_MARGINS_IN)
    draw_each("Range error", partial(delay_error_panel, results), histories, _CHANNEL_MARGINS_IN)
    draw_each("Phase error", phase_error_panel, histories, _CHANNEL_MARGINS_IN)
    fitted = dict.fromkeys((track.sat, track.signal) for track in results.tracks if len(track.rays))
    if taps := {channel: found for channel in fitted if (found := read_taps(results, *channel))}:
        draw_each("Echoes", EchoesPanel, taps, (0.68, 0.47, 0.66, 0.38))
        draw_each("Rays", RaysPanel, taps, _CHANNEL_MARGINS_IN)
    return pictures
