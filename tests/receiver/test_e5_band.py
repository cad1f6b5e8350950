"""The E5 band and L1C/B from end to end: real recordings, another project's simulator, and our own."""

import json
import math
from dataclasses import replace
from datetime import UTC, datetime

import georinex
import numpy as np
import pandas as pd
import pytest

import gnssrx
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals import E5, SIGNALS
from gnssrx.simulation.scenario import FrontEnd, Oscillator
from gnssrx.simulation.truth_files import load_truth
from tests.bench import (
    STRONG_SKY,
    channels_of,
    position_errors_m,
    range_errors_m,
    receive,
    rms,
    sky,
    warnings_of,
)

SX3 = "sx3/SX3_AltBOC_DualRF_Band0_FE0_ANT0_f1191795000.stream"


@pytest.fixture(scope="module")
def real(shared):
    return shared / "captures" / "real"


@pytest.fixture(scope="module")
def expected(real):
    return json.loads((real / "expected_e5.json").read_text())


@pytest.mark.parametrize(
    ("name", "description"),
    [
        ("estec-l5-12msps.ci8", {"rate": 12e6, "band": "L5"}),
        ("sx3-e5b-20msps.ci8", {"rate": 20e6, "signals": "E5b"}),
        ("pocketsdr-12msps-real.bin", {"format": "ri8", "rate": 12e6, "if_hz": 3e6, "signals": "L1C/B"}),
    ],
)
def test_finds_every_strong_satellite_and_no_other_than_those_listed(real, expected, name, description):
    found = pd.DataFrame(gnssrx.acquire(real / name, **description)).set_index(["sat", "signal"])
    listed = {(s["sat"], s["signal"]): s for s in expected[name]["satellites"]}
    assert {key for key, s in listed.items() if s["strong"]} <= set(found.index) <= listed.keys()
    for key, row in found.iterrows():
        apart_s = (row.code_delay_samples - listed[key]["code_delay_samples"]) / description["rate"]
        assert abs(math.remainder(apart_s, 1e-3)) * SIGNALS[key[1]].chip_rate_hz < 0.1
        assert row.doppler_hz == pytest.approx(listed[key]["doppler_hz"], abs=20)


def test_real_altboc_is_held_on_the_peak_that_its_sidebands_point_to(real, expected):
    results = gnssrx.run(real / "sx3/SX3_AltBOC_DualRF.smfx", signals="E5")
    assert [track.sat for track in results.tracks] == ["E11", "E12", "E19", "E30"]
    for track in results.tracks:
        listed = {s["signal"]: s for s in expected[SX3]["satellites"] if s["sat"] == track.sat}
        start_s = np.mean([listed[name]["code_delay_samples"] for name in ("E5a", "E5b")]) / 100e6
        sent_s = (track.carrier["capture_s"] - start_s) * E5.code_rate(listed["E5"]["doppler_hz"])
        assert abs(np.mean((sent_s + 5e-4) % 1e-3 - 5e-4)) * SPEED_OF_LIGHT_M_S < 0.5
        for side in ("early_side", "late_side"):
            assert track.record[side].sum() / track.record["pilot"].sum() == pytest.approx(-0.72, abs=0.1)


def test_an_independent_simulators_l5_band_gives_ranges_a_fix_and_rinex(shared, tmp_path):
    folder = shared / "captures/simulated/l5"
    models = {"nav": folder / "nav.rnx", "iono": "klobuchar", "tropo": "flat"}
    results = gnssrx.run(folder / "samples.iq1", format="c1", rate=7.2e6, band="L5", duration=8, **models)
    truth = load_truth(folder)
    assert channels_of(results) == set(truth.channels)
    assert not warnings_of(results)
    assert rms(range_errors_m(results, truth)) < 0.08
    assert rms(position_errors_m(results, truth)) < 0.25

    results.save(tmp_path)
    text, table = (tmp_path / "observations.obs").read_text(), pd.DataFrame(results.observables)
    for system, code, shift in (("G", "5Q", -0.25), ("E", "5Q", 0.25), ("C", "5P", 0.25)):
        read, ours = (
            georinex.load(tmp_path / "observations.obs", use=system),
            table[table.sat.str[0] == system],
        )
        assert read[f"C{code}"].to_numpy().ravel() == pytest.approx(ours.pseudorange_m, abs=1e-3)
        assert read[f"L{code}"].to_numpy().ravel() == pytest.approx(
            ours.carrier_phase_cycles + shift, abs=1e-3
        )
        assert f"{system} L{code} {shift:8.5f}" in text


def test_a_cold_fix_from_beidou_alone_with_a_plain_crystal():
    scenario = sky(
        duration_s=9.6,
        start=datetime(2025, 6, 4, 10, 0, 31, 700_000, tzinfo=UTC),  # just before an ephemeris begins
        signals=("B2a",),
        sky=replace(STRONG_SKY, ionosphere="none"),
        oscillator=Oscillator(error_ppm=20),
        front_end=FrontEnd(sample_rate_hz=4e6),
    )
    results, truth = receive(scenario, iono="none")
    assert channels_of(results) == set(truth.channels)
    assert results.summary["clock_ppm"] == pytest.approx(20, abs=0.01)
    assert results.summary["tuner_offset_hz"] == pytest.approx(-62, abs=0.2)
    assert len(results.positions["x_m"]) >= 9
    assert rms(position_errors_m(results, truth)) < 1
