"""report.html: one page that says whether a run worked, how well, and if not, why."""

import html
import os
from pathlib import Path

from gnssrx.results.folder import Results
from gnssrx.results.staging import replacing

REPORT_NAME = "report.html"


def write_report(results: Results, folder: str | os.PathLike[str]) -> Path:
    """Write report.html in the folder and return its path. A failure leaves an earlier report as it was."""
    lines = [repr(results), *(warning["message"] for warning in results.summary["warnings"])]
    page = '<!doctype html><meta charset="utf-8">' + "".join(f"<p>{html.escape(line)}</p>" for line in lines)
    with replacing(Path(folder), [REPORT_NAME]) as new:
        (new / REPORT_NAME).write_text(page, "utf-8", "replace")
    return Path(folder) / REPORT_NAME
