import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.multipath.folding import FoldingCorrelator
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
    correlator = FoldingCorrelator(one, path, np.arange(-4, 7) * 125.0)
    folded = correlator.correlate(baseband.read(0, round(0.6 * one.rate_hz)), 0, path, signs)

    pilot, data = PathFollower(baseband, one.response, one.satellite, folded["lag_m"].astype(float)).taps(
        path
    )
    summed = np.sqrt(one.response.share) @ [pilot.sum(axis=0), signs @ data] / np.sqrt(len(path))
    assert np.abs(summed).max() > 100
    assert np.abs(folded["correlation"] - summed).max() < 0.01 * np.abs(summed).max()
    time_s = (path.middle_sample + path.middle_fraction) / one.rate_hz
    code_m = SPEED_OF_LIGHT_M_S * (time_s - (path.symbol + 0.5) * signal.symbol_s)
    assert folded["path_m"] == pytest.approx(
        np.mean(code_m + signal.wavelength_m * path.phase_cycles), abs=0.3
    )
