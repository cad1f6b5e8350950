"""`--plot FILE`, for the commands that draw one figure."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gnssrx.cli.capture_options import Decorator
from gnssrx.errors import UsageError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_option(what: str) -> Decorator:
    return click.option("--plot", type=Path, metavar="FILE", help=f"Draw {what}, as .png, .pdf or .svg.")


def check_plot(path: Path, captures: Sequence[str]) -> None:
    """Before any work: only a figure of gnssrx's own may be replaced."""
    from gnssrx.results.staging import check_replaceable
    from gnssrx.studies._arguments import FIGURE_FORMATS

    if path.suffix[1:] not in FIGURE_FORMATS:
        raise UsageError(f"The plot cannot be called {path.name}. End its name in .png, .pdf or .svg.")
    if path.exists() and any(Path(name).exists() and path.samefile(name) for name in captures):
        raise UsageError(f"{path} is the capture itself. Give the plot another name.")
    check_replaceable(path.parent, [path.name])


def write_plot(path: Path, figure: "Figure") -> None:
    from gnssrx.studies._arguments import write_files
    from gnssrx.studies.charts import saved

    write_files(path.parent, {path.name: saved(figure, path.suffix[1:])})
