"""Scintillation, few bits, a ramp, the crystal's h-parameters and a user's function, against their theory."""

import math
from dataclasses import replace

import allantools
import numpy as np
import pytest

from gnssrx.errors import ScenarioError, UsageError
from gnssrx.signals import E1
from gnssrx.simulation import Scenario, load_scenario, simulate_samples
from gnssrx.simulation.radio import Radio
from gnssrx.simulation.scenario import FrontEnd, Oscillator, Scintillation
from gnssrx.simulation.scene import Scene
from gnssrx.simulation.scintillation import Fading

ONE = Scenario(duration_s=0.1, signals=("E1",), satellites=("E02",))


@pytest.mark.parametrize("s4", [0.3, 0.9])
def test_scintillation_has_its_index_its_mean_power_and_its_decorrelation_time(s4):
    fading = Fading.draw(Scintillation(s4=s4, decorrelation_s=0.2), 2000, np.random.default_rng(1))
    assert (fading.power.mean(), fading.power.std()) == pytest.approx((1, s4), abs=0.03)
    field = np.sqrt(fading.power) * np.exp(2j * np.pi * fading.cycles)
    scatter, lag = field - field.mean(), np.searchsorted(fading.times_s, 0.2)
    assert np.mean(scatter[lag:] * scatter[:-lag].conj()) / scatter.var() == pytest.approx(
        1 / math.e, abs=0.03
    )


def test_a_scene_scintillates_only_where_it_is_told_to():
    calm, times_s = replace(ONE, duration_s=300, satellites=("E02", "E05")), np.arange(0, 300, 0.1)
    stormy = replace(calm, scintillations=[{"satellites": ["E05"], "s4": 0.4}])
    (first, second), (same, faded) = (Scene(scenario).antenna(times_s) for scenario in (calm, stormy))
    assert np.array_equal(
        [first.cn0_hz, first.cycles, second.sent_s], [same.cn0_hz, same.cycles, faded.sent_s]
    )
    assert np.std(faded.cn0_hz / second.cn0_hz) == pytest.approx(0.4, abs=0.04)
    assert 2 * np.pi * np.std(faded.cycles - second.cycles) == pytest.approx(0.2, abs=0.03)  # S4 / 2, if weak


@pytest.mark.parametrize(
    ("name", "variance"),
    [
        ("h0", lambda tau: 0.5 / tau),
        ("h_minus1", lambda tau: 2 * math.log(2)),
        ("h_minus2", lambda tau: 6.58 * tau),
    ],
)
def test_each_h_parameter_gives_its_allan_deviation(name, variance):
    oscillator = Oscillator(error_ppm=0, drift_ppm_s=0, phase_noise_rad2_s=0, **{name: 1e-19})
    radio = Radio(FrontEnd(sample_rate_hz=2.56e6), oscillator, 100, 0, E1.carrier_hz)
    lead_s = np.concatenate([radio.clock(block)[1][:-1] for block in range(radio.block_count)])
    for tau_s, deviation in zip(*allantools.oadev(lead_s, 5000, taus=[0.02, 0.2])[:2], strict=True):
        assert deviation == pytest.approx(math.sqrt(1e-19 * variance(tau_s)), rel=0.1)


def test_a_ramp_moves_the_doppler_and_the_code():
    steady = replace(ONE, duration_s=4)
    ramped = replace(steady, ramps=[{"rate_hz_s": 50, "start_s": 1, "end_s": 3}])
    before, after = (
        Scene(s).truth().observed("E02", "E1", np.array([0.5, 2, 3.5])) for s in (steady, ramped)
    )
    code_m, _, doppler_hz = np.subtract(after, before)
    assert doppler_hz == pytest.approx([0, 50, 100], abs=0.01)
    assert -code_m / E1.wavelength_m == pytest.approx([0, 25, 150], abs=0.01)


@pytest.mark.parametrize(("bits", "loss_db"), [(1, 1.96), (2, 0.55), (3, 0.17)])
def test_few_bits_lose_what_the_textbook_says(bits, loss_db):
    fine, coarse = (simulate_samples(replace(ONE, front_end=FrontEnd(bits=n)))[0] for n in (0, bits))
    assert len(np.unique(coarse.view(np.float32))) == 2**bits
    assert -20 * np.log10(np.corrcoef(fine.real, coarse.real)[0, 1]) == pytest.approx(loss_db, abs=0.03)


def test_a_users_channel_gets_signal_and_noise_apart():
    def blink(given):
        return given.signal * (given.times_s < given.value) + given.noise

    samples = simulate_samples(replace(ONE, channel=blink, channel_value=0.08), threads=2)[0]
    plain, noise = (simulate_samples(replace(ONE, blockages=tables))[0] for tables in ([], [{}]))
    assert np.abs(samples - np.append(plain[:192_000], noise[192_000:])).max() < 1e-4
    with pytest.raises(UsageError, match="finite complex sample"):
        simulate_samples(replace(ONE, channel=lambda given: given.signal[1:]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('channel = "os:getcwd"', "no file can give"),
        ("[oscillator]\nh0 = 1e-20\nphase_noise_rad2_s = 1", "Leave one out"),
        ("[[ramps]]\nrate_hz_s = 1000", "slower or shorter"),
    ],
)
def test_an_impossible_effect_is_refused(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(ScenarioError, match=message):
        load_scenario(tmp_path / "a.toml")
