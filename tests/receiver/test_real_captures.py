"""Recordings from real radios, against values that other programs measured."""

import csv
import json
import math

import numpy as np
import pandas as pd
import pymap3d
import pytest

import gnssrx
from gnssrx.signals import SIGNALS
from tests.bench import assert_same_within_sigmas, channels_of, warnings_of

POCKET = {"format": "ci8", "rate": 4e6, "invert": True}
REAL_IF = {"format": "ri8", "rate": 12e6, "if_hz": 3e6}
FLIGHT = {"format": "ri8", "rate": 20.48e6, "if_hz": 5499998.474}
# By the name in expected.json: the file to open, and what it does not say itself.
FILES = {
    "pocketsdr-4msps.bin": ("pocketsdr-4msps.bin", POCKET),
    "pocketsdr-12msps-real.bin": ("pocketsdr-12msps-real.bin", REAL_IF),
    "cttc-4ms.bin": ("cttc-4ms.bin", {"format": "cf32", "rate": 4e6}),
    "bladerf/20170911_1118Z.dat": ("bladerf/20170911_1118Z.sdrx", {}),
    "estec/estec.dat": ("estec/estec.xml", {}),
    "sx3/SX3_AltBOC_DualRF_Band1_FE0_ANT0_f1575420000.stream": ("sx3/SX3_AltBOC_DualRF.smfx", {}),
    "flight/flight.bin": ("flight/flight.bin", FLIGHT),
}


@pytest.fixture(scope="module")
def real(shared):
    return shared / "captures" / "real"


@pytest.fixture(scope="module")
def expected(real):
    return json.loads((real / "expected.json").read_text())


def strong(about):
    return {
        (s["sat"], s["signal"]): s for s in about["satellites"] if s["strong"] and int(s["sat"][1:]) < 100
    }


@pytest.mark.parametrize("name", FILES)
def test_finds_every_strong_satellite(real, expected, name):
    about, (path, description) = expected[name], FILES[name]
    found = pd.DataFrame(gnssrx.acquire(real / path, **description)).set_index(["sat", "signal"])
    assert strong(about).keys() <= set(found.index)
    for key, satellite in strong(about).items():
        apart_s = (found.code_delay_samples[key] - satellite["code_delay_samples"]) / about["sample_rate_hz"]
        assert (
            abs(math.remainder(apart_s, SIGNALS[key[1]].code_period_s)) * SIGNALS[key[1]].chip_rate_hz < 0.2
        )
        assert found.doppler_hz[key] == pytest.approx(satellite["doppler_hz"], abs=60)


@pytest.mark.parametrize("skip_s", [0.0, 0.25, 0.4])
def test_satellites_15_db_below_the_strongest_are_found_in_43_ms(real, skip_s):
    found = gnssrx.acquire(real / "pocketsdr-4msps.bin", **POCKET, skip=skip_s, duration=0.043)
    channels = set(zip(found["sat"], found["signal"], strict=True))
    assert {("G04", "L1CA"), ("G04", "L1C"), ("G25", "L1CA"), ("G18", "L1CA"), ("J01", "L1CA")} <= channels


def test_a_strong_sky_at_a_wrong_intermediate_frequency_leaves_no_false_satellite(real):
    assert not len(gnssrx.acquire(real / "pocketsdr-4msps.bin", **POCKET, if_hz=420e3, signals="L1CA")["sat"])


def test_tracks_half_a_second_of_all_four_signals_at_their_bounds(real, expected):
    results = gnssrx.run(real / "pocketsdr-4msps.bin", **POCKET)
    assert strong(expected["pocketsdr-4msps.bin"]).keys() <= channels_of(results)
    assert min(channel["locked_s"] for channel in results.summary["channels"]) > 0.45
    galileo = pd.DataFrame(results.observables).query("signal == 'E1'")
    assert {"E07", "E15", "E27", "E30"} <= set(galileo.sat)
    assert galileo[["pseudorange_m", "pseudorange_bound_m", "phase_bound_rad"]].notna().all(axis=None)
    ratios = [
        channel["error_to_bound"] for channel in results.summary["channels"] if channel["signal"] != "L1CA"
    ]
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_notices_unasked_that_a_real_spectrum_is_mirrored(real):
    results = gnssrx.run(real / "pocketsdr-4msps.bin", format="ci8", rate=4e6, signals="L1CA")
    assert "inverted" in warnings_of(results)


def test_the_sample_wise_filter_agrees_on_real_noise(real):
    keywords = POCKET | {"signals": "E1", "smooth": False}
    assert_same_within_sigmas(
        *(gnssrx.run(real / "pocketsdr-4msps.bin", tracker=t, **keywords) for t in ("ekf", "sample"))
    )


@pytest.mark.parametrize("signals", ["E1", None])
def test_nothing_is_carried_across_a_real_gap(real, signals):
    results = gnssrx.run(real / "pocketsdr-12msps-real.bin", signals=signals, **REAL_IF)
    assert len(results.tracks) >= 8
    spans_s = [track.carrier["capture_s"][[0, -1]] for track in results.tracks]
    assert not [span_s for span_s in spans_s if span_s[0] < 0.087 < span_s[1]]
    assert results.summary["gaps"] == [{"capture_s": pytest.approx(0.087, abs=0.01), "samples": None}]


def snapshot(real, row, **changes):
    hints = {"nav": real / "snapshots" / "nav.rnx", "time": row["time_utc"], "near": (51.5, -0.9)} | changes
    return gnssrx.run(real / "snapshots" / row["file"], rate=4.092e6, **hints)


def distance_m(positions, latitude_deg, longitude_deg):
    places = (
        positions["latitude_deg"],
        positions["longitude_deg"],
        0,
        float(latitude_deg),
        float(longitude_deg),
        0,
    )
    return np.hypot(*pymap3d.geodetic2enu(*places)[:2])


@pytest.fixture(scope="module")
def walk(real):
    return list(csv.DictReader((real / "snapshots" / "truth.csv").read_text().splitlines()))


def test_twelve_milliseconds_give_a_fix(real, walk):
    errors_m = np.concatenate(
        [distance_m(snapshot(real, r).positions, r["latitude_deg"], r["longitude_deg"]) for r in walk]
    )
    assert len(errors_m) == 12
    assert np.median(errors_m) < 15
    assert errors_m.max() < 40


def test_hints_find_a_sky_that_is_too_faint_for_a_blind_search(real, walk):
    positions = snapshot(real, walk[1], duration=0.004).positions
    (error_m,) = distance_m(positions, walk[1]["latitude_deg"], walk[1]["longitude_deg"])
    assert error_m < 3 * math.hypot(positions["sigma_east_m"][0], positions["sigma_north_m"][0])


@pytest.mark.parametrize(
    "wrong", [{"near": (42.8, -1.3)}, {"time": "2021-11-23T12:40:00"}, {"time": "2021-11-22T13:10:00"}]
)
def test_wrong_hints_never_give_a_wrong_fix(real, walk, wrong):
    results = snapshot(real, walk[0], **wrong)
    errors_m = distance_m(results.positions, walk[0]["latitude_deg"], walk[0]["longitude_deg"])
    assert (errors_m < 50).all()
    assert len(errors_m) or "no_fix" in warnings_of(results)


def test_a_fix_in_an_aircraft(real, expected):
    hints = {"nav": real / "flight" / "flight.12n", "time": "2012-01-26T12:45:44", "near": "52.5,10.4"}
    results = gnssrx.run(real / "flight" / "flight.bin", signals="L1CA", **FLIGHT, **hints)
    latitude_deg, longitude_deg, _ = pymap3d.ecef2geodetic(
        *expected["flight/flight.bin"]["true_position"]["ecef_m"]
    )
    assert distance_m(results.positions, latitude_deg, longitude_deg).max() < 50
