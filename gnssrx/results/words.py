"""Numbers as a person would say them, for the verdict, the report and the live views."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from gnssrx.arrays import Table

NO_FIX = "There was no fix"
_MOST_LISTED = 6

Fix = Mapping[str, Any]
"""A row of the positions, or the summary's `mean_position`."""


def count(number: int, thing: str, plural: str = "") -> str:
    return f"{number} {thing if number == 1 else plural or thing + 's'}"


def length_text(length_m: float) -> str:
    if length_m < 0.995:
        return f"{100 * length_m:.{2 if length_m < 0.00995 else 1 if length_m < 0.0995 else 0}f} cm"
    return f"{length_m:.{1 if length_m < 9.95 else 0}f} m"


def cell(size: float) -> str:
    """An error, a sigma or a bound in a table: to three decimals, or three digits if it is large."""
    return f"{size:.{3 - sum(size >= limit for limit in (1, 10, 100))}f}" if math.isfinite(size) else "-"


def listed(items: Sequence[str]) -> str:
    """The first few, joined as in a sentence."""
    if len(items) > _MOST_LISTED + 1:
        items = [*items[:_MOST_LISTED], f"{len(items) - _MOST_LISTED} more"]
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def last_fix(positions: Table) -> Fix:
    return {name: column[-1] for name, column in positions.items()}


def place_text(fix: Fix) -> str:
    latitude_deg, longitude_deg, height_m = fix["latitude_deg"], fix["longitude_deg"], fix["height_m"]
    north, east = "N" if latitude_deg >= 0 else "S", "E" if longitude_deg >= 0 else "W"
    return f"{abs(latitude_deg):.6f}° {north}, {abs(longitude_deg):.6f}° {east}, height {height_m:.1f} m"


def horizontal_m(fix: Fix, kind: str) -> float:
    """The "sigma" or the "bound" of east and north together; NaN if it is not known."""
    return math.hypot(*(fix.get(f"{kind}_{axis}_m") or math.nan for axis in ("east", "north")))


def uncertainty_text(fix: Fix) -> str:
    """The horizontal sigma, and the bound if there is one."""
    sizes_m = {kind: horizontal_m(fix, kind) for kind in ("sigma", "bound")}
    return ", ".join(f"{kind} {length_text(m)}" for kind, m in sizes_m.items() if math.isfinite(m))


def fix_text(positions: Table) -> str:
    """The last fix in one line."""
    if not len(positions.get("capture_s", ())):
        return "No fix"
    fix = last_fix(positions)
    return f"{place_text(fix)}; {uncertainty_text(fix)}, {count(fix['satellites'], 'satellite')}"
