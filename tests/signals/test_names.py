import pytest

from gnssrx.errors import UsageError
from gnssrx.signals import B1C, E1, E5, E5A, L1C, L1CA, L1CB, SIGNALS, parse_signals, signal_named


@pytest.mark.parametrize(
    ("text", "signals"),
    [
        (" b1c,e1,", (E1, B1C)),
        ("E1B,E1-C", (E1,)),
        ("L1C/A", (L1CA,)),
        ("GPS L1 C/A; Galileo E1", (E1, L1CA)),
        ("L1C/B,l1cp", (L1C, L1CB)),
        ("E1 B1C", (E1, B1C)),
        ("AltBOC,E5A", (E5A, E5)),
        ([E1, "c/a"], (E1, L1CA)),
        ("All", tuple(SIGNALS.values())),
    ],
)
def test_signals_are_read_as_people_write_them(text, signals):
    assert parse_signals(text) == signals


@pytest.mark.parametrize("text", ["E1,E6", "L1", "GPS", "E1 L2C", ",", 5])
def test_other_names_are_refused_with_the_choices(text):
    with pytest.raises(UsageError, match="Choose from E1"):
        parse_signals(text)


def test_a_modulation_is_one_record_under_every_spelling():
    assert signal_named("boc_cos(15, 2.50)") is signal_named("BOCcos(15,2.5)")
    assert signal_named("BOCsin(1,1)").name == "BOC(1,1)"
    assert signal_named("e1b") is E1


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("BOC(1,3)", "half cycles"),
        ("BOC(1,0)", "cannot be made"),
        ("BPSK(99)", "cannot be made"),
        ("BOC(0,1)", "no signal or modulation"),
        ("QAM", "no signal or modulation"),
    ],
)
def test_impossible_modulations_are_refused(name, cause):
    with pytest.raises(UsageError, match=cause):
        signal_named(name)
