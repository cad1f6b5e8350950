"""The `gnssrx` command. Each subcommand is the `command` of the module that bears its name."""

import importlib
import io
import os
import sys
from typing import Any

import click

from gnssrx.cli.printing import plain
from gnssrx.cli.stopping import stoppable
from gnssrx.errors import GnssrxError

EXIT_NO_SATELLITE = 1
EXIT_UNUSABLE = 2
EXIT_INTERRUPTED = 130

# Listed here so that `gnssrx --help` imports none of them.
_COMMANDS = {
    "demo": "Simulate an RTL-SDR recording, process it, and print error beside bound.",
    "run": "Turn a capture into pseudoranges, positions and their bounds.",
    "solve": "Solve again from a results folder, with other options or orbits.",
    "acquire": "List the satellites in a capture.",
    "inspect": "Say what a capture is, what is wrong with it, and how to run it.",
    "report": "Draw report.html again from a results folder.",
    "compare": "Set runs side by side: trackers, options, radios or antennas.",
    "batch": "Process many captures, here or on a cluster.",
    "simulate": "Write a simulated capture and its truth.",
    "sweep": "Compare the receiver's RMSE with its bounds by Monte Carlo.",
    "bound": "Print the hybrid Cramér-Rao bound, with no simulation.",
    "study": "Repeat a paper's experiments.",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return importlib.import_module(f"gnssrx.cli.{cmd_name}").command if cmd_name in _COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def main(self, *arguments: Any, **keywords: Any) -> Any:
        # Redirected output on Windows has a code page that lacks most characters.
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
                stream.reconfigure(errors="backslashreplace")
        return super().main(*arguments, **keywords)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with stoppable():
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(EXIT_INTERRUPTED)
        except Exception as error:
            if os.environ.get("GNSSRX_TRACEBACK"):
                raise
            click.echo(plain(f"Error: {_explain(error)}"), err=True)
            ctx.exit(EXIT_UNUSABLE)


def _explain(error: Exception) -> str:
    if isinstance(error, GnssrxError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return (
            f"{error.filename or 'A file'} cannot be used: {error.strerror}. "
            "Check the path, its permissions and the free space."
        )
    if isinstance(error, MemoryError):
        return "The machine ran out of memory. Use fewer --signals or --threads."
    return (
        f"gnssrx has a fault of its own ({error!r}). "
        "Run again with GNSSRX_TRACEBACK=1 and report what that prints."
    )


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="gnssrx")
def main() -> None:
    """A GNSS receiver for IQ recordings that says how close it came to the best possible."""
