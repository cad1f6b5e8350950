"""`gnssrx study`: repeat a paper's experiments."""

from pathlib import Path
from typing import Any

import click

from gnssrx.cli.capture_options import stacked
from gnssrx.cli.progress import progress_bar
from gnssrx.errors import UsageError

monte_carlo_options = stacked(
    click.option(
        "--seed", type=click.IntRange(0), default=0, metavar="N", help="Seed of the trials. Default: 0."
    ),
    click.option(
        "--figures",
        type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
        default="png",
        help="The figures' format. Default: png.",
    ),
    click.option("--threads", type=click.IntRange(1), metavar="N", help="Cores to use. Default: all."),
    click.option("--scheduler", metavar="ADDRESS", help="Run the trials on this Dask cluster."),
)


@click.command("study")
@click.argument("name", required=False)
@click.option("-o", "--output", type=Path, metavar="DIR", help="Folder for each figure's CSV and picture.")
@click.option(
    "--trials", type=click.IntRange(1), metavar="N", help="Trials a point. Default: the study's own."
)
@monte_carlo_options
def command(name: str | None, output: Path | None, **options: Any) -> None:
    """Repeat the experiments of the paper NAME. Without a name, list the studies."""
    from gnssrx.studies.catalog import STUDIES, run_study

    if name is None:
        for known, study in STUDIES.items():
            click.echo(f"{known:<18}{study.summary}")
        return
    if output is None and name in STUDIES:
        raise UsageError(f"The figures need a folder. Name one, as in: gnssrx study {name} -o {name}")
    with progress_bar() as progress:
        tables = run_study(name, output, progress=progress, **options)
    click.echo(f"Wrote a CSV and a figure into {output} for each of: {', '.join(tables)}.")
