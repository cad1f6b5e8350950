"""What a rough time and place are good for: a narrow search, and a fix from milliseconds of signal."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pymap3d

from gnssrx.acquisition.cross_correlation import without_cross_correlations
from gnssrx.acquisition.detection import Detection, Target
from gnssrx.acquisition.detector import Detector
from gnssrx.acquisition.strategy import DEEP_S, searched_blind
from gnssrx.arrays import Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime
from gnssrx.models.prediction import predict
from gnssrx.positioning.reception import HALF_CYCLE, SLIP
from gnssrx.receiver.options import Options
from gnssrx.signals import SIGNALS, Satellite, Signal
from gnssrx.timing.observables import stack
from gnssrx.timing.snapshot import CodePhase, SnapshotSolution, solve_snapshot

_MOTION_HZ = 1400.0  # an airliner's speed
_STILL_HZ = 150.0
_GOOD_OSCILLATOR_HZ, _COARSE_FALSE_ALARM_RATE = 2500.0, 1e-3
# So few cells are searched, and the solver rejects so well, that a snapshot can take weak detections too.
_SNAPSHOT_FALSE_ALARM_RATE = 0.03
_SNAPSHOT_S = 0.05
_COMPLETE_SATELLITES = 4


def _predicted_hz(options: Options, start_s: float, carrier_hz: float) -> dict[Satellite, float]:
    if options.time is None or options.near_deg is None or options.max_doppler_hz:
        return {}
    place_m = np.array(pymap3d.geodetic2ecef(*options.near_deg, 0.0))
    predictions = predict(options.navigation, SIGNALS.values(), options.time + start_s, place_m, mask_deg=-1)
    return {p.satellite: p.doppler_hz * carrier_hz / p.signal.carrier_hz for p in predictions}


def _target(
    satellite: Satellite, signal: Signal, doppler_hz: float, reach_hz: float, carrier_hz: float
) -> Target:
    """Around a Doppler that is given for that carrier."""
    own_hz = doppler_hz * signal.carrier_hz / carrier_hz
    return Target(satellite, signal, own_hz - reach_hz, own_hz + reach_hz)


def _clock_offset(
    found: Sequence[Detection], predicted_hz: dict[Satellite, float], signs: Sequence[int], carrier_hz: float
) -> tuple[float, float] | None:
    """The oscillator's Doppler and how far satellites stray from it; None if the hints do not fit."""
    offsets_hz = np.array(
        [
            [sign * d.doppler_on(carrier_hz) - predicted_hz[d.satellite] for sign in signs]
            for d in found
            if d.satellite in predicted_hz
        ]
    )
    if len(offsets_hz) < max(len(found) / 3, 1):
        return None
    strays_hz = np.abs(offsets_hz.reshape(-1, 1, 1) - offsets_hz).min(axis=2)
    best = int(np.minimum(strays_hz, _MOTION_HZ).sum(axis=1).argmin())
    stray_hz = float(np.quantile(strays_hz[best], 0.75))
    if stray_hz > _MOTION_HZ:
        return None
    reach_hz = min(_STILL_HZ + 2 * stray_hz, 2 * _MOTION_HZ) if len(offsets_hz) > 3 else _MOTION_HZ
    return float(offsets_hz.flat[best]), reach_hz


def coarse_search_with_hints(detector: Detector, options: Options, start_s: float) -> list[Detection]:
    """A last try where a blind search found nothing: only what is in view, with a good oscillator."""
    targets = [
        _target(satellite, signal, doppler_hz, _GOOD_OSCILLATOR_HZ, detector.baseband.carrier_hz)
        for satellite, doppler_hz in _predicted_hz(options, start_s, detector.baseband.carrier_hz).items()
        for signal, satellites in searched_blind(options.signals).items()
        if satellite in satellites
    ]
    lenient = replace(detector, false_alarm_rate=_COARSE_FALSE_ALARM_RATE)
    return without_cross_correlations(lenient.find(targets, start_s, DEEP_S / 2))


def search_with_hints(
    detector: Detector, options: Options, coarse: Sequence[Detection], start_s: float
) -> tuple[list[Detection], list[Signal]]:
    """What is known after looking where the hints say, and the signals that then need no blind search."""
    baseband = detector.baseband
    predicted_hz = _predicted_hz(options, start_s, baseband.carrier_hz)
    clock = (
        _clock_offset(coarse, predicted_hz, (1, -1) if baseband.is_folded else (1,), baseband.carrier_hz)
        if predicted_hz
        else None
    )
    if clock is None:
        return list(coarse), []
    offset_hz, reach_hz = clock
    targets = [
        _target(satellite, signal, doppler_hz + offset_hz, reach_hz, baseband.carrier_hz)
        for satellite, doppler_hz in predicted_hz.items()
        for signal in options.signals
        if satellite in signal.satellites
    ]
    if baseband.end is not None and baseband.end < _SNAPSHOT_S * baseband.rate_hz:
        detector = replace(detector, false_alarm_rate=_SNAPSHOT_FALSE_ALARM_RATE)
    found = without_cross_correlations(detector.find(targets, start_s, DEEP_S / 2), coarse)
    searched = {(target.satellite, target.signal) for target in targets}
    settled = [s for s in options.signals if sum(t.signal is s for t in targets) >= _COMPLETE_SATELLITES]
    # Where the spectrum is folded, only the narrow search gets the sign of the Doppler right.
    outside = [d for d in coarse if (d.satellite, d.signal) not in searched and not baseband.is_folded]
    return (found + outside, settled) if found else (list(coarse), [])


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
