"""Results as they come: in a window, in a table in the terminal, or as a line for each fix."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from queue import SimpleQueue

import click

from gnssrx.capture.source import CaptureInfo
from gnssrx.cli.live_table import LiveTable
from gnssrx.cli.printing import plain, tell
from gnssrx.cli.progress import progress_bar
from gnssrx.plots.live import following
from gnssrx.plots.live.launch import Process, launch
from gnssrx.plots.live.link import WindowLink
from gnssrx.plots.live.scene import Scene
from gnssrx.receiver.live import Status
from gnssrx.receiver.monitor import Condition
from gnssrx.results.folder import Results
from gnssrx.runtime.stage import Progress


class View:
    """Call it with each status. It falls back from the window to the table whenever the window fails."""

    def __init__(self, info: CaptureInfo, window: bool | Process, closing: ExitStack) -> None:
        self._scene = Scene(" ".join(plain(info.name).split()))
        # Only a person can close a window, and a script should leave nothing behind.
        self._may_stay_open = sys.stdout.isatty() and sys.stderr.isatty()
        self._is_concluded = False
        self._closing = closing
        self._show_progress = closing.enter_context(progress_bar())
        self._failures: SimpleQueue[str] = SimpleQueue()
        self._details = following.Details()
        self._table: LiveTable | None = None
        self._link: WindowLink | None = None
        if process := launch() if window is True else window:
            self._link = WindowLink(process, self._failures.put)
        elif window:
            self._failures.put("there is no display")

    @property
    def _window(self) -> WindowLink | None:
        return self._link if self._link and not self._link.is_closed else None

    def progress(self, activity: str, share: float | None) -> None:
        self._fall_back()
        self._scene = replace(self._scene, activity=activity)
        if not self._table:
            self._show_progress(activity, share)
        # While tracking, the next status will bring the news.
        if self._window and not activity.startswith("Tracking"):
            self._window.show(self._scene, {})

    def __call__(self, status: Status) -> None:
        self._scene = following.advanced(self._scene, status)
        if window := self._window:
            window.show(
                self._scene, self._details.refresh(status.channels, window.chosen, status.observables)
            )
            return
        if self._table:
            self._table.note_news()
        if not (self._table and self._table.is_in_place):
            columns = (status.positions[name] for name in ("capture_s", "latitude_deg", "longitude_deg"))
            for capture_s, latitude_deg, longitude_deg in zip(*columns, strict=True):
                tell(f"{capture_s:.1f} s: fix {latitude_deg:.7f}, {longitude_deg:.7f}")

    def note(self, condition: Condition) -> None:
        self._scene = following.with_condition(self._scene, condition)
        if window := self._window:
            window.show(self._scene, {})

    def conclude(self, results: Results) -> None:
        """Show the final results, which lets the window stay open after the run."""
        if self._may_stay_open and (window := self._window):
            self._is_concluded = True
            self._scene = following.concluded(self._scene, results)
            window.show(self._scene, self._details.final(results))

    def _fall_back(self) -> None:
        if not self._failures.empty():
            self._closing.close()
            click.echo(plain(f"No window: {self._failures.get()}. Showing a table instead."), err=True)
            self._table = LiveTable(lambda: self._scene)
            self._closing.callback(self._table.close)
            self._table.note_news()

    def finish(self) -> None:
        if self._link:
            self._link.wait_for_answer()
        self._fall_back()
        if self._is_concluded and (window := self._window):
            window.show(replace(self._scene, activity="Finished", is_over=True), {})
            window.leave_open()
            self._link = None

    def close(self) -> None:
        if self._link:
            self._link.close()


@contextmanager
def open_view(info: CaptureInfo, window: bool | Process) -> Iterator[tuple[Progress, View]]:
    """Yield the `progress` and `watch` functions of an `Observer`.

    `window` may be one that has been launched already. Without any, only fixes are shown.
    """
    with ExitStack() as closing:
        view = View(info, window, closing)
        try:
            yield view.progress, view
            view.finish()
        finally:
            view.close()
