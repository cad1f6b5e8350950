"""A hint of the time is tested against the signals, or else the results say that it could not be."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import gnssrx
from gnssrx.gps_time import GpsTime
from gnssrx.receiver.solve_again import solve_again
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.scenario import Echo
from gnssrx.simulation.truth import position_errors
from tests.bench import position_errors_m, quantised, receive, sky, warnings_of, write_navigation

START = datetime(2025, 6, 4, 10, 0, 31, tzinfo=UTC)
NEAR = 43.7, 1.3


def time_errors_s(table, start=START):
    first = GpsTime.from_utc(start)
    return (table["gps_week"] - first.week) * 604_800 + table["gps_tow_s"] - table["capture_s"] - first.tow_s


def worst_in_sigmas(results, truth):
    errors, positions = position_errors(results.positions, truth), results.positions
    axes = "east", "north", "up"
    return max(np.abs(errors[f"{axis}_error_m"] / positions[f"sigma_{axis}_m"]).max() for axis in axes)


@pytest.mark.parametrize("seed", range(2))
def test_five_satellites_with_echoes_cannot_confirm_the_time_and_the_sigma_says_so(tmp_path, seed):
    five = sorted(sat for sat, _ in simulate_samples(sky(duration_s=0.001))[1].channels)[seed:][:5]
    echoes = (Echo(satellites=tuple(five[:2]), power_db=-6, extra_path_m=60),)
    scenario = sky(duration_s=0.6, seed=seed, satellites=tuple(five), echoes=echoes)
    results, truth = receive(scenario, tmp_path, time=START + timedelta(seconds=1.3), near=NEAR)
    assert "time_from_hint" in warnings_of(results)
    assert worst_in_sigmas(results, truth) < 3


def test_a_full_sky_confirms_the_time_without_a_place(tmp_path):
    results, truth = receive(sky(duration_s=0.6), tmp_path, time=START + timedelta(seconds=1.3))
    assert not warnings_of(results)
    assert np.abs(time_errors_s(results.positions)).max() < 1e-3
    assert position_errors_m(results, truth).max() < 3
    again = solve_again(results, interval=0.05)  # the stored results must stand in for the hint
    assert len(again.positions["capture_s"]) > len(results.positions["capture_s"])
    assert np.abs(time_errors_s(again.positions)).max() < 1e-3


@pytest.fixture(scope="module")
def l1c(tmp_path_factory):
    samples, truth = simulate_samples(sky(duration_s=1.2, signals=("L1C",)))
    return samples, truth, write_navigation(truth, tmp_path_factory.mktemp("l1c"))


@pytest.mark.parametrize("wrong_s", [18, -7200])
def test_the_ranges_put_a_wrong_time_right(l1c, wrong_s):
    samples, truth, nav = l1c
    results = gnssrx.run(samples, rate=2.4e6, signals="L1C", nav=nav, time=START + timedelta(seconds=wrong_s))
    assert np.abs(time_errors_s(results.observables)).max() < 1e-3
    assert f"{abs(wrong_s)} s" in warnings_of(results)["wrong_time"]
    assert position_errors_m(results, truth).max() < 5


def test_without_orbits_a_date_from_the_hint_is_declared(l1c):
    results = gnssrx.run(l1c[0], rate=2.4e6, signals="L1C", time=START + timedelta(seconds=18))
    assert "modulo 18 s" in warnings_of(results)["time_from_hint"]


def test_a_time_that_fits_nothing_dates_nothing(l1c):
    samples, _, nav = l1c
    results = gnssrx.run(samples, rate=2.4e6, signals="L1C", nav=nav, time=START + timedelta(seconds=1800))
    assert "wrong_time" in warnings_of(results)
    assert not (np.abs(time_errors_s(results.observables)) > 1e-3).any()


def test_c_a_with_hints_fixes_every_epoch_before_any_message(tmp_path):
    results, truth = receive(sky(duration_s=2, signals=("L1CA",)), tmp_path, time=START, near=NEAR)
    assert len(results.positions["capture_s"]) == len(np.unique(results.observables["capture_s"])) >= 3
    assert np.abs(time_errors_s(results.positions)).max() < 0.03
    assert worst_in_sigmas(results, truth) < 3


def test_the_orbits_outweigh_the_date_of_an_unset_clock(tmp_path):
    start = START + timedelta(seconds=10.5)  # just before the subframe that holds the week
    five = sorted(sat for sat, _ in simulate_samples(sky(duration_s=0.001, signals=("L1CA",)))[1].channels)[
        :5
    ]
    samples, truth = simulate_samples(
        sky(duration_s=7, start=start, signals=("L1CA",), satellites=tuple(five))
    )
    quantised(samples.view(np.float32), 1, np.int8).tofile(tmp_path / "sky.sigmf-data")
    described = {"core:datatype": "ci8", "core:sample_rate": 2.4e6, "core:version": "1.0.0"}
    nav = write_navigation(truth, tmp_path)
    for unset in ("1970-01-01T00:02:10Z", "2000-01-01T00:02:10Z"):
        captures = [{"core:sample_start": 0, "core:datetime": unset}]
        (tmp_path / "sky.sigmf-meta").write_text(json.dumps({"global": described, "captures": captures}))
        results = gnssrx.run(tmp_path / "sky.sigmf-meta", signals="L1CA", nav=nav)
        assert np.abs(time_errors_s(results.positions, start)).max() < 1e-3
