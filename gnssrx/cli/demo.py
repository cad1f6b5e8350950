"""gnssrx demo"""

import tempfile
from pathlib import Path

import click

from gnssrx.cli.run import finish, process, real_time_option
from gnssrx.cli.run_options import live_option, report_option, signals_option

_CAPTURE_NAME = "demo.cu8"


@click.command()
@click.option(
    "-o", "--output", default="demo-results", show_default=True, metavar="DIR", help="The results folder."
)
@signals_option
@click.option(
    "--keep-capture", is_flag=True, help=f"Leave {_CAPTURE_NAME} (170 MB) and its truth in the folder."
)
@report_option
@live_option
@real_time_option
def command(
    output: str, signals: str | None, keep_capture: bool, report: bool, live: bool, real_time: bool
) -> None:
    """Simulate an RTL-SDR recording, process it, and print error beside bound."""
    from gnssrx.cli.closing_table import print_results
    from gnssrx.cli.progress import progress_bar
    from gnssrx.cli.storing import store
    from gnssrx.plots.true_errors import against_truth, position_rms_m, range_rms_m
    from gnssrx.results.folder import check_writable
    from gnssrx.signals import parse_signals
    from gnssrx.simulation import Scenario, simulate

    scenario = Scenario(signals=tuple(signal.name for signal in parse_signals(signals)))
    check_writable(output)
    with tempfile.TemporaryDirectory(prefix="gnssrx-demo-") as scratch:
        capture = Path(output if keep_capture else scratch) / _CAPTURE_NAME
        capture.parent.mkdir(parents=True, exist_ok=True)
        click.echo(
            f"Simulating {scenario.duration_s:g} s of an RTL-SDR at 2.4 MS/s, then receiving it cold.",
            err=True,
        )
        with progress_bar() as progress:
            truth = simulate(scenario, capture, progress)
        results = process({"signals": signals}, {"capture": capture}, output, False, live, real_time or live)

    # The truth goes with the capture, so the errors are stored as columns, for any later report.
    results = against_truth(results, truth)
    with progress_bar() as progress:
        progress("Writing the results", None)
        store(results, output, report)
    channels = [(channel["sat"], channel["signal"]) for channel in results.summary["channels"]]
    print_results(results, {channel: range_rms_m(results, *channel) for channel in channels})
    if len(results.positions["capture_s"]):
        click.echo(f"True position error: {position_rms_m(results):.2f} m RMS.")
    finish(results, output)
