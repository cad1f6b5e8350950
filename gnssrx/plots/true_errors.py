"""True errors: from a simulated capture's truth, or as a reference left them in the results."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gnssrx.arrays import Floats, Table, rms
from gnssrx.errors import UsageError
from gnssrx.plots.history import rows_of_channel
from gnssrx.results.verdict import verdict_of
from gnssrx.runtime.text import three_digits

if TYPE_CHECKING:  # the live window imports this module, and must start without the receiver
    from gnssrx.results.folder import Results
    from gnssrx.simulation.truth_record import Truth

RANGE_ERROR, PHASE_ERROR = "true_pseudorange_error_m", "true_phase_error_rad"
POSITION_ERRORS = ("true_east_error_m", "true_north_error_m", "true_up_error_m")


def with_true_errors(results: "Results", capture: str | os.PathLike[str]) -> "Results":
    """The results with a `true_..._error` column for each error, which the figures then show.

    `capture` is the simulated file that they came from, with its truth folder beside it.
    """
    from gnssrx.simulation.truth_files import find_truth

    truth = find_truth(capture)
    if truth is None:
        raise UsageError(f"{capture} has no truth beside it. Name a capture that gnssrx simulate wrote.")
    return against_truth(results, truth)


def against_truth(results: "Results", truth: "Truth") -> "Results":
    from gnssrx.simulation.truth import observable_errors, position_errors

    def errors_only(table: Table) -> Table:
        return {f"true_{name}": column for name, column in table.items() if "_error_" in name}

    observables, positions = results.observables, results.positions
    in_file = {"capture_s": observables["capture_s"] + results.summary["capture"]["skipped_s"]}
    if len(observables["capture_s"]):
        observables = observables | errors_only(observable_errors(observables | in_file, truth))
    positions = positions | errors_only(position_errors(positions, truth))
    summary = {key: value for key, value in results.summary.items() if key != "reference"}
    results = replace(results, summary=summary, observables=observables, positions=positions)
    summary["channels"] = [
        channel | {"true_error_m": three_digits(range_rms_m(results, channel["sat"], channel["signal"]))}
        for channel in summary["channels"]
    ]
    summary["verdict"] = verdict_of(results)
    return results


def range_rms_m(results: "Results", sat: str, signal: str) -> float:
    """The RMS of one channel's true pseudorange error; NaN where that is not known."""
    table = results.observables
    return rms(table[RANGE_ERROR][rows_of_channel(table, sat, signal)]) if RANGE_ERROR in table else math.nan


def position_errors_m(results: "Results") -> Floats:
    """The RMS of the true error east, north and up; NaN where that is not known."""
    return np.array([rms(results.positions.get(name, np.empty(0))) for name in POSITION_ERRORS])


def position_rms_m(results: "Results") -> float:
    """The RMS of the true error in three dimensions."""
    return math.hypot(*position_errors_m(results))


def truth_name(results: "Results") -> str:
    return "the reference" if "reference" in results.summary else "the simulator's truth"


def with_any_truth(results: "Results", folder: Path) -> "Results":
    """The results in `folder` with true errors, if their capture is still there with its truth."""
    capture, summary = results.summary["capture"]["path"], folder / "summary.json"
    if not capture or RANGE_ERROR in results.observables:
        return results
    # Most captures are real, and should not pay for importing the simulator.
    about = Path(capture).with_suffix(".truth") / "truth.json"
    if not about.is_file() or (summary.exists() and about.stat().st_mtime > summary.stat().st_mtime):
        return results
    from gnssrx.simulation.truth_files import find_truth

    truth = find_truth(capture)
    return against_truth(results, truth) if truth else results
