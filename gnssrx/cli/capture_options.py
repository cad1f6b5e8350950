"""The argument and options that say what a capture is. Their names are `open_capture`'s keywords."""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import reduce
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_FREQUENCY = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?) ?([kmg]?)(?:hz|s/s|sps)?", re.ASCII | re.IGNORECASE
)
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}


class Frequency(click.ParamType):  # type: ignore[type-arg]  # not generic in click 8.2
    """Hertz, written as 2400000, 2.4e6, 2400k, 2.4M or 2.4MHz."""

    name = "hz"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if isinstance(value, int | float):
            return float(value)
        match = _FREQUENCY.fullmatch(value.strip().replace("_", "").replace("\N{MINUS SIGN}", "-"))
        if not match:
            self.fail(f"{value!r} is not a frequency. Write it as 2400000, 2.4e6 or 2.4M.", param, ctx)
        # Decimal, so that every spelling gives the very same float.
        return float(Decimal(match[1]) * _PREFIXES[match[2].lower()])


def stacked(*decorators: Decorator) -> Decorator:
    """One decorator for several of click's. The help lists them in this order."""
    return lambda command: reduce(lambda done, decorate: decorate(done), reversed(decorators), command)


_DESCRIPTION = {
    "format": click.option(
        "--format",
        metavar="NAME",
        help="Sample format: cu8 (RTL-SDR), ci8 (HackRF), ci16, cf32, ri8 or another of SigMF's; "
        "c1, c2, c4, r1, r2 or r4 for packed bits, whose order and coding `inspect` finds. Add _1of2 or "
        "_2of2 for one of two channels. Default: metadata, then extension.",
    ),
    "rate": click.option("--rate", type=Frequency(), help="Sample rate, such as 2.4e6 or 2.4M."),
    "if_hz": click.option(
        "--if", "if_hz", type=Frequency(), help="Where the band's carrier lies in the capture."
    ),
    "center_hz": click.option(
        "--center", "center_hz", type=Frequency(), help="What the radio was tuned to; or use --if."
    ),
    "band": click.option(
        "--band",
        metavar="L1|L5|E5b|E5",
        help="1575.42, 1176.45, 1207.14 or 1191.795 MHz. Default: what the tuning or --signals implies, "
        "else L1.",
    ),
    "invert": click.option("--invert/--no-invert", default=None, help="Whether the spectrum is mirrored."),
    "skip": click.option("--skip", type=float, default=0.0, metavar="S", help="Seconds to leave out first."),
    "duration": click.option("--duration", type=float, metavar="S", help="Seconds to use. Default: all."),
}
description_options = stacked(*_DESCRIPTION.values())
# For a recording that is not the command's subject, whose own --rate and --duration it has.
background_options = stacked(*(one for name, one in _DESCRIPTION.items() if name not in ("rate", "duration")))

# A command with these can call `open_capture(**those)`.
capture_options = stacked(
    click.argument("capture", nargs=-1, required=True, metavar="CAPTURE..."),
    description_options,
    click.option("--gain", "gain_db", type=float, metavar="DB", help="rtl_tcp's tuner gain. Default: 40."),
    click.option("--bias-tee", is_flag=True, help="Have rtl_tcp put power on the antenna socket."),
    click.option("--save-samples", metavar="FILE", help="Keep the samples of live input, as SigMF."),
)
