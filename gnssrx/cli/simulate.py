"""`gnssrx simulate`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from gnssrx.cli.capture_options import Frequency
from gnssrx.cli.progress import progress_bar


@click.command("simulate")
@click.argument("scenario_path", metavar="[SCENARIO.toml]", required=False, type=Path)
@click.option(
    "-o", "--output", required=True, type=Path, metavar="FILE", help="Ends in .cu8, .ci8, .ci16 or .cf32."
)
@click.option("--duration", type=float, metavar="S", help="Length in seconds, in place of the scenario's.")
@click.option("--rate", type=Frequency(), help="Sample rate, such as 2.4M, in place of the scenario's.")
@click.option("--seed", type=int, help="Picks the noise and the clocks, in place of the scenario's.")
def command(
    scenario_path: Path | None, output: Path, duration: float | None, rate: float | None, seed: int | None
) -> None:
    """Write a simulated capture, its SigMF metadata and its truth.

    Without a scenario, it is 36 s from an RTL-SDR under an open sky.
    """
    from gnssrx.simulation import Scenario, load_scenario, simulate
    from gnssrx.simulation.truth_files import truth_folder

    scenario = load_scenario(scenario_path) if scenario_path else Scenario()
    front_end = scenario.front_end if rate is None else replace(scenario.front_end, sample_rate_hz=rate)
    flags: dict[str, Any] = {"duration_s": duration, "seed": seed, "front_end": front_end}
    scenario = replace(scenario, **{key: value for key, value in flags.items() if value is not None})
    with progress_bar() as show:
        truth = simulate(scenario, output, show)

    megabytes = output.stat().st_size / 1e6
    click.echo(
        f"Wrote {output}: {truth.duration_s:g} s at {truth.sample_rate_hz / 1e6:g} MS/s, {megabytes:.1f} MB."
    )
    for name in sorted({signal for _, signal in truth.channels}):
        click.echo(f"  {name:5}" + " ".join(sat for sat, signal in truth.channels if signal == name))
    click.echo(f"Its truth is in {truth_folder(output)}.")
