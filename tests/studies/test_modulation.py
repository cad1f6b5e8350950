import numpy as np
import pytest
from scipy.special import logsumexp

from gnssrx.errors import UsageError
from gnssrx.studies.modulation import bit_llr, complex_noise, constellation, log_priors, soft_symbols

NAMES = ["BPSK", "QPSK", "8-PSK", "16-QAM", "64-QAM", "256-QAM"]


@pytest.mark.parametrize("name", NAMES)
def test_points_have_unit_energy_and_neighbours_differ_by_one_bit(name):
    points = constellation(name).points
    distance = np.abs(points[:, None] - points) + 9 * np.eye(len(points))
    first, second = np.nonzero(distance < 1.01 * distance.min())
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    assert (np.bitwise_count(first ^ second) == 1).all()


@pytest.mark.parametrize("name", NAMES)
def test_llrs_equal_a_sum_over_all_points(name):
    modulation, samples = constellation(name), complex_noise(20, 1.0, np.random.default_rng(0))
    metrics = -(np.abs(samples[:, None] - modulation.points) ** 2) / 0.2
    ones = [np.arange(len(modulation.points)) >> bit & 1 == 1 for bit in reversed(range(modulation.bits))]
    expected = np.array([logsumexp(metrics[:, ~one], 1) - logsumexp(metrics[:, one], 1) for one in ones])
    assert bit_llr(samples, modulation, 0.2) == pytest.approx(expected.T.ravel())


def test_a_soft_bpsk_symbol_is_the_tanh_of_half_its_llrs():
    samples, llr = np.array([0.3 + 1j, -0.1]), np.array([-2.0, 1.5])
    soft = soft_symbols(samples, constellation("bpsk"), 0.5, log_priors(llr, 1))
    assert soft == pytest.approx(np.tanh(llr / 2 + 2 * samples.real / 0.5))


def test_errors_name_the_cause():
    with pytest.raises(UsageError, match=r"no constellation '32-QAM'.*16-QAM"):
        constellation("32-QAM")
    with pytest.raises(UsageError, match="noise_variance is -1"):
        bit_llr(np.ones(3), constellation("16qam"), -1)
