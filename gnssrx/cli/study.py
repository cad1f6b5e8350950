"""`gnssrx study`: repeat a paper's experiments."""

from pathlib import Path

import click

from gnssrx.errors import UsageError

figures_option = click.option(
    "--figures",
    type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
    default="png",
    help="The figures' format. Default: png.",
)


@click.command("study")
@click.argument("name", required=False)
@click.option("-o", "--output", type=Path, metavar="DIR", help="Folder for each figure's CSV and picture.")
@click.option(
    "--trials", type=click.IntRange(1), metavar="N", help="Trials a point. Default: the study's own."
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="Seed of the trials. Default: 0."
)
@figures_option
@click.option("--threads", type=click.IntRange(1), metavar="N", help="Cores to use. Default: all.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the trials on this Dask cluster.")
def command(
    name: str | None,
    output: Path | None,
    trials: int | None,
    seed: int,
    figures: str,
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
            name, output, trials=trials, seed=seed, figures=figures, threads=threads, scheduler=scheduler,
            progress=progress,
        )  # fmt: skip
    click.echo(f"Wrote a CSV and a figure into {output} for each of: {', '.join(tables)}.")
