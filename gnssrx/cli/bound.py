"""`gnssrx bound`: the sweep's bounds without its trials."""

import json
from pathlib import Path
from typing import Any

import click

from gnssrx.cli.printing import print_table
from gnssrx.cli.sweep import condition_options

_SETTINGS = {
    "sample_rate_hz": ("MS/s", 1e6),
    "bandwidth_hz": ("MHz", 1e6),
    "phase_noise_rad2_s": ("rad²/s", 1),
    "jerk_rad2_s5": ("rad²/s⁵", 1),
    "duration_s": ("s", 1),
    "cn0_dbhz": ("dB-Hz", 1),
}
_NAMES = ("signal", "stage", "aiding")


@click.command("bound")
@condition_options
@click.option(
    "--spectrum",
    type=Path,
    metavar="FILE",
    help="In place of --signal: a CSV with frequency_hz from the carrier, and density or density_db.",
)
@click.option("--satellites", type=int, metavar="N", help="How many share one clock. Default: 1.")
@click.option("--json", "as_json", is_flag=True, help="Print a list of rows, with the keys of sweep.csv.")
def command(as_json: bool, **options: Any) -> None:
    """Print the root of the hybrid Cramér-Rao bound on phase, Doppler and delay, with no simulation."""
    from gnssrx.results.summary import plain_json
    from gnssrx.studies.hcrb import hcrb

    table = hcrb(**{name: value for name, value in options.items() if value not in (None, ())})
    columns = map(plain_json, table.values())
    rows: list[dict[str, Any]] = [dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True)]
    if as_json:
        click.echo("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]")
        return
    lines = [
        [
            *(phase[name] for name in _NAMES),
            *(f"{phase[name] / unit:g}" for name, (_, unit) in _SETTINGS.items()),
            *(f"{row['bound']:#.3g}" for row in (phase, doppler, delay)),
            f"{delay['ziv_zakai']:#.3g}" if delay["ziv_zakai"] else "-",
        ]
        for phase, doppler, delay in zip(rows[::3], rows[1::3], rows[2::3], strict=True)
    ]
    headings = [*map(str.capitalize, _NAMES), *(heading for heading, _ in _SETTINGS.values())]
    print_table([*headings, "Phase rad", "Doppler Hz", "Delay m", "Ziv-Zakai m"], lines, len(_NAMES))
