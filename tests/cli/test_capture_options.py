import inspect
import subprocess
import sys

import click
import pytest

from gnssrx.capture.opening import open_capture
from gnssrx.cli.capture_options import capture_options


@click.command()
@capture_options
def command(**values):
    return values


def parse(*arguments):
    return command.main(["-", *arguments], standalone_mode=False)


def test_names_and_defaults_are_those_of_open_capture():
    defaults = {name: each.default for name, each in inspect.signature(open_capture).parameters.items()}
    del defaults["signals"]
    assert parse() == defaults | {"capture": ("-",)}


@pytest.mark.parametrize(
    "text", ["4.092e6", "4092000", "4.092M", "4092k", "4.092 MHz", "4.092msps", "4_092_000"]
)
def test_every_spelling_of_a_frequency_gives_the_same_number(text):
    assert parse("--rate", text)["rate"] == 4_092_000


def test_a_negative_if_is_a_value_and_not_an_option():
    assert parse("--if", "-420k")["if_hz"] == -420e3


@pytest.mark.parametrize("text", ["", "fast", "2,4M", "nan", "1e999"])
def test_what_is_not_a_frequency_is_refused_with_examples(text):
    with pytest.raises(click.BadParameter, match=r"2\.4e6"):
        parse("--rate", text)


def test_importing_the_options_loads_no_numerics():
    code = "import sys, gnssrx.cli.capture_options; print({'numpy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
