"""Where a fix says that the other satellites must be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.acquisition.detection import Detection, Target
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime
from gnssrx.models.prediction import predict
from gnssrx.receiver.measurements import Outcome
from gnssrx.signals import Satellite, Signal

_REACH_HZ, _MASK_DEG = 40.0, 3.0
_FIX_COLUMNS = ("capture_s", "gps_week", "gps_tow_s", "x_m", "y_m", "z_m", "vx_m_s", "vy_m_s", "vz_m_s")
_REACH_CHIPS = 1.0
_CREDIT = 4.0  # the worst cross-correlation of all delays is about that much above the one at a given delay


@dataclass(frozen=True, slots=True)
class Expectation:
    """A signal at one epoch, as the capture would hold it."""

    doppler_hz: float
    code_start_s: float

    def target(self, satellite: Satellite, signal: Signal) -> Target:
        return Target(satellite, signal, self.doppler_hz - _REACH_HZ, self.doppler_hz + _REACH_HZ)

    def credit(self, detection: Detection) -> Detection:
        """A detection at the expected delay is that much less likely to be a cross-correlation."""
        apart_s = math.remainder(detection.code_start_s - self.code_start_s, detection.signal.code_period_s)
        is_there = abs(apart_s) * detection.signal.chip_rate_hz < _REACH_CHIPS
        return replace(detection, certain_cn0_hz=detection.certain_cn0_hz * (_CREDIT if is_there else 1))


def expectations(
    outcome: Outcome, row: int, signals: Sequence[Signal]
) -> dict[tuple[Satellite, Signal], Expectation]:
    """Every signal above the horizon at that fix; empty if the fix has no velocity."""
    fix = {name: float(outcome.solution.positions[name][row]) for name in _FIX_COLUMNS}
    if math.isnan(fix["vx_m_s"]):
        return {}
    predictions = predict(
        outcome.navigation,
        signals,
        GpsTime(int(fix["gps_week"]), fix["gps_tow_s"]),
        [fix[f"{axis}_m"] for axis in "xyz"],
        [fix[f"v{axis}_m_s"] for axis in "xyz"],
        _MASK_DEG,
    )
    observables = outcome.observables
    now = observables["capture_s"] == fix["capture_s"]
    seen_hz = dict(zip(observables["sat"][now], observables["doppler_hz"][now], strict=True))
    offsets_hz = [
        seen_hz[str(p.satellite)] - p.doppler_hz for p in predictions if str(p.satellite) in seen_hz
    ]
    shift_hz = float(np.median(offsets_hz or [0])) + outcome.tuning.at(fix["capture_s"]).hz
    # Every code starts with each second of its satellite's clock.
    return {
        (p.satellite, p.signal): Expectation(
            p.doppler_hz + shift_hz,
            fix["capture_s"]
            + (p.pseudorange_m / SPEED_OF_LIGHT_M_S - fix["gps_tow_s"] % 1) % p.signal.code_period_s,
        )
        for p in predictions
    }
