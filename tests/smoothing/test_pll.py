import numpy as np
import pytest

from gnssrx.errors import UsageError
from gnssrx.smoothing.pll import UnknownSymbols, smooth_phase
from gnssrx.tracking.pll import loop_gains

QPSK = np.exp(1j * np.pi * (0.25 + np.arange(4) / 2))


def noise(rng, count, variance):
    return rng.normal(0, np.sqrt(variance / 2), 2 * count).view(complex)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_variance_follows_the_bandwidth_and_smoothing_halves_it(order):
    samples = 1 + noise(np.random.default_rng(order), 1_000_000, 0.1)
    phase = smooth_phase(samples, loop_gains(1, 0.004, order), passes=1)
    assert np.mean(phase.forward_rad**2) == pytest.approx(0.1 * 0.004, rel=0.08)
    assert np.mean(phase.smoothed_rad**2) == pytest.approx(0.1 * 0.004 / 2, rel=0.08)


def test_lags_under_a_frequency_offset_cancel():
    truth = 0.01 * np.arange(1000)
    phase = smooth_phase(np.exp(1j * truth), [0.1])
    assert (truth - phase.forward_rad)[500] == pytest.approx(np.arcsin(0.1) - 0.01)
    assert phase.smoothed_rad[500] == pytest.approx(truth[500])


def test_third_order_loop_follows_a_frequency_ramp_from_the_first_sample():
    k = np.arange(3000)
    truth = 1 + 0.02 * k + 1e-4 * k**2 / 2
    phase = smooth_phase(np.exp(1j * truth), loop_gains(8, 0.004, 3), passes=2)
    assert phase.smoothed_rad == pytest.approx(truth, abs=1e-6)
    assert phase.drift_rad == pytest.approx(0.02 + 1e-4 * k, abs=1e-6)


def test_coasts_over_missing_samples():
    truth = 0.05 * np.arange(2000)
    samples = np.exp(1j * truth)
    samples[900:1100] = 0
    assert smooth_phase(samples, loop_gains(8, 0.004, 2)).smoothed_rad == pytest.approx(truth, abs=1e-6)


def test_certain_priors_equal_known_symbols_and_beat_none():
    rng = np.random.default_rng(0)
    sent = rng.integers(4, size=20_000)
    truth = np.cumsum(rng.normal(0, 0.01, len(sent)))
    samples = QPSK[sent] * np.exp(1j * truth) + noise(rng, len(sent), 0.4)
    priors = np.where(sent[:, None] == np.arange(4), 0, -np.inf)
    known = smooth_phase(samples * QPSK[sent].conj(), [0.025]).smoothed_rad
    aided = smooth_phase(samples, [0.025], symbols=UnknownSymbols(QPSK, 0.4, priors)).smoothed_rad
    blind = smooth_phase(samples, [0.035], symbols=UnknownSymbols(QPSK, 0.4, None, np.pi / 2)).smoothed_rad
    assert aided == pytest.approx(known)
    assert np.std(known - truth) < np.std(blind - truth) < 0.1


@pytest.mark.parametrize(
    "call",
    [
        lambda: loop_gains(-1, 0.004, 2),
        lambda: loop_gains(500, 0.004, 2),
        lambda: loop_gains(5, 0.004, 4),
        lambda: smooth_phase(np.ones(0), [0.1]),
        lambda: smooth_phase(np.array([1, np.nan]), [0.1]),
        lambda: smooth_phase(np.ones(5), [-0.1]),
        lambda: smooth_phase(np.ones(5), [0.1], passes=0),
        lambda: smooth_phase(np.ones(5), [0.1], symbols=UnknownSymbols(QPSK, -1.0)),
        lambda: smooth_phase(np.ones(5), [0.1], symbols=UnknownSymbols(QPSK, 1.0, np.zeros((4, 4)))),
    ],
)
def test_refuses_impossible_parameters(call):
    with pytest.raises(UsageError):
        call()
