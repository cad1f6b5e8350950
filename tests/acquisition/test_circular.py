import numpy as np
import pytest

from gnssrx.acquisition import circular
from gnssrx.simd import LANES


@pytest.mark.parametrize("points", [256, 768, 4096, 6144, 27648, 41472, 73728])
@pytest.mark.parametrize("shift", [0, 5, -37, 100_003])
def test_agrees_with_numpys_transform(points, shift):
    signal, code = np.random.default_rng(points).normal(size=(2, 2 * points)).astype("f4").view("c8")
    plan, packed = circular.plan_for(points), circular.aligned(2 * (points + LANES))
    circular.pack_signal(signal, packed)
    wanted = points - len(plan.down.rows)
    lags = circular.aligned(wanted)
    circular.correlate(packed, shift, circular.pack_code(code), plan, circular.scratch_for(plan), lags)
    expected = np.abs(np.fft.ifft(np.roll(signal, -shift) * code, norm="forward")[:wanted]) ** 2
    assert np.abs(lags - expected).max() < 1e-5 * expected.max()


def test_refuses_a_length_with_another_factor():
    with pytest.raises(ValueError, match="factors"):
        circular.plan_for(256 * 5)
