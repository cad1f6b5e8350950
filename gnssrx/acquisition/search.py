"""The search for signals. Its method and its dwell follow from each prior's width and expected strength.

A few taps serve a signal that was just seen, an FFT any other, and a long dwell the very weak. The peak of
taps or FFT is only a proposal: a longer look at it decides.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean

from gnssrx.acquisition import dwell, fft_search, long_dwell, tap_search
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.dwell import LEAST_LOOK_S, dwell_for, threshold
from gnssrx.acquisition.fft_search import Peak
from gnssrx.acquisition.refinement import refine
from gnssrx.capture.baseband import Baseband
from gnssrx.signals import Channel, Signal
from gnssrx.signals.passband import main_lobes
from gnssrx.signals.prior import PEAK_REACH_CHIPS, Prior
from gnssrx.signals.response import Response, response_of

_LONG_DWELL_S = 1.0  # from here on, the FFT search's spectra would take too much memory
_WANTED_SNR = 400.0  # of the look at a proposal: enough for a Doppler to a few hertz
_REFINEMENT_FREEDOM = 30  # that look tries this many more delays and Dopplers than the search had cells
_HARMLESS_SMEAR_CHIPS = 0.2  # a code that drifts this far during a look loses under 1 dB of its peak
_MAX_BAND_HZ = 16e3  # within this, one code rate serves all Dopplers
_NARROW_SIGNAL_HZ = 3e6  # main lobes within this are searched without the rest of a wide capture
_PREDICTED_DELAY_CREDIT = 4.0  # the worst cross-correlation of all delays, over the one at a given delay


@dataclass(frozen=True, slots=True)
class Effort:
    """How hard a search tries, and on which threads."""

    threads: Executor
    dwell_s: float | None = None  # by default, `dwell_for` each prior
    false_alarm_rate: float = dwell.FALSE_ALARM_RATE
    proposal_rate: float = dwell.PROPOSAL_RATE
    may_be_mirrored: bool = False  # also try codes that run against their Dopplers


def search(baseband: Baseband, priors: Iterable[Prior], effort: Effort) -> list[Detection]:
    """The signals that are found, strongest first. Some may be cross-correlations of stronger ones."""
    found: list[Detection] = []
    groups: dict[tuple[Signal, float, float], list[Prior]] = defaultdict(list)
    for prior in priors:
        groups[prior.channel.signal, prior.capture_s, effort.dwell_s or dwell_for(prior)].append(prior)
    for (signal, _, dwell_s), group in groups.items():
        narrow = [prior for prior in group if tap_count(baseband, prior)]
        found += filter(None, effort.threads.map(partial(_by_taps, baseband, effort, dwell_s), narrow))
        if wide := [prior for prior in group if prior not in narrow]:
            method = _by_long_dwell if dwell_s >= _LONG_DWELL_S else _by_fft
            found += (_by_sidebands if signal.sidebands else method)(baseband, wide, effort, dwell_s)
    strongest = {detection.channel: detection for detection in sorted(found, key=lambda d: d.cn0_dbhz)}
    return list(strongest.values())[::-1]


def tap_count(baseband: Baseband, prior: Prior) -> int:
    """How many taps search that prior; 0 if it takes an FFT.

    A signal that was never seen must win over all delays, or a cross-correlation could pass for it.
    """
    if prior.code_start_s is None or prior.cn0_dbhz is None:
        return 0
    return tap_search.tap_count(tuned(baseband, prior.channel)[1], prior.reach_m)


def tuned(baseband: Baseband, channel: Channel) -> tuple[Baseband, Response]:
    """The samples on that channel's carrier, and its signal as searches see it there."""
    baseband, signal = baseband.tuned_to(channel.carrier_hz), channel.signal
    is_narrow = signal.main_lobes_hz < _NARROW_SIGNAL_HZ
    return baseband, response_of(signal, main_lobes(baseband.passband) if is_narrow else baseband.passband)


def leak_hz(baseband: Baseband, found: Detection) -> float:
    """The highest C/N0 that cross-correlation gives at that Doppler, judged by the code's other delays.

    Its source need not be known. If that lies at another frequency, its code does not follow this Doppler.
    """
    leaks_hz = [0.0]
    for tuner_hz in (0.0, found.doppler_hz):
        prior = found.prior(found.code_start_s, 0.0, tuner_hz)
        if spectra := fft_search.prepare(*tuned(baseband, found.channel), [prior], 2 * dwell.DEEP_S):
            leaks_hz += [peak.leak / spectra.dwell_s for peak in fft_search.search(spectra, prior)]
    return max(leaks_hz)


def _by_taps(baseband: Baseband, effort: Effort, dwell_s: float, prior: Prior) -> Detection | None:
    dwell_s, effort = max(dwell_s, LEAST_LOOK_S), replace(effort, proposal_rate=dwell.TAP_PROPOSAL_RATE)
    peak = tap_search.search(*tuned(baseband, prior.channel), prior, dwell_s)
    return _confirm(baseband, prior, peak, effort, dwell_s) if peak else None


def _by_fft(
    baseband: Baseband, priors: Sequence[Prior], effort: Effort, dwell_s: float
) -> Iterator[Detection]:
    def detect(spectra: fft_search.Spectra, prior: Prior) -> Detection | None:
        peaks = fft_search.search(spectra, prior)
        looks = (_confirm(baseband, prior, peak, effort, spectra.dwell_s) for peak in peaks)
        return next(filter(None, looks), None)

    for band in _in_bands(priors):
        if spectra := fft_search.prepare(*tuned(baseband, band[0].channel), band, dwell_s):
            yield from filter(None, effort.threads.map(partial(detect, spectra), band))


def _in_bands(priors: Sequence[Prior]) -> Iterable[list[Prior]]:
    """Cut wide priors into parts, and group the parts that have one carrier and about the same Doppler."""
    bands: dict[tuple[float, int], list[Prior]] = defaultdict(list)
    for prior in priors:
        count = max(math.ceil(2 * prior.reach_hz / _MAX_BAND_HZ), 1)
        for index in range(count):
            middle_hz = prior.low_hz + (2 * index + 1) * prior.reach_hz / count
            part = replace(prior, doppler_hz=middle_hz, reach_hz=prior.reach_hz / count)
            bands[prior.channel.carrier_hz, round(middle_hz / _MAX_BAND_HZ)].append(part)
    return bands.values()


def _by_long_dwell(
    baseband: Baseband, priors: Sequence[Prior], effort: Effort, dwell_s: float
) -> Iterator[Detection]:
    maps = long_dwell.power_maps(baseband, priors, dwell_s, effort.threads, fine=True)
    peaks = (power_map.best() for power_map in maps)
    return (peak for peak, log_chance in peaks if log_chance < math.log(effort.false_alarm_rate))


def _by_sidebands(
    baseband: Baseband, priors: Sequence[Prior], effort: Effort, dwell_s: float
) -> Iterator[Detection]:
    """AltBOC's sidebands have secondary codes of their own, so only pull-in can add them in phase.

    The result is the mean of the sidebands that were found. Half of each one's power is the pilot's.
    """
    first = priors[0]
    signal, (lower, upper) = first.channel.signal, first.channel.signal.sidebands
    scale = lower.carrier_hz / signal.carrier_hz
    moved = [
        replace(p, channel=Channel(p.channel.satellite, lower), doppler_hz=scale * p.doppler_hz)
        for p in priors
    ]
    lowers = search(baseband, moved, replace(effort, dwell_s=dwell_s))
    wanted = [Channel(found.satellite, upper) for found in lowers]
    uppers = other_signals(baseband, lowers, wanted, first.capture_s, first.tuner_hz, effort)
    for found in lowers:
        parts = [found, *(d for d in uppers if d.satellite == found.satellite)]
        apart_s = (part.code_start_s - found.code_start_s for part in parts)
        late_s = fmean(math.remainder(each_s, signal.code_period_s) for each_s in apart_s)
        yield replace(
            found,
            signal=signal,
            doppler_hz=fmean(d.doppler_on(signal.carrier_hz) for d in parts),
            code_start_s=found.code_start_s + late_s,
            cn0_dbhz=10 * math.log10(fmean(10 ** (d.cn0_dbhz / 10) for d in parts)),
            delay_sigma_m=math.hypot(*(d.delay_sigma_m for d in parts)) / len(parts),
            delay_bound_m=math.hypot(*(d.delay_bound_m for d in parts)) / len(parts),
        )


def other_signals(
    baseband: Baseband,
    known: Sequence[Detection],
    wanted: Sequence[Channel],
    capture_s: float,
    tuner_hz: float,
    effort: Effort,
) -> list[Detection]:
    """Find channels on satellites known by another signal. The Doppler is the same, and chips line up."""
    found, have = list[Detection](), {detection.channel for detection in known}
    for signal in dict.fromkeys(channel.signal for channel in wanted):
        leads = {Channel(d.satellite, signal): d for d in known}
        leads = {
            channel: lead for channel, lead in leads.items() if channel in wanted and channel not in have
        }
        cn0_dbhz = min((lead.cn0_dbhz for lead in leads.values()), default=None)  # one dwell serves all
        priors = [
            Prior(channel, capture_s, lead.doppler_on(channel.carrier_hz), 0.0, tuner_hz, cn0_dbhz=cn0_dbhz)
            for channel, lead in leads.items()
        ]
        for detection in search(baseband, priors, replace(effort, dwell_s=None)):
            lead = leads[detection.channel]
            period_s = min(signal.code_period_s, lead.signal.code_period_s)
            period_s /= lead.signal.code_rate(lead.doppler_hz - tuner_hz)
            found += (
                [replace(detection, has_sign=lead.has_sign)]
                if _lines_up(detection, lead.code_start_s, period_s)
                else []
            )
    return found


def _lines_up(detection: Detection, code_start_s: float | None, period_s: float) -> bool:
    """Whether its code starts within a chip of that time, but for whole periods."""
    if code_start_s is None:
        return False
    apart_s = math.remainder(detection.code_start_s - code_start_s, period_s)
    return abs(apart_s) * detection.signal.chip_rate_hz < 1


def _confirm(
    baseband: Baseband, prior: Prior, peak: Peak, effort: Effort, dwell_s: float
) -> Detection | None:
    """Take a longer look at the peak of a search with that dwell, if the peak is worth one."""
    if peak.power < threshold(peak.terms, peak.cells, effort.proposal_rate):
        return None
    channel = prior.channel
    searched_s, snr_per_s = dwell_s + channel.signal.code_period_s, (peak.power - peak.terms) / dwell_s
    # In whole milliseconds, so that the last bits of the search's power do not choose the samples.
    duration_s = max(searched_s, min(round(_WANTED_SNR / snr_per_s, 3), LEAST_LOOK_S + 2 * searched_s))
    at_peak = [replace(prior, doppler_hz=peak.doppler_hz, code_start_s=peak.code_start_s)]
    smear_chips = 2 * abs(peak.doppler_hz) / channel.carrier_hz * channel.signal.chip_rate_hz * duration_s
    if effort.may_be_mirrored and smear_chips > _HARMLESS_SMEAR_CHIPS:
        at_peak.append(replace(at_peak[0], tuner_hz=2 * peak.doppler_hz))
    cells, rate = peak.cells * _REFINEMENT_FREEDOM, effort.false_alarm_rate
    looks = (refine(*tuned(baseband, channel), each, duration_s, cells, rate) for each in at_peak)
    found = max(looks, key=lambda look: look.certain_cn0_hz)
    if prior.besides_s is not None and (
        abs(prior.chips_from(found.code_start_s, prior.besides_s)) < PEAK_REACH_CHIPS
    ):
        return None  # the flank of the known peak
    if prior.has_orbit and _lines_up(found, prior.code_start_s, prior.code_period_s):
        found = replace(found, certain_cn0_hz=_PREDICTED_DELAY_CREDIT * found.certain_cn0_hz)
    return found if found.certain_cn0_hz > 0 else None
