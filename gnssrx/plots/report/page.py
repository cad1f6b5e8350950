"""Gathers the verdict, the facts and the pictures, and fills the page's template with them."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl

from gnssrx.errors import ResultsError, ScenarioError
from gnssrx.plots import (
    accuracy_figures,
    budget_figures,
    capture_figures,
    echo_figures,
    overview_figures,
    part_figures,
    position_figures,
    signal_figures,
    style,
)
from gnssrx.plots.accuracy import phase_accuracy, range_accuracy
from gnssrx.plots.channel_rows import ROW_IN
from gnssrx.plots.history import has_samples
from gnssrx.plots.report import facts
from gnssrx.plots.report.pictures import COLOUR_BAR_MARGINS_IN, MARGINS_IN, Picture, draw, draw_channels
from gnssrx.plots.report.verdict import judge
from gnssrx.plots.true_errors import RANGE_ERROR, range_rms_m, truth_name, with_any_truth
from gnssrx.results.folder import Results
from gnssrx.results.staging import replacing
from gnssrx.results.summary import capture_text
from gnssrx.results.verdict import far_off
from gnssrx.results.words import cell, listed
from gnssrx.signals import SYSTEMS

_REPORT_NAME = "report.html"
_NEEDED = ("capture", "settings", "warnings", "detections", "channels", "gaps")
_WIDTH_IN = 4.2
_ROW_MARGINS_IN = (0.8, *MARGINS_IN[1:])
_TWO_ROW_KEY_MARGINS_IN = (*_ROW_MARGINS_IN[:3], 0.4)
_NAMED_ROW_MARGINS_IN = (0.95, *MARGINS_IN[1:])
_MOST_OPEN = 4
_FEW_SIGNALS = 12


def check_summary(results: Results) -> None:
    if absent := [key for key in _NEEDED if key not in results.summary]:
        raise ResultsError(
            f"The summary has no {absent[0]!r}, which the report needs. "
            "Restore summary.json, or process the capture again."
        )


def write_report(results: Results, folder: str | os.PathLike[str]) -> Path:
    """Write report.html in the folder and return its path. A failure leaves an earlier report as it was."""
    path = Path(folder)
    check_summary(results)
    truth_trouble = []
    try:
        results = with_any_truth(results, path)
    except (ScenarioError, OSError) as error:
        truth_trouble.append(("No true errors", str(error)))
    verdict, fix = judge(results), facts.reported_fix(results)
    with mpl.rc_context():
        mpl.rcdefaults()  # the page has a white ground and fixed margins, whatever the user's own style
        with style.styled():
            pictures, channels = _pictures(results), _channels(results)
    page = template("page.html.j2").render(
        summary=results.summary,
        capture=results.summary["capture"],
        name=capture_text(results.summary, "name"),
        description=capture_text(results.summary, "description"),
        verdict=replace(verdict, warnings=verdict.warnings + truth_trouble),
        has_samples=has_samples(results),
        has_truth=RANGE_ERROR in results.observables,
        was_guided=1 in results.observables.get("guided", ()),
        truth_name=truth_name(results),
        system_letters=listed([f"{letter} is {system.name}" for letter, system in SYSTEMS.items()]),
        start=facts.start_time(results),
        position_facts=fix and facts.position_facts(results, fix),
        map_address=fix and facts.map_address(fix),
        variance_shares=budget_figures.variance_shares(results),
        detections=overview_figures.first_detections(results),
        pictures=pictures,
        channels=channels,
    )
    with replacing(path, [_REPORT_NAME]) as new:
        (new / _REPORT_NAME).write_text(page, "utf-8", "replace")
    return path / _REPORT_NAME


def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gnssrx.plots.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "cell": cell, "cause": overview_figures.cause_text}
    return environment.get_template(name)


def _number(value: float | None, form: str) -> str:
    return "\N{EN DASH}" if value is None or not math.isfinite(value) else format(value, form)


def _pictures(results: Results) -> dict[str, Picture]:
    """The pictures that have something to show, by their names in the template."""
    summary, has_fix = results.summary, bool(len(results.positions["capture_s"]))
    low_in, medium_in, square_in = (_WIDTH_IN, 2.6), (_WIDTH_IN, 3.2), (_WIDTH_IN, 3.9)
    pictures = {}
    if has_samples(results):
        pictures["spectrum"] = draw(capture_figures.plot_spectrum, results, low_in)
        pictures["histogram"] = draw(capture_figures.plot_histogram, results, low_in)
    if summary.get("spectrogram"):
        pictures["spectrogram"] = draw(
            capture_figures.plot_spectrogram, results, low_in, COLOUR_BAR_MARGINS_IN
        )
    if has_fix or summary["gaps"]:
        pictures["clock"] = draw(capture_figures.plot_clock, results, low_in, _ROW_MARGINS_IN)
    if summary.get("allan_deviation"):
        pictures["allan"] = draw(signal_figures.plot_allan_deviation, results, low_in, _ROW_MARGINS_IN)
    if detections := overview_figures.first_detections(results):
        size_in = square_in if len(detections) > _FEW_SIGNALS else low_in
        pictures["acquisition"] = draw(overview_figures.plot_acquisition, results, size_in)
    if summary.get("front_ends"):
        pictures["front_end"] = draw(
            echo_figures.plot_filter, results, (_WIDTH_IN, 2.9), COLOUR_BAR_MARGINS_IN
        )
    if has_fix:
        pictures["sky"] = draw(position_figures.plot_sky, results, (_WIDTH_IN, 3.6), (0, 0, 0, 0))
        pictures["position"] = draw(position_figures.plot_position, results, square_in)
        for name, plot in (
            ("history", position_figures.plot_position_history),
            ("position_error", position_figures.plot_position_error),
        ):
            pictures[name] = draw(plot, results, square_in, _ROW_MARGINS_IN)
    if budget_figures.variance_shares(results):
        pictures["budget"] = draw(budget_figures.plot_error_budget, results, medium_in, _NAMED_ROW_MARGINS_IN)
    if budget_figures.has_ionosphere(results.positions):
        pictures["ionosphere"] = draw(budget_figures.plot_ionosphere, results, medium_in)
        pictures["slant_ionosphere"] = draw(budget_figures.plot_slant_ionosphere, results, medium_in)
    return pictures | (_pictures_of_all_channels(results, has_fix) if summary["channels"] else {})


def _pictures_of_all_channels(results: Results, has_fix: bool) -> dict[str, Picture]:
    channels = results.summary["channels"]
    plots = {
        "timeline": overview_figures.plot_timeline,
        "strength": overview_figures.plot_strength,
        "accuracy": accuracy_figures.plot_accuracy,
    }
    if has_fix:
        plots |= {"status": overview_figures.plot_status, "residuals": accuracy_figures.plot_residuals}
    if "tracking_error_m" in channels[0]:
        plots["parts"] = part_figures.plot_error_parts
    if "phase_bound_rad" in channels[0]:
        plots["phase_accuracy"] = accuracy_figures.plot_phase_accuracy
    tall_in = _WIDTH_IN, 0.9 + max(ROW_IN * len(channels), min(0.3 * len(channels), 2.4), 1.0)
    pictures = {name: draw(plot, results, tall_in, _TWO_ROW_KEY_MARGINS_IN) for name, plot in plots.items()}
    pictures["cn0_history"] = draw(signal_figures.plot_cn0_history, results, (_WIDTH_IN, 3.4))
    if has_fix:
        pictures["cn0_elevation"] = draw(signal_figures.plot_cn0_elevation, results, (_WIDTH_IN, 3.4))
    if any(channel.get("em_moves_m") for channel in channels):
        pictures["convergence"] = draw(accuracy_figures.plot_convergence, results, (_WIDTH_IN, 2.9))
    return pictures


def _channels(results: Results) -> list[dict[str, Any]]:
    """The summary's channels, with what the page adds. The first few that had trouble start unfolded."""
    pictures = draw_channels(results) if results.tracks else {}
    rejected = {(entry["sat"], entry["signal"]): entry for entry in results.summary.get("rejected", ())}
    channels = [
        channel
        | {
            "colour": style.satellite_colour(channel["sat"]),
            "range": range_accuracy(channel),
            "phase": phase_accuracy(channel),
            "true_error_m": range_rms_m(results, channel["sat"], channel["signal"]),
            "losses": overview_figures.losses(channel),
            "rejected": rejected.get((channel["sat"], channel["signal"])),
            "pictures": pictures.get((channel["sat"], channel["signal"]), {}),
            "is_open": False,
        }
        for channel in results.summary["channels"]
    ]
    far = far_off(results)
    troubled = [c for c in channels if c["sat"] in far or c["rejected"]] or [
        c for c in channels if c["multipath"] or any(loss["cause"] != "gap" for loss in c["losses"])
    ]
    for channel in troubled[:_MOST_OPEN] or channels[:1]:
        channel["is_open"] = True
    return channels
