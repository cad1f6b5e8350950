import math
from types import SimpleNamespace

import numpy as np
import pytest

from gnssrx.estimation.kalman import Measurements
from gnssrx.smoothing import carrier as phase
from gnssrx.tracking.ekf import CarrierNoise

STEP_S, COUNT, PHASE_NOISE_RAD2_S, INFORMATION = 0.004, 500, 0.05, 80.0


@pytest.mark.parametrize(("jerk_rad2_s5", "most"), [(0.0, 1.12), (3000.0, 1.1)])
def test_tuning_on_two_seconds_costs_little_in_doppler(jerk_rad2_s5, most, monkeypatch):
    rng, squares = np.random.default_rng(0), np.zeros(2)
    window = SimpleNamespace(step_s=STEP_S, replica_rad=None, track=SimpleNamespace(is_guided=False))
    monkeypatch.setattr(phase, "start_state", lambda _: np.zeros(3))
    monkeypatch.setattr(phase, "measure_phase", lambda *_: measurements)
    for _ in range(150):
        rate = STEP_S * rng.normal(0, math.sqrt(jerk_rad2_s5 * STEP_S), COUNT).cumsum().cumsum()
        phase_rad = (STEP_S * rate + rng.normal(0, math.sqrt(PHASE_NOISE_RAD2_S * STEP_S), COUNT)).cumsum()
        measurements = Measurements(rng.normal(phase_rad, INFORMATION**-0.5), np.full(COUNT, INFORMATION))
        tuned = phase.estimate_phase(window, measurements, phase.tune_carrier(window, CarrierNoise()))
        told = phase.estimate_phase(window, measurements, CarrierNoise(PHASE_NOISE_RAD2_S, jerk_rad2_s5))
        squares += [np.sum((passes.smoothed.state[:, 1] - rate)[125:375] ** 2) for passes in (tuned, told)]
    assert math.sqrt(squares[0] / squares[1]) < most
