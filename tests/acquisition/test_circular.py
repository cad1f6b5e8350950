import numpy as np
import pytest

from gnssrx.acquisition import circular


def magnitudes(signal, code, shift=0):
    """Ours, and numpy's on the same scale."""
    points = len(signal)
    plan, packed = circular.plan_for(points), circular.aligned(2 * (points + circular.LANES), np.int16)
    circular.pack_signal(signal * circular.SIGNAL_RMS / np.sqrt(np.mean(np.abs(signal) ** 2)), packed)
    power = circular.aligned(points - len(plan.down.rows))
    circular.correlate(packed, shift, circular.pack_code(code), plan, circular.scratch_for(plan), power)
    expected = np.abs(np.fft.ifft(np.roll(signal, -shift) * code)[: len(power)])
    return np.sqrt(power), expected * np.sqrt(power.sum()) / np.linalg.norm(expected)


@pytest.mark.parametrize("points", [2048, 3072, 4096, 6144, 27648, 73728, 98304])
@pytest.mark.parametrize("shift", [0, 5, -37, 100_003])
def test_rounding_adds_under_a_hundredth_to_the_noise(points, shift):
    signal, code = np.random.default_rng(points).normal(size=(2, 2 * points)).view(complex)
    ours, expected = magnitudes(signal, code, shift)
    assert 2 * np.mean((ours - expected) ** 2) < 0.01 * np.mean(expected**2)


@pytest.mark.parametrize("points", [2048, 24576, 65536])
def test_a_signal_without_noise_does_not_overflow(points):
    chips = np.random.default_rng(1).choice([-1.0, 1.0], points // 2)
    ours, expected = magnitudes(np.fft.fft(np.roll(np.tile(chips, 2), 7)), np.fft.fft(chips, points).conj())
    assert ours[7] == pytest.approx(expected.max(), rel=0.01)


def test_refuses_a_length_with_another_factor():
    with pytest.raises(ValueError, match="factors"):
        circular.plan_for(1024 * 5)
