"""Fixes as a GPX 1.1 track."""

import math
from collections.abc import Iterable
from html import escape
from pathlib import Path

from gnssrx.gps_time import UtcReading
from gnssrx.results.fixes import Fix

_OPENING = """\
<?xml version="1.0" encoding="UTF-8"?>
<gpx version="1.1" creator="gnssrx" xmlns="http://www.topografix.com/GPX/1/1">
<trk>
<name>{name}</name>
<cmt>Elevations are heights above the sea (EGM96).</cmt>
<desc>{description}</desc>
<trkseg>
"""


def write_gpx(path: Path, fixes: Iterable[tuple[UtcReading, Fix]], name: str, description: str) -> None:
    """`name` and `description` must be printable: XML has no way to write a control character."""
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(_OPENING.format(name=escape(name), description=escape(description)))
        file.writelines(_point(utc, fix) for utc, fix in fixes)
        file.write("</trkseg>\n</trk>\n</gpx>\n")


def _point(utc: UtcReading, fix: Fix) -> str:
    longitude_deg = (round(fix["longitude_deg"], 9) + 180) % 360 - 180  # the schema excludes +180
    return (
        f'<trkpt lat="{fix["latitude_deg"]:z.9f}" lon="{longitude_deg:z.9f}">'
        + _element("ele", fix["height_above_sea_m"], 3)
        + f"<time>{utc:%Y-%m-%dT%H:%M:%S}.{utc.microsecond // 1000:03d}Z</time>"
        + _element("geoidheight", fix["height_m"] - fix["height_above_sea_m"], 3)
        + ("" if fix["bridged"] == 1 else "<fix>3d</fix>")
        + _element("sat", fix["satellites"], 0)
        + "".join(_element(name, fix[name], 2) for name in ("hdop", "vdop", "pdop"))
        + "</trkpt>\n"
    )


def _element(tag: str, value: float, decimals: int) -> str:
    return f"<{tag}>{value:z.{decimals}f}</{tag}>" if math.isfinite(value) else ""
