"""Tells the files that gnssrx wrote from a user's own files of the same names, by marks in them.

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
    "products.npz": rb"(?s)\APK.{28}gnssrx_products",
    # NMEA has no place for a writer's name, but receivers do not give milliseconds and microminutes with GST.
    "position.nmea": rb"\A\$GNRMC,\d{6}\.\d{3},[AV],\d{4}\.\d{6},.*\s+(\$G[A-Z](GGA|GSA|GSV),.*\s+)+\$GNGST,",
    "position.gpx": rb'<gpx [^>]*creator="gnssrx',
    "tracking.nc": rb"(?s)\A\x89HDF.*gnssrx correlation records",
    "report.html": rb'gnssrx report</title>|<meta name="generator" content="gnssrx',
    "compare.html": rb'<meta name="generator" content="gnssrx',
    "compare.csv": rb"\A\W*run\W+sat\W+signal\W+capture\W+tracker\W",
    "double-differences.csv": rb"\A\W*run\W+dd_run\W+capture_s\W+sat\W+signal\W+pivot\W",
    "index.csv": rb"\A\W*capture\W+folder\W+status\W",
    "batch.json": rb'\A\{"job": ',
    "sweep.csv": rb"\A\W*cn0_dbhz\W+tracker\W+stage\W+aiding\W+quantity\W+rmse\W+bound\W+trials\W",
    "errors.npz": rb"(?s)\APK.{28}gnssrx_bound",
    # The tables and figures of studies and sweeps, whatever their names.
    ".csv": rb"\A\W*panel\W+curve\W+kind\W",
    ".png": rb"tEXtSoftware\0gnssrx",
    ".pdf": rb"/Creator \(gnssrx\)",
    ".svg": rb"<cc:Agent>\s*<dc:title>gnssrx<",
}
# Figures before 0.3.0 are matplotlib's, with its name or its date left out. They count beside their table.
_BARE_FIGURES = {
    ".png": rb"(?s)\A.{12}IHDR.{21}pHYs\0\0\x13\xfe",
    ".pdf": rb"<< /Creator \(Matplotlib[^)]*\)\s*/Producer \(Matplotlib[^)]*\) >>",
    ".svg": rb'StillImage"/>\s*<dc:format>',
}
_BARE_SUMMARY = rb'\A\W*"format_version":'  # of results that a program put together


def is_foreign(path: Path) -> bool:
    """Whether there is something of that name which gnssrx did not write. An empty file holds nothing."""
    if path.is_symlink() or not path.is_file():
        return path.is_symlink() or path.exists()
    with path.open("rb") as file:
        if path.suffix == ".pdf":  # which names its maker at the end
            file.seek(max(path.stat().st_size - _HEAD_BYTES, 0))
        head = file.read(_HEAD_BYTES)
    # A power cut may leave a file as zeros.
    if not any(head) or re.search(_MARKS.get(path.name) or _MARKS[path.suffix], head):
        return False
    if path.name == "summary.json" and re.search(_BARE_SUMMARY, head):
        return not _is_ours(path.with_name("observables.csv"))
    if path.suffix in _BARE_FIGURES and re.search(_BARE_FIGURES[path.suffix], head):
        return not (_is_ours(path.with_suffix(".csv")) or _is_ours(path.with_name("sweep.csv")))
    return True


def _is_ours(path: Path) -> bool:
    return path.is_file() and not is_foreign(path)
