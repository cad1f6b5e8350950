"""Gives every `plot_` function a `label`, a `color` and several results.

A function draws one run, as if alone. `@overlays` calls it for each run, and then makes colour tell the runs
apart. So within a run, curves must differ by more than hue: by dashes, width, marker or paleness.
"""

import inspect
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import is_color_like, to_hex, to_rgba, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.text import Text

from gnssrx.errors import UsageError
from gnssrx.plots import style
from gnssrx.plots.panel import add_legend, drawing_on, fit_words, name_rows, notes, set_log_scale
from gnssrx.results.folder import Results
from gnssrx.results.runs import Runs, named_runs

Layout = Literal["together", "rows", "apart"]
"""Several runs share the axes; or share each named row, one under the other; or get a panel each."""

_FURNITURE = {to_hex(colour) for colour in (style.GREY, style.RULE, "white")}
_ROW_SHARE = 0.85  # of a row's height, so that a gap parts the rows
_PANEL_GAP = 0.3  # of a panel's height: room for its title
_SAME_PLACE = 0.15  # of the axes' size: about two labels' width
_companions: ContextVar[Sequence[Results]] = ContextVar("companions", default=())


class Plot(Protocol):
    def __call__(
        self, results: Runs, ax: Axes | None = None, *, label: Any = None, color: Any = None, **options: Any
    ) -> Axes: ...


@dataclass(frozen=True)
class _Layer:
    plot: Callable[..., Axes]
    results: Results
    options: dict[str, Any]
    label: str
    colour: Any

    def draw(self, axes: Axes) -> list[Artist]:
        """Returns what was added, without the legend."""
        before = set(axes.get_children())
        try:
            self.plot(self.results, axes, **self.options)
        except UsageError as error:
            raise UsageError(f"{self.label}: {error}" if self.label else str(error)) from error
        return [a for a in axes.get_children() if a not in before and a is not axes.get_legend()]


class _Drawn(NamedTuple):
    """What an axes remembers of earlier calls. A pickled figure forgets it, and so carries no results."""

    layers: Sequence[_Layer] = ()
    artists: Sequence[Artist] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Drawn, ()


def companions(results: Results) -> Sequence[Results]:
    """All the runs in the figure that is being drawn, for what they must share, such as an origin."""
    return _companions.get() or (results,)


def overlays(
    layout: Layout = "together", keeps: Collection[str] = ()
) -> Callable[[Callable[..., Axes]], Plot]:
    """Decorates `plot(results, ax, *, ...)`. The curves and bars named in `keeps` keep their own colours."""

    def decorate(plot: Callable[..., Axes]) -> Plot:
        @wraps(plot, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
        def plot_runs(
            results: Runs, ax: Axes | None = None, *, label: Any = None, color: Any = None, **options: Any
        ) -> Axes:
            if isinstance(results, Results) and label is None and color is None:
                return fit_words(plot(results, ax, **options))
            runs = named_runs(results, label)
            colours = [color] * len(runs) if color is None or is_color_like(color) else color
            is_one_each = isinstance(colours, list | tuple | np.ndarray) and len(colours) == len(runs)
            if not (is_one_each and (color is None or all(map(is_color_like, colours)))):
                raise UsageError(f"Cannot use color={color!r}. Give a matplotlib colour for each run.")
            layers = [
                _Layer(plot, run, options, name, None if colour is None else to_hex(colour))
                for (name, run), colour in zip(runs, colours, strict=True)
            ]
            return _draw(layers, ax, layout, keeps)

        own = inspect.signature(plot)
        shared = [*inspect.signature(plot_runs, follow_wrapped=False).parameters.values()][:-1]
        plot_runs.__signature__ = own.replace(parameters=[*shared, *[*own.parameters.values()][2:]])  # type: ignore[attr-defined]
        return plot_runs

    return decorate


@contextmanager
def _among(layers: Sequence[_Layer]) -> Iterator[None]:
    token = _companions.set([layer.results for layer in layers])
    try:
        yield
    finally:
        _companions.reset(token)


def _draw(layers: list[_Layer], ax: Axes | None, layout: Layout, keeps: Collection[str]) -> Axes:
    """The runs of earlier calls are drawn again with the new ones, since each run moves the others' rows."""
    earlier, stale = getattr(ax, "_gnssrx_overlay", _Drawn())
    stale = [artist for artist in stale if ax and artist in ax.get_children()]  # none after ax.clear()
    layers = [*earlier, *layers] if stale else layers
    with _among(layers), style.styled():
        alone = [Figure().add_subplot() for _ in layers]  # these tell each run's limits, rows and keys
        for layer, own in zip(layers, alone, strict=True):
            layer.draw(own)
    n_rows = max(len(own.get_yticks()) for own in alone) if layout == "rows" else 0
    height_in = max(3.6, 1.2 + 0.1 * n_rows * (len(layers) + 1), 2.0 * len(layers) * (layout == "apart"))
    with drawing_on(ax, (6.0, height_in)) as axes, _among(layers):
        for artist in stale:
            artist.remove()
        before = set(axes.get_children())
        if layout == "apart":
            _draw_apart(axes, layers)
        else:
            _draw_together(axes, layers, alone, layout == "rows", keeps)
        drawn = [a for a in axes.get_children() if a not in before and a is not axes.get_legend()]
        axes._gnssrx_overlay = _Drawn(layers, drawn)  # type: ignore[attr-defined]
    return fit_words(axes)


def _draw_apart(axes: Axes, layers: Sequence[_Layer]) -> None:
    is_one, height = len(layers) == 1, 1 / (len(layers) * (1 + _PANEL_GAP) - _PANEL_GAP)
    axes.axison = is_one
    axes.set_title("")
    if legend := axes.get_legend():
        legend.remove()
    for index, layer in enumerate(layers):
        bottom = 1 - height * (1 + index * (1 + _PANEL_GAP))
        panel = axes if is_one else axes.inset_axes((0, bottom, 1, height))
        layer.draw(panel)
        title = ": ".join(filter(None, (style.literal(layer.label), panel.get_title("left"))))
        panel.set_title(title, color=layer.colour or "black")
        if index and (legend := panel.get_legend()):
            legend.remove()
        if index < len(layers) - 1:
            panel.set_xlabel("")
            panel.tick_params(labelbottom=False)
        if index != len(layers) // 2:
            for each in (panel, *panel.child_axes):
                each.set_ylabel("")
        fit_words(panel)


def _note(axes: Axes) -> str:
    return "".join(text.get_text() for text in notes(axes))


def _draw_together(
    axes: Axes, layers: Sequence[_Layer], alone: Sequence[Axes], has_rows: bool, keeps: Collection[str]
) -> None:
    colours = [layer.colour or style.run_colour(index) for index, layer in enumerate(layers)]
    shown = [index for index, own in enumerate(alone) if not _note(own)] or [0]
    frames = [alone[index] for index in shown]
    names = {index: [label.get_text() for label in alone[index].get_yticklabels()] for index in shown}
    rows = list(dict.fromkeys(name for own in names.values() for name in own))
    rows = sorted(rows) if all(own == sorted(own) for own in names.values()) else rows
    texts: list[Text] = []
    # The widest run comes last, because it chooses the scale.
    for index in sorted(shown, key=lambda index: np.ptp(alone[index].get_xlim())):
        for artist in layers[index].draw(axes):
            if has_rows and names[index]:
                places = np.array([rows.index(name) for name in names[index]])
                _move_to_rows(artist, axes, places, shown.index(index), len(shown))
            elif isinstance(artist, Text) and _repeats(artist, texts, axes):
                artist.remove()
            elif len(shown) > 1:
                _let_earlier_show(artist, shown.index(index) / (len(shown) - 1))
            if artist.get_label() not in keeps:
                _tint(artist, colours[index])
            artist.set_label(f"_{layers[index].label}: {artist.get_label()}")
        texts = list(axes.texts)
    _join_frames(axes, frames)
    if has_rows and rows:
        name_rows(axes, rows)

    keys: list[Artist] = []
    for layer, own, colour in zip(layers, alone, colours, strict=True):
        if layer.label:
            label = style.literal(layer.label) + (
                f" ({note[0].lower()}{note[1:]})" if (note := _note(own)) else ""
            )
            keys += axes.plot([], [], color=colour, linewidth=3, label=label)
    owners: dict[str, list[tuple[Artist, Any]]] = {}
    for index in shown:
        if legend := alone[index].get_legend():
            for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True):
                assert handle is not None
                owners.setdefault(text.get_text(), []).append((handle, colours[index]))
    for label, ((handle, colour), *others) in owners.items():
        if label not in keeps:
            _tint(handle, style.MUTED if others else colour)
        handle.set_label(label)
        keys.append(handle)
    if keys:
        add_legend(axes, keys)


def _join_frames(axes: Axes, frames: Sequence[Axes]) -> None:
    """Limits that hold every run, and each run's words."""
    for name, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        ends = [getattr(frame, f"get_{name}lim")() for frame in frames]
        if axis.get_scale() == "log":
            ends = [pair for pair in ends if min(pair) > 0]  # a run with nothing to show stays linear
            set_log_scale(axis, np.min(ends), np.max(ends))
        else:
            axes.set(**{f"{name}lim": (np.min(ends), np.max(ends))})
        labels = (getattr(frame, f"get_{name}label")() for frame in frames)
        axis.set_label_text(", or\n".join(dict.fromkeys(labels)))
    if title := ", ".join(dict.fromkeys(frame.get_title("left") for frame in frames)):
        axes.set_title(title)


def _repeats(text: Text, earlier: Sequence[Text], axes: Axes) -> bool:
    """Whether another run has put the same name at about the same place."""

    def place(each: Text) -> Any:
        return axes.transLimits.transform(getattr(each, "xy", each.get_position()))

    same = (other for other in earlier if other.get_text() == text.get_text())
    return any(np.abs(place(other) - place(text)).max() < _SAME_PLACE for other in same)


def _move_to_rows(artist: Any, axes: Axes, places: Any, index: int, n_runs: int) -> None:
    """Moves what a run drew in its row `n` to its own strip of the row `places[n]`."""
    share = _ROW_SHARE / n_runs if n_runs > 1 else 1.0

    def moved(y: Any) -> Any:
        row = np.nan_to_num(np.round(y)).astype(int).clip(0, len(places) - 1)
        return places[row] + share * (y - row + index - (n_runs - 1) / 2)

    if isinstance(artist, Line2D):
        if artist.get_transform() is axes.transData:
            artist.set_ydata(moved(np.asarray(artist.get_ydata(), float)))
            artist.set_markersize(artist.get_markersize() * share**0.25)
    elif isinstance(artist, PathCollection):
        offsets = np.array(artist.get_offsets())
        artist.set_offsets(np.column_stack((offsets[:, 0], moved(offsets[:, 1]))))
        artist.set_sizes(artist.get_sizes() * share**0.5)
    elif isinstance(artist, Rectangle):
        artist.set(y=moved(artist.get_y()), height=share * artist.get_height())
    elif hasattr(artist, "xy"):
        artist.xy = artist.xy[0], moved(artist.xy[1])
        artist.set_fontsize(artist.get_fontsize() * share**0.25)
    elif hasattr(artist, "get_paths"):
        for path in artist.get_paths():
            path.vertices = np.column_stack((path.vertices[:, 0], moved(path.vertices[:, 1])))


def _tint(artist: Any, colour: Any) -> None:
    """What was pale stays pale, and hollow markers stay hollow."""
    parts = (
        ("color", "markerfacecolor", "markeredgecolor")
        if isinstance(artist, Line2D)
        else ("facecolor", "edgecolor")
    )
    for part in parts if hasattr(artist, f"get_{parts[1]}") and not isinstance(artist, Axes) else ():
        old = to_rgba_array(getattr(artist, f"get_{part}")())[:1]
        if len(old) and old[0, 3] and to_hex(old[0]) not in _FURNITURE:
            is_pale = old[0, :3].min() >= min(to_rgba(style.FORWARD))
            artist.set(**{part: style.paler(colour, 0.45) if is_pale else colour})


def _let_earlier_show(artist: Any, lateness: float) -> None:
    """Later runs lie on top and are thinner, so that equal curves both show. `lateness` is from 0 to 1."""
    scale = 1.35 - 0.6 * lateness
    artist.set_zorder(artist.get_zorder() + 0.01 * lateness)
    if isinstance(artist, Line2D):
        artist.set(linewidth=scale * artist.get_linewidth(), markersize=scale * artist.get_markersize())
    elif isinstance(artist, PathCollection):
        artist.set_sizes(artist.get_sizes() * scale**2)
    elif hasattr(artist, "get_facecolor") and not isinstance(artist, Axes):
        artist.set_alpha((artist.get_alpha() or 1) / 2)
