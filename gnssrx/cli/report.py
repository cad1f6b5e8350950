"""gnssrx report"""

import click

from gnssrx.cli.printing import plain, print_warnings
from gnssrx.cli.run_options import flags


@click.command()
@click.argument("folder", metavar="DIR")
@flags("reference")
def command(folder: str, reference: str | None) -> None:
    """Draw report.html again from a results folder. No other file changes."""
    from gnssrx.cli.closing_table import print_results
    from gnssrx.plots.report import write_report
    from gnssrx.plots.report.page import check_summary
    from gnssrx.positioning.reference import read_reference
    from gnssrx.results.folder import load
    from gnssrx.results.reference import with_reference

    results = load(folder)
    check_summary(results)
    if reference is not None:
        results = with_reference(results, read_reference(reference))
        print_results(results)
        print_warnings(warning for warning in results.summary["warnings"] if warning["code"] == "reference")
    click.echo(plain(f"The report is {write_report(results, folder)}"))
