import numpy as np
import pytest
from scipy import signal as dsp
from scipy import stats

from gnssrx.errors import ScenarioError
from gnssrx.navigation.messages import decode, read_message
from gnssrx.signals import B1C, E1, E5A, L1C, L1CA
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.simulation.scenario import FrontEnd


def spectrum(samples, rate_hz):
    return dsp.welch(samples, rate_hz, nperseg=1024, return_onesided=False, detrend=False)


@pytest.mark.parametrize("signal", [E1, L1C, B1C, L1CA, E5A], ids=lambda signal: signal.name)
@pytest.mark.parametrize("if_hz", [0, 400e3])
def test_cn0_is_the_filtered_power_over_the_measured_noise_density(signal, if_hz):
    frequency_hz, density = spectrum(simulate_channels([], 0.2).samples, 2.4e6)
    channel = Channel(signal, signal.satellites[20], 41.0, doppler_hz=2000)
    clean = simulate_channels([channel], 0.06, front_end=FrontEnd(noise=False, if_hz=if_hz))
    n0 = density[np.abs(frequency_hz) < 0.9e6].mean()
    assert 10 * np.log10(np.mean(np.abs(clean.samples) ** 2) / n0) == pytest.approx(41.0, abs=0.03)
    assert clean.noise_density == pytest.approx(n0, rel=0.01)


def test_noise_is_gaussian_circular_and_shaped_by_the_filter():
    trial = simulate_channels(
        [], 0.25, front_end=FrontEnd(sample_rate_hz=4e6, bandwidth_hz=2.5e6, edge_hz=4e5)
    )
    values = trial.samples.view(np.float32)
    assert values.std() == pytest.approx(16, rel=0.005)
    assert abs(stats.kurtosis(values)) < 0.02
    assert abs(np.mean(trial.samples**2)) < 0.005 * 2 * 16**2
    frequency_hz, density = spectrum(trial.samples, 4e6)
    gain = np.sqrt(density / trial.noise_density)
    assert np.abs(gain - trial.passband.response(frequency_hz)).max() < 0.06
    for offset_hz, wanted in ((1.05e6, 0.9), (1.25e6, 0.5), (1.45e6, 0.1)):
        assert gain[np.abs(np.abs(frequency_hz) - offset_hz) < 2e4].mean() == pytest.approx(wanted, abs=0.02)
    # A seam between blocks would splash into the stop band.
    assert gain[np.abs(frequency_hz) > 1.97e6].max() < 1e-4


def test_noise_repeats_neither_in_time_nor_between_seeds():
    first, second = (simulate_channels([], 0.2, seed=seed).samples for seed in (1, 2))
    power = np.vdot(first, first).real
    assert np.abs(dsp.correlate(first, second)).max() < 0.01 * power
    assert np.abs(dsp.correlate(first, first)[len(first) + 50 :]).max() < 0.01 * power


def test_phase_noise_is_a_random_walk_over_short_and_long_times():
    front_end = FrontEnd(sample_rate_hz=2e6, noise=False)
    channel = Channel(E1, E1.satellites[0], 40)
    truth = simulate_channels([channel], 12, front_end=front_end, phase_noise_rad2_s=0.3).truths[0]
    for step_s, tolerance in ((0.004, 0.1), (0.06, 0.3)):
        steps = np.diff(truth.phase_rad(np.arange(0, 12, step_s)))
        assert np.mean(steps**2) == pytest.approx(0.3 * step_s, rel=tolerance)


def test_a_real_message_decodes_to_the_time_of_its_symbol_numbers():
    channel = Channel(E1, E1.satellites[35], 40, delay_s=0.002, start_symbol=777, real_message=True)
    truth = simulate_channels([channel], 4.5, front_end=FrontEnd(noise=False)).truths[0]
    decoded = decode(E1, channel.satellite, 8.0 * truth.symbols, truth.first_symbol)
    tag = read_message(E1, channel.satellite, decoded.frames).time_tags[0]
    assert (tag.tow_s - tag.symbol * 0.004) % min(tag.modulo_s, 30) == pytest.approx(0, abs=1e-6)


def test_impossible_trials_are_refused():
    with pytest.raises(ScenarioError, match="Doppler of E01"):
        simulate_channels([Channel(E1, E1.satellites[0], 40, doppler_hz=1e6)], 0.1)
    with pytest.raises(ScenarioError, match="G01 does not send E1"):
        simulate_channels([Channel(E1, L1C.satellites[0], 40)], 0.1)
    with pytest.raises(ScenarioError, match="duration_s"):
        simulate_channels([], -1)
