from dataclasses import replace

import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.signals import E1
from gnssrx.simulation.channels import Channel
from gnssrx.smoothing.estimator import TrackEstimator
from gnssrx.smoothing.methods import METHODS
from gnssrx.tracking.correlate import correlate
from tests.bench import hand_over, on_air, rms, track

CHANNEL = Channel(E1, E1.satellites[6], 45, 0.001, 900)


def estimated(followed, baseband, spool):
    estimator = TrackEstimator(followed, METHODS["ekf"], spool, baseband=baseband)
    estimator.advance(followed)
    return estimator.estimate(Gaussian(0, 0))


def code_errors_m(estimate, truth):
    path = estimate.path(0, len(estimate.carrier))
    time_s = (path.middle_sample + path.middle_fraction) / estimate.track.rate_hz
    return SPEED_OF_LIGHT_M_S * (time_s - truth.delay_s(time_s) - (path.symbol + 0.5) * E1.symbol_s)


def held_off(followed, baseband, late_m):
    """The record that a loop would leave if it stayed that far from the peak all along."""
    path = followed.path(0, len(followed.record)).delayed(late_m, followed.rate_hz)
    return replace(followed, record=correlate(baseband, followed.response, followed.satellite, path))


@pytest.mark.parametrize(("rate_hz", "with_samples"), [(2.4e6, False), (2.4e6, True), (8e6, True)])
def test_em_converges_from_30_m_off_to_where_a_good_start_ends(rate_hz, with_samples):
    baseband, (truth,) = on_air([CHANNEL], 0.6, rate_hz)
    bank = track(baseband, [hand_over(CHANNEL)])
    near, far = (
        estimated(followed, baseband if with_samples else None, bank.spool)
        for followed in (bank.tracks[0], held_off(bank.tracks[0], baseband, 30))
    )
    sigma_m = rms(near.delay["smoothed_sigma_m"])
    assert rms(code_errors_m(far, truth) - code_errors_m(near, truth)) < (
        sigma_m / 2 if with_samples else 0.6
    )
    assert rms(code_errors_m(far, truth)) < 3 * sigma_m
    assert far.em_moves_m[0] > 10
    assert far.em_moves_m[-1] < 0.1
    assert len(far.em_moves_m) > 2


def test_a_loop_that_starts_30_m_off_shows_it_in_the_first_em_move():
    baseband, (truth,) = on_air([CHANNEL], 2)
    bank = track(baseband, [hand_over(CHANNEL, 30 / E1.chip_m)])
    estimate = estimated(bank.tracks[0], baseband, bank.spool)
    assert estimate.em_moves_m[0] == pytest.approx(30, abs=2)
    assert estimate.em_moves_m[-1] < 0.05
    assert np.abs(code_errors_m(estimate, truth)).max() < 3 * rms(estimate.delay["smoothed_sigma_m"])
