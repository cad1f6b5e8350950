"""Joint acquisition: from orbits and a rough time and place to a seed for the vector loop."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pymap3d

from gnssrx.acquisition.calibration import Calibration
from gnssrx.acquisition.cross_correlation import without_cross_correlations
from gnssrx.acquisition.detection import Detection, Target
from gnssrx.acquisition.joint import Periods, find_clock, find_millisecond
from gnssrx.acquisition.long_dwell import long_search
from gnssrx.arrays import Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime
from gnssrx.models.prediction import Prediction, predict
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.receiver.guidance.sky import OrbitSky, symbol_0
from gnssrx.signals import SIGNALS, Signal
from gnssrx.timing.snapshot import CodePhase, solve_snapshot
from gnssrx.vector.geometry import Seed

SHORTEST_S = 2.0
_CLOCK_DWELL_S, _DWELLS_S = 2.0, (4.0, 12.0)
_MASK_DEG, _REACH_HZ = 5.0, 100.0
_CANDIDATE_CHANCE = 0.02  # the snapshot's solver throws out a few false ones
_PEAK_SIGMA_CHIPS = 0.1
_AT_REST_M_S = 0.3
_PLACE_SIGMA_M, _TIME_SIGMA_S = 60.0, 0.1
_TUNER_SIGMA_M_S = 30.0  # a larger offset would have smeared the peaks


@dataclass(frozen=True, slots=True)
class Start:
    origin: GpsTime  # of symbol 0
    seed: Seed
    cycle_s: float  # the time may be whole multiples of this out
    detections: Sequence[Detection]


@dataclass(frozen=True, slots=True)
class JointSearch:
    baseband: Baseband
    navigation: NavigationData
    threads: Executor
    progress: Callable[[str, float | None], None]

    def start(
        self, time: GpsTime, place_m: Floats, span_s: tuple[float, float], strong: Sequence[Detection],
        calibration: Calibration,
    ) -> Start | None:  # fmt: skip
        """`time` is that of sample 0. A `strong` satellite gives the crystal, which saves a search."""
        first_s, last_s = span_s
        in_view = self._cheapest_signals(time + first_s, place_m)
        clock_hz = self._clock_hz(in_view, strong, (first_s, min(first_s + _CLOCK_DWELL_S, last_s)))
        if clock_hz is None:
            return None
        for stop_s in sorted({min(first_s + dwell_s, last_s) for dwell_s in _DWELLS_S}):
            dwell_s, found = (first_s, stop_s), []
            for signal in dict.fromkeys(one.signal for one in in_view):
                self.progress(f"Adding up {stop_s - first_s:.0f} s of {signal.name}", None)
                centres_hz = {
                    one.satellite: one.doppler_hz + clock_hz for one in in_view if one.signal is signal
                }
                targets = [Target(s, signal, hz - _REACH_HZ, hz + _REACH_HZ) for s, hz in centres_hz.items()]
                maps = long_search(
                    self.baseband, targets, dwell_s, calibration.tuner_offset_hz, self.threads, fine=True
                )
                found += [
                    peak
                    for peak, chance in (one.best() for one in maps)
                    if chance < math.log(_CANDIDATE_CHANCE)
                ]
            if start := self._solve(without_cross_correlations(found), time, place_m, dwell_s, calibration):
                return start
        return None

    def _cheapest_signals(self, time: GpsTime, place_m: Floats) -> list[Prediction]:
        """One signal of each satellite in view, whether or not the user wants its ranges."""
        carrier_hz = self.baseband.carrier_hz
        signals = [s for s in SIGNALS.values() if s.carrier_hz == carrier_hz and not s.sent_in_place_of]
        in_view = predict(self.navigation, signals, time, place_m, mask_deg=_MASK_DEG)
        by_cost = sorted(in_view, key=lambda one: one.signal.code_chips, reverse=True)
        return sorted({one.satellite: one for one in by_cost}.values(), key=lambda one: one.signal.code_chips)

    def _clock_hz(
        self, in_view: Sequence[Prediction], strong: Sequence[Detection], span_s: tuple[float, float]
    ) -> float | None:
        predicted_hz = {one.satellite: one.doppler_hz for one in in_view}
        if offsets_hz := [
            d.doppler_hz - predicted_hz[d.satellite] for d in strong if d.satellite in predicted_hz
        ]:
            return float(np.median(offsets_hz))
        signals = [one.signal for one in in_view]
        signal: Signal | None = next((s for s in signals if signals.count(s) >= 4), None)
        if signal is None:
            return None
        own_hz = {one.satellite: one.doppler_hz for one in in_view if one.signal is signal}
        activity = "Searching all satellites together"
        return find_clock(
            self.baseband, signal, own_hz, span_s, self.threads, partial(self.progress, activity)
        )

    def _solve(
        self, found: Sequence[Detection], time: GpsTime, place_m: Floats, span_s: tuple[float, float],
        calibration: Calibration,
    ) -> Start | None:  # fmt: skip
        """Place and time from the peaks that agree; then millisecond and motion from their prompts."""
        middle_s = min((one.code_start_s for one in found), default=0.0)
        phases = [
            CodePhase(
                d.satellite, d.signal, d.code_start_s - middle_s, _PEAK_SIGMA_CHIPS / d.signal.chip_rate_hz,
                d.doppler_hz, d.cn0_dbhz,
            )
            for d in found
        ]  # fmt: skip
        latitude_deg, longitude_deg, _ = pymap3d.ecef2geodetic(*place_m)
        fix = solve_snapshot(phases, self.navigation, time + middle_s, (latitude_deg, longitude_deg))
        if fix.time is None:
            return None
        used, origin = np.flatnonzero(fix.geometry["used"]), symbol_0(fix.time)
        tuner_hz, time_s = calibration.tuner_offset_hz, fix.time - origin
        channels = list(self.threads.map(lambda k: Periods(self.baseband, found[k], span_s, tuner_hz), used))
        sent_ms = [
            round(1000 * (time_s + phases[k].delay_s - fix.pseudorange_m[k] / SPEED_OF_LIGHT_M_S))
            for k in used
        ]
        late_ms = find_millisecond(channels, sent_ms)

        wavelength_m = found[0].signal.wavelength_m
        seed = Seed(
            capture_s=middle_s,
            time_s=time_s + late_ms / 1000,
            position_m=np.array([fix.positions[f"{axis}_m"][0] for axis in "xyz"]),
            velocity_m_s=np.zeros(3),
            carrier_drift_m_s=0.0,
            tuner_m_s=tuner_hz * wavelength_m,
            place_sigma_m=_PLACE_SIGMA_M,
            tuner_sigma_m_s=min(calibration.tuner_sigma_hz * wavelength_m, _TUNER_SIGMA_M_S),
            time_sigma_s=_TIME_SIGMA_S,
        )
        rates_m_s = {
            (c.found.satellite, c.found.signal): -wavelength_m * c.doppler_hz(sent + late_ms)
            for c, sent in zip(channels, sent_ms, strict=True)
        }
        signals = list({signal: None for _, signal in rates_m_s})
        sky = OrbitSky(
            self.navigation, signals, origin, seed, lambda *key: math.isfinite(rates_m_s.get(key, math.nan))
        )
        if len(sky.channels) < 4:
            return None
        _, predicted_m_s, direction = sky(seed.time_s, seed.position_m)
        velocity_m_s, drift_m_s = _motion([rates_m_s[key] for key in sky.channels] - predicted_m_s, direction)
        seed = replace(seed, velocity_m_s=velocity_m_s, carrier_drift_m_s=drift_m_s)
        return Start(
            origin, seed, math.lcm(*(c.cycle_ms for c in channels)) / 1000, [c.found for c in channels]
        )


def _motion(excess_m_s: Floats, direction: Floats) -> tuple[Floats, float]:
    """The velocity and the clock's drift that explain the range rates: at rest, if the clock alone does."""
    drift_m_s = float(np.median(excess_m_s))
    if np.median(np.abs(excess_m_s - drift_m_s)) < _AT_REST_M_S / 2:
        return np.zeros(3), drift_m_s
    design, weights = np.column_stack((-direction, np.ones(len(direction)))), np.ones(len(direction))
    for _ in range(8):  # Cauchy's weights, against a faint satellite's wrong line
        fitted = np.linalg.lstsq(design * weights[:, None], excess_m_s * weights)[0]
        weights = 1 / np.hypot(1, (excess_m_s - design @ fitted) / _AT_REST_M_S)
    return fitted[:3], float(fitted[3])
