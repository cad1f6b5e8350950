import inspect
import json

import pytest

import gnssrx
from gnssrx.cli import main
from gnssrx.errors import UsageError
from gnssrx.receiver.options import Options
from gnssrx.signals import SIGNALS

GIVEN = {"signals": "E1", "interval": 0.5, "tracker": "pll", "smooth": False, "mask": 12, "exclude": "G5 E14"}


def test_every_option_is_a_keyword_and_a_flag():
    flags = {parameter.name for parameter in main.get_command(None, "run").params}
    assert {"max_doppler", "iono"} < Options.keywords().keys() <= flags
    assert Options.keywords().keys() <= inspect.signature(gnssrx.run).parameters.keys()


def test_stored_settings_give_the_same_options_again():
    options = Options.of(**GIVEN)
    settings = json.loads(json.dumps(Options.settings(options)))
    assert (settings["excluded"], settings["tracker"], settings["multipath"]) == (
        ["E14", "G05"],
        "pll",
        "off",
    )
    assert Options.of(**Options.stored_keywords(settings)) == options


@pytest.mark.parametrize("keyword", ["iono", "tropo", "motion", "multipath", "tracker"])
def test_the_help_names_the_choices_that_are_taken(keyword):
    with pytest.raises(UsageError) as refusal:
        Options.of(**{keyword: "other"})
    offered = str(refusal.value).split("Choose from ")[1].split(";")[0].rstrip(".").split(", ")
    assert sorted(Options.keywords()[keyword].metavar.split("|")) == sorted(offered)


def test_the_help_names_every_signal():
    assert ",".join(SIGNALS) in Options.keywords()["signals"].help


@pytest.mark.parametrize("keyword", ["interval", "max_doppler", "taps", "threads", "mask", "antenna_height"])
@pytest.mark.parametrize("value", ["7", float("nan"), -1e9])
def test_a_value_that_is_no_number_in_range_is_refused(keyword, value):
    with pytest.raises(UsageError):
        Options.of(**{keyword: value})
