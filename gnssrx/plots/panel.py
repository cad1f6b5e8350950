"""A plot whose frame is made once and whose content can be replaced, and a quick way to draw it again."""

import textwrap
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colorbar import Colorbar
from matplotlib.image import AxesImage
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, NullLocator
from matplotlib.transforms import Bbox, TransformedBbox

from gnssrx.plots import style

Size = tuple[float, float]
USUAL_SIZE_IN = (6.0, 3.6)
_NOTE = "note"
_LABELS_PT = 30  # left of the axes, over their numbers, a legend has this much more room
_KEPT_FRAMES = 12  # for each panel; trades memory against drawing ticks and labels again


@contextmanager
def drawing_on(ax: Axes | None, size_in: Size = USUAL_SIZE_IN) -> Iterator[Axes]:
    """Yield those axes, or new ones that a notebook or `pyplot.show` will display."""
    if ax is None:
        from matplotlib import pyplot

        # A notebook's backend changes the settings when it loads, which the end of the style would undo.
        mpl.get_backend()
        figure = pyplot.figure(figsize=size_in, layout="constrained")
    with style.styled():
        yield figure.add_subplot() if ax is None else ax


def add_note(axes: Axes, text: str = "") -> Text:
    """Words in the middle of a plot, for when it has nothing to show."""
    return axes.text(
        0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=style.MUTED,
        bbox={"facecolor": "white", "edgecolor": "none"}, zorder=5, gid=_NOTE,
    )  # fmt: skip


def notes(axes: Axes) -> list[Text]:
    return [text for text in axes.texts if text.get_gid() == _NOTE and text.get_text()]


def name_rows(axes: Axes, names: Sequence[str]) -> None:
    """A row for each name, the first on top. The letters shrink where the rows are narrow."""
    n_rows = max(len(names), 1)
    axes.set_yticks(
        range(len(names)), names, fontsize=min(8, axes.bbox.height * 72 / axes.figure.dpi / n_rows)
    )
    axes.set_ylim(n_rows - 0.4, -0.6)


def add_legend(axes: Axes, handles: Sequence[Artist] | None = None, rows: int = 1) -> Legend:
    """A legend above the plot and to the right, where it hides nothing."""
    handles = handles or axes.get_legend_handles_labels()[0]
    return axes.legend(
        handles=handles, ncols=-(-len(handles) // rows), loc="lower right", bbox_to_anchor=(1, 1),
        borderpad=0.2, borderaxespad=0.2, handlelength=1.4, handletextpad=0.4, columnspacing=0.9,
        labelspacing=0.2,
    )  # fmt: skip


def fit_words(axes: Axes) -> Axes:
    """For small axes: folds a wide note or legend, and lifts a title that the legend would cover."""
    legend, to_pt = axes.get_legend(), 72 / axes.figure.dpi
    for note in notes(axes):
        if (fits := axes.bbox.width / note.get_window_extent().width) < 1:
            note.set_text(textwrap.fill(note.get_text(), max(int(0.8 * fits * len(note.get_text())), 10)))
    if legend is None or legend.get_window_extent().y0 < axes.bbox.y1:
        return axes
    handles = [handle for handle in legend.legend_handles if handle]
    with style.styled():
        for rows in range(2, len(handles) + 1):
            if (legend.get_window_extent().width - axes.bbox.width) * to_pt > _LABELS_PT:
                legend = add_legend(axes, handles, rows)
        if words := axes.get_title("left"):
            title, box = axes.set_title(words), legend.get_window_extent()
            if title.get_window_extent().x1 > box.x0 - _LABELS_PT / to_pt:
                axes.set_title(words, pad=box.height * to_pt + mpl.rcParams["axes.titlepad"])
    return axes


def add_colour_bar(axes: Axes, image: AxesImage, label: str) -> Colorbar:
    """A colour bar beside the plot. As a child of the axes, it takes no room from a fixed layout."""
    return axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)


def set_log_scale(axis: Axis, low: float, high: float) -> None:
    """Make the axis logarithmic from `low` to `high`, with a few ticks in plain numbers."""
    axes = axis.axes
    name = "x" if axis is axes.xaxis else "y"
    if axis.get_scale() != "log":
        axes.set(**{f"{name}scale": "log"})
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())
    steps = (1, 2, 5) if high < 31 * low else (1, 3) if high < 301 * low else (1,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=9))
    axes.set(**{f"{name}lim": (low, high)})


class Panel:
    """`content` lists the artists that change. All else on the axes is the frame."""

    def __init__(self, axes: Axes) -> None:
        self.axes = axes
        self.content: list[Artist] = []
        self.note = add_note(axes)
        self._is_empty = False
        self._coloured: list[Line2D] = []  # the lines that take the colour of the satellite shown

    def add_line(self, **looks: Any) -> Line2D:
        (line,) = self.axes.plot([], [], **looks)
        self.content.append(line)
        return line

    def add_key(self, handles: Sequence[Artist], coloured: Line2D, rows: int = 1) -> None:
        """Add a legend. The line `coloured`, and its sample there, take the colour of the satellite shown."""
        sample = add_legend(self.axes, handles, rows).legend_handles[list(handles).index(coloured)]
        assert isinstance(sample, Line2D)
        self.content.append(sample)
        self._coloured = [coloured, sample]

    def remove_key(self) -> None:
        if legend := self.axes.get_legend():
            self.content = [artist for artist in self.content if artist not in legend.legend_handles]
            legend.remove()

    def show_nothing(self, note: str = "") -> None:
        """Until the next `show`, the axes have no numbers, which would mean nothing."""
        for line in self.axes.lines:
            if line in self.content:
                line.set_data([], [])
        self._set_empty(True, note)

    def _show_satellite(self, sat: str) -> None:
        self._set_empty(False)
        for line in self._coloured:
            line.set_color(style.satellite_colour(sat))

    def _set_empty(self, is_empty: bool, note: str = "") -> None:
        self.note.set_text(note)
        if is_empty != self._is_empty:
            self._is_empty = is_empty
            self.axes.tick_params(labelcolor="none" if is_empty else "black")

    def frame_key(self) -> Hashable:
        """Differs whenever the frame does."""
        return self.axes.get_xlim(), self.axes.get_ylim(), self._is_empty


class Painter:
    """Draws a panel into its cell of an Agg canvas.

    Ticks and labels cost twenty times what the curves do, so each frame is drawn once and then pasted.
    """

    def __init__(self, panel: Panel, cell: Bbox) -> None:
        """`cell` is in fractions of the figure, and holds the axes with all their labels."""
        self._panel, to_pixels = panel, panel.axes.figure.transFigure
        self._cell = TransformedBbox(cell, to_pixels)
        self._eraser = Rectangle(
            (cell.x0, cell.y0), cell.width, cell.height, facecolor="white", linewidth=0, antialiased=False
        )
        self._eraser.set_transform(to_pixels)
        self._frames: dict[Hashable, Any] = {}
        panel.axes.set_animated(True)

    def paint(self) -> None:
        """Call it with the style in force."""
        panel, canvas = self._panel, self._panel.axes.figure.canvas
        renderer = canvas.get_renderer()  # type: ignore[attr-defined]
        shown = [artist for artist in (*panel.content, panel.note) if artist.get_visible()]
        key = panel.frame_key(), self._cell.bounds
        if key not in self._frames:
            before = renderer.copy_from_bbox(panel.axes.figure.bbox)
            self._eraser.draw(renderer)
            for artist in shown:
                artist.set_visible(False)
            panel.axes.draw(renderer)
            for artist in shown:
                artist.set_visible(True)
            if len(self._frames) == _KEPT_FRAMES:
                del self._frames[next(iter(self._frames))]
            self._frames[key] = renderer.copy_from_bbox(self._cell)
            renderer.restore_region(before)  # in a small window, labels spill into other cells
        renderer.restore_region(self._frames[key])
        for artist in shown:
            artist.draw(renderer)
