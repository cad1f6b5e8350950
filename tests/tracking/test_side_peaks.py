import math

import pytest

from gnssrx.models.knowledge import ANY_TUNER
from gnssrx.runtime.spool import Spool
from gnssrx.signals import E1, L1CB
from gnssrx.simulation.channels import Channel
from gnssrx.tracking.channel import TrackingChannel
from gnssrx.tracking.ekf import EkfLoop
from gnssrx.tracking.record import Ending
from tests.bench import hand_over, on_air


@pytest.mark.parametrize("signal", [E1, L1CB], ids=lambda signal: signal.name)
@pytest.mark.parametrize("late_chips", [-0.6, 0.6])  # 2.4 MHz moves the side peaks out from half a chip
def test_a_loop_on_a_side_peak_soon_says_where_the_main_one_is_with_a_pilot_or_without(signal, late_chips):
    sent = Channel(signal, signal.satellites[3], 48, 1e-3, 0.0)
    baseband = on_air([sent], 0.5)[0]
    channel = TrackingChannel.start(baseband, hand_over(sent, late_chips), ANY_TUNER, Spool(), EkfLoop)
    channel.advance(baseband.read(0, baseband.end), 0)
    assert channel.track.ending is Ending.SIDE_PEAK
    assert len(channel.track.record) < 10
    off_s = math.remainder(channel.recovery.code_start_s - sent.delay_s, signal.code_period_s)
    assert abs(off_s) * signal.chip_rate_hz < 0.1
