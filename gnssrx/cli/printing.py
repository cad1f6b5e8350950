"""Tables and warnings for the terminal."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click


def plain(text: str) -> str:
    """Text from a user's file must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "\N{REPLACEMENT CHARACTER}" for c in text)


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
