import shutil
from dataclasses import replace
from pathlib import Path

import allantools
import numpy as np
import pandas as pd
import pytest

import gnssrx
from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.receiver.solve_again import solve_again
from gnssrx.results.double_differences import double_differences
from gnssrx.simulation import Scenario
from gnssrx.simulation.scenario import Oscillator, Receiver
from tests.bench import receive

WAVELENGTH_M = SPEED_OF_LIGHT_M_S / L1_HZ
OLD = Path(__file__).parents[1] / "results" / "format-1"


def longer(results, code_m, carrier_m):
    table = dict(results.observables)
    for name, more in (
        ("pseudorange_m", code_m),
        ("pseudorange_raw_m", code_m),
        ("carrier_phase_cycles", carrier_m / WAVELENGTH_M),
    ):
        table[name] = table[name] + more
    return replace(results, observables=table)


def test_one_capture_twice_keeps_what_one_satellite_has_and_loses_the_clock(results):
    time_s, is_bad = results.observables["capture_s"], results.observables["sat"] == "E05"
    found = double_differences(results, longer(results, 50 * time_s + 2 * is_bad, 40 * time_s + 7 * is_bad))
    assert found.fit == "none"
    assert found.table["code_m"] == pytest.approx(2.0 * (found.table["sat"] == "E05"), abs=1e-6)
    assert np.nanmax(np.abs(found.table["carrier_m"])) < 1e-6


def test_a_moving_rover_with_another_clock_and_other_epochs_leaves_noise(results, capture):
    scenario = Scenario(
        duration_s=5,
        seed=0,
        signals=("E1",),
        receiver=Receiver(latitude_deg=43.565, speed_m_s=15),
        oscillator=Oscillator(error_ppm=-30),
    )
    rover, _ = receive(scenario, nav=results.navigation, time=scenario.start, interval=0.3, threads=1)
    found = double_differences(results, rover)
    assert (found.fit, found.baseline_m) == ("each epoch", pytest.approx(590, abs=20))
    assert np.nanstd(found.table["code_m"]) < 0.6
    assert 0.0002 < np.nanstd(found.table["carrier_m"]) < 0.004

    table = rover.observables
    slipped = longer(rover, 0, WAVELENGTH_M * (table["sat"] == "E05") * (table["capture_s"] > 2.5))
    assert np.nanstd(double_differences(results, slipped).table["carrier_m"]) > 0.01
    next_day = replace(rover, positions=rover.positions | {"gps_tow_s": rover.positions["gps_tow_s"] + 86400})
    assert double_differences(results, next_day) is None


def test_folders_of_one_name_an_old_one_and_users_text(results, tmp_path):
    channels = [channel | {"model_error_m": 0.123} for channel in results.summary["channels"][:2]]
    few = results.summary | {"channels": channels, "verdict": {"text": "Near <b>the bound."}}
    few["capture"] = few["capture"] | {"path": None}  # its truth would judge the run anew
    replace(results, summary=few, tracks=()).save(tmp_path / "=<b>" / "out")
    shutil.copytree(tmp_path / "=<b>", tmp_path / "copy")
    gnssrx.compare([tmp_path / "=<b>" / "out", tmp_path / "copy" / "out", OLD], tmp_path / "both")
    rows = pd.read_csv(tmp_path / "both" / "compare.csv")
    assert rows.run.unique().tolist() == ["'=<b>/out", "copy/out", "results/format-1"]
    assert len(rows) == 4 + len(gnssrx.load(OLD).summary["channels"])
    assert rows.cn0_dbhz[:2].tolist() == [channel["cn0_dbhz"] for channel in few["channels"]]
    assert rows.dd_code_m[2:4].max() == 0
    page = (tmp_path / "both" / "compare.html").read_text("utf-8")
    assert all(text in page for text in ("=&lt;b&gt;/out", "Near &lt;b&gt;the bound.", "<td>0.123</td>"))
    assert not any(text in page for text in ("<b>", "<script", "http:", "https:"))


def test_a_users_own_compare_csv_is_kept(results, tmp_path):
    (tmp_path / "compare.csv").write_text("mine\n")
    with pytest.raises(gnssrx.GnssrxError, match=r"compare\.csv"):
        gnssrx.compare([results, results], tmp_path)
    assert (tmp_path / "compare.csv").read_text() == "mine\n"


def test_the_allan_deviation_is_of_the_clock_that_the_carriers_share(results):
    def clock_m(time_s):
        return 2 * np.sin(time_s)

    time_s = results.observables["capture_s"]
    wandering = longer(results, clock_m(time_s), clock_m(time_s))
    wandering.observables["doppler_hz"] = (
        results.observables["doppler_hz"] - 2 * np.cos(time_s) / WAVELENGTH_M
    )
    found = solve_again(wandering).summary["allan_deviation"]
    judged = allantools.oadev(clock_m(np.unique(time_s)) / SPEED_OF_LIGHT_M_S, taus=found["tau_s"])[1]
    assert found["deviation"] == pytest.approx(judged, rel=0.05, abs=0)


def test_loaded_frames_have_their_own_time_in_their_bits_and_show_a_spoilt_page(results, tmp_path):
    track = results.tracks[0]
    record = track.record[:].copy()
    record["data"][550:900] = np.random.default_rng(0).normal(0, 3, 350)
    replace(results, tracks=(replace(track, record=record), results.tracks[-1])).save(tmp_path)
    frames = pd.DataFrame(gnssrx.load(tmp_path).frames)
    whole = frames[frames.sat != track.sat]
    assert whole.passed.all()
    assert len(whole) == results.summary["channels"][-1]["frames"]
    assert frames[~frames.passed].capture_s.tolist() == pytest.approx([2.08], abs=0.02)
    # Galileo's words 0, 5 and 6 hold the time of week at which their page starts.
    places = {0: 108, 5: 85, 6: 105}
    told = [
        (int(bits[at : at + 20], 2), tow_s)
        for bits, tow_s in zip(whole.bits, whole.gps_tow_s, strict=True)
        if (at := places.get(int(bits[:6], 2)))
    ]
    assert told
    assert all(sent == given for sent, given in told)
