"""gnssrx report"""

import click

from gnssrx.cli.printing import plain


@click.command()
@click.argument("folder", metavar="DIR")
def command(folder: str) -> None:
    """Draw report.html again from a results folder."""
    from gnssrx.plots.report import write_report
    from gnssrx.results.folder import load

    click.echo(plain(f"The report is {write_report(load(folder), folder)}"))
