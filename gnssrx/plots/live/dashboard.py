"""The window's content: the layout, the choice of channel, and drawing only what has changed."""

import math
import textwrap
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from gnssrx.plots import channel_panels, style
from gnssrx.plots.live.panels import BannerPanel, BarsPanel, InputPanel, WarningsPanel
from gnssrx.plots.live.playback import Playhead
from gnssrx.plots.live.scene import ChannelName, Detail, Scene
from gnssrx.plots.panel import Painter, Panel
from gnssrx.plots.position_panels import PositionPanel, SkyPanel
from gnssrx.results.words import fix_text, length_text

_WIDTH_PX, _HEIGHT_PX = 1280, 760
SIZE_IN = (_WIDTH_PX / 100, _HEIGHT_PX / 100)
_STEPS = {"right": 1, "down": 1, "n": 1, "left": -1, "up": -1, "p": -1}
_LEAST_DPI = 30.0
_NEAR_IN_SKY = 0.12
_HELP = "Click a bar or a satellite, or press \N{LEFTWARDS ARROW} \N{RIGHTWARDS ARROW}. Q closes the window."

Box = tuple[int, int, int, int]
"""Left, top, right and bottom, in pixels at the window's first size."""


class Dashboard:
    def __init__(self, figure: Figure, on_choice: Callable[[ChannelName], None] = lambda name: None) -> None:
        self.scene = Scene("")
        self.chosen: ChannelName | None = None
        self._figure, self._on_choice = figure, on_choice
        self._details: dict[ChannelName, Detail] = {}
        self._painters: dict[Panel, tuple[Painter, Bbox]] = {}
        self._painted: dict[Panel, Hashable] = {}
        self._playhead = Playhead()
        self._is_stale = True
        self._toolkit_has_drawn = False
        with style.styled():
            self._lay_out()
        canvas = figure.canvas
        canvas.mpl_connect("draw_event", self._on_draw)
        canvas.mpl_connect("resize_event", self._on_resize)
        canvas.mpl_connect("button_press_event", self._on_click)
        canvas.mpl_connect("key_press_event", self._on_key)

    def _lay_out(self) -> None:
        place, none = self._place, (0, 0, 0, 0)
        self._heading = place(BannerPanel, (0, 0, 1280, 36), none)
        self._warnings = place(WarningsPanel, (0, 36, 1280, 60), none)
        self._input = place(InputPanel, (0, 60, 220, 356), (56, 26, 8, 46), "Input")
        self._bars = place(BarsPanel, (220, 60, 730, 356), (52, 26, 6, 60), "Signal strength")
        self._sky = place(SkyPanel, (730, 60, 1000, 356), (2, 8, 2, 2))
        self._position = place(PositionPanel, (1000, 60, 1280, 356), (66, 26, 12, 46), "Position")
        self._subheading = place(BannerPanel, (0, 356, 1280, 392), none)
        self._constellation = place(
            channel_panels.ConstellationPanel, (0, 392, 370, 760), (62, 30, 12, 46), "Constellation"
        )
        self._correlation = place(
            channel_panels.CorrelationPanel, (370, 392, 770, 760), (66, 30, 14, 46), "Correlation"
        )
        self._histories: list[channel_panels.TimePanel] = [
            place(channel_panels.DopplerPanel, (770, 392, 1280, 484), (64, 30, 16, 8)),
            place(channel_panels.PhaseErrorPanel, (770, 484, 1280, 611), (64, 38, 16, 8)),
            place(channel_panels.DelayErrorPanel, (770, 611, 1280, 760), (64, 22, 16, 46)),
        ]
        for panel in self._histories:  # too low for a label on its side
            panel.axes.set_title(panel.axes.get_ylabel(), y=1.0)
            panel.axes.set_ylabel("")
        self._histories[-1].remove_key()  # the one above serves both
        for panel in self._histories[:-1]:
            panel.axes.set_xlabel("")
            panel.axes.tick_params(labelbottom=False)

    def _place(self, make: Callable[[Axes], Any], cell: Box, margins: Box, title: str = "") -> Any:
        def fractions(left: int, top: int, right: int, bottom: int) -> Bbox:
            return Bbox(
                [[left / _WIDTH_PX, 1 - bottom / _HEIGHT_PX], [right / _WIDTH_PX, 1 - top / _HEIGHT_PX]]
            )

        inner = np.add(cell, np.multiply(margins, (1, 1, -1, -1)))
        panel = make(self._figure.add_axes(fractions(*inner).bounds))
        panel.axes.set_title(title, y=1.0)
        self._painters[panel] = Painter(panel, fractions(*cell)), fractions(*cell)
        return panel

    def update(self, scene: Scene, details: dict[ChannelName, Detail]) -> None:
        self.scene, self._is_stale = scene, True
        self._details |= details
        if scene.readings and self.chosen not in scene.readings:
            # A signal with a pilot has more to show.
            readings = scene.readings
            self.choose(max(readings, key=lambda name: (readings[name].has_pilot, readings[name].cn0_dbhz)))

    def choose(self, name: ChannelName) -> None:
        self.chosen, self._is_stale = name, True
        self._on_choice(name)

    def repaint(self, now_s: float) -> bool:
        """Returns whether anything was drawn since the last call. `now_s` is by the wall clock."""
        if self.chosen and (detail := self._details.get(self.chosen)):
            shown = self._playhead.symbols_due(detail)
            self._playhead.advance(detail, now_s)
            self._is_stale |= self._playhead.symbols_due(detail) != shown
        cells = self._paint() if self._is_stale else []
        for cell in cells:
            self._figure.canvas.blit(cell.transformed(self._figure.transFigure))
        # The toolkit's own redraw may have shown the news first, and left nothing to paint here.
        was_drawn, self._toolkit_has_drawn = bool(cells) or self._toolkit_has_drawn, False
        return was_drawn

    def _paint(self) -> list[Bbox]:
        self._is_stale = False
        cells = []
        with style.styled():
            for panel, key, show in self._jobs():
                if panel not in self._painted or self._painted[panel] != key:
                    self._painted[panel] = key
                    show()
                    painter, cell = self._painters[panel]
                    painter.paint()
                    cells.append(cell)
        return cells

    def _jobs(self) -> list[tuple[Panel, Hashable, Callable[[], None]]]:
        """Each panel, what its picture depends on, and how to bring it up to date."""
        scene, chosen = self.scene, self.chosen
        detail = self._details.get(chosen) if chosen else None
        heading = f"{scene.name[:40]}   {scene.progress_text}", fix_text(scene.positions)
        subheading = self._describe_choice(detail), _HELP
        fixed = scene.is_over, scene.positions.get("capture_s", np.empty(0))[-1:].tobytes()
        warned = scene.warnings, scene.time_text
        return [
            (self._warnings, warned, lambda: self._warnings.show(*warned)),
            (self._input, scene.input and scene.input.capture_s, lambda: self._input.show(scene.input)),
            (self._heading, heading, lambda: self._heading.show(*heading)),
            (self._subheading, subheading, lambda: self._subheading.show(*subheading)),
            (self._bars, (scene.capture_s, scene.is_over, chosen), self._show_bars),
            (self._sky, (fixed, chosen), self._show_sky),
            (self._position, fixed, self._show_position),
            *self._detail_jobs(detail),
        ]

    def _detail_jobs(self, detail: Detail | None) -> list[tuple[Panel, Hashable, Callable[[], None]]]:
        if detail is None:
            return [
                (p, None, p.show_nothing) for p in (self._constellation, self._correlation, *self._histories)
            ]
        sat, history = detail.history.sat, detail.history
        shapes = detail.lags_chips, detail.correlation, detail.expected_correlation
        seen, due = (self.chosen, detail.end_s), self._playhead.symbols_due(detail)
        prompts = detail.pilot[:due], detail.data[:due]
        solved = self.chosen, self.scene.is_over, history.carrier["capture_s"][-1:].tobytes()

        def show_history(panel: channel_panels.TimePanel) -> None:
            panel.show(history)
            if not len(history.carrier):
                panel.show_nothing("" if self.scene.is_over else "Waiting for the first estimates")

        return [
            (self._constellation, (seen, due), lambda: self._constellation.show(sat, *prompts)),
            (self._correlation, seen, lambda: self._correlation.show(sat, *shapes)),
            *((panel, solved, partial(show_history, panel)) for panel in self._histories),
        ]

    def _describe_choice(self, detail: Detail | None) -> str:
        if self.chosen not in self.scene.readings or self.chosen is None:
            return "No channel"
        name, reading = " ".join(self.chosen), self.scene.readings[self.chosen]
        if math.isnan(reading.cn0_dbhz):
            return f"{name}   lock lost"
        parts = [name, f"{reading.cn0_dbhz:.1f} dB-Hz"]
        if math.isfinite(reading.doppler_hz):
            parts.append(f"{reading.doppler_hz:+.0f} Hz")
        if detail and len(errors := detail.history.range_errors):
            _, error_m, low_m, high_m = errors[-1]
            parts.append(f"range error {length_text(error_m) if low_m else '< ' + length_text(high_m)}")
        if detail and math.isfinite(detail.error_to_bound):
            parts.append(f"noise {detail.error_to_bound:.2f} of theory")
        return "   ".join(parts)

    def _show_bars(self) -> None:
        scene = self.scene
        self._bars.show({name: reading.cn0_dbhz for name, reading in scene.readings.items()}, self.chosen)
        nothing = (scene.remark or "No satellite was found") if scene.is_over else "Searching for satellites"
        self._bars.note.set_text("" if scene.readings else style.literal(textwrap.fill(nothing, 58)))

    def _show_sky(self) -> None:
        paths_deg = {sat: np.reshape(angles, (2, 1)) for sat, angles in self.scene.sky_deg.items()}
        self._sky.show(paths_deg, self.chosen[0] if self.chosen else None)
        self._sky.note.set_text("" if paths_deg else "Needs a fix")

    def _show_position(self) -> None:
        scene = self.scene
        if len(scene.positions.get("capture_s", ())):
            self._position.show(scene.positions)
        elif scene.is_over:
            reason = scene.remark if scene.readings and scene.remark else "No fix"
            self._position.show_nothing(style.literal(textwrap.fill(reason, 26, break_on_hyphens=False)))
        else:
            self._position.show_nothing("Waiting for the orbits,\nwhich take half a minute")

    def _on_resize(self, event: Any) -> None:
        """Text is scaled with the window, since the margins are."""
        size_px = np.array(self._figure.bbox.size)
        dpi = max(float(min(size_px / SIZE_IN)), _LEAST_DPI)
        # The public setter would resize the window in its turn.
        self._figure._set_dpi(dpi, forward=False)  # type: ignore[attr-defined]
        self._figure.set_size_inches(tuple((size_px + 1e-6) / dpi), forward=False)

    def _on_draw(self, event: Any) -> None:
        """The toolkit has wiped the canvas, as it does at a change of size."""
        self._painted.clear()
        self._paint()
        self._toolkit_has_drawn = True

    def _on_key(self, event: Any) -> None:
        names = list(self.scene.readings)
        if event.key in _STEPS and self.chosen in names:
            self.choose(names[(names.index(self.chosen) + _STEPS[event.key]) % len(names)])

    def _on_click(self, event: Any) -> None:
        names = list(self.scene.readings)
        if self._painters[self._bars][1].transformed(self._figure.transFigure).contains(event.x, event.y):
            # The label under a bar counts too, since a channel that is lost has nothing else.
            slot = round(self._bars.axes.transData.inverted().transform((event.x, event.y))[0])
            names = names[slot : slot + 1] if slot >= 0 else []
        elif event.inaxes is self._sky.axes:
            apart = {sat: abs(at - complex(event.xdata, event.ydata)) for sat, at in self._sky.places.items()}
            names = [name for name in names if apart.get(name[0], math.inf) < _NEAR_IN_SKY]
            names.sort(key=lambda name: (apart[name[0]], name == self.chosen))
        else:
            return
        if names:
            self.choose(names[0])
