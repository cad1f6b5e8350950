"""The joint search: from orbits and a rough time and place to a start for the vector loop."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import compress, islice

import numpy as np

from gnssrx.acquisition.cross_correlation import without_cross_correlations
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.joint import HINT_REACH_HZ, DwellPrompts, clock_candidates, time_from_codes
from gnssrx.acquisition.search import Effort, search
from gnssrx.arrays import Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.motion import is_at_rest
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import solve_velocity
from gnssrx.positioning.options import PositioningOptions
from gnssrx.runtime.stage import Progress
from gnssrx.signals import SIGNALS, Channel
from gnssrx.signals.prior import Prior
from gnssrx.timing.ambiguity import UNKNOWN_COUNT, resolve
from gnssrx.timing.dating import TIME_ZONES_H
from gnssrx.tracking.arrivals import Arrival

DWELLS_S = 4.0, 12.0  # the first is enough at a window; the second reaches 18 dB-Hz
_MOST_TRIES = 3  # of clock frequencies; each costs both dwells
_MASK_DEG = 5.0  # a lower satellite is seldom received indoors, and would only add noise
_FALSE_ALARM_RATE = 0.02  # of each peak. It can be high, because `resolve` rejects a few false ones
_PEAK_SIGMA_CHIPS = 0.1  # of a peak's delay, near the limit of detection
_RATE_SIGMA_M_S = 0.1  # of a Doppler from the prompts of a dwell: half a hertz
NO_ORBITS = "--nav has too few orbits for a joint search of weak signals, in any time zone of that day."
NO_SKY = (
    "A joint search of all satellites failed too, in every time zone that --nav covers. The likely causes: a "
    "--time that is over a minute off; a --near that is over 50 km off; or under six satellites of 18 dB-Hz."
)


def in_time_zones(rough: Knowledge, carrier_hz: float) -> list[Knowledge]:
    """`rough`, and the same for a hint that is in another time zone: those that have orbits for a fix."""
    assert rough.time
    hours = TIME_ZONES_H if rough.time.sigma_s >= SURROUNDINGS.hint_time_s else [0]
    zones = (replace(rough, time=rough.time + 3600 * each) for each in hours)
    return [zone for zone in zones if len(_cheapest_channels(zone, carrier_hz)) >= UNKNOWN_COUNT]


def joint_start(
    baseband: Baseband, roughs: Sequence[Knowledge], longest_s: float, tracked: Sequence[Detection],
    options: PositioningOptions, threads: Executor, progress: Progress,
) -> tuple[Knowledge, list[Detection]] | None:  # fmt: skip
    """Search from the `roughs`' capture time on. Any `tracked` satellite saves the search for the crystal."""
    skies = [_priors(rough, baseband.carrier_hz) for rough in roughs]
    seen_hz = {found.satellite: found.doppler_on(baseband.carrier_hz) for found in tracked}
    offsets_hz = [
        [seen_hz[s] - p.doppler_hz for p in sky if (s := p.channel.satellite) in seen_hz] for sky in skies
    ]
    known_hz = {index: float(np.median(each)) for index, each in enumerate(offsets_hz) if each}
    for index, clock_hz in islice(
        clock_candidates(baseband, skies, known_hz, threads, progress), _MOST_TRIES
    ):
        priors = [replace(prior, doppler_hz=prior.doppler_hz + clock_hz) for prior in skies[index]]
        for dwell_s in sorted({min(dwell_s, longest_s) for dwell_s in DWELLS_S}):
            progress(f"Adding up {dwell_s:.0f} s of each satellite", None)
            effort = Effort(threads, dwell_s=dwell_s, false_alarm_rate=_FALSE_ALARM_RATE)
            peaks = without_cross_correlations(search(baseband, priors, effort))
            if start := _solve(baseband, peaks, roughs[index], dwell_s, options, threads):
                return start
    return None


def _priors(rough: Knowledge, carrier_hz: float) -> list[Prior]:
    return [
        Prior(prior.channel, rough.capture_s, prior.doppler_hz, 2 * HINT_REACH_HZ, prior.tuner_hz)
        for prior in rough.priors(_cheapest_channels(rough, carrier_hz), rough.capture_s)
    ]


def _cheapest_channels(rough: Knowledge, carrier_hz: float) -> list[Channel]:
    """Each satellite's shortest code, whether or not the user wants that signal."""
    assert rough.time and rough.place
    signals = [s for s in SIGNALS.values() if s.carrier_hz == carrier_hz and not s.sent_in_place_of]
    channels, _ = rough.model.in_view(signals, rough.time.gps_time, rough.place.mean, _MASK_DEG)
    usable = compress(channels, rough.model.select(channels, rough.time.gps_time).has_orbit)
    longest_first = sorted(usable, key=lambda channel: -channel.signal.code_chips)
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
