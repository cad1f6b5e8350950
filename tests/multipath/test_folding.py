import numpy as np
import pytest

from gnssrx.multipath.folding import Folder
from gnssrx.signals import E1, L1C, L1CA
from gnssrx.simulation.channels import Channel
from gnssrx.tracking.correlate import PathFollower
from tests.bench import hand_over, on_air, track


@pytest.mark.parametrize("signal", [E1, L1C, L1CA])
def test_folded_taps_are_the_sum_of_each_symbols_own(signal):
    channel = Channel(signal, signal.satellites[3], 50, 1.3e-3, 2700.0)
    baseband, _ = on_air([channel], 1.0)
    (one,) = track(baseband, [hand_over(channel)]).tracks
    rows = slice(2, round(0.5 / signal.symbol_s))
    path, signs = one.path(rows.start, rows.stop), np.sign(one.record[rows]["data"].real)
    folder = Folder(one.response, one.satellite, one.rate_hz, 2700.0, np.arange(-4, 7) * 125.0)
    folded = folder.correlate(baseband.read(0, round(0.6 * one.rate_hz)), 0, path, signs)

    pilot, data = PathFollower(baseband, one.response, one.satellite, folded.lags_m).taps(path)
    summed = np.sqrt(one.response.share) @ [pilot.sum(axis=0), signs @ data] / np.sqrt(len(path))
    assert np.abs(summed).max() > 100
    assert np.abs(folded.taps - summed).max() < 0.01 * np.abs(summed).max()
    assert abs(folded.late_m) < 0.3
