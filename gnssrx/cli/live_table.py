"""The live view for a terminal."""

import math
import time
from collections.abc import Callable

import click
from rich.console import Console
from rich.live import Live
from rich.text import Text

from gnssrx.cli.printing import number, plain
from gnssrx.plots.live.scene import ChannelName, Scene
from gnssrx.results.words import fix_text

_HEADINGS = f"{'Channel':<9}{'C/N0 dB-Hz':<16}{'Doppler Hz':>10}{'El°':>4}"
_BAR_CELLS, _BAR_DBHZ = 10, (20.0, 50.0)
_SPARE_LINES = 4
_LOG_EVERY_S = 5.0


def table_lines(scene: Scene, width: int, height: int, block: str = "#") -> list[str]:
    """Channels go side by side where they would not fit below each other."""
    rows = [_row(scene, name, block) for name in scene.readings]
    needed = math.ceil(len(rows) / max(height - _SPARE_LINES, 1))
    columns = max(min(needed, (width + 2) // (len(_HEADINGS) + 2)), 1)
    depth = math.ceil(len(rows) / columns)
    table = [[_HEADINGS] * columns] * bool(rows) + [rows[first::depth] for first in range(depth)]
    heading = plain(f"{scene.name}   {scene.progress_text}   {scene.time_text}").rstrip()
    return [heading, fix_text(scene.positions), *map("  ".join, table)]


def _row(scene: Scene, name: ChannelName, block: str) -> str:
    reading, (low, high) = scene.readings[name], _BAR_DBHZ
    strength = "lost"
    if math.isfinite(reading.cn0_dbhz):
        cells = min(round(_BAR_CELLS * (reading.cn0_dbhz - low) / (high - low)), _BAR_CELLS)
        strength = f"{reading.cn0_dbhz:4.1f} {block * cells}"
    elevation = number(scene.sky_deg.get(name[0], (None, None))[1], 0)
    return f"{' '.join(name):<9}{strength:<16}{number(reading.doppler_hz, 0):>10}{elevation:>4}"


class LiveTable:
    """Redrawn in place by a thread of its own. If standard error is a file, it gets a table now and then."""

    def __init__(self, latest: Callable[[], Scene]) -> None:
        self._latest, self._console = latest, Console(stderr=True)
        self._logged_at = -math.inf
        self._live = Live(
            console=self._console, get_renderable=self._render, refresh_per_second=5, transient=True
        )
        self.is_in_place = self._console.is_terminal and not self._console.is_dumb_terminal
        if self.is_in_place:
            self._live.start(refresh=True)

    def _render(self) -> Text:
        block = "\N{LOWER SEVEN EIGHTHS BLOCK}" if self._console.encoding.startswith("utf") else "#"
        lines = table_lines(self._latest(), *self._console.size, block)
        text = Text("\n".join(lines), no_wrap=True, overflow="crop")
        text.highlight_regex(r"\A.*|(?m:^Channel.*)", "bold")
        return text

    def note_news(self) -> None:
        scene = self._latest()
        if not self.is_in_place and scene.readings and time.monotonic() > self._logged_at + _LOG_EVERY_S:
            self._logged_at = time.monotonic()
            click.echo("\n".join(table_lines(scene, width=0, height=0)), err=True)

    def close(self) -> None:
        self._live.stop()
