"""Real samples at zero IF, in which every signal has an image with the other sign of Doppler."""

import numpy as np
import pytest

import gnssrx
from gnssrx.signals import E1, L1CA
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.simulation.scenario import FrontEnd

RATE_HZ = 2.4e6


def real_part(channels, duration_s, if_hz=0.0):
    samples = simulate_channels(channels, duration_s, front_end=FrontEnd(tuner_offset_hz=300)).samples
    return (samples * np.exp(2j * np.pi * if_hz / RATE_HZ * np.arange(len(samples)))).real.astype(np.float32)


@pytest.mark.parametrize("if_hz", [0.0, 1500.0])
def test_the_rate_of_each_code_gives_its_doppler_the_right_sign(if_hz):
    dopplers_hz = [-4100, 3300, -2900, 2200, -900, 700]
    channels = [Channel(L1CA, L1CA.satellites[n], 46, 1e-4 * n, hz) for n, hz in enumerate(dopplers_hz)]
    results = gnssrx.run(real_part(channels, 1.5, if_hz), rate=RATE_HZ, if_hz=if_hz, signals="L1CA")
    tracked = {track.sat: np.median(track.carrier["smoothed_doppler_hz"]) for track in results.tracks}
    assert tracked == {str(c.satellite): pytest.approx(c.doppler_hz + 300, abs=2) for c in channels}


def test_a_track_ends_before_its_carrier_meets_its_image():
    steady = [Channel(E1, E1.satellites[n], 46, 1e-3 * n, hz) for n, hz in enumerate((-3000, 2500, -2000))]
    crossing = Channel(E1, E1.satellites[5], 46, 0.0, 100, -90.0)  # at 0 Hz after 4.4 s
    results = gnssrx.run(real_part([*steady, crossing], 5), rate=RATE_HZ, signals="E1")
    (carrier,) = [track.carrier for track in results.tracks if track.sat == str(crossing.satellite)]
    assert 3.5 < carrier["capture_s"][-1] < 4.3
    assert carrier["smoothed_doppler_hz"] == pytest.approx(400 - 90 * carrier["capture_s"], abs=3)


def test_satellites_that_come_in_after_a_wire_has_broken_get_the_right_sign():
    channels = [Channel(L1CA, L1CA.satellites[n], 46, 1e-4 * n, 900 * n - 3100) for n in range(8)]
    samples = simulate_channels(channels[::7], 3.5, front_end=FrontEnd(tuner_offset_hz=300)).samples
    samples[2_400_000:] = real_part(channels, 3.5)[2_400_000:]
    results = gnssrx.run(samples, rate=RATE_HZ, signals="L1CA")
    tracked = {track.sat: np.median(track.carrier["smoothed_doppler_hz"]) for track in results.tracks}
    clear = [c for c in channels if abs(c.doppler_hz + 300) > 200]
    assert tracked == {str(c.satellite): pytest.approx(c.doppler_hz + 300, abs=2) for c in clear}
