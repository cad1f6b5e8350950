"""The `gnssrx` command. Each subcommand is the `command` of the module that bears its name."""

import importlib
from typing import Any

import click

from gnssrx.errors import GnssrxError

EXIT_NO_SATELLITE = 1
EXIT_UNUSABLE = 2

# Listed here so that `gnssrx --help` imports none of them.
_COMMANDS = {
    "demo": "Simulate an RTL-SDR recording, process it, and print error beside bound.",
    "run": "Turn a capture into pseudoranges, positions and their bounds.",
    "acquire": "List the satellites in a capture.",
    "simulate": "Write a simulated capture and its truth.",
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

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except GnssrxError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(EXIT_UNUSABLE)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="gnssrx")
def main() -> None:
    """A GNSS receiver for IQ recordings that says how close it came to the best possible."""
