"""gnssrx inspect"""

import json
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gnssrx.cli import EXIT_NO_SATELLITE
from gnssrx.cli.acquire import print_satellites
from gnssrx.cli.capture_options import capture_options
from gnssrx.cli.plot_file import check_plot, plot_option, write_plot
from gnssrx.cli.printing import plain
from gnssrx.cli.progress import progress_bar
from gnssrx.cli.run_options import flags, json_option
from gnssrx.receiver.options import Options
from gnssrx.runtime.shell import command_line

if TYPE_CHECKING:
    from gnssrx.receiver.inspection import Inspection

_VALUED_OPTIONS = ("format", "rate", "if_hz", "center_hz", "band", "skip", "duration", "gain_db")


@click.command()
@capture_options
@flags("signals", "threads")
@plot_option("the samples, spectrum, spectrogram and level")
@json_option
def command(
    signals: str | None, threads: int | None, plot: Path | None, as_json: bool, **capture: Any
) -> None:
    """Say what a capture is, what is wrong with it, and the run command to use.

    For a file with no header, the sample format and rate are worked out from the samples.
    """

    from gnssrx.capture.opening import open_capture
    from gnssrx.receiver.inspection import complete_description, inspect_source

    options = Options.of(signals=signals, threads=threads)
    if plot:
        check_plot(plot, capture["capture"])
    with progress_bar() as progress:
        capture, notices = complete_description(capture, options, progress)
        with closing(open_capture(**capture, signals=options.signals)) as source:
            inspection = inspect_source(source, options, progress, follow=True, earlier=notices)
            if plot:
                _draw(plot, inspection)
    advice = _run_command(capture, inspection)
    if as_json:
        found = {"satellites": inspection.satellites, "gaps": inspection.gaps, "command": advice}
        warnings = [asdict(notice) for notice in inspection.notices]
        click.echo(json.dumps(inspection.capture | found | {"warnings": warnings}, indent=1))
    else:
        click.echo(plain("\n".join(_in_words(inspection))))
        print_satellites(inspection.satellites)
        for notice in inspection.notices:
            click.echo(plain(f"\nWarning ({notice.code}): {notice.message}"))
        click.echo(
            plain(f"\n{'To process it' if inspection.satellites else 'Once that is put right'}:\n  {advice}")
        )
    if not inspection.satellites:
        raise click.exceptions.Exit(EXIT_NO_SATELLITE)


def _draw(plot: Path, inspection: "Inspection") -> None:
    from gnssrx.plots.sample_figures import capture_figure

    baseband = inspection.first.baseband
    remark = "" if inspection.capture["sample_rate_hz"] else ", which only stands in for the unknown rate"
    write_plot(plot, capture_figure(baseband.history, baseband.inverted, remark))


def _in_words(inspection: "Inspection") -> Iterator[str]:
    capture, levels = inspection.capture, inspection.capture["levels"]
    rate_hz = capture["sample_rate_hz"]
    rate = "an unknown rate" if rate_hz is None else f"{rate_hz / 1e6:.7g} MS/s"
    length = "" if capture["duration_s"] is None else f", {capture['duration_s']:.4g} s long"
    where = f", {capture['band']} band" + (
        f" at {capture['if_hz'] / 1e6:+.6g} MHz" if capture["if_hz"] else ""
    )
    yield f"{capture['name']}: {capture['format']} at {rate}{length}{where}."
    offset = ", ".join(f"{mean:.3g}" for mean in levels["mean"])
    yield (
        f"Level: noise of {levels['standard_deviation']:.3g} counts, "
        f"{levels['effective_bits']:.1f} bits in use, offset {offset}."
    )
    is_clipped = any(notice.code == "clipping" for notice in inspection.notices)
    yield (
        f"Clipping: {levels['rail_share']:.0%} of the values."
        if is_clipped
        else "Clipping: none that matters."
    )
    if rate_hz is not None:
        yield f"Spectrum: {capture['bandwidth_hz'] / 1e6:.2f} MHz wide{', mirrored' * capture['inverted']}."
        tones = ", ".join(
            f"{t['offset_hz'] / 1e3:+.0f} kHz at {t['power_db']:+.0f} dB" for t in capture["tones"]
        )
        yield f"Tones: {tones or 'none'}."
    if inspection.followed_s:
        gaps = ", ".join(
            f"{gap['samples'] or 'some'} samples at {gap['capture_s']:.2f} s" for gap in inspection.gaps
        )
        yield f"Gaps in {inspection.followed_s:.3g} s: {gaps or 'none'}."
    yield f"Satellites: {len({satellite['sat'] for satellite in inspection.satellites}) or 'none'}."


def _run_command(capture: dict[str, Any], inspection: "Inspection") -> str:
    names = capture["capture"]
    words = [f"./{name}" if name.startswith("-") and name != "-" else name for name in names]
    for keyword, flag in ((p.name, p.opts[0]) for p in command.params if p.name in _VALUED_OPTIONS):
        if (value := capture[keyword]) is not None and (keyword, value) != ("skip", 0):
            words += [flag, value if isinstance(value, str) else f"{value:.12g}"]
    if inspection.capture["sample_rate_hz"] is None:
        words += ["--rate", "RATE"]
    if capture["invert"] is not None or any(notice.code == "inverted" for notice in inspection.notices):
        words.append("--invert" if inspection.capture["inverted"] else "--no-invert")
    words += ["--bias-tee"] * capture["bias_tee"]
    stem = Path(names[0]).stem.lstrip("-") if Path(names[0]).is_file() else ""
    return command_line(["gnssrx", "run", *words, "-o", f"{stem or 'live'}-results"])
