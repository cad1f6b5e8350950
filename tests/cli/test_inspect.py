import json
import shlex

import numpy as np
import pytest

import gnssrx
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.scenario import Drop, FrontEnd, Tone
from tests.bench import quantised, sky


@pytest.mark.parametrize(
    ("dtype", "counts", "name"), [("u1", 20, "cu8"), ("i1", 8, "ci8"), ("i2", 300, "ci16")]
)
def test_works_out_format_and_rate_of_a_headerless_file(cli, second_of_sky, dtype, counts, name):
    quantised(second_of_sky[0], counts, dtype).tofile("sky.bin")
    found = json.loads(cli("inspect sky.bin --signals L1CA --json").stdout)
    assert (found["format"], found["sample_rate_hz"], found["duration_s"], found["warnings"]) == (
        name,
        2.4e6,
        1,
        [],
    )


def test_names_the_faults_and_ends_with_a_command_that_works(cli):
    faults = {"tones": (Tone(frequency_hz=-250e3, power_db=3),), "drops": (Drop(at_s=1, samples=5000),)}
    front_end = FrontEnd(sample_rate_hz=2.048e6, mirrored=True, **faults)
    samples, _ = simulate_samples(sky(duration_s=2, signals=("L1CA", "E1"), front_end=front_end))
    quantised(samples.view("f4"), 1, "u1").tofile("my $(sky).dat")
    text = cli("inspect --signals E1", "my $(sky).dat").stdout
    assert "cu8 at 2.048 MS/s" in text
    assert all(f"Warning ({code})" in text for code in ("tone", "gap", "inverted"))
    command = shlex.split(text.splitlines()[-1])
    assert cli("", *command[1:], "--signals", "E1", "--no-report").exit_code == 0
    assert len(gnssrx.load(command[-1]).summary["channels"]) == 9


def test_a_silent_file_is_called_that(cli):
    np.zeros(100_000, "i1").tofile("zeros.cs8")
    outcome = cli("inspect zeros.cs8 --rate 4e6")
    assert outcome.exit_code == 1
    assert "never change" in outcome.stdout
