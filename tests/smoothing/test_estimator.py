from dataclasses import replace

import numpy as np
import pytest

from gnssrx.estimation.gaussian import Gaussian
from gnssrx.runtime.spool import Spool
from gnssrx.signals import E1, L1CA
from gnssrx.simulation.channels import Channel
from gnssrx.smoothing import sample_ekf
from gnssrx.smoothing.carrier import kalman_passes
from gnssrx.smoothing.errors import measured_error
from gnssrx.smoothing.estimator import TrackEstimator
from gnssrx.smoothing.methods import METHODS
from gnssrx.smoothing.windows import signal_strength
from tests.bench import hand_over, on_air, rms, track


def estimate(channel, duration_s, phase_noise_rad2_s=0.05, seed=0, method=METHODS["ekf"]):
    """The estimator, its carrier rows, and their phase errors by stage."""
    baseband, (truth,) = on_air([channel], duration_s, phase_noise_rad2_s=phase_noise_rad2_s, seed=seed)
    tracker = track(baseband, [hand_over(channel)], method)
    estimator = TrackEstimator(tracker.tracks[0], method, tracker.spool, baseband=baseband)
    estimator.advance(tracker.tracks[0])
    rows = estimator.carrier[:]
    errors_rad = {}
    for stage in ("forward", "smoothed"):
        error_rad = 2 * np.pi * rows[f"{stage}_phase_cycles"] - truth.phase_rad(rows["capture_s"])
        errors_rad[stage] = error_rad - 2 * np.pi * np.round(error_rad[-1] / (2 * np.pi))
    return estimator, rows, errors_rad


@pytest.fixture(scope="module")
def long_track():
    return estimate(Channel(E1, E1.satellites[6], 36, 0.001, 900, -0.4, real_message=True), 60)


def test_errors_meet_their_bounds_and_smoothing_halves_the_variance(long_track):
    _, rows, errors_rad = long_track
    for stage, error_rad in errors_rad.items():
        assert rms(error_rad[50:]) == pytest.approx(rms(rows[f"{stage}_phase_bound_rad"][50:]), rel=0.08)
    assert 20 * np.log10(rms(errors_rad["forward"][50:]) / rms(errors_rad["smoothed"])) > 2.5


def test_windows_join_without_a_seam(long_track):
    estimator, rows, _ = long_track
    assert len(estimator.noises) > 1
    kinks = np.abs(np.diff(rows["smoothed_phase_cycles"], 2))
    assert kinks.max() < 5 * rms(kinks)
    assert np.abs(np.diff(np.log(rows["smoothed_phase_bound_rad"][100:-100]))).max() < 0.05


def test_bounds_are_in_order_where_they_differ():
    """At 25 dB-Hz a lone symbol is a poor guess, and the decoder knows much more, but not all."""
    estimator, rows, _ = estimate(Channel(E1, E1.satellites[6], 25, 0.001, 900, real_message=True), 8)
    names = "phase_bound_da_rad", "smoothed_phase_bound_rad", "phase_bound_nda_rad", "phase_bound_pilot_rad"
    known, aided, unknown, pilot = (rms(rows[name]) for name in names)
    assert 1.001 * known < aided < unknown / 1.02 < pilot / 1.1
    assert unknown < rms(rows["forward_phase_bound_rad"][50:]) / 1.3
    assert rows["phase_bound_bayesian_rad"][0] < 0.999 * rows["smoothed_phase_bound_rad"][0]
    known, aided, unknown, pilot = (
        estimator.blocks[f"information_{name}"].sum() for name in ("da", "smoothed", "nda", "pilot")
    )
    assert known / 1.001 > aided > 1.05 * unknown > 1.3 * pilot


def overconfident_passes(window, noise):
    return kalman_passes(window, noise._replace(phase_rad2_s=noise.phase_rad2_s / 100))


OVERCONFIDENT = replace(METHODS["ekf"], carrier=overconfident_passes)


@pytest.mark.parametrize(
    "method", [METHODS["ekf"], METHODS["pll"], OVERCONFIDENT], ids=["ekf", "pll", "wrong"]
)
def test_the_measured_phase_error_is_the_true_one_whatever_the_tracker_claims(method):
    estimator, rows, errors_rad = estimate(Channel(E1, E1.satellites[6], 43, 0.001), 10, 0.3, method=method)
    for stage, error_rad in errors_rad.items():
        measured = measured_error(estimator.blocks[f"{stage}_phase_error_rad2"])
        assert measured.rms == pytest.approx(rms(error_rad), rel=0.25)
        assert measured.low < measured.rms < measured.high < 2 * measured.low
        is_wrong = method is OVERCONFIDENT
        assert (measured.low > 3 * rms(rows[f"{stage}_phase_sigma_rad"][50:])) == is_wrong


def test_the_sample_filters_posterior_is_what_gets_smoothed(monkeypatch):
    channel, honest = Channel(E1, E1.satellites[6], 40, 0.001, 900), sample_ekf.sample_ekf
    block, sample = (estimate(channel, 1, method=METHODS[name]) for name in ("ekf", "sample"))
    apart_rad = block[2]["smoothed"] - sample[2]["smoothed"]
    assert 0 < rms(apart_rad) < 0.5 * rms(block[1]["smoothed_phase_sigma_rad"])
    assert rms(sample[1]["smoothed_phase_sigma_rad"]) == pytest.approx(
        rms(block[1]["smoothed_phase_sigma_rad"]), rel=0.05
    )

    def spoilt(*arguments):
        posterior = honest(*arguments)
        return replace(posterior, state=posterior.state + np.array([0.3, 0, 0]))

    monkeypatch.setattr(sample_ekf, "sample_ekf", spoilt)
    moved = estimate(channel, 1, method=METHODS["sample"])
    assert np.mean(moved[2]["smoothed"] - sample[2]["smoothed"]) == pytest.approx(0.3, abs=0.05)
    moved_m = moved[0].blocks["smoothed"]["offset_m"] - sample[0].blocks["smoothed"]["offset_m"]
    assert rms(moved_m) > 0.1


def test_the_classical_loop_makes_its_own_record_and_holds_at_30_dbhz():
    channel = Channel(E1, E1.satellites[6], 30, 0.001, 900)
    ekf, pll = (estimate(channel, 5, method=METHODS[name]) for name in ("ekf", "pll"))
    assert len(pll[1]) == len(ekf[1]) == 1249
    assert np.abs(pll[2]["forward"]).max() < 1
    apart_cycles = np.subtract(*(one[0].track.record["replica_phase_cycles"] for one in (ekf, pll)))
    assert rms(apart_cycles) > 0.005


@pytest.mark.parametrize("phase_noise_rad2_s", [0.02, 0.5])
def test_finds_the_oscillators_phase_noise(phase_noise_rad2_s):
    estimator = estimate(Channel(E1, E1.satellites[6], 42), 10, phase_noise_rad2_s)[0]
    assert estimator.noises[0].phase_rad2_s == pytest.approx(phase_noise_rad2_s, rel=0.25)


@pytest.mark.parametrize("cn0_dbhz", [24, 30, 40, 50])
def test_reads_cn0_within_a_decibel(cn0_dbhz):
    rows = estimate(Channel(E1, E1.satellites[6], cn0_dbhz, 0.001, 900), 8, seed=1)[1]
    assert len(rows) > 1990
    assert np.mean(rows["cn0_dbhz"]) == pytest.approx(cn0_dbhz, abs=1)


def test_noise_reads_as_no_signal():
    prompts = np.random.default_rng(0).normal(0, np.sqrt(0.5), (2, 20_000)).view(complex)
    snr, is_there = signal_strength(prompts, 250)
    assert abs(snr.mean()) < 0.05
    assert not is_there.any()


@pytest.mark.parametrize("rate_hz_s", [-45, 31])
def test_the_classical_loop_starts_on_a_steep_ramp(rate_hz_s):
    channel = Channel(L1CA, L1CA.satellites[6], 35, 0.001, 900, rate_hz_s)
    estimator, _, errors_rad = estimate(channel, 4, method=METHODS["pll"])
    assert not estimator.slips_s
    assert max(np.ptp(error_rad) for error_rad in errors_rad.values()) < 1


def test_a_track_that_is_still_running_gets_a_fixed_lag_and_ends_where_whole_windows_do():
    whole, rows, _ = estimate(Channel(E1, E1.satellites[6], 42, 0.001, 900, real_message=True), 10)
    ended = whole.track
    running = TrackEstimator(replace(ended.part(0, 100), ending=None), METHODS["ekf"], Spool())
    for count in range(500, len(rows), 250):
        running.advance(replace(ended.part(0, count), ending=None))
        assert count - len(running.carrier) == 250  # one second
    running.advance(ended)
    apart_rad = 2 * np.pi * (running.carrier["smoothed_phase_cycles"] - rows["smoothed_phase_cycles"])
    assert rms(apart_rad) < 0.3 * rms(rows["smoothed_phase_sigma_rad"])
    assert len(whole.frames) >= 4
    assert running.frames == whole.frames
    lagged, best = (one.estimate(Gaussian(0, 0)) for one in (running, whole))
    assert lagged.origin_m == pytest.approx(best.origin_m, abs=0.5 * rms(best.delay["smoothed_sigma_m"]))
