"""gnssrx acquire"""

import json
from contextlib import closing
from dataclasses import asdict
from typing import Any

import click

from gnssrx.cli import EXIT_NO_SATELLITE
from gnssrx.cli.capture_options import capture_options
from gnssrx.cli.printing import print_table, print_warnings
from gnssrx.cli.progress import progress_bar
from gnssrx.cli.run_options import flags, json_option
from gnssrx.receiver.options import Options


@click.command()
@capture_options
@flags("signals", "max_doppler", "threads")
@json_option
def command(
    signals: str | None, max_doppler: float | None, threads: int | None, as_json: bool, **capture: Any
) -> None:
    """List the satellites in a capture."""
    from gnssrx.capture.opening import open_capture
    from gnssrx.receiver.inspection import inspect_source

    options = Options.of(signals=signals, max_doppler=max_doppler, threads=threads)
    with closing(open_capture(**capture, signals=options.signals)) as source, progress_bar() as progress:
        inspection = inspect_source(source, options, progress, follow=False)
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
