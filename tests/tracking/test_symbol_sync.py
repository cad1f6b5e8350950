import numpy as np
import pytest

from gnssrx.signals import E1
from gnssrx.tracking.symbol_sync import find_secondary, find_symbol_edge


def prompts_of(bits, cn0_dbhz, rate_hz_s, rng):
    """A millisecond each, with a bit's edge at the seventh."""
    signs = np.repeat(bits, 20)[13:]
    time_s = np.arange(len(signs)) / 1000
    carrier = np.exp(2j * np.pi * time_s * (4 + rate_hz_s * time_s / 2))
    return signs * carrier * 10 ** (cn0_dbhz / 20 - 1.5) + rng.normal(0, 0.5**0.5, 2 * len(signs)).view(
        complex
    )


@pytest.mark.parametrize("rate_hz_s", [0, 31, -45])
@pytest.mark.parametrize("cn0_dbhz", [33, 50])
def test_finds_a_bit_edge_only_where_the_bits_change(cn0_dbhz, rate_hz_s):
    for rng in map(np.random.default_rng, range(10)):
        edge, log_odds = find_symbol_edge(prompts_of(rng.choice([-1, 1], 100), cn0_dbhz, rate_hz_s, rng), 20)
        assert (edge, log_odds > 14) == (7, True)
        assert find_symbol_edge(prompts_of(np.ones(100), cn0_dbhz, rate_hz_s, rng), 20)[1] < 14


def test_finds_the_secondary_code_where_hard_decisions_are_often_wrong():
    code = E1.secondary(E1.satellites[0])
    soft = -0.7 * np.resize(np.roll(code, -11), 200) + np.random.default_rng(0).normal(0, 0.5**0.5, 200)
    chip, correlation, log_odds = find_secondary(soft, code)
    assert (chip, correlation < 0, log_odds > 14) == (11, True, True)
