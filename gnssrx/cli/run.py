"""gnssrx run"""

from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any

import click

from gnssrx.cli import EXIT_NO_SATELLITE
from gnssrx.cli.capture_options import capture_options
from gnssrx.cli.printing import plain, print_warnings
from gnssrx.cli.run_options import live_option, receiver_options, take_receiver_keywords
from gnssrx.plots.live.launch import launch

if TYPE_CHECKING:
    from gnssrx.results.folder import Results

real_time_option = click.option(
    "--real-time", is_flag=True, help="Replay a file no faster than it was recorded."
)


@click.command()
@capture_options
@click.option("-o", "--output", required=True, metavar="DIR", help="The results folder.")
@receiver_options
@live_option
@real_time_option
def command(output: str, report: bool, live: bool, real_time: bool, **arguments: Any) -> None:
    """Turn a capture into pseudoranges, positions and their bounds.

    CAPTURE is a file of samples or of their metadata, - for standard input, or rtl_tcp://HOST:PORT.
    """
    from gnssrx.cli.closing_table import print_results

    results = process(take_receiver_keywords(arguments), arguments, output, report, live, real_time)
    print_results(results)
    finish(results, output)


def process(
    receiver: dict[str, Any], capture: dict[str, Any], output: str, report: bool, live: bool, real_time: bool
) -> "Results":
    """Run the receiver with a progress bar or a live view, and store what it finds."""
    # Launched first, the window loads on the core that is idle while the receiver is imported.
    window = live and (launch() or True)

    from gnssrx.capture.opening import open_capture
    from gnssrx.cli.progress import progress_bar
    from gnssrx.cli.storing import store
    from gnssrx.receiver.options import check_options
    from gnssrx.results.folder import check_writable

    options = check_options(**receiver)
    check_writable(output)
    with closing(open_capture(**capture)) as source, ExitStack() as views:
        from gnssrx.receiver.pipeline import Observer, receive

        watch = None
        if live or not source.seekable:
            from gnssrx.cli.live import open_view

            progress, watch = views.enter_context(open_view(source.info, window))
        else:
            progress = views.enter_context(progress_bar())
        results = receive(source, options, Observer(progress, watch, real_time, survive_interrupt=True))
        source.close()
        if watch:
            watch.conclude(results)
        progress("Writing the results", None)
        store(results, output, report)
    return results


def finish(results: "Results", output: str) -> None:
    """Print the warnings, and leave with the right status."""
    from gnssrx.cli.storing import found_nothing

    print_warnings(results.summary["warnings"])
    if found_nothing(results):
        raise click.exceptions.Exit(EXIT_NO_SATELLITE)
    click.echo(plain(f"Results are in {output}"))
