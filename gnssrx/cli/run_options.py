"""The options of the main job. Their names are the keywords of `gnssrx.run`."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., Any])

RECEIVER_KEYWORDS = ("signals", "interval", "nav", "iono", "time", "near", "tracker", "smooth", "threads")

signals_option = click.option("--signals", metavar="NAMES", help="Some of E1,L1C,B1C,L1CA. Default: all.")
threads_option = click.option("--threads", type=int, metavar="N", help="Default: one for each core.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
report_option = click.option("--report/--no-report", default=True, help="Whether to draw report.html.")
live_option = click.option("--live", is_flag=True, help="Show plots while running.")
tracker_option = click.option(
    "--tracker",
    type=click.Choice(["ekf", "sample", "pll"], case_sensitive=False),
    default="ekf",
    help="The block EKF (default), the paper's sample-wise EKF, or a classical PLL and DLL.",
)
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster.")

_RECEIVER_OPTIONS = (
    signals_option,
    click.option(
        "--interval", type=float, metavar="S", help="Time between epochs. Default: 1, or less if need be."
    ),
    click.option("--nav", metavar="FILE", help="RINEX navigation data. Default: what the signals carry."),
    click.option(
        "--iono",
        type=click.Choice(["klobuchar", "ntcm", "none"], case_sensitive=False),
        help="Ionosphere model. Default: the best that has coefficients.",
    ),
    click.option("--time", metavar="ISO", help="UTC of the first sample used, to 2 s, for a short capture."),
    click.option("--near", metavar="LAT,LON", help="The place in degrees, to 50 km, for a short capture."),
    tracker_option,
    click.option("--smooth/--no-smooth", default=True, help="--no-smooth gives forward estimates only."),
    threads_option,
    report_option,
)


def receiver_options(command: _Command) -> _Command:
    for option in reversed(_RECEIVER_OPTIONS):
        command = option(command)
    return command


def take_receiver_keywords(arguments: dict[str, Any]) -> dict[str, Any]:
    """Remove and return those of a command's arguments that are for the receiver, not for the capture."""
    return {name: arguments.pop(name) for name in RECEIVER_KEYWORDS}
