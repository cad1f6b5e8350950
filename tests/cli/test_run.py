import json
import os
import signal
import subprocess
import sys
import tarfile
import wave
from pathlib import Path

import numpy as np
import pytest

import gnssrx
from gnssrx.simulation import simulate_samples
from tests.bench import (
    channels_of,
    position_errors_m,
    quantised,
    range_errors_m,
    rms,
    sky,
    warnings_of,
    write_navigation,
)
from tests.capture.rtl_tcp_server import serving
from tests.simulation.sightings import sighting

QUICKLY = "--signals E1 --no-report -o out"
GNSSRX = [sys.executable, "-m", "gnssrx"]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def write_container(name, values, counts):
    """Returns the arguments that describe it."""
    if name == "sky.wav":
        with wave.open(name, "wb") as file:
            file.setparams((2, 2, 2_400_000, 0, "NONE", ""))
            file.writeframes(quantised(values, counts, "i2").tobytes())
    elif name.startswith("sky.sigmf"):
        quantised(values, counts, "i2").astype(">i2").tofile("sky.sigmf-data")
        about = {"core:datatype": "ci16_be", "core:version": "1.2.0", "core:sample_rate": 2.4e6}
        Path("sky.sigmf-meta").write_text(json.dumps({"global": about, "captures": []}))
        with tarfile.open("sky.sigmf", "w") as archive:
            archive.add("sky.sigmf-data", "sky/sky.sigmf-data")
            archive.add("sky.sigmf-meta", "sky/sky.sigmf-meta")
    elif name.endswith((".raw", ".cfile")):
        (values * counts).tofile(name)
    else:
        quantised(values, counts, {"cu8": "u1", "CS8": "i1", "cs16": "i2"}[name.split(".")[1]]).tofile(name)
    return name + " --rate 2.4M" * name.endswith(("8", "16", "cfile"))


@pytest.fixture(scope="module")
def reference(second_of_sky):
    return gnssrx.run(second_of_sky[0].view("c8"), rate=2.4e6, signals="E1")


@pytest.mark.parametrize("counts", [3, 100])
@pytest.mark.parametrize(
    "name",
    [
        "sky.cu8",
        "sky.CS8",
        "sky.cs16",
        "sky.cfile",
        "sky.wav",
        "sky.sigmf-meta",
        "sky.sigmf",
        "gqrx_20250604_100031_1575420000_2400000_fc.raw",
    ],
)
def test_every_container_and_scale_gives_the_same_ranges(cli, second_of_sky, reference, name, counts):
    values, truth = second_of_sky
    outcome = cli(f"run {write_container(name, values, counts)} {QUICKLY}")
    assert outcome.exit_code == 0, outcome.output
    results = gnssrx.load("out")
    assert channels_of(results) == channels_of(reference)
    apart_m = range_errors_m(results, truth) - range_errors_m(reference, truth)
    assert rms(apart_m / reference.observables["pseudorange_sigma_m"]) < 0.7


def test_writes_the_folder_and_prints_error_beside_bound(cli, second_of_sky):
    outcome = cli(f"run {write_container('sky.cu8', second_of_sky[0], 20)} --signals E1 -o out")
    assert contents("out").keys() >= {
        "summary.json",
        "observables.csv",
        "position.csv",
        "tracking.nc",
        "report.html",
    }
    lines = outcome.stdout.splitlines()
    assert "Track m  Bound m" in lines[0]
    assert [line[:3] for line in lines[1:10]] == sorted(
        {sat for sat, _ in second_of_sky[1].channels if sat[0] == "E"}
    )
    assert "no_fix" in outcome.stderr


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("missing.cu8 --rate 2.4e6", "no file missing.cu8"),
        ("empty.cu8 --rate 2.4e6", "record again"),
        (". --rate 2.4e6", "directory"),
        ("sky.bin --rate 2.4e6", "--format"),
        ("sky.cu8 --format cu9 --rate 2.4e6", "cu8"),
        ("sky.cu8", "--rate"),
        ("sky.cu8 --rate 2.4", "MS/s"),
        ("sky.cu8 --rate 2.4e6 --signals E6", "L1CA"),
        ("sky.cu8 --rate 2.4e6 --nav sky.bin", "sky.bin"),
        ("sky.cu8 --rate 2.4e6 --near oxford", "latitude"),
        ("sky.cu8 --rate 2.4e6 --time noon", "UTC"),
        ("sky.cu8 --rate 2.4e6 --interval 0", "--interval"),
        ("sky.cu8 --rate 2.4e6 --skip 5", "--skip"),
    ],
)
def test_a_bad_call_names_the_fix_and_touches_nothing(cli, reference, arguments, advice):
    reference.save("out")
    before = contents("out")
    Path("empty.cu8").touch()
    for name in ("sky.cu8", "sky.bin"):
        Path(name).write_bytes(bytes(range(256)) * 100)
    outcome = cli(f"run {arguments} -o out")
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert advice in outcome.stderr
    assert len(outcome.stderr.splitlines()) == 1
    assert contents("out") == before


def test_noise_exits_with_1_and_the_likely_causes_and_keeps_earlier_results(cli, reference):
    reference.save("out")
    before = contents("out")
    quantised(np.random.default_rng(0).normal(size=100_000), 20, "u1").tofile("noise.cu8")
    outcome = cli("run noise.cu8 --rate 2.4e6 --signals L1CA -o out")
    assert outcome.exit_code == 1
    assert all(words in outcome.stderr for words in ("The search reached about", "too short", "bias tee"))
    assert contents("out") == before
    assert "report.html" in contents("out/no-satellite")


@pytest.mark.parametrize(
    ("dtype", "counts", "declared", "advice"),
    [
        ("u1", 20, "ci8", "--format cu8"),
        ("i1", 20, "cu8", "--format ci8"),
        ("i1", 0.4, "ci8", "Raise the gain"),
        ("u1", 130, "cu8", "Lower the gain"),
    ],
)
def test_says_what_is_wrong_with_the_values(cli, second_of_sky, dtype, counts, declared, advice):
    quantised(second_of_sky[0][:100_000], counts, dtype).tofile("sky.bin")
    assert advice in cli(f"acquire sky.bin --rate 2.4e6 --signals L1CA --format {declared}").stderr


def test_satellites_too_brief_to_track_are_no_error_and_replace_nothing(cli, second_of_sky, reference):
    reference.save("out")
    before = contents("out")
    outcome = cli(
        f"run {write_container('sky.cu8', second_of_sky[0], 20)} --duration 0.005 --signals E1 -o out"
    )
    assert outcome.exit_code == 0
    assert "Warning (not_tracked)" in outcome.stderr
    assert contents("out") == before


def test_a_file_cut_inside_a_sample_is_processed(cli, second_of_sky):
    Path("cut.cs16").write_bytes(quantised(second_of_sky[0], 200, "i2").tobytes()[:-1])
    assert cli(f"run cut.cs16 --rate 2.4e6 {QUICKLY}").exit_code == 0
    assert "truncated" in warnings_of(gnssrx.load("out"))


def test_acquire_prints_nothing_but_json(cli, second_of_sky):
    values, truth = second_of_sky
    outcome = cli(f"acquire {write_container('sky.cu8', values, 20)} --signals E1,L1CA --skip 0.25 --json")
    satellites = json.loads(outcome.stdout)["satellites"]
    assert {(s["sat"], s["signal"]) for s in satellites} == set(truth.channels)
    for found in satellites:
        true = sighting(truth, found["sat"], found["signal"], 0.25)
        assert found["doppler_hz"] == pytest.approx(true.doppler_hz, abs=20)
        assert found["code_delay_samples"] == pytest.approx(true.code_delay_samples, abs=0.2)


@pytest.fixture(scope="module")
def long_sky(tmp_path_factory):
    samples, truth = simulate_samples(sky(duration_s=14))
    return (
        quantised(samples.view("f4"), 1, "u1"),
        truth,
        write_navigation(truth, tmp_path_factory.mktemp("nav")),
    )


def test_a_pipe_shows_fixes_as_they_come_and_ends_like_a_file(long_sky, tmp_path):
    values, truth, nav = long_sky
    command = [
        *GNSSRX,
        *f"run - --format cu8 --rate 2.4e6 --save-samples sky {QUICKLY}".split(),
        "--nav",
        nav,
    ]
    piped = subprocess.run(command, input=values.tobytes(), capture_output=True, check=True, cwd=tmp_path)
    assert piped.stderr.count(b"s: fix 43.5") >= 3
    ours, from_file = (
        gnssrx.load(tmp_path / "out"),
        gnssrx.run(tmp_path / "sky.sigmf-meta", signals="E1", nav=nav),
    )
    assert ours.observables["pseudorange_m"] == pytest.approx(
        from_file.observables["pseudorange_m"], abs=1e-3
    )
    assert rms(position_errors_m(ours, truth)) < 0.6


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_keeps_what_was_tracked(long_sky, tmp_path):
    values, truth, nav = long_sky
    command = [*GNSSRX, *f"run - --format cu8 --rate 2.4e6 {QUICKLY}".split(), "--nav", nav]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "stdout": subprocess.DEVNULL}
    with subprocess.Popen(
        command, cwd=tmp_path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **pipes
    ) as process:
        process.stdin.write(values.tobytes())
        assert any(b"fix" in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 0
    results = gnssrx.load(tmp_path / "out")
    assert "interrupted" in warnings_of(results)
    assert rms(position_errors_m(results, truth)) < 1


def test_a_dropped_rtl_tcp_connection_keeps_what_came(cli, second_of_sky, reference):
    with serving(quantised(second_of_sky[0], 20, "u1"), ending="close") as (url, _):
        assert cli(f"run {url} {QUICKLY}").exit_code == 0
    results = gnssrx.load("out")
    assert channels_of(results) == channels_of(reference)
    assert "stream_ended" in warnings_of(results)


def test_help_imports_nothing_heavy():
    listing = subprocess.run(
        [sys.executable, "-X", "importtime", *GNSSRX[1:], "--help"], capture_output=True, text=True
    )
    assert "sweep" in listing.stdout
    assert "numpy" not in listing.stderr


def test_compiling_is_announced_once_and_then_cached(tmp_path):
    code = "from gnssrx.kernels import matrix3 as m; m.apply(m.IDENTITY, m.ZERO[0])"
    first, second = (
        subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
            capture_output=True,
            check=True,
        )
        for _ in range(2)
    )
    assert (first.stderr.count(b"Compiling"), second.stderr) == (1, b"")
