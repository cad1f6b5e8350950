"""gnssrx acquire"""

import json
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from gnssrx.cli import EXIT_NO_SATELLITE
from gnssrx.cli.capture_options import capture_options
from gnssrx.cli.plot_file import check_plot, plot_option, write_plot
from gnssrx.cli.printing import print_table, print_warnings
from gnssrx.cli.progress import progress_bar
from gnssrx.cli.run_options import flags, json_option
from gnssrx.receiver.options import Options


@click.command()
@capture_options
@flags("signals", "max_doppler", "interference", "threads")
@plot_option("the search's power over Doppler and delay")
@click.option("--sat", metavar="NAME", help="Whose search to draw, such as E11. Default: the strongest.")
@json_option
def command(plot: Path | None, sat: str | None, as_json: bool, **capture: Any) -> None:
    """List the satellites in a capture."""
    from gnssrx.capture.opening import open_capture
    from gnssrx.receiver.inspection import inspect_source
    from gnssrx.receiver.surface import channels_named, surface_of

    options = Options.of(**Options.take(capture))
    if plot:
        check_plot(plot, capture["capture"])
        channels_named(sat, options.signals)
    elif sat:
        raise click.UsageError("--sat chooses the satellite to draw. Add --plot FILE.")
    with closing(open_capture(**capture, signals=options.signals)) as source, progress_bar() as progress:
        inspection = inspect_source(source, options, progress, follow=False)
        if plot:
            from gnssrx.plots.sample_figures import draw_search

            write_plot(plot, draw_search(surface_of(inspection.first, options, sat)))
    if as_json:
        click.echo(json.dumps({"satellites": inspection.satellites}, indent=1))
    else:
        print_satellites(inspection.satellites)
    print_warnings(map(asdict, inspection.notices))
    if not inspection.satellites:
        raise click.exceptions.Exit(EXIT_NO_SATELLITE)


def print_satellites(satellites: list[dict[str, Any]]) -> None:
    styles = {"sat": "", "signal": "", "cn0_dbhz": ".1f", "doppler_hz": ".0f", "code_delay_samples": ".2f"}
    if satellites:
        rows = ([format(found[key], style) for key, style in styles.items()] for found in satellites)
        print_table(["Sat", "Signal", "C/N0 dB-Hz", "Doppler Hz", "Delay samples"], rows)
