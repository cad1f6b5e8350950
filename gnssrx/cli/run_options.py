"""The options of the main job. Their names are the keywords of `gnssrx.run`."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from gnssrx.cli.capture_options import Frequency
from gnssrx.cli.position_options import position_options

_Command = TypeVar("_Command", bound=Callable[..., Any])

RECEIVER_KEYWORDS = (
    "signals",
    "interval",
    "nav",
    "time",
    "near",
    "max_doppler",
    "tracker",
    "smooth",
    "multipath",
    "taps",
    "threads",
)

signals_option = click.option(
    "--signals",
    metavar="NAMES",
    help="Some of E1,L1C,B1C,L1CA,L1CB,E5a,L5,B2a,E5b,E5. Default: all in the band.",
)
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
interval_option = click.option(
    "--interval", type=float, metavar="S", help="Time between epochs. Default: 1, or less if need be."
)
nav_option = click.option(
    "--nav",
    metavar="FILE",
    multiple=True,
    callback=lambda _context, _parameter, paths: list(paths) or None,
    help="RINEX navigation data; may be repeated. Default: what the signals carry.",
)
time_option = click.option(
    "--time", metavar="ISO", help="UTC of the first sample used, to 2 s, for a short capture."
)
max_doppler_option = click.option(
    "--max-doppler",
    type=Frequency(),
    help="How far satellites may lie from the crystal's offset. Default: as on the ground. In orbit, 45k.",
)
scheduler_option = click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster.")

_RECEIVER_OPTIONS = (
    signals_option,
    interval_option,
    nav_option,
    position_options,
    time_option,
    click.option("--near", metavar="LAT,LON", help="The place in degrees, to 50 km, for a short capture."),
    max_doppler_option,
    tracker_option,
    click.option("--smooth/--no-smooth", default=True, help="--no-smooth gives forward estimates only."),
    click.option(
        "--multipath",
        type=click.Choice(["auto", "on", "off"], case_sensitive=False),
        help="Where to fit several rays: where a test finds echoes (default), everywhere, or nowhere.",
    ),
    click.option(
        "--taps", type=int, metavar="N", help="Keep N taps of the correlation, for all of every track."
    ),
    threads_option,
    report_option,
)


def receiver_options(command: _Command) -> _Command:
    for option in reversed(_RECEIVER_OPTIONS):
        command = option(command)
    return command


def take_receiver_keywords(arguments: dict[str, Any]) -> dict[str, Any]:
    """Remove and return those of a command's arguments that are for the receiver, not for the capture."""
    from gnssrx.positioning.options import POSITIONING_KEYWORDS

    return {name: arguments.pop(name) for name in (*RECEIVER_KEYWORDS, *POSITIONING_KEYWORDS)}
