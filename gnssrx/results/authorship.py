"""Tells the files that gnssrx wrote from a user's own files of the same names, by how they start.

Every release's files must match, so a mark may be added here but never taken away.
"""

import re
from pathlib import Path

_HEAD_BYTES = 1 << 16
_TABLE = rb"\A\W*capture_s\W+gps_week\W+gps_tow_s\W"
_RINEX = rb"\A.{60}RINEX VERSION / TYPE\s+gnssrx\b"
_MARKS = {
    "summary.json": rb'"gnssrx_version":',
    "observables.csv": _TABLE,
    "position.csv": _TABLE,
    "observations.obs": _RINEX,
    "navigation.nav": _RINEX,
    # NMEA has no place for a writer's name, but receivers do not give milliseconds and microminutes with GST.
    "position.nmea": rb"\A\$GNRMC,\d{6}\.\d{3},[AV],\d{4}\.\d{6},.*\s+(\$G[A-Z](GGA|GSA|GSV),.*\s+)+\$GNGST,",
    "position.gpx": rb'<gpx [^>]*creator="gnssrx',
    "tracking.nc": rb"(?s)\A\x89HDF.*gnssrx correlation records",
    "report.html": rb'gnssrx report</title>|<meta name="generator" content="gnssrx',
    "index.csv": rb"\A\W*capture\W+folder\W+status\W",
    "batch.json": rb'\A\{"job": ',
}
_BARE_SUMMARY = rb'\A\W*"format_version":'  # of results that a program put together


def is_foreign(path: Path) -> bool:
    """Whether there is something of that name which gnssrx did not write. An empty file holds nothing."""
    if path.name not in _MARKS:
        return False
    if path.is_symlink() or not path.is_file():
        return path.is_symlink() or path.exists()
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if path.name == "summary.json" and re.search(_BARE_SUMMARY, head):
        table = path.with_name("observables.csv")
        if table.is_file() and not is_foreign(table):
            return False
    return bool(head) and not re.search(_MARKS[path.name], head)
