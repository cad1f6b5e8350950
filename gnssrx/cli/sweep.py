"""`gnssrx sweep`: the receiver's RMSE against its bounds."""

import math
from pathlib import Path
from typing import Any

import click

from gnssrx.arrays import Table
from gnssrx.cli.capture_options import Frequency
from gnssrx.cli.printing import number, print_table

_SETTING = ("sample_rate_hz", "phase_noise_rad2_s", "cn0_dbhz", "tracker", "stage", "aiding")


class _Several(click.ParamType):  # type: ignore[type-arg]  # not generic in click 8.2
    """Values of one type, with commas between them."""

    def __init__(self, each: Any) -> None:
        self._each, self.name = each, f"{each.name},..."

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        return [self._each.convert(part, param, ctx) for part in value.split(",")]


@click.command("sweep")
@click.option(
    "-o", "--output", type=Path, metavar="DIR", required=True, help="Folder for sweep.csv and the figures."
)
@click.option("--cn0", type=_Several(click.FLOAT), metavar="DBHZ,...", help="Default: 26,28,30,35,40,45,50.")
@click.option("--rate", type=_Several(Frequency()), help="Sample rates. Default: 2.4e6.")
@click.option("--phase-noise", type=_Several(click.FLOAT), metavar="Q,...", help="In rad²/s. Default: 0.05.")
@click.option(
    "--jerk", type=float, metavar="J", help="Random motion in rad²/s⁵; a car has some 3000. Default: 0."
)
@click.option("--duration", type=float, metavar="S", help="Seconds in a trial. Default: 2.")
@click.option(
    "--bandwidth", type=float, metavar="SHARE", help="The front end's, over the sample rate. Default: 1."
)
@click.option("--tracker", metavar="NAME,...", help="One or more of ekf, sample and pll. Default: ekf.")
@click.option("--trials", type=click.IntRange(1), metavar="N", help="Trials a point. Default: 500.")
@click.option("--seed", type=click.IntRange(0), metavar="N", help="Seed of the trials. Default: 0.")
@click.option("--threads", type=click.IntRange(1), metavar="N", help="Cores to use. Default: all.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the trials on this Dask cluster.")
def command(output: Path, **options: Any) -> None:
    """Run the tracker and the smoother on simulated Galileo E1, and compare their RMSE with the bounds."""
    from gnssrx.cli.progress import progress_bar
    from gnssrx.studies.sweep import run_sweep

    given = {name: value for name, value in options.items() if value is not None}
    with progress_bar() as progress:
        table = run_sweep(output, progress=progress, **given)
    _print_summary(table)
    click.echo(f"Wrote sweep.csv and its figures into {output}.")


def _print_summary(table: Table) -> None:
    """A line for each stage of each tracker as it is shipped. The other aidings are in the file."""
    from gnssrx.studies._sweep.receiver import SHIPPED

    cells: dict[tuple[Any, ...], list[str]] = {}
    lost = {}
    for row in range(len(table["rmse"])):
        rate_hz, phase_noise, cn0_dbhz, tracker, stage, aiding = (table[name][row] for name in _SETTING)
        if (stage, aiding) in SHIPPED[tracker]:
            line = tracker, stage, aiding, f"{rate_hz / 1e6:g}", f"{phase_noise:g}", f"{cn0_dbhz:g}"
            rmse = table["rmse"][row]
            shown = f"{rmse:#.3g}" if math.isfinite(rmse) else "-"
            cells.setdefault(line, []).extend((shown, number(rmse / table["bound"][row], 2)))
            lost[line] = str(table["lost"][row])
    headings = ["Tracker", "Stage", "Aiding", "MS/s", "rad²/s", "dB-Hz"]
    headings += ["Phase rad", "/bound", "Doppler Hz", "/bound", "Delay m", "/bound", "Lost"]
    print_table(headings, [(*line, *values, lost[line]) for line, values in cells.items()], text_columns=3)
