import math

import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals import signal_named
from gnssrx.simulation.channels import Channel
from gnssrx.smoothing.main_peak import on_main_peak
from gnssrx.tracking import pull_in
from tests.bench import hand_over, on_air, track

SIGNAL = signal_named("BOC(3,0.5)")  # the peaks of BOC(15,2.5), at a fifth of its rate
CHANNEL = Channel(SIGNAL, SIGNAL.satellites[0], 42.0, delay_s=1e-3, doppler_hz=1500.0, phase_rad=1.0)


@pytest.fixture(scope="module")
def air():
    baseband, (truth,) = on_air([CHANNEL], 0.3, rate_hz=8e6)
    return baseband, truth


def errors(one, truth):
    """Of the replica's delay in metres, and of its phase in radians."""
    rows = one.record[20:]
    times_s = one.times_s(rows)
    sent_s = (20.5 + np.arange(len(rows))) * SIGNAL.symbol_s
    turn = np.exp(1j * (math.tau * rows["replica_phase_cycles"] - truth.phase_rad(times_s)))
    return SPEED_OF_LIGHT_M_S * np.mean(times_s - sent_s - truth.delay_s(times_s)), np.angle(turn.mean())


@pytest.mark.parametrize("peaks", [-3, -1, 2])
def test_a_track_on_a_side_peak_is_moved_to_the_main_one(air, peaks, monkeypatch):
    baseband, truth = air
    with monkeypatch.context() as patch:
        patch.setattr(pull_in, "main_peak_m", lambda *arguments, **keywords: 0.0)
        bank = track(baseband, [hand_over(CHANNEL, late_chips=peaks / 12)])
    (astray,) = bank.tracks
    assert errors(astray, truth)[0] == pytest.approx(peaks * SIGNAL.chip_m / 12, abs=3)

    moved = on_main_peak(astray, baseband, bank.spool)
    delay_m, phase_rad = errors(moved, truth)
    assert abs(delay_m) < 3
    assert abs(phase_rad) < 0.1
    assert moved.record["pilot"].real.mean() > 1.01 * astray.record["pilot"].real.mean()


def test_a_track_that_is_surely_on_the_main_peak_is_kept_without_reading_samples(air):
    bank = track(air[0], [hand_over(CHANNEL, late_chips=0.25)])
    assert on_main_peak(bank.tracks[0], None, bank.spool) is bank.tracks[0]
