"""The flags of the main job, which follow from the record of options; and flags that commands share."""

from typing import Any

import click

from gnssrx.cli.capture_options import Decorator, Frequency, stacked
from gnssrx.positioning.options import PositioningOptions
from gnssrx.receiver.options import Options
from gnssrx.runtime.options import Option

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
report_option = click.option("--report/--no-report", default=True, help="Whether to draw report.html.")
live_option = click.option("--live", is_flag=True, help="Show plots while running.")


def flags(*keywords: str) -> Decorator:
    """Add the flags of these options, or of all. One that the user leaves out arrives as None."""
    positions_last = sorted(Options.keywords(), key=PositioningOptions.keywords().__contains__)
    return stacked(*(_flag(Options.keywords()[keyword]) for keyword in keywords or positions_last))


def _flag(about: Option) -> Decorator:
    name = about.keyword.replace("_", "-")
    spelling = f"--{name}/--no-{name}" if about.flag_type == "switch" else f"--{name}"
    kinds: dict[Any, dict[str, Any]] = {
        "switch": {"default": None},
        "hertz": {"type": Frequency()},
        bool: {"is_flag": True, "default": None},
        list: {"multiple": True, "callback": lambda _context, _parameter, values: list(values) or None},
    }
    kind = kinds.get(about.flag_type, {"type": about.flag_type})
    help = about.help + " May be repeated." * (about.flag_type is list)
    return click.option(spelling, metavar=about.metavar, help=help, **kind)
