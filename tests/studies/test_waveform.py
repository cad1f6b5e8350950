import numpy as np
import pytest

from gnssrx.errors import UsageError
from gnssrx.studies.modulation import constellation
from gnssrx.studies.waveform import matched_filter, transmit


def test_one_symbol_becomes_a_raised_cosine_at_the_delay():
    filtered = matched_filter(transmit(np.eye(128)[40], 0.35, 0.23, 1e-20, np.random.default_rng(0)), 0.35)

    def pulse(shift):
        t = np.arange(128) + 0.41 + shift - 40.23
        return np.sinc(t) * np.cos(np.pi * 0.35 * t) / (1 - (0.7 * t) ** 2)

    assert filtered.at(0.41) == pytest.approx(pulse(0), abs=1e-3)
    assert filtered.at(0.41, 1) == pytest.approx((pulse(1e-3) - pulse(-1e-3)) / 2e-3, abs=3e-3)
    assert filtered.at(0.41, 2) == pytest.approx((pulse(1e-3) - 2 * pulse(0) + pulse(-1e-3)) / 1e-6, abs=1e-2)


def test_sampling_at_a_moving_delay_gives_the_symbols_in_noise_of_the_stated_variance():
    rng = np.random.default_rng(1)
    symbols, delay = (
        rng.choice(constellation("16-QAM").points, 8000),
        0.7 * np.sin(np.arange(8000) * np.pi / 4000),
    )
    filtered = matched_filter(transmit(symbols, 0.3, delay, 0.001, rng), 0.3)
    assert np.var(filtered.at(delay) - symbols) == pytest.approx(0.001, rel=0.04)


@pytest.mark.parametrize(
    "parameters", [(0.3, 0.0, -1), (-0.3, 0.0, 1), (0.3, np.zeros(3), 1), (0.3, np.nan, 1)]
)
def test_refuses_an_impossible_channel(parameters):
    with pytest.raises(UsageError):
        transmit(np.ones(16), *parameters, np.random.default_rng(0))
