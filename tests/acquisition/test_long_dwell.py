import math

import pytest

from gnssrx import signals
from gnssrx.acquisition.long_dwell import power_maps
from gnssrx.signals.catalog import B1C, L1CA
from gnssrx.signals.prior import Prior
from gnssrx.simulation.channels import Channel
from tests.bench import THREADS, on_air


@pytest.mark.parametrize("signal", [L1CA, B1C], ids=lambda signal: signal.name)
def test_the_peak_lies_at_the_right_one_of_several_dopplers(signal):
    channel = Channel(signal, signal.satellites[20], 30, 3e-4, 1267)
    baseband, _ = on_air([channel], 0.5)
    prior = Prior(signals.Channel(channel.satellite, signal), 0.0, 1200, 100)
    (power,) = power_maps(baseband, [prior], 0.5, THREADS, fine=True)
    found, log_chance = power.best()
    assert log_chance < math.log(1e-6)
    assert found.doppler_hz == pytest.approx(1267, abs=5)
