"""Numbers as a person would say them, for the report and the live views."""

import math

from gnssrx.arrays import Table


def count(number: int, thing: str, plural: str = "") -> str:
    return f"{number} {thing if number == 1 else plural or thing + 's'}"


def length_text(length_m: float) -> str:
    if length_m < 0.995:
        return f"{100 * length_m:.{2 if length_m < 0.00995 else 1 if length_m < 0.0995 else 0}f} cm"
    return f"{length_m:.{1 if length_m < 9.95 else 0}f} m"


def place_text(positions: Table) -> str:
    """Of the last fix."""
    latitude_deg, longitude_deg = positions["latitude_deg"][-1], positions["longitude_deg"][-1]
    north, east = "N" if latitude_deg >= 0 else "S", "E" if longitude_deg >= 0 else "W"
    height_m = positions["height_m"][-1]
    return f"{abs(latitude_deg):.6f}° {north}, {abs(longitude_deg):.6f}° {east}, height {height_m:.1f} m"


def fix_text(positions: Table) -> str:
    """The last fix in one line."""
    if not len(positions.get("capture_s", ())):
        return "No fix"
    sigma_m = math.hypot(positions["sigma_east_m"][-1], positions["sigma_north_m"][-1])
    return f"{place_text(positions)}; sigma {length_text(sigma_m)}, {positions['satellites'][-1]} satellites"
