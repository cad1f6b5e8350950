"""The joint search: from orbits and a rough time and place to a start for the vector loop."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from gnssrx.acquisition.cross_correlation import without_cross_correlations
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.joint import HINT_REACH_HZ, DwellPrompts, find_clock_hz, time_from_codes
from gnssrx.acquisition.search import Effort, search
from gnssrx.arrays import Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.motion import is_at_rest
from gnssrx.positioning.epoch import solve_velocity
from gnssrx.positioning.options import PositioningOptions
from gnssrx.runtime.stage import Progress
from gnssrx.signals import SIGNALS, Channel
from gnssrx.signals.prior import Prior
from gnssrx.timing.ambiguity import resolve
from gnssrx.tracking.arrivals import Arrival

DWELLS_S = 4.0, 12.0  # the first is enough at a window; the second reaches 18 dB-Hz
_MASK_DEG = 5.0  # a lower satellite is seldom received indoors, and would only add noise
_FALSE_ALARM_RATE = 0.02  # of each peak. It can be high, because `resolve` rejects a few false ones
_PEAK_SIGMA_CHIPS = 0.1  # of a peak's delay, near the limit of detection
_RATE_SIGMA_M_S = 0.1  # of a Doppler from the prompts of a dwell: half a hertz


def joint_start(
    baseband: Baseband, rough: Knowledge, longest_s: float, tracked: Sequence[Detection],
    options: PositioningOptions, threads: Executor, progress: Progress,
) -> tuple[Knowledge, list[Detection]] | None:  # fmt: skip
    """Search from `rough.capture_s` on. Any `tracked` satellite saves the search for the crystal."""
    priors = [
        Prior(prior.channel, rough.capture_s, prior.doppler_hz, 2 * HINT_REACH_HZ, prior.tuner_hz)
        for prior in rough.priors(_cheapest_channels(rough, baseband.carrier_hz), rough.capture_s)
    ]
    seen_hz = {found.satellite: found.doppler_on(baseband.carrier_hz) for found in tracked}
    offsets_hz = [seen_hz[sat] - p.doppler_hz for p in priors if (sat := p.channel.satellite) in seen_hz]
    clock_hz = np.median(offsets_hz) if offsets_hz else find_clock_hz(baseband, priors, threads, progress)
    if clock_hz is None:
        return None
    priors = [replace(prior, doppler_hz=prior.doppler_hz + float(clock_hz)) for prior in priors]
    for dwell_s in sorted({min(dwell_s, longest_s) for dwell_s in DWELLS_S}):
        progress(f"Adding up {dwell_s:.0f} s of each satellite", None)
        peaks = search(baseband, priors, Effort(threads, dwell_s=dwell_s, false_alarm_rate=_FALSE_ALARM_RATE))
        if start := _solve(baseband, without_cross_correlations(peaks), rough, dwell_s, options, threads):
            return start
    return None


def _cheapest_channels(rough: Knowledge, carrier_hz: float) -> list[Channel]:
    """Each satellite's shortest code, whether or not the user wants that signal."""
    assert rough.time and rough.place
    signals = [s for s in SIGNALS.values() if s.carrier_hz == carrier_hz and not s.sent_in_place_of]
    channels, _ = rough.model.in_view(signals, rough.time.gps_time, rough.place.mean, _MASK_DEG)
    longest_first = sorted(channels, key=lambda channel: -channel.signal.code_chips)
    return list({channel.satellite: channel for channel in longest_first}.values())


def _solve(
    baseband: Baseband, peaks: Sequence[Detection], rough: Knowledge, dwell_s: float,
    options: PositioningOptions, threads: Executor,
) -> tuple[Knowledge, list[Detection]] | None:  # fmt: skip
    """Place and coarse time from the peaks that agree; then millisecond and motion from their prompts."""
    arrivals = [Arrival.of_detection(p, rough.tuner.mean, _PEAK_SIGMA_CHIPS * p.signal.chip_m) for p in peaks]
    if not (peaks and (fix := resolve(arrivals, rough.at(min(p.code_start_s for p in peaks)), 0.0, options))):
        return None
    coarse, place = fix.knowledge.time, fix.knowledge.place
    assert coarse and place
    correlate = partial(DwellPrompts, baseband, dwell_s, rough.tuner.mean)
    dwells = list(threads.map(correlate, compress(peaks, fix.used), compress(fix.sent, fix.used)))
    time = time_from_codes(dwells, coarse)
    doppler_hz = np.array([dwell.doppler_hz(time.whole_ms - coarse.whole_ms) for dwell in dwells])

    channels = [dwell.found.channel for dwell in dwells]
    ranges = rough.model.predict(channels, time.gps_time, place.mean)
    excess_m_s = (rough.tuner.mean - doppler_hz) * [c.wavelength_m for c in channels] - ranges.rate_m_s()
    has_rate = np.isfinite(excess_m_s)
    velocity_m_s: Floats = np.zeros(3)
    drift_m_s = float(np.median(excess_m_s[has_rate]))
    motion = solve_velocity(ranges.lines.direction[has_rate], excess_m_s[has_rate], _RATE_SIGMA_M_S)
    if motion and not is_at_rest(motion.velocity_m_s, motion.covariance_m2_s2):
        velocity_m_s, drift_m_s = motion.velocity_m_s, motion.drift_m_s
    velocity = Gaussian(velocity_m_s, np.full(3, _RATE_SIGMA_M_S))
    crystal = Gaussian(drift_m_s / SPEED_OF_LIGHT_M_S, _RATE_SIGMA_M_S / SPEED_OF_LIGHT_M_S)
    start = replace(fix.knowledge, time=time, velocity=velocity, crystal=crystal)
    return start.at(rough.capture_s), [dwell.found for dwell in dwells]
