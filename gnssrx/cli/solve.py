"""gnssrx solve"""

from typing import Any

import click

from gnssrx.cli.run import finish
from gnssrx.cli.run_options import flags, report_option
from gnssrx.positioning.options import PositioningOptions


@click.command()
@click.argument("folder", metavar="DIR")
@click.option("-o", "--output", required=True, metavar="DIR2", help="The new results folder.")
@flags("interval", "nav", "time", "smooth", "threads", *PositioningOptions.keywords())
@report_option
def command(folder: str, output: str, report: bool, **keywords: Any) -> None:
    """Solve again from a results folder, without the capture.

    An option that is left out keeps the value that made the folder. --nav adds to the folder's orbits, and
    wins where both have the same set.
    """
    from gnssrx.cli.closing_table import print_results
    from gnssrx.cli.storing import store
    from gnssrx.receiver.solve_again import solve_again
    from gnssrx.results.folder import check_writable, load

    check_writable(output, report=report)
    results = solve_again(load(folder), **keywords)
    store(results, output, report)
    print_results(results)
    finish(results, output)
