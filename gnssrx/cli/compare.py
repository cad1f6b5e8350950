"""gnssrx compare"""

from pathlib import Path

import click

from gnssrx.cli.printing import plain
from gnssrx.cli.run_options import flags


@click.command()
@click.argument("folders", nargs=-1, required=True, metavar="DIR DIR...")
@click.option("-o", "--output", required=True, metavar="DIR", help="For compare.html and compare.csv.")
@click.option("--label", multiple=True, metavar="TEXT", help="One for each run. Default: the folders' names.")
@flags("reference")
def command(folders: tuple[str, ...], output: str, label: tuple[str, ...], reference: str | None) -> None:
    """Set results folders side by side: of trackers, options, radios or antennas.

    Runs that share a sky and a time get their double differences too.
    """
    from gnssrx.plots.report.comparison import compare

    compare(folders, output, label=label or None, reference=reference)
    click.echo(plain(f"The comparison is {Path(output, 'compare.html')}, with its numbers in compare.csv."))
