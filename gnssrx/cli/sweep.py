"""`gnssrx sweep`: the receiver's RMSE against its bounds."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gnssrx.arrays import Table
from gnssrx.cli.capture_options import Frequency, background_options, stacked
from gnssrx.cli.printing import number, print_table
from gnssrx.cli.progress import progress_bar
from gnssrx.cli.study import monte_carlo_options

# Conditions that the printed table shows if they vary, with their headings.
_VARIED = {
    "jerk_rad2_s5": "Jerk", "doppler_rate_hz_s": "Hz/s", "echo_m": "Echo m", "echo_db": "dB",
    "echo_phase_deg": "deg", "s4": "S4", "decorrelation_s": "τ₀ s", "bits": "Bits",
    "h_minus1": "h₋₁", "h_minus2": "h₋₂", "channel_value": "Value", "ramp_start_s": "From s",
}  # fmt: skip


class _Several(click.ParamType):  # type: ignore[type-arg]  # not generic in click 8.2
    """Values of one type, with commas between them."""

    def __init__(self, each: Any) -> None:
        self._each, self.name = each, f"{each.name},..."

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[Any]:
        return [self._each.convert(part, param, ctx) for part in value.split(",")]


def _numbers(flag: str, metavar: str, help: str) -> Callable[[Any], Any]:
    return click.option(flag, type=_Several(click.FLOAT), metavar=f"{metavar},...", help=help)


# `gnssrx bound` takes these too, and hands them to `hcrb`.
condition_options = stacked(
    click.option(
        "--signal",
        metavar="NAME",
        multiple=True,
        help="A signal, or BOC(m,n), BOCcos(m,n), AltBOC(m,n), MBOC, CBOC, TMBOC or BPSK(n). "
        "May be repeated. Default: E1.",
    ),
    _numbers("--cn0", "DBHZ", "Default: 26,28,30,35,40,45,50."),
    click.option(
        "--rate", type=_Several(Frequency()), help="Sample rates. Default: 2.4e6, or more for a wide signal."
    ),
    _numbers("--phase-noise", "Q", "In rad²/s. Default: 0.05."),
    _numbers("--jerk", "J", "Random motion in rad²/s⁵; a car has some 3000. Default: 0."),
    click.option(
        "--duration", type=float, metavar="S", help="Seconds in a trial. Default: 2, or less above 25 MS/s."
    ),
    click.option(
        "--bandwidth", type=float, metavar="SHARE", help="The front end's, over the sample rate. Default: 1."
    ),
    click.option(
        "--bandwidth-hz",
        type=_Several(Frequency()),
        help="The front end's two-sided width, whatever the rate.",
    ),
)


@click.command("sweep")
@click.option(
    "-o", "--output", type=Path, metavar="DIR", required=True, help="Folder for sweep.csv and the figures."
)
@condition_options
@_numbers("--h0", "H", "The oscillator's white frequency noise, in place of --phase-noise.")
@_numbers("--h-minus1", "H", "Its flicker frequency noise.")
@_numbers("--h-minus2", "H", "Its random walk of frequency.")
@_numbers("--doppler-rate", "HZ_S", "A Doppler ramp.")
@_numbers("--ramp-start", "S", "When it begins. Default: 0.")
@click.option("--echo", metavar="METRES:DB,...", help="An echo's extra path and power, as in 30:-6,60:-6.")
@_numbers("--echo-phase", "DEG", "Its phase against the direct signal. Default: 0.")
@_numbers("--s4", "X", "Scintillation in amplitude and phase, from 0 to 1.")
@_numbers("--decorrelation", "S", "The scintillation's decorrelation time. Default: 0.5.")
@click.option("--bits", type=_Several(click.INT), metavar="N,...", help="The converter's; 0 is unquantised.")
@click.option("--background", metavar="CAPTURE", help="A recording to use in place of simulated noise.")
@background_options
@click.option("--interference", metavar="auto|off", help="Whether tones and jammers are filtered out.")
@click.option(
    "--tracker",
    metavar="NAME,...",
    help="One or more of ekf, sample, pll, ekf-loop, pll-loop and MODULE:CLASS. Default: ekf.",
)
@click.option("--satellites", type=int, metavar="N", help="How many share one clock. Default: 1.")
@click.option("--trials", type=click.IntRange(1), metavar="N", help="Trials a point. Default: 500.")
@click.option("--keep-errors", is_flag=True, help="Write errors.npz: errors by trial and against time.")
@monte_carlo_options
def command(output: Path, **options: Any) -> None:
    """Run the tracker and the smoother on simulated signals, and compare their RMSE with the bounds."""
    from gnssrx.studies.sweep import run_sweep

    given = {name: value for name, value in options.items() if value not in (None, ())}
    with progress_bar() as progress:
        table = run_sweep(output, progress=progress, **given)
    _print_summary(table)
    click.echo(f"Wrote sweep.csv and its figures into {output}.")


def _print_summary(table: Table) -> None:
    """A line for each stage of each tracker as it is shipped. The other aidings are in the file."""
    from gnssrx.studies._sweep.receiver import is_only_compared

    names = {"tracker": "Tracker", "stage": "Stage", "aiding": "Aiding"}
    numbers = {"sample_rate_hz": ("MS/s", 1e6), "phase_noise_rad2_s": ("rad²/s", 1), "cn0_dbhz": ("dB-Hz", 1)}
    if set(table["signal"]) != {"E1"}:
        names = {"signal": "Signal"} | names
    if len(set(table["bandwidth_share"])) > 1:
        numbers = {"bandwidth_hz": ("MHz", 1e6)} | numbers
    numbers |= {name: (text, 1) for name, text in _VARIED.items() if len(set(map(str, table[name]))) > 1}
    counts = {"side_peak": "Side peak"} if (table["side_peak"] > 0).any() else {}
    counts["lost"] = "Lost"
    slips = ["Slips"] if (table["slips"] > 0).any() or table["s4"].any() else []
    s4 = ["S4 seen"] if table["s4"].any() and "joint" not in table["tracker"] else []
    bias = ["Bias m"] if (table["echo_m"] >= 0).any() else []

    cells: dict[tuple[str, ...], list[str]] = {}
    for row in (dict(zip(table, values, strict=True)) for values in zip(*table.values(), strict=True)):
        if is_only_compared(row["tracker"], row["stage"], row["aiding"]):
            continue
        line = *(row[name] for name in names), *(f"{row[n] / unit:g}" for n, (_, unit) in numbers.items())
        shown = f"{row['rmse']:#.3g}" if math.isfinite(row["rmse"]) else "-"
        cells.setdefault(line, []).extend((shown, number(row["rmse"] / row["bound"], 2)))
        if row["quantity"] == "phase_rad":
            cells[line] += [f"{row['slips']:.0f}" for _ in slips]
            cells[line] += [number(row["s4_measured"], 2) for _ in s4]
        if row["quantity"] == "delay_m":
            cells[line] += [number(row["bias"], 2) for _ in bias]
            cells[line] += [f"{row[name]:.0f}" for name in counts]
    headings = [*names.values(), *(heading for heading, _ in numbers.values())]
    headings += ["Phase rad", "/bound", *slips, *s4, "Doppler Hz", "/bound"]
    headings += ["Delay m", "/bound", *bias, *counts.values()]
    print_table(headings, [(*line, *values) for line, values in cells.items()], text_columns=len(names))
    if (model := max(table["bound_model"], key=len)) != "white noise":
        click.echo(f"The bound: {model}.")
    if table["background"][0]:
        from gnssrx.studies._sweep.background import remarks

        click.echo("\n".join(remarks(table)))
