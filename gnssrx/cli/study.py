"""`gnssrx study`: repeat a paper's experiments."""

from pathlib import Path

import click

from gnssrx.errors import UsageError


@click.command("study")
@click.argument("name", required=False)
@click.option("-o", "--output", type=Path, metavar="DIR", help="Folder for each figure's CSV and PNG.")
@click.option(
    "--trials", type=click.IntRange(1), metavar="N", help="Trials a point. Default: the study's own."
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="Seed of the trials. Default: 0."
)
@click.option("--threads", type=click.IntRange(1), metavar="N", help="Cores to use. Default: all.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the trials on this Dask cluster.")
def command(
    name: str | None,
    output: Path | None,
    trials: int | None,
    seed: int,
    threads: int | None,
    scheduler: str | None,
) -> None:
    """Repeat the experiments of the paper NAME. Without a name, list the studies."""
    from gnssrx.cli.progress import progress_bar
    from gnssrx.studies.catalog import STUDIES, run_study

    if name is None:
        for known, study in STUDIES.items():
            click.echo(f"{known:<18}{study.summary}")
        return
    if output is None and name in STUDIES:
        raise UsageError(f"The figures need a folder. Name one, as in: gnssrx study {name} -o {name}")
    with progress_bar() as progress:
        tables = run_study(
            name, output, trials=trials, seed=seed, threads=threads, scheduler=scheduler, progress=progress
        )
    click.echo(f"Wrote a CSV and a PNG into {output} for each of: {', '.join(tables)}.")
