"""What `run` and `demo` print when they are done."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import click
import numpy as np

from gnssrx.cli.printing import number, print_table

if TYPE_CHECKING:
    from gnssrx.results.folder import Results


def print_results(results: "Results", true_errors_m: Mapping[tuple[str, str], float] | None = None) -> None:
    """A line for each channel, and one for the position."""
    channels = results.summary["channels"]
    headings = ["Sat", "Signal", "C/N0 dB-Hz", "Doppler Hz", "Locked s", "Error m", "Bound m", "Ratio"]
    rows = [
        [
            channel["sat"] + "*" * channel["multipath"],
            channel["signal"],
            number(channel["cn0_dbhz"], 1),
            number(channel["doppler_hz"], 0),
            number(channel["locked_s"], 1),
            number(channel["pilot_data_error_m"], 3),
            number(channel["pseudorange_bound_m"], 3),
            number(channel["error_to_bound"], 2),
            *([number(true_errors_m.get((channel["sat"], channel["signal"])), 3)] if true_errors_m else []),
        ]
        for channel in channels
    ]
    if rows:
        print_table(headings + ["True error m"] * bool(true_errors_m), rows)
        click.echo(
            "Error: of the pseudorange, from the pilot-data difference, which multipath does not show in."
        )
        if any(channel["multipath"] for channel in channels):
            click.echo("*: echoes were found.")
    positions = results.positions
    if fixes := len(positions["capture_s"]):
        place = f"{positions['latitude_deg'][-1]:.7f}, {positions['longitude_deg'][-1]:.7f}"
        sigma_m = float(np.hypot(positions["sigma_east_m"][-1], positions["sigma_north_m"][-1]))
        click.echo(
            f"{fixes} {'fix' if fixes == 1 else 'fixes'}; the last at {place} (sigma {sigma_m:.1f} m), "
            f"height {positions['height_m'][-1]:.1f} m, from {positions['satellites'][-1]} satellites."
        )
