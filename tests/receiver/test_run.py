from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import gnssrx
from gnssrx.signals import E1
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.scenario import Blockage, Echo, FrontEnd, Level, Receiver, Segment, Sky
from gnssrx.simulation.truth import observable_errors
from tests.bench import (
    assert_same_within_sigmas,
    channels_of,
    position_errors_m,
    range_errors_m,
    receive,
    rms,
    sky,
    warnings_of,
)

ALL_SIGNALS = "E1", "L1C", "B1C", "L1CA"


@pytest.fixture(scope="module")
def drive():
    turns = Segment(duration_s=6, acceleration_m_s2=3), Segment(duration_s=6, turn_deg_s=15)
    samples, truth = simulate_samples(sky(duration_s=20, receiver=Receiver(segments=turns)))
    return samples, truth, gnssrx.run(samples, rate=2.4e6, signals="E1")


def test_a_cold_start_fixes_every_epoch_of_a_drive(drive):
    _, truth, results = drive
    assert channels_of(results) == set(truth.channels)
    assert results.positions["capture_s"] == pytest.approx(np.arange(20), abs=1e-3)
    assert rms(position_errors_m(results, truth)) < 0.5
    assert results.summary["clock_ppm"] == pytest.approx(truth.clock_ppm, abs=0.001)
    assert results.summary["tuner_offset_hz"] == pytest.approx(-62, abs=0.1)
    assert not results.summary["warnings"]


def test_errors_are_as_large_as_their_bounds_say(drive):
    _, truth, results = drive
    errors = observable_errors(results.observables, truth)
    assert 0.4 < rms(errors["pseudorange_error_m"] / results.observables["pseudorange_bound_m"]) < 1.6
    assert 0.6 < rms(errors["phase_error_rad"] / results.observables["phase_bound_rad"]) < 1.2
    assert all(0.8 < channel["error_to_bound"] < 1.25 for channel in results.summary["channels"])


def test_code_and_carrier_keep_together_in_spite_of_the_tuner(drive):
    table = pd.DataFrame(drive[2].observables)
    apart_m = (table.pseudorange_m - E1.wavelength_m * table.carrier_phase_cycles).groupby(table.sat)
    assert (apart_m.max() - apart_m.min()).max() < 0.1


def test_threads_change_no_digit(drive):
    samples, _, results = drive
    alone = gnssrx.run(samples, rate=2.4e6, signals="E1", threads=1)
    for ours, theirs in ((alone.observables, results.observables), (alone.positions, results.positions)):
        assert pd.DataFrame(ours).equals(pd.DataFrame(theirs))


@pytest.mark.parametrize(("keywords", "limit_m"), [({"smooth": False}, 0.3), ({"tracker": "pll"}, 0.3)])
def test_the_other_estimators_work_and_claim_more_error(drive, keywords, limit_m):
    samples, truth, best = drive
    results = gnssrx.run(samples, rate=2.4e6, signals="E1", **keywords)
    assert len(results.positions["capture_s"]) >= 19
    assert rms(range_errors_m(results, truth)) < limit_m
    assert rms(results.observables["pseudorange_sigma_m"]) > 1.3 * rms(
        best.observables["pseudorange_sigma_m"]
    )


def test_the_sample_wise_filter_agrees_with_the_block_filter():
    scenario = sky(duration_s=0.6, satellites=("E02", "E05"))
    block, sample = (receive(scenario, tracker=name, smooth=False)[0] for name in ("ekf", "sample"))
    assert_same_within_sigmas(block, sample)


def test_all_signals_give_one_fix_across_the_end_of_a_week(tmp_path):
    start = datetime(2025, 6, 7, 23, 59, 34, tzinfo=UTC)
    results, truth = receive(sky(duration_s=16, start=start, signals=ALL_SIGNALS), tmp_path)
    assert channels_of(results) == set(truth.channels)
    assert rms(position_errors_m(results, truth)) < 0.4
    seconds = (results.positions["gps_week"] - 2369) * 604_800 + results.positions["gps_tow_s"]
    assert seconds == pytest.approx(604_792 + np.arange(16), abs=1e-3)
    ranges_m = pd.DataFrame(results.observables).pivot(index=["capture_s", "sat"], columns="signal")
    assert rms(ranges_m.pseudorange_m.L1C - ranges_m.pseudorange_m.L1CA) < 0.8


def test_without_the_time_pseudoranges_are_right_but_for_a_common_term():
    results, truth = receive(sky(duration_s=0.6))
    assert np.isnan(results.observables["gps_tow_s"]).all()
    assert np.isfinite(results.observables["pseudorange_m"]).all()
    assert rms(range_errors_m(results, truth)) < 1
    assert "no_fix" in warnings_of(results)


def test_a_satellite_that_comes_late_is_followed_from_when_it_came():
    results, _ = receive(sky(duration_s=12, blockages=(Blockage(satellites=("E21",), end_s=5.3),)))
    assert results.observables["capture_s"][results.observables["sat"] == "E21"].min() == pytest.approx(
        6, abs=0.1
    )


def test_a_fix_points_to_satellites_too_weak_for_the_first_search(tmp_path):
    results, truth = receive(
        sky(duration_s=14, levels=(Level(satellites=("E08",), cn0_dbhz=(27,)),)), tmp_path
    )
    assert channels_of(results) == set(truth.channels)
    assert np.count_nonzero(results.observables["sat"] == "E08") >= 13


def test_a_weak_sky_gets_a_deeper_search_unasked():
    results, truth = receive(sky(duration_s=2, sky=Sky(zenith_cn0_dbhz=33, horizon_cn0_dbhz=33)))
    assert channels_of(results) == set(truth.channels)


def test_phase_lock_holds_through_a_fade_to_24_dbhz():
    results, truth = receive(sky(duration_s=24, levels=(Level(times_s=(2, 8), cn0_dbhz=(44, 24)),)))
    assert all(channel["locked_s"] > 23.5 for channel in results.summary["channels"])
    late = results.observables["capture_s"] > 9
    assert np.mean(results.observables["cn0_dbhz"][late]) == pytest.approx(24, abs=1)
    assert np.abs(observable_errors(results.observables, truth)["phase_error_rad"]).max() < 0.5


def test_tracking_comes_back_after_ten_seconds_of_nothing(tmp_path):
    results, truth = receive(sky(duration_s=36, blockages=(Blockage(start_s=12.2, end_s=22.2),)), tmp_path)
    assert set(np.round(results.positions["capture_s"])) >= {*range(12), *range(24, 36)}
    assert np.abs(range_errors_m(results, truth)).max() < 1
    assert not results.summary["gaps"]


def test_a_channel_with_a_fading_echo_is_marked_and_trusted_less():
    results, truth = receive(sky(duration_s=30, echoes=(Echo(satellites=("E24",), fading_period_s=15),)))
    assert [channel["sat"] for channel in results.summary["channels"] if channel["multipath"]] == ["E24"]
    assert rms(range_errors_m(results, truth)) < 3 * rms(results.observables["pseudorange_sigma_m"])


def test_the_full_cboc_is_used_where_the_bandwidth_holds_it():
    ratios, bounds_m = [], []
    for rate_hz in (4e6, 16e6):
        results, truth = receive(sky(duration_s=1, front_end=FrontEnd(sample_rate_hz=rate_hz)))
        ratios.append(rms(range_errors_m(results, truth) / results.observables["pseudorange_bound_m"]))
        bounds_m.append(rms(results.observables["pseudorange_bound_m"]))
    assert max(ratios) < 1.8
    assert bounds_m[0] > 2.5 * bounds_m[1]
