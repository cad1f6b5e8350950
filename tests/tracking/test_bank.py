from dataclasses import replace

import numpy as np
import pytest

from gnssrx.models.knowledge import ANY_TUNER
from gnssrx.signals import B1C, E1, L1C, L1CA
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.tracking.bank import ChannelBank
from gnssrx.tracking.record import Ending
from tests.bench import THREADS, baseband_of, hand_over, on_air, rms, track


def replica_errors(followed, truth):
    """Of the carrier in radians, without whole cycles, and of the code in chips."""
    rows = followed.record[:]
    time_s = followed.times_s(rows)
    phase_rad = 2 * np.pi * rows["replica_phase_cycles"] - truth.phase_rad(time_s)
    turn_rad = 2 * np.pi if followed.signal.has_pilot else np.pi
    symbols = (time_s - truth.delay_s(time_s)) / followed.signal.symbol_s
    chips = (symbols % 1 - 0.5) * followed.signal.symbol_s * followed.signal.chip_rate_hz
    return phase_rad - turn_rad * np.round(np.median(phase_rad) / turn_rad), chips


@pytest.mark.parametrize("signal", [E1, L1C, B1C, L1CA], ids=lambda signal: signal.name)
def test_is_locked_and_synchronised_from_the_first_symbol(signal):
    channel = Channel(signal, signal.satellites[20], 40, 0.0007, 1234, 30, phase_rad=2, start_symbol=17)
    baseband, (truth,) = on_air([channel], 2, phase_noise_rad2_s=0.05)
    (followed,) = track(baseband, [replace(hand_over(channel, 0.05), doppler_hz=1240)]).tracks
    phase_rad, chips = replica_errors(followed, truth)
    assert (followed.ending, followed.synchronised) == (Ending.END_OF_CAPTURE, True)
    assert followed.start_s < 0.001
    assert followed.first_symbol == 17 % len(signal.secondary(channel.satellite))
    assert np.abs(phase_rad).max() < 0.7
    assert rms(chips) < 0.02


def test_a_detection_of_nothing_is_not_tracked():
    ghosts = [hand_over(Channel(E1, satellite, 33)) for satellite in E1.satellites[:12]]
    assert ChannelBank(on_air([], 1)[0], ANY_TUNER, THREADS, 2).start(ghosts) == ghosts


@pytest.mark.parametrize("late_chips", [-0.55, 0.55])
@pytest.mark.parametrize("seed", range(3))
def test_recovers_from_a_side_peak_and_keeps_nothing_from_it(late_chips, seed):
    channel = Channel(E1, E1.satellites[4], 35, 0.001, -800)
    baseband, (truth,) = on_air([channel], 3, 4e6, seed=seed)
    tracker = ChannelBank(baseband, ANY_TUNER, THREADS, 2)
    tracker.start([hand_over(channel, late_chips)])
    (wrong,) = tracker.advance(5)
    assert (wrong.track.ending, len(wrong.track.record)) == (Ending.SIDE_PEAK, 0)
    (repaired,) = track(baseband, [wrong.recovery]).tracks
    assert repaired.start_s < 0.02
    assert np.abs(replica_errors(repaired, truth)[1]).max() < 0.15


def test_a_blocked_signal_ends_as_faded_and_leaves_the_others_alone():
    channels = [Channel(E1, E1.satellites[n], 42, 0.001, 500 * n) for n in range(4)]
    all_four, three = (simulate_channels(some, 2).samples for some in (channels, channels[1:]))
    samples = np.concatenate((all_four[:2_400_000], three[2_400_000:]))
    blocked, *others = track(baseband_of(samples), [hand_over(c) for c in channels]).tracks
    assert blocked.ending is Ending.FADED
    assert blocked.ended_s == pytest.approx(1, abs=0.02)
    assert 0.9 < blocked.stop_s < 1
    assert {other.ending for other in others} == {Ending.END_OF_CAPTURE}


@pytest.mark.parametrize("at_s", [1.0, 1.987])
@pytest.mark.parametrize("lost", [1, 4096, 9600, 240_000])
def test_every_track_stops_before_lost_samples(at_s, lost):
    channels = [Channel(E1, E1.satellites[n], 44, 0.0005 * n, 737 * n - 2101) for n in range(6)]
    samples = simulate_channels(channels, 2 + lost / 2.4e6).samples
    first = round(at_s * 2.4e6)
    tracks = track(
        baseband_of(np.delete(samples, np.s_[first : first + lost])), [*map(hand_over, channels)]
    ).tracks
    assert len(tracks) == 6
    # At the very end no break can be shown, and a symbol that is mostly sound may stay.
    assert all(at_s - 0.1 < followed.stop_s < at_s + E1.symbol_s / 2 for followed in tracks)


def test_an_ended_track_cannot_be_changed():
    channel = Channel(E1, E1.satellites[4], 42)
    (ended,) = track(on_air([channel], 0.5)[0], [hand_over(channel)]).tracks
    with pytest.raises(AttributeError):
        ended.ending = Ending.GAP
    with pytest.raises(AttributeError):
        ended.record.append(ended.record[:1])
    ended.record[:]["pilot"][:] = 0
    assert ended.record["pilot"].all()


@pytest.mark.parametrize("off_hz", [-20, -14, 14, 20])
def test_a_long_symbol_does_not_lock_half_its_rate_off(off_hz):
    channel = Channel(L1CA, L1CA.satellites[20], 42, 0.0007, 1234)
    (followed,) = track(
        on_air([channel], 0.6)[0], [replace(hand_over(channel), doppler_hz=1234 + off_hz)]
    ).tracks
    assert followed.record["replica_doppler_hz"] == pytest.approx(1234, abs=3)
