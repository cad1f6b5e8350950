import numpy as np
import pandas as pd
import pytest

import gnssrx
from gnssrx.simulation import simulate_samples
from tests.bench import rms, sky


@pytest.fixture(scope="module")
def whole_run():
    samples, _ = simulate_samples(sky(duration_s=18))
    return samples, gnssrx.run(samples, rate=2.4e6, signals="E1")


def test_the_stages_alone_give_what_a_run_does(whole_run):
    samples, results = whole_run
    found = pd.DataFrame(gnssrx.acquire(samples, rate=2.4e6, signals="E1")).sort_values("sat")
    tracks = gnssrx.track(samples, found, rate=2.4e6)
    for alone, in_run in zip(gnssrx.estimate(tracks), results.tracks, strict=True):
        for part, field, limit in (("carrier", "smoothed_doppler_hz", 0.005), ("delay", "smoothed_m", 0.01)):
            assert rms(getattr(alone, part)[field] - getattr(in_run, part)[field]) < limit

    message = gnssrx.decode(4 * tracks[0].record["data"].real, "E02", "E1", tracks[0].first_symbol)
    assert message.navigation.ephemerides
    assert set(message.navigation.ephemerides) <= set(results.navigation.ephemerides)


def test_solves_from_a_chosen_part_of_the_observables(whole_run):
    results = whole_run[1]
    table = pd.DataFrame(results.observables)
    assert np.array_equal(gnssrx.solve(table, results.navigation)["x_m"], results.positions["x_m"])
    assert set(gnssrx.solve(table[table.sat != "E02"], results.navigation)["satellites"]) == {8}
    assert not len(gnssrx.solve(table[:0], results.navigation)["x_m"])


def test_names_what_is_wrong_with_an_argument(whole_run):
    samples, results = whole_run
    with pytest.raises(gnssrx.GnssrxError, match="no column 'signal'"):
        gnssrx.track(samples, {"sat": ["E02"]}, rate=2.4e6)
    with pytest.raises(gnssrx.GnssrxError, match="does not send"):
        gnssrx.decode([1.0], "G01", "E1")
    with pytest.raises(gnssrx.GnssrxError, match="ionosphere"):
        gnssrx.solve(results.observables, results.navigation, iono="nequick")


@pytest.mark.parametrize("function", ["run", "acquire", "track", "estimate", "decode", "solve"])
def test_a_misspelt_keyword_is_named(function):
    with pytest.raises(gnssrx.GnssrxError, match=f"gnssrx.{function} has no keyword 'smoth'"):
        getattr(gnssrx, function)(None, smoth=False)


def test_estimates_again_from_the_tracks_of_a_run_and_of_its_folder(whole_run, tmp_path):
    results = whole_run[1]
    results.save(tmp_path)
    for tracks in (results.tracks, gnssrx.load(tmp_path).tracks):
        for again, first in zip(gnssrx.estimate(tracks), results.tracks, strict=True):
            assert np.array_equal(
                again.carrier["smoothed_phase_cycles"], first.carrier["smoothed_phase_cycles"]
            )
            assert rms(again.delay["smoothed_m"] - first.delay["smoothed_m"]) < 0.01
    with pytest.raises(gnssrx.GnssrxError, match="not tracks"):
        gnssrx.estimate(results)
