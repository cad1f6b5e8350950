import json
import shlex
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import gnssrx
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.diagnosis import check_capture
from gnssrx.capture.history import History
from gnssrx.capture.opening import open_capture
from gnssrx.receiver.inspection import complete_description
from gnssrx.receiver.options import Options
from gnssrx.receiver.run import Run
from gnssrx.receiver.search.cold_start import ColdStart
from gnssrx.receiver.silence import explain_silence
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.scenario import Drop, FrontEnd, Tone
from tests.bench import THREADS, quantised, sky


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


@pytest.mark.parametrize(
    ("name", "options", "expected", "some"),
    [
        ("galileo-sim-16bit.bin", "--format ci16 --rate 2.6e6 --signals E1", ("ci16", 2.6e6, 0), "E04 E31"),
        ("gps-sim-1bit.bin", "--signals L1CA", ("c1", 2.6e6, 0), "G05 G10 G28"),
        ("peregrine-11ms.bin", "--signals L1CA", ("ri8", 16.368e6, 4.092e6), "G02 G05 G29"),
    ],
)
def test_satellites_decide_what_other_programs_files_are(cli, shared, name, options, expected, some):
    found = json.loads(
        cli(f"inspect --json --duration 0.012 {options}", shared / "captures/awkward" / name).stdout
    )
    assert (found["format"], found["sample_rate_hz"], found["if_hz"]) == expected
    assert {satellite["sat"] for satellite in found["satellites"]} >= set(some.split())
    assert "format" not in {warning["code"] for warning in found["warnings"]}


def test_the_other_band_is_tried_before_giving_up(shared):
    given = {"capture": [shared / "captures/real/estec-l5-12msps.ci8"], "rate": 12e6, "duration": 0.008}
    given |= {"format": None, "if_hz": 0.0, "center_hz": None, "band": None}
    assert complete_description(given, Options.of(), lambda *_: None) == (given | {"band": "L5"}, [])


def test_real_samples_at_zero_if_are_not_taken_for_pairs_at_half_the_rate(cli, shared):
    Path("snapshot.bin").write_bytes((shared / "captures/real/snapshots/00.ri8").read_bytes())
    found = json.loads(cli("inspect snapshot.bin --json --signals L1CA").stdout)
    assert (found["format"], found["sample_rate_hz"]) == ("ri8", 4.092e6)


def test_a_radio_tuned_to_whole_megahertz_is_not_blamed_on_the_antenna(cli, second_of_sky):
    samples = second_of_sky[0][:24_000].view("c8") * np.exp(2j * np.pi * 0.42 / 2.4 * np.arange(12_000))
    quantised(samples.view("f8"), 20, "u1").tofile("sky.cu8")
    assert "--if 420000" in cli("inspect sky.cu8 --rate 2.4e6 --signals L1CA").stdout.splitlines()[-1]
    with closing(open_capture("sky.cu8", rate=2.4e6)) as source:
        assert "Pass --if 0.42e6" in why_nothing_was_found(source)


def why_nothing_was_found(source):
    history = History(source)
    nothing = ColdStart(Baseband(history), Options.of().knowledge(None))
    return explain_silence(check_capture(history), nothing, Run(Options.of(), THREADS)).message


@pytest.mark.parametrize(("count", "words"), [(1000, "less than one code period"), (20_000, "lasts 8.33 ms")])
def test_a_capture_that_is_too_short_is_called_that(monkeypatch, count, words):
    monkeypatch.setattr("gnssrx.receiver.silence.find_interpretation", lambda *_: None)
    message = why_nothing_was_found(
        open_capture(np.random.default_rng(0).normal(size=(count, 2)), rate=2.4e6)
    )
    assert "too short" in message
    assert words in message


def test_a_silent_file_is_called_that(cli):
    np.zeros(100_000, "i1").tofile("zeros.cs8")
    outcome = cli("inspect zeros.cs8 --rate 4e6")
    assert outcome.exit_code == 1
    assert "never change" in outcome.stdout
