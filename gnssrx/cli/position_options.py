"""The options for the positions. Their names are the keywords of `check_positioning`, and None is default."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

_Command = TypeVar("_Command", bound=Callable[..., Any])


def _one_of(*names: str) -> click.Choice[str]:
    return click.Choice(names, case_sensitive=False)


reference_option = click.option(
    "--reference",
    metavar="LAT,LON,HEIGHT|FILE",
    help="Where the antenna really was: a point, a CSV, an RTKLIB .pos or a truth folder. Gives true errors.",
)

_POSITION_OPTIONS = (
    click.option(
        "--iono",
        type=_one_of("klobuchar", "ntcm", "bdgim", "none"),
        help="Ionosphere model. Default: the best that has coefficients.",
    ),
    click.option(
        "--tropo",
        type=_one_of("standard", "flat", "none"),
        help="Troposphere: over a curved Earth (default), mapped by 1/sin, or none.",
    ),
    click.option(
        "--motion",
        type=_one_of("auto", "static", "moving", "epoch"),
        help="One trajectory that finds its stops (default), one place, never at rest, or each epoch alone.",
    ),
    click.option("--mask", type=float, metavar="DEG", help="Leave satellites below this out of the fix."),
    click.option(
        "--exclude",
        metavar="SATS",
        multiple=True,
        callback=lambda _context, _parameter, lists: ",".join(lists) if lists else None,
        help="Leave these out of the fix, as in E14,G05.",
    ),
    click.option("--use-unhealthy", is_flag=True, default=None, help="Use signals that are flagged unfit."),
    reference_option,
    click.option("--marker", metavar="NAME", help="For the RINEX header. Default: the capture's name."),
    click.option("--antenna", metavar="TYPE", help="For the RINEX header."),
    click.option("--antenna-height", type=float, metavar="M", help="Above the marker, for the RINEX header."),
)


def position_options(command: _Command) -> _Command:
    for option in reversed(_POSITION_OPTIONS):
        command = option(command)
    return command
