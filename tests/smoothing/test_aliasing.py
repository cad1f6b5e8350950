import math

import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals import E1
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.simulation.scenario import FrontEnd
from gnssrx.smoothing.aliasing import without_alias
from tests.bench import baseband_of, hand_over, track


def swings_m(rate_hz):
    """How far the measured delay swings with the samples' place in a chip: as recorded, and as corrected."""
    channel = Channel(E1, E1.satellites[0], 53.0, delay_s=1e-3, doppler_hz=1540.0)
    front_end = FrontEnd(sample_rate_hz=rate_hz, bandwidth_hz=rate_hz, tuner_offset_hz=0)
    trial = simulate_channels([channel], 2.0, front_end=front_end)
    (one,) = track(baseband_of(trial.samples, rate_hz), [hand_over(channel)]).tracks
    rows = one.record[:]
    times_s, sent_s = one.times_s(rows), (np.arange(len(rows)) + 0.5) * E1.symbol_s
    late_m = SPEED_OF_LIGHT_M_S * (times_s - sent_s - trial.truths[0].delay_s(times_s))
    prompt, slope = (np.array([rows[f"pilot{kind}"], rows[f"data{kind}"]]) for kind in ("", "_slope"))
    errors_m = [
        late_m + (slopes / prompt).real.mean(axis=0) / one.response.curvature_per_m2.mean()
        for slopes in (slope, without_alias(one, rows, prompt, slope))
    ]
    return [
        abs(2 * np.mean(error_m * np.exp(1j * math.tau * rows["middle_fraction"]))) for error_m in errors_m
    ]


def test_the_swing_at_two_samples_a_chip_is_taken_out():
    recorded_m, corrected_m = swings_m(2.046e6)
    assert corrected_m < 0.4 < recorded_m / 2


def test_another_rate_has_no_swing_and_is_left_alone():
    recorded_m, corrected_m = swings_m(2.048e6)
    assert corrected_m == pytest.approx(recorded_m, abs=1e-9)
    assert recorded_m < 0.4
