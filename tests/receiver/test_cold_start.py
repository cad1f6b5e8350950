import numpy as np

import gnssrx
from gnssrx.signals import E1, L1CA
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.channels import Channel, simulate_channels
from tests.bench import channels_of, sky


def test_c_a_without_noise_raises_no_phantom_on_any_signal(shared):
    found = gnssrx.acquire(shared / "captures/awkward/gps-sim-16bit.bin", rate=2.6e6, format="ci16")
    assert sorted(found["sat"]) == [f"G{n:02d}" for n in (5, 10, 12, 13, 14, 15, 18, 20, 23, 24, 28)]
    assert set(found["signal"]) == {"L1CA"}


def test_max_doppler_finds_and_follows_the_sky_of_a_low_orbit():
    channels = [Channel(L1CA, L1CA.satellites[n], 44, 1e-4 * n, 13e3 * (n - 3), -10.0 * n) for n in range(7)]
    samples = simulate_channels(channels, 0.6).samples
    assert len(gnssrx.acquire(samples, rate=2.4e6, signals="L1CA")["sat"]) < 3
    results = gnssrx.run(samples, rate=2.4e6, signals="L1CA", max_doppler=45e3)
    assert channels_of(results) == {(str(channel.satellite), "L1CA") for channel in channels}


def test_junk_at_the_start_of_a_short_capture_costs_only_itself():
    samples, truth = simulate_samples(sky(duration_s=0.8, signals=("L1CA",)))
    samples[:480_000] = np.random.default_rng(0).normal(0, 50, 960_000).view(np.complex128)
    results = gnssrx.run(samples, rate=2.4e6, signals="L1CA")
    assert channels_of(results) == set(truth.channels)
    assert min(channel["locked_s"] for channel in results.summary["channels"]) > 0.45


def test_a_lone_e1_satellite_at_30_dbhz_is_found():
    samples = simulate_channels([Channel(E1, E1.satellites[10], 30, 1e-3, -1700)], 2).samples
    assert channels_of(gnssrx.run(samples, rate=2.4e6, signals="E1")) == {("E11", "E1")}
