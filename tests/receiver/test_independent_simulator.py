"""Captures from another project's simulator, scored by its truth. scripts/accuracy runs many more."""

import json
import subprocess
import sys

import georinex
import numpy as np
import pandas as pd
import pynmeagps
import pytest

import gnssrx
from tests.bench import warnings_of
from tests.positioning.skies import tide_m


@pytest.fixture(scope="module")
def scored(shared, tmp_path_factory):
    def tool(name, *arguments):
        command = [sys.executable, shared / "tools" / name, *arguments]
        return subprocess.run(command, check=True, capture_output=True).stdout

    def run(name, faults="", **keywords):
        scenario, folder = shared / "captures" / "simulated" / name, tmp_path_factory.mktemp(name)
        tool("make_capture.py", scenario, folder / "sky.cu8", *faults.split())
        rate_hz = json.loads((scenario / "truth.json").read_text())["sample_rate_hz"]
        keywords = {"nav": scenario / "nav.rnx", "iono": "klobuchar"} | keywords
        results = gnssrx.run(folder / "sky.cu8", rate=rate_hz, **keywords)
        # That simulator's ground stands still, so its places are ours with the tide put back.
        fixes = results.positions
        place_m = np.column_stack([fixes[f"{axis}_m"] for axis in "xyz"])
        place_m += tide_m(place_m, fixes["gps_week"], fixes["gps_tow_s"])
        fixes.update(zip(("x_m", "y_m", "z_m"), place_m.T, strict=True))
        results.save(folder)
        (folder / "sky.cu8").unlink()
        scores = json.loads(tool("score.py", folder, scenario))
        for score in (score for signal, score in scores.items() if signal != "position"):
            assert (score["phantoms"], score["unflagged_slips"], score["flagged"]) == ([], 0, 0)
            assert score["coverage"] >= 0.95
            assert score["code_carrier_drift_m_s"] < 0.05
            assert score["phase_off_integer_cycles"] < 0.03
            assert 0.4 < score["pseudorange_rms_m"] / score["claimed_sigma_m"] < 2
        assert scores["position"]["coverage"] >= 0.95
        return results, scores, folder

    return run


@pytest.fixture(scope="module")
def static(scored):
    return scored("static", nav=None)


def test_all_signals_from_a_cold_start(static):
    results, scores, _ = static
    assert len(results.summary["channels"]) == 31
    assert all(scores[signal]["pseudorange_rms_m"] < 0.08 for signal in ("E1", "L1C", "B1C"))
    assert scores["L1CA"]["pseudorange_rms_m"] < 0.3
    assert scores["position"]["rms_3d_m"] < 0.25
    assert not warnings_of(results)


def test_other_programs_read_the_files(static, program):
    results, _, folder = static
    command = [
        program("rnx2rtkp"),
        "-p",
        "0",
        "-e",
        "-sys",
        "G,E",
        folder / "observations.obs",
        folder / "navigation.nav",
    ]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    theirs_m = np.array([line.split()[2:5] for line in lines if line[0] != "%"], float)
    ours_m = np.column_stack([results.positions[f"{axis}_m"] for axis in "xyz"])
    # RTKLIB's defaults correct for no atmosphere.
    assert np.linalg.norm(theirs_m - ours_m, axis=1).max() < 20

    galileo = pd.DataFrame(results.observables).query("signal == 'E1'")
    read = georinex.load(folder / "observations.obs", use="E")
    assert read["C1X"].to_numpy().ravel() == pytest.approx(galileo.pseudorange_m, abs=1e-3)
    with (folder / "position.nmea").open("rb") as file:
        latitudes = [message.lat for _, message in pynmeagps.NMEAReader(file) if message.msgID == "GGA"]
    assert latitudes == pytest.approx(results.positions["latitude_deg"], abs=1e-6)


def test_a_car_with_a_warm_crystal(scored):
    faults = "--clock-ppm 47 --drift-ppm-per-s 0.01 --phase-noise 0.3 --tuner-hz -220"
    results, scores, _ = scored("moving", faults)
    assert len(results.summary["channels"]) == 32
    assert scores["E1"]["pseudorange_rms_m"] < 0.25
    assert scores["position"]["rms_3d_m"] < 0.5
    assert results.summary["clock_ppm"] == pytest.approx(47.2, abs=0.1)
    assert results.summary["tuner_offset_hz"] == pytest.approx(-220, abs=0.1)


def test_a_weak_sky(scored):
    _, scores, _ = scored("weak", signals="E1")
    assert scores["E1"]["satellites"] == 8
    assert scores["E1"]["pseudorange_rms_m"] < 0.4
    assert scores["position"]["rms_3d_m"] < 1.5
