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
    import numpy as np

    from gnssrx.cli.closing_table import print_results
    from gnssrx.cli.progress import progress_bar
    from gnssrx.results.folder import check_writable
    from gnssrx.signals import parse_signals
    from gnssrx.simulation import Scenario, simulate
    from gnssrx.simulation.truth import observable_errors, position_errors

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
        results = process({"signals": signals}, {"capture": capture}, output, report, live, real_time or live)

    errors = observable_errors(results.observables, truth)
    true_errors_m = {
        (sat, signal): float(np.sqrt(np.nanmean(errors["pseudorange_error_m"][own] ** 2)))
        for sat, signal in set(zip(errors["sat"].tolist(), errors["signal"].tolist(), strict=True))
        if np.isfinite(
            errors["pseudorange_error_m"][own := (errors["sat"] == sat) & (errors["signal"] == signal)]
        ).any()
    }
    print_results(results, true_errors_m)
    if len(results.positions["capture_s"]):
        off_m = position_errors(results.positions, truth)
        squares_m2 = sum(off_m[f"{axis}_error_m"] ** 2 for axis in ("east", "north", "up"))
        click.echo(f"True position error: {np.sqrt(np.mean(squares_m2)):.2f} m RMS.")
    finish(results, output)
