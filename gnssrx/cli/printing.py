"""Tables and warnings for the terminal."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import click

from gnssrx.errors import Notice


def plain(text: str) -> str:
    """Text from a user's file must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "\N{REPLACEMENT CHARACTER}" for c in text)


def tell(line: str) -> None:
    """Through sys.stderr as it is now, so that the line goes above a progress bar."""
    with suppress(OSError):  # a reader that has gone must not cost the results
        print(plain(line), file=sys.stderr, flush=True)


def number(value: float | None, decimals: int) -> str:
    return "-" if value is None or not math.isfinite(value) else f"{value:.{decimals}f}"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 2) -> None:
    lines = [headings, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for index, line in enumerate(lines):
        cells = (
            cell.ljust(width) if column < text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        click.secho(plain("  ".join(cells).rstrip()), bold=index == 0)


def print_warnings(warnings: Iterable[Mapping[str, Any]]) -> None:
    for warning in warnings:
        label = "Error" if warning["code"] == "no_satellite" else f"Warning ({warning['code']})"
        click.echo(plain(f"{label}: {warning['message']}"), err=True)


class WarningLines:
    """Prints each warning as it is raised, and says when it has passed."""

    def __init__(self) -> None:
        self._told: dict[str, str] = {}

    def __call__(self, capture_s: float, notices: Iterable[Notice]) -> None:
        messages = {notice.code: notice.message for notice in notices}
        for code in (code for code in self._told if code not in messages):
            tell(f"{capture_s:.1f} s: the warning {code} has passed.")
        for code, message in messages.items():
            if self._told.get(code) != message:
                tell(f"{capture_s:.1f} s: warning ({code}): {message}")
        self._told = messages
