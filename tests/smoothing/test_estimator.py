import numpy as np
import pytest

from gnssrx.signals import E1, L1CA
from gnssrx.simulation.channels import Channel
from gnssrx.smoothing.estimator import Method, TrackEstimator
from gnssrx.smoothing.window import signal_strength
from tests.bench import hand_over, on_air, rms, track


def estimate(channel, duration_s, phase_noise_rad2_s=0.05, seed=0, method=None):
    """The estimator, its carrier rows, and their phase errors by stage."""
    baseband, (truth,) = on_air([channel], duration_s, phase_noise_rad2_s=phase_noise_rad2_s, seed=seed)
    tracker = track(baseband, [hand_over(channel)])
    estimator = TrackEstimator(tracker.tracks[0], method or Method(), tracker.spool)
    estimator.update()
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


def test_bounds_are_in_order(long_track):
    rows = long_track[1][20:]
    names = "phase_bound_da_rad", "smoothed_phase_bound_rad", "phase_bound_nda_rad", "phase_bound_pilot_rad"
    assert (np.diff([rows[name] for name in names], axis=0) > -1e-5).all()
    assert (rows["smoothed_phase_bound_rad"] <= rows["forward_phase_bound_rad"] * 1.0001).all()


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
    estimator, _, errors_rad = estimate(channel, 4, method=Method(classical=True))
    assert not estimator.slips_s
    assert max(np.ptp(error_rad) for error_rad in errors_rad.values()) < 1
