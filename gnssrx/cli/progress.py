"""The progress bar, on standard error."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PASS_FOR_A_TERMINAL = {"FORCE_COLOR", "TTY_COMPATIBLE"}


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float | None], None]]:
    """Yield a function that takes what is being done, and the share of it that is finished if known."""
    if not sys.stderr.isatty() and not _PASS_FOR_A_TERMINAL & os.environ.keys():
        yield lambda activity, share: None  # and a script does not wait for the import
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    with Progress(
        *columns, TimeElapsedColumn(), console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)

        def show(activity: str, share: float | None) -> None:
            bar.update(task, description=activity, completed=share or 0, total=None if share is None else 1)

        yield show
