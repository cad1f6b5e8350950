"""Raw pseudoranges, and the running solver's carriers, against the simulator's truth."""

from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import gnssrx
from gnssrx.capture.history import History
from gnssrx.capture.opening import open_capture
from gnssrx.errors import UsageError
from gnssrx.navigation.rinex.observations_table import read_observations
from gnssrx.positioning.reception import SLIP
from gnssrx.receiver import pipeline
from gnssrx.receiver.options import Options
from gnssrx.receiver.solve_again import solve_again
from gnssrx.receiver.solver import FinalSolver
from gnssrx.signals import E1
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.truth import observable_errors
from tests.bench import rms, sky, write_navigation


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    samples, truth = simulate_samples(sky(duration_s=12))
    return samples, truth, write_navigation(truth, tmp_path_factory.mktemp("nav"))


@pytest.fixture(scope="module")
def results(recording):
    return gnssrx.run(recording[0], rate=2.4e6, signals="E1", nav=recording[2])


@pytest.mark.parametrize(("interval", "smooth"), [(0.1, True), (0.25, True), (0.5, False), (0.02, True)])
def test_raw_codes_have_independent_errors_of_their_own_sigma(recording, results, interval, smooth):
    table = pd.DataFrame(solve_again(results, interval=interval, smooth=smooth, motion="epoch").observables)
    assert table.pseudorange_raw_m.notna().mean() == pytest.approx(min(interval / 0.1, 1), abs=0.03)
    assert table.pseudorange_raw_m.isna().equals(table.pseudorange_raw_sigma_m.isna())
    smoothed_m = observable_errors({n: c.to_numpy() for n, c in table.items()}, recording[1])
    raw_m = smoothed_m["pseudorange_error_m"] + table.pseudorange_raw_m - table.pseudorange_m
    sigmas = (raw_m / table.pseudorange_raw_sigma_m).dropna()
    assert rms(sigmas) == pytest.approx(1, abs=0.15)
    assert abs(sigmas.groupby(table.sat).apply(pd.Series.autocorr).mean()) < 0.15


def test_a_forward_epochs_raw_code_uses_only_the_past(results):
    table = pd.DataFrame(solve_again(results, interval=4, smooth=False, motion="epoch").observables)
    blocks = next(one for one in results.tracks if one.sat == table.sat[0]).delay
    before = blocks["capture_s"] <= table.capture_s[0]
    expected_m = np.sum(blocks["measured_sigma_m"][before] ** -2.0) ** -0.5
    assert table.pseudorange_raw_sigma_m[0] == pytest.approx(expected_m, rel=0.1)


def test_rinex_holds_the_code_that_was_asked_for_and_says_which(results, tmp_path):
    for code, column in ("raw", "pseudorange_raw_m"), ("smoothed", "pseudorange_m"):
        solve_again(results, rinex_code=code).save(tmp_path / code)
        path = tmp_path / code / "observations.obs"
        assert f"Pseudoranges are {code}" in path.read_text()
        read = read_observations(path).table
        assert read["pseudorange_m"] == pytest.approx(results.observables[column], abs=1e-3)
        raw_m = read["pseudorange_m"] if code == "raw" else np.nan * read["pseudorange_m"]
        np.testing.assert_array_equal(read["pseudorange_raw_m"], raw_m)
        assert solve_again(gnssrx.load(path.parent)).summary["settings"]["rinex_code"] == code


def test_raw_codes_that_were_never_stored_are_refused(results, tmp_path):
    results.save(tmp_path)
    old = gnssrx.load(tmp_path)
    del old.observables["pseudorange_raw_m"], old.observables["pseudorange_raw_sigma_m"]
    assert len(solve_again(old).positions["capture_s"]) == len(results.positions["capture_s"])
    with pytest.raises(UsageError, match="no raw pseudoranges"):
        solve_again(old, rinex_code="raw")


def test_a_streams_carriers_run_on_from_one_solution_to_the_next(recording, monkeypatch):
    samples, truth, nav = recording
    monkeypatch.setattr(History, "forgets", True, raising=False)
    shown = []
    observer = pipeline.Observer(watch=lambda status: shown.append(pd.DataFrame(status.observables)))
    with closing(open_capture(samples, rate=2.4e6)) as source:
        pipeline.receive(source, Options.of(signals="E1", nav=nav), observer)
    table = pd.concat([one for one in shown if len(one)], ignore_index=True)
    first = table.groupby("sat").capture_s.transform("min") == table.capture_s
    assert (table.lli & 1 == first).all()
    table = table[table.gps_week.notna()]
    apart_m = table.pseudorange_raw_m - E1.wavelength_m * table.carrier_phase_cycles
    assert apart_m.groupby(table.sat).std().max() < 2 * table.pseudorange_raw_sigma_m.max()
    cycles = table.pivot(index="capture_s", columns="sat", values="carrier_phase_cycles")
    since_s = truth.true_time_s(cycles.index.to_numpy())
    missed = (cycles - np.transpose([truth.observed(sat, "E1", since_s)[1] for sat in cycles])).diff()[1:]
    assert len(missed) > 4
    assert (missed.max(axis=1) - missed.min(axis=1)).max() < 0.2


def test_overlapping_tracks_of_a_channel_give_each_epoch_once(recording, monkeypatch):
    solve = FinalSolver.solve

    def overlapping(self, tracks, end_s):
        parts = [track.part(*rows) for track in tracks for rows in ((200, 999), (0, 400), (300, 350))]
        return solve(self, parts, end_s)

    monkeypatch.setattr(FinalSolver, "solve", overlapping)
    results = gnssrx.run(recording[0][:4_800_000], rate=2.4e6, signals="E1", interval=0.1)
    for _, rows in pd.DataFrame(results.observables).groupby("sat"):
        assert np.diff(rows.capture_s).tolist() == pytest.approx([0.1] * 19)
        assert rows.capture_s[rows.lli & SLIP > 0].tolist() == pytest.approx([0, 1.6], abs=0.11)
