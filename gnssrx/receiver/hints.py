"""A fix from milliseconds of signal, with a rough time and place."""

import math
from collections.abc import Sequence

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime
from gnssrx.positioning.reception import HALF_CYCLE, SLIP
from gnssrx.receiver.options import Options
from gnssrx.timing.observables import stack
from gnssrx.timing.snapshot import CodePhase, SnapshotSolution, solve_snapshot


def snapshot(
    detections: Sequence[Detection], options: Options, time: GpsTime, start_s: float
) -> tuple[Table, SnapshotSolution]:
    """One epoch of observables at `start_s` from acquisition alone, and its fix. `time` is sample 0's."""
    assert options.near_deg
    detections = sorted(detections, key=lambda d: (str(d.satellite), d.signal.name))
    phases = [
        CodePhase(
            d.satellite,
            d.signal,
            d.code_start_s - start_s,
            d.delay_sigma_m / SPEED_OF_LIGHT_M_S,
            d.doppler_hz,
            d.cn0_dbhz,
        )
        for d in detections
    ]
    solution = solve_snapshot(
        phases, options.navigation, time + start_s, options.near_deg, options.positioning, start_s
    )
    week, tow_s = (solution.time.week, solution.time.tow_s) if solution.time else (math.nan, math.nan)
    each = np.ones(len(detections))
    known = np.where(np.isnan(solution.pseudorange_m), np.nan, 1)
    observables = {
        "capture_s": start_s * each,
        "gps_week": week * each,
        "gps_tow_s": tow_s * each,
        "sat": np.array([str(d.satellite) for d in detections]),
        "signal": np.array([d.signal.name for d in detections]),
        "pseudorange_m": solution.pseudorange_m,
        "pseudorange_sigma_m": known * [d.delay_sigma_m for d in detections],
        "pseudorange_bound_m": known * [d.delay_bound_m for d in detections],
        "doppler_hz": np.array([d.doppler_hz for d in detections]),
        "cn0_dbhz": np.array([d.cn0_dbhz for d in detections]),
        "lli": np.full(len(detections), SLIP | HALF_CYCLE),
    }
    return stack([observables]), solution
