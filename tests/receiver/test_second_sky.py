import io
import re
import sys
from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pymap3d
import pytest

import gnssrx
from gnssrx.capture.opening import open_capture
from gnssrx.receiver.options import Options
from gnssrx.receiver.pipeline import receive as run_pipeline
from gnssrx.receiver.run import Observer
from gnssrx.receiver.solve_again import solve_again
from gnssrx.results.rinex_observations import write_observations
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.scenario import AnalogFilter, Blockage, Drop, Echo, FrontEnd, Oscillator, Receiver
from tests.bench import position_errors_m, range_errors_m, receive, sky, warnings_of

OWN = sky(duration_s=1.2, signals=("E1", "L1CA"))
HOME = OWN.receiver.latitude_deg, OWN.receiver.longitude_deg, OWN.receiver.height_m
simulated = cache(simulate_samples)


def place_at(away_m):
    return pymap3d.aer2geodetic(60, 0, away_m, *HOME)[:2]


def two_skies(db, away_m, late_us, own=OWN, **changes):
    """Our sky and its truth, with a copy that has no noise of its own."""
    latitude_deg, longitude_deg = place_at(away_m)
    copy = replace(
        own,
        start=own.start - timedelta(microseconds=late_us),
        receiver=Receiver(latitude_deg=latitude_deg, longitude_deg=longitude_deg),
        front_end=FrontEnd(noise=False),
        **changes,
    )
    samples, truth = simulated(own)
    return samples + np.float32(10 ** (db / 20)) * simulate_samples(copy)[0][: len(samples)], truth


def hints(truth):
    return {"nav": truth.navigation, "time": truth.start.utc(), "near": HOME[:2]}


def miss_m(results, place):
    """From that place to the nearer of those that the warning names."""
    named = np.array(re.findall(r"as at (\S+), (\S+),", warnings_of(results)["spoofing"]), float)
    return np.hypot(*pymap3d.geodetic2enu(*named.T, 0, *place[:2], 0)[:2]).min()


@pytest.mark.parametrize(
    ("db", "away_m", "late_us", "changes"),
    [
        (-6, 100e3, -700, {}),
        (0, 3e3, 150, {"oscillator": Oscillator(error_ppm=2.1)}),
        (10, 300, 1000, {}),  # C/A's peaks overlap
        (10, 300, 0, {}),  # all overlap, and some of the copy's are early, as no repeater's are
        (6, 10e3, 300, {"signals": ("L1CA",)}),
    ],
)
def test_a_generators_copy_leaves_no_fix_and_a_warning_with_both_places(db, away_m, late_us, changes):
    samples, truth = two_skies(db, away_m, late_us, **changes)
    results = gnssrx.run(samples, rate=2.4e6, signals=OWN.signals, **hints(truth))
    assert not len(results.positions["x_m"])
    assert "mean_position" not in results.summary
    assert max(miss_m(results, HOME), miss_m(results, place_at(away_m))) < 60


@pytest.mark.parametrize(("late_us", "signals"), [(-3, OWN.signals), (-1003, ("L1CA",))])
def test_a_close_early_copy_with_its_own_drift_or_bits_is_no_repeater(late_us, signals):
    drift = {"oscillator": Oscillator(error_ppm=0.81)} if late_us == -3 else {}
    samples, truth = two_skies(3, 300, late_us, signals=signals, **drift)
    results = gnssrx.run(samples, rate=2.4e6, signals=OWN.signals, **hints(truth))
    assert [one["is_repeated"] for one in results.summary["second_skies"]] == [False]
    assert not len(results.positions["x_m"])


def test_the_places_are_named_once_there_are_orbits(tmp_path):
    samples, truth = two_skies(4, 30e3, 1500, replace(OWN, duration_s=5, signals=("E1",)))
    gnssrx.run(samples, rate=2.4e6, signals="E1").save(tmp_path)
    stored = gnssrx.load(tmp_path)
    assert "could not be found" in warnings_of(stored)["spoofing"]
    again = solve_again(stored, nav=truth.navigation)
    assert not len(again.positions["x_m"])
    assert not len(gnssrx.solve(again.observables, truth.navigation)["x_m"])
    assert max(miss_m(again, HOME), miss_m(again, place_at(30e3))) < 20
    for name, observables in (
        ("spoofed", again.observables),
        ("trusted", again.observables | {"spoofed": 0}),
    ):
        write_observations(tmp_path / name, observables, again.positions, "", "")
        assert (tmp_path / name).exists() == (name == "trusted")


@pytest.mark.parametrize(("db", "late_us"), [(10, 8), (5, 2)])
def test_under_a_repeater_the_ranges_and_the_fix_are_the_earlier_skys(db, late_us, tmp_path):
    samples, truth = two_skies(db, 100, late_us, replace(OWN, duration_s=5, signals=("E1",)))
    results = gnssrx.run(samples, rate=2.4e6, signals="E1", nav=truth.navigation)
    assert "repeater's copy" in warnings_of(results)["spoofing"]
    assert miss_m(results, place_at(100)) < 20
    assert np.abs(range_errors_m(results, truth)).max() < (2 if late_us == 2 else 10)  # if it gets a ray
    assert len(position_errors_m(results, truth)) >= 4
    assert position_errors_m(results, truth).max() < 10
    results.save(tmp_path)
    for again in (solve_again(gnssrx.load(tmp_path)), solve_again(gnssrx.load(tmp_path), interval=0.5)):
        assert again.positions["x_m"][-1] == pytest.approx(results.positions["x_m"][-1], abs=1)
        assert "repeater's copy" in warnings_of(again)["spoofing"]


def test_no_running_fix_follows_a_copy_that_is_switched_on(monkeypatch):
    own = replace(OWN, duration_s=8, signals=("E1",))
    samples, truth = two_skies(10, 300, 0, own, blockages=(Blockage(end_s=5.3),))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(samples.tobytes())))
    statuses, conditions = [], []
    results = run_pipeline(
        open_capture("-", rate=2.4e6, format="cf32"),
        Options.of(signals="E1", nav=truth.navigation),
        Observer(watch=statuses.append, warn=conditions.append),
    )
    assert any(notice.code == "spoofing" for notice in conditions[-1].notices)
    running = [replace(results, positions=one.positions) for one in statuses if len(one.positions["x_m"])]
    assert running
    assert max(position_errors_m(one, truth).max() for one in [*running, results]) < 10
    assert 3 < results.summary["second_skies"][0]["start_s"] < 5.3


SHORT = replace(OWN, duration_s=0.5)
HALF_OF_THE_SKY = "E02", "E05", "E21", "E30", "G11", "G16", "G21", "G27"


@pytest.mark.parametrize(
    "changes",
    [
        {"echoes": (Echo(satellites=HALF_OF_THE_SKY, power_db=-5, extra_path_m=400),)},
        {"front_end": FrontEnd(noise=False)},
        {"front_end": FrontEnd(analog_filter=AnalogFilter(order=8, bandwidth_hz=1.4e6))},
        {"front_end": FrontEnd(iq_gain_db=6, iq_phase_deg=30, sample_rate_hz=2.048e6)},
        {"front_end": FrontEnd(drops=(Drop(at_s=0.025, samples=700),)), "duration_s": 1.2},
    ],
)
def test_a_wall_or_a_faulty_radio_is_no_second_sky(changes):
    results, _ = receive(replace(SHORT, **changes))
    assert len(results.summary["channels"]) > 8
    assert "spoofing" not in warnings_of(results)


def test_the_mirror_image_in_real_samples_is_no_second_sky():
    results = gnssrx.run(simulated(SHORT)[0].real.copy(), rate=2.4e6, signals=SHORT.signals)
    assert len(results.summary["channels"]) > 8
    assert "spoofing" not in warnings_of(results)
