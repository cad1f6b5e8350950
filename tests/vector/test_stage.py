import os
import threading
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from itertools import chain
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import gnssrx
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.opening import open_capture
from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.navigation.rinex.writer import format_navigation
from gnssrx.receiver import pipeline, silence
from gnssrx.receiver.options import Options
from gnssrx.receiver.search.cold_start import ColdStart
from gnssrx.simulation import Scenario, simulate_samples
from gnssrx.simulation.scenario import Blockage, Drop, FrontEnd, Level, Oscillator, Receiver, Sky
from gnssrx.simulation.truth import position_errors
from gnssrx.vector import joint_start, stage
from tests.bench import (
    THREADS,
    baseband_of,
    position_errors_m,
    range_errors_m,
    receive,
    rms,
    sky,
    warnings_of,
    write_navigation,
)


@pytest.fixture(scope="module", params=["file", "pipe"])
def among_strong(tmp_path_factory, request):
    """E02 is at 18 dB-Hz and 30 m off its broadcast orbit, E24 sends nothing, and E08 fades for a while."""
    levels = (
        Level(cn0_dbhz=(50,)),
        Level(satellites=("E02",), cn0_dbhz=(18,)),
        Level(satellites=("E08",), times_s=(3, 3.5, 6.5, 7), cn0_dbhz=(45, 16, 16, 45)),
    )
    crystal = Oscillator(error_ppm=-60 if request.param == "file" else 1.5)
    samples, truth = simulate_samples(
        sky(duration_s=10, levels=levels, blockages=(Blockage(satellites=("E24",)),), oscillator=crystal)
    )
    ephemerides = tuple(
        replace(one, af0_s=one.af0_s + 30 / SPEED_OF_LIGHT_M_S * (str(one.satellite) == "E02"))
        for one in truth.navigation.ephemerides
    )
    nav = tmp_path_factory.mktemp("guided") / "nav.rnx"
    nav.write_text(format_navigation(replace(truth.navigation, ephemerides=ephemerides)))
    capture = samples
    if request.param == "pipe":
        os.mkfifo(capture := nav.with_name("pipe.cf32"))
        threading.Thread(target=capture.write_bytes, args=[samples.data], daemon=True).start()
    return gnssrx.run(capture, rate=2.4e6, signals="E1", nav=nav), truth


def test_a_faint_satellites_range_is_measured_and_not_predicted(among_strong):
    results, truth = among_strong
    table, own = results.observables, results.observables["sat"] == "E02"
    assert own.sum() >= 9
    assert table["guided"][own].all()
    assert np.mean(table["cn0_dbhz"][own]) == pytest.approx(18, abs=2)
    sigma_m = rms((table["pseudorange_sigma_m"] / table["pseudorange_sigma_factor"])[own])
    assert rms(range_errors_m(results, truth)[own]) < 3 * sigma_m < 12
    assert np.mean(table["residual_m"][own]) == pytest.approx(30, abs=3 * sigma_m)


def test_a_satellite_that_sends_nothing_gets_no_range(among_strong):
    results, truth = among_strong
    assert "E24" in {str(one.satellite) for one in truth.navigation.ephemerides}
    assert "E24" not in results.observables["sat"]


def test_a_fade_is_one_track_and_the_strong_ones_keep_their_own_loops(among_strong):
    results, truth = among_strong
    table, own = results.observables, results.observables["sat"] == "E08"
    assert own.sum() >= 9
    assert sum(track.sat == "E08" for track in results.tracks) == 1
    assert rms(range_errors_m(results, truth)[own]) < 1
    assert set(table["sat"][table["guided"]]) == {"E02", "E08"}


def test_guided_tracks_can_be_stored_and_estimated_again(among_strong, tmp_path):
    among_strong[0].save(tmp_path)
    stored = gnssrx.load(tmp_path).tracks
    first, again = (next(t for t in tracks if t.sat == "E02") for tracks in (stored, gnssrx.estimate(stored)))
    assert again.carrier["smoothed_phase_cycles"] == pytest.approx(
        first.carrier["smoothed_phase_cycles"], abs=0.02
    )


@pytest.fixture(scope="module")
def faint_sky(tmp_path_factory):
    """Too faint for any loop."""
    faint = Sky(zenith_cn0_dbhz=24, horizon_cn0_dbhz=22)
    scenario = Scenario(
        duration_s=2.05, signals=("L1CA", "E1"), sky=faint, oscillator=Oscillator(error_ppm=0.3)
    )
    samples, truth = simulate_samples(scenario)
    nav = write_navigation(truth, tmp_path_factory.mktemp("faint"))
    return samples, truth, scenario.start + timedelta(seconds=1.5), {"nav": nav, "near": (43.8, 1.7)}


def skip_the_ordinary_search(monkeypatch):
    def nothing(history, options, *_):
        return ColdStart(Baseband(history), options.knowledge(None))

    monkeypatch.setattr(pipeline, "cold_start", nothing)


@pytest.mark.parametrize("off_h", [0, -1.5])
def test_hints_find_a_sky_too_faint_for_any_loop_even_in_local_time(faint_sky, off_h, monkeypatch):
    samples, truth, time, hints = faint_sky
    if off_h:
        skip_the_ordinary_search(monkeypatch)
    results = gnssrx.run(samples, rate=2.4e6, signals="E1", time=time + timedelta(hours=off_h), **hints)
    assert len(set(results.observables["sat"])) >= 8
    assert results.observables["guided"].mean() > 0.5
    assert len(results.positions["capture_s"]) >= 3
    assert position_errors_m(results, truth).max() < 25
    assert ("wrong_time" in warnings_of(results)) == bool(off_h)


def search_jointly(samples, **keywords):
    options = Options.of(**keywords)
    rough = options.knowledge(None)
    return joint_start.joint_start(baseband_of(samples), [rough], 2.05, (), options, THREADS, print)


def test_the_joint_search_goes_on_after_a_false_clock_frequency(faint_sky):
    samples, _, time, hints = faint_sky
    candidates = joint_start.clock_candidates
    with mock.patch.object(joint_start, "clock_candidates", lambda *a: chain([(0, 900.0)], candidates(*a))):
        start, _ = search_jointly(samples, time=time, **hints)
    assert start.crystal.mean == pytest.approx(0.3e-6, abs=0.06e-6)


def test_the_joint_search_uses_flagged_satellites_only_if_asked(faint_sky, tmp_path):
    samples, truth, time, hints = faint_sky
    flagged = tuple(replace(one, healthy=False, health_bits=63) for one in truth.navigation.ephemerides)
    (nav := tmp_path / "nav.rnx").write_text(
        format_navigation(replace(truth.navigation, ephemerides=flagged))
    )
    with mock.patch.object(joint_start, "clock_candidates", lambda *_: [(0, -0.3e-6 * L1_HZ)]):
        found = [
            search_jointly(samples, time=time, **hints | {"nav": nav}, use_unhealthy=u) for u in (False, True)
        ]
    assert [bool(one) for one in found] == [False, True]


def test_a_failed_joint_search_blames_the_hints_before_the_antenna(faint_sky, monkeypatch):
    samples, _, time, hints = faint_sky
    skip_the_ordinary_search(monkeypatch)
    monkeypatch.setattr(silence, "misreading", lambda *_: None)
    with mock.patch.object(joint_start, "clock_candidates", lambda *_: []):
        results = gnssrx.run(samples, rate=2.4e6, signals="E1", time=time, **hints)
    message = warnings_of(results)["no_satellite"]
    assert (
        message.index("--time")
        < message.index("--near")
        < message.index("18 dB-Hz")
        < message.index("bias tee")
    )


ONE_FAINT = Level(cn0_dbhz=(48,)), Level(satellites=("E02",), cn0_dbhz=(21,))


def assert_faint_ranges_are_true(results, truth, at_least):
    table, own = results.observables, results.observables["sat"] == "E02"
    assert own.sum() >= at_least
    assert table["guided"][own].all()
    assert rms(range_errors_m(results, truth)[own]) < 3 * rms(table["pseudorange_sigma_m"][own]) < 20


def test_a_pass_that_reaches_its_longest_hands_a_moving_antenna_over_to_the_next(tmp_path, monkeypatch):
    monkeypatch.setattr(stage, "_LONGEST_PASS_S", 3.6)
    scenario = sky(duration_s=7, levels=ONE_FAINT, receiver=Receiver(speed_m_s=25, heading_deg=40))
    results, truth = receive(scenario, tmp_path)
    assert sum(track.sat == "E02" for track in results.tracks) == 2
    assert_faint_ranges_are_true(results, truth, at_least=6)


def test_a_faint_satellite_is_taken_up_again_after_lost_samples(tmp_path):
    front_end = FrontEnd(drops=(Drop(at_s=4.5, samples=16384),))
    results, truth = receive(sky(duration_s=9, levels=ONE_FAINT, front_end=front_end), tmp_path)
    assert sum(track.sat == "E02" for track in results.tracks) == 2
    assert_faint_ranges_are_true(results, truth, at_least=7)


def test_a_stream_with_two_strong_satellites_has_running_fixes_from_the_faint_ones(tmp_path):
    """E08 is lost and found again, so that a scalar and a guided track overlap. E24 sends nothing."""
    levels = (
        Level(cn0_dbhz=(23,)),
        Level(satellites=("E02",), cn0_dbhz=(42,)),
        Level(satellites=("E08",), times_s=(3, 3.5, 7, 7.5), cn0_dbhz=(42, 18, 18, 42)),
    )
    scenario = sky(duration_s=16, levels=levels, blockages=(Blockage(satellites=("E24",)),))
    samples, truth = simulate_samples(scenario)
    os.mkfifo(pipe := tmp_path / "pipe.cf32")
    threading.Thread(target=pipe.write_bytes, args=[samples.data], daemon=True).start()
    hints = {"time": scenario.start + timedelta(seconds=1.5), "near": (43.8, 1.7)}
    options, shown = Options.of(signals="E1", nav=write_navigation(truth, tmp_path), **hints), []
    with closing(open_capture(pipe, rate=2.4e6)) as source:
        pipeline.receive(source, options, pipeline.Observer(watch=shown.append))

    rows = pd.concat(pd.DataFrame(one.observables) for one in shown if len(one.observables["sat"]))
    assert not rows.duplicated(["capture_s", "sat"]).any()
    assert "E24" not in set(rows.sat)
    changes = rows.groupby("sat").guided.shift().eq(~rows.guided)
    assert changes.any()
    assert (rows.lli[changes] & 1).all()
    fixes = pd.concat(pd.DataFrame(one.positions) for one in shown if len(one.positions["capture_s"]))
    assert len(fixes) >= 5
    assert np.diff(fixes.capture_s) == pytest.approx(1, abs=0.01)
    errors = position_errors({name: fixes[name].to_numpy() for name in fixes}, truth)
    for axis in ("east", "north", "up"):
        assert (np.abs(errors[f"{axis}_error_m"]) < 3.5 * fixes[f"sigma_{axis}_m"]).all()
        assert fixes[f"sigma_{axis}_m"].median() < 20


def test_a_streams_vector_loop_stops_at_lost_samples_before_they_are_counted(tmp_path, monkeypatch):
    """A faint track that ran on for a moment would join the times before and after the gap."""
    spans_s, end = [], stage.VectorTracking._end

    def note(self, run, **keywords):
        spans_s.append((run.loop.start.capture_s, run.loop.time_s))
        end(self, run, **keywords)

    monkeypatch.setattr(stage.VectorTracking, "_end", note)
    monkeypatch.setattr("gnssrx.timing.timeline.measure_gaps", lambda *_: [])  # as with weak signals
    front_end = FrontEnd(drops=(Drop(at_s=7.3, samples=16384),))
    samples, truth = simulate_samples(sky(duration_s=9.5, levels=ONE_FAINT, front_end=front_end))
    os.mkfifo(pipe := tmp_path / "pipe.cf32")
    threading.Thread(target=pipe.write_bytes, args=[samples.data], daemon=True).start()
    gnssrx.run(pipe, rate=2.4e6, signals="E1", nav=write_navigation(truth, tmp_path))
    assert 6.8 < spans_s[0][1] < 7.35
