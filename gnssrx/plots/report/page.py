"""Gathers the verdict, the facts and the pictures, and fills the page's template with them."""

import math
import os
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl

from gnssrx.errors import ResultsError, ScenarioError
from gnssrx.plots import capture_figures, overview_figures, position_figures, style
from gnssrx.plots.report.pictures import MARGINS_IN, Picture, draw, draw_channels
from gnssrx.plots.report.verdict import judge
from gnssrx.plots.true_errors import RANGE_ERROR, range_rms_m, with_any_truth
from gnssrx.results.folder import Results
from gnssrx.results.staging import replacing
from gnssrx.results.summary import capture_text

REPORT_NAME = "report.html"
_NEEDED = ("capture", "settings", "warnings", "detections", "channels", "gaps")
_WIDTH_IN = 4.2
_ROW_MARGINS_IN = (0.8, *MARGINS_IN[1:])
_MOST_OPEN = 4
_FEW_SIGNALS = 12


def write_report(results: Results, folder: str | os.PathLike[str]) -> Path:
    """Write report.html in the folder and return its path. A failure leaves an earlier report as it was."""
    path = Path(folder)
    if absent := [key for key in _NEEDED if key not in results.summary]:
        raise ResultsError(
            f"The summary has no {absent[0]!r}, which the report needs. "
            "Restore summary.json, or process the capture again."
        )
    truth_trouble = []
    try:
        results = with_any_truth(results, path)
    except (ScenarioError, OSError) as error:
        truth_trouble.append(("No true errors", str(error)))
    verdict = judge(results)
    with mpl.rc_context():
        mpl.rcdefaults()  # the page has a white ground and fixed margins, whatever the user's own style
        with style.styled():
            pictures, channels = _pictures(results), _channels(results)
    page = _template().render(
        summary=results.summary,
        capture=results.summary["capture"],
        name=capture_text(results.summary, "name"),
        description=capture_text(results.summary, "description"),
        verdict=replace(verdict, warnings=verdict.warnings + truth_trouble),
        has_truth=RANGE_ERROR in results.observables,
        causes=overview_figures.CAUSES,
        detections=overview_figures.first_detections(results),
        pictures=pictures,
        channels=channels,
    )
    with replacing(path, [REPORT_NAME]) as new:
        (new / REPORT_NAME).write_text(page, "utf-8", "replace")
    return path / REPORT_NAME


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = _number
    return environment.from_string(files(__package__).joinpath("page.html.j2").read_text("utf-8"))


def _number(value: float | None, form: str) -> str:
    return "\N{EN DASH}" if value is None or not math.isfinite(value) else format(value, form)


def _pictures(results: Results) -> dict[str, Picture]:
    """Those that have something to show."""
    summary, has_fix = results.summary, bool(len(results.positions["capture_s"]))
    low_in, square_in = (_WIDTH_IN, 2.6), (_WIDTH_IN, 3.9)
    pictures = {
        "spectrum": draw(capture_figures.plot_spectrum, results, low_in),
        "histogram": draw(capture_figures.plot_histogram, results, low_in),
    }
    if has_fix or summary["gaps"]:
        pictures["clock"] = draw(capture_figures.plot_clock, results, low_in, _ROW_MARGINS_IN)
    if detections := overview_figures.first_detections(results):
        size_in = square_in if len(detections) > _FEW_SIGNALS else low_in
        pictures["acquisition"] = draw(overview_figures.plot_acquisition, results, size_in)
    if rows := len(summary["channels"]):
        tall_in = _WIDTH_IN, 0.75 + max(overview_figures.ROW_IN * rows, min(0.3 * rows, 2.4), 1.0)
        pictures["timeline"] = draw(overview_figures.plot_timeline, results, tall_in, _ROW_MARGINS_IN)
        pictures["strength"] = draw(overview_figures.plot_strength, results, tall_in, _ROW_MARGINS_IN)
        pictures["accuracy"] = draw(overview_figures.plot_accuracy, results, tall_in, _ROW_MARGINS_IN)
    if has_fix:
        pictures["sky"] = draw(position_figures.plot_sky, results, square_in, (0, 0, 0, 0))
        pictures["position"] = draw(position_figures.plot_position, results, square_in)
        pictures["history"] = draw(
            position_figures.plot_position_history, results, square_in, _ROW_MARGINS_IN
        )
    return pictures


def _channels(results: Results) -> list[dict[str, Any]]:
    """The summary's, with what the page adds. The first few that had trouble start unfolded."""
    pictures = draw_channels(results) if results.tracks else {}
    channels = [
        channel
        | {
            "colour": style.satellite_colour(channel["sat"]),
            "true_error_m": range_rms_m(results, channel["sat"], channel["signal"]),
            "losses": overview_figures.losses(channel),
            "pictures": pictures.get((channel["sat"], channel["signal"]), {}),
            "is_open": False,
        }
        for channel in results.summary["channels"]
    ]
    troubled = [c for c in channels if c["multipath"] or any(loss["cause"] != "gap" for loss in c["losses"])]
    for channel in troubled[:_MOST_OPEN] or channels[:1]:
        channel["is_open"] = True
    return channels
