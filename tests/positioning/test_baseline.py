"""Two dongles 200 m apart, through RTKLIB, as docs/positioning.md describes."""

import json
import subprocess
import sys

import numpy as np

import gnssrx

SECONDS = 6


def test_rtklib_fixes_a_baseline_to_a_centimetre(shared, program, tmp_path):
    places_m = {}
    for name in ("base", "rover"):
        capture, truth = tmp_path / f"{name}.cu8", tmp_path / f"{name}.scene"
        scene = shared / "captures/scenes" / f"{name}.toml"
        subprocess.run(
            [sys.executable, shared / "tools/make_sky.py", scene, capture, f"--seconds={SECONDS}"], check=True
        )
        hints = {"time": json.loads((truth / "truth.json").read_text())["start_utc"], "near": "35.3,139.5"}
        gnssrx.run(capture, rate=2.4e6, signals="E1", nav=truth / "nav.rnx", **hints).save(tmp_path / name)
        places_m[name] = np.loadtxt(truth / "trajectory.csv", delimiter=",", skiprows=1)[0, 1:]
    options = ["-p", "2", "-f", "1", "-sys", "G,E", "-e", "-r", *map(str, places_m["base"])]
    command = [
        program("rnx2rtkp"),
        *options,
        "rover/observations.obs",
        "base/observations.obs",
        "base/navigation.nav",
    ]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    rows = np.loadtxt(output.splitlines(), comments="%", usecols=range(2, 6), ndmin=2)
    fixed_m = rows[rows[:, 3] == 1, :3]
    assert len(fixed_m) >= SECONDS - 2
    assert np.linalg.norm(fixed_m - places_m["rover"], axis=1).max() < 0.02
