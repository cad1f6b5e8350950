"""What `run` and `demo` print when they are done."""

import math
import textwrap

import click

from gnssrx.cli.printing import number, plain, print_table
from gnssrx.plots.accuracy import phase_accuracy, range_accuracy
from gnssrx.plots.true_errors import position_rms_m, range_rms_m
from gnssrx.results.folder import Results
from gnssrx.results.verdict import ChannelSummary, known, verdict_of
from gnssrx.results.words import cell, count, last_fix, uncertainty_text

_HEADINGS = (
    "Sat", "Signal", "C/N0", "Lock s", "Error m", "Track m", "Bound m", "Sigma m", "Noise",
    "Phase rad", "Bound", "Sigma",
)  # fmt: skip
_FOOTNOTE = """\
A bound is what noise allows, and a sigma what the estimator expects. Errors are measured: a range's
against the other satellites' fix; its tracker's part (Track) and the phase's from pilot and data.
< marks an upper limit at 95%, and * echoes. Noise is the code's thermal noise over its theory."""
_WIDTH = 100  # of the table


def print_results(results: Results) -> None:
    """A line for each channel, and one for the position."""
    if results.summary["channels"]:
        _print_channels(results)
    positions = results.positions
    if fixes := len(positions["capture_s"]):
        fix = last_fix(positions)
        click.echo(
            f"{count(fixes, 'fix', 'fixes')}; the last at {fix['latitude_deg']:.7f}, "
            f"{fix['longitude_deg']:.7f} ({uncertainty_text(fix)}), height {fix['height_m']:.1f} m, "
            f"from {count(fix['satellites'], 'satellite')}."
        )
    if math.isfinite(error_m := position_rms_m(results)):
        click.echo(f"True position error: {error_m:.2f} m RMS.")


def _print_channels(results: Results) -> None:
    channels = results.summary["channels"]
    headings, rows = [*_HEADINGS], [_row(channel) for channel in channels]
    true_errors_m = [range_rms_m(results, channel["sat"], channel["signal"]) for channel in channels]
    if any(map(math.isfinite, true_errors_m)):
        for row, text in zip([headings, *rows], ["True m", *map(cell, true_errors_m)], strict=True):
            row.insert(_HEADINGS.index("Error m"), text)
    print_table(headings, rows)
    click.echo(_FOOTNOTE)
    click.echo(plain(textwrap.fill(verdict_of(results)["text"], _WIDTH)))


def _row(channel: ChannelSummary) -> list[str]:
    code, phase = range_accuracy(channel), phase_accuracy(channel)
    return [
        channel["sat"] + "*" * channel["multipath"],
        channel["signal"],
        number(channel["cn0_dbhz"], 1),
        number(channel["locked_s"], 1),
        *(code.error_cell, cell(known(channel, "tracking_error_m")), cell(code.bound), cell(code.sigma)),
        number(channel["error_to_bound"], 2),
        *(phase.error_cell, cell(phase.bound), cell(phase.sigma)),
    ]
