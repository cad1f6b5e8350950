"""Two-stage detection: the FFT search proposes, and a longer look at each proposal decides."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from statistics import fmean

import numpy as np

from gnssrx.acquisition import fft_search
from gnssrx.acquisition.detection import Detection, Target
from gnssrx.acquisition.refinement import refine
from gnssrx.capture.baseband import Baseband
from gnssrx.signals import Satellite, Signal
from gnssrx.signals.passband import main_lobes
from gnssrx.signals.response import Response, response_of

FALSE_ALARM_RATE = 1e-5  # for one satellite in one search of white noise, at most
_HARMLESS_SMEAR_CHIPS = 0.2
_REFINEMENT_FREEDOM = 30  # refining tries this many more delays and Dopplers than the search had cells
_WANTED_SNR = 400.0  # enough for a Doppler to a few hertz
_MAX_BAND_HZ = 16e3  # within this, one code rate serves all Dopplers
_COMPANION_DWELL_S, _COMPANION_SNR = 0.1, 150.0
_LONG_CODE_S, _WIDE_HZ = 0.003, 2500.0
_NARROW_SIGNAL_HZ = 3e6  # main lobes within this are searched without the rest of a wide capture


@lru_cache(maxsize=1024)
def threshold(terms: int, cells: float, false_alarm_rate: float) -> float:
    """The level that any of `cells` sums of `terms` unit exponentials passes at that rate, at most.

    Newton's method on the logarithm of the tail, which is a Poisson sum. scipy has this inverse, but takes
    longer to import than the search does to run.
    """
    counts = np.arange(terms)
    log_factorials = np.cumsum(np.log(np.maximum(counts, 1)))
    wanted = math.log(false_alarm_rate / cells)
    level = terms - wanted
    for _ in range(12):
        log_terms = counts * math.log(level) - level - log_factorials
        log_tail = float(np.logaddexp.reduce(log_terms))
        level += (log_tail - wanted) / math.exp(log_terms[-1] - log_tail)
    return level


@dataclass(frozen=True, slots=True)
class Detector:
    """Searches one capture, whose carriers are `tuner_offset_hz` off their codes."""

    baseband: Baseband
    threads: Executor
    tuner_offset_hz: float = 0.0
    false_alarm_rate: float = FALSE_ALARM_RATE
    proposal_rate: float = 0.3  # false proposals for one satellite: each costs a few milliseconds
    may_be_mirrored: bool = False  # the codes would then run against their Dopplers
    max_doppler_hz: float | None = None  # from the crystal's offset; by default, as seen from the ground

    def find(self, targets: Iterable[Target], start_s: float, dwell_s: float) -> list[Detection]:
        """Search `dwell_s` of the capture, to the nearest whole code period."""
        groups: dict[tuple[Signal, int], list[Target]] = {}
        composite = []
        for target in targets:
            if target.signal.sidebands:
                composite.append(target)
                continue
            for band, part in _in_bands(target):
                groups.setdefault((target.signal, band), []).append(part)
        found = self._find_by_sidebands(composite, start_s, dwell_s) if composite else []
        for (signal, _), group in groups.items():
            low_hz, high_hz = min(t.low_hz for t in group), max(t.high_hz for t in group)
            # A long code needs fine Doppler bins, so a short and wide search takes only parts of a period.
            in_parts = (
                dwell_s < signal.code_period_s > _LONG_CODE_S
                and group[0].high_hz - group[0].low_hz > _WIDE_HZ
            )
            spectra = fft_search.prepare(
                self.baseband.tuned_to(signal.carrier_hz),
                self.response(signal),
                start_s,
                max(round(dwell_s / signal.code_period_s), 2),  # a second costs next to nothing
                (low_hz + high_hz) / 2,
                self.tuner_offset_hz,
                in_parts,
            )
            if spectra:
                found += filter(None, self.threads.map(partial(self._detect, spectra), group))
        strongest = {(d.signal, d.satellite): d for d in sorted(found, key=lambda d: d.cn0_dbhz)}
        return list(strongest.values())[::-1]

    def _find_by_sidebands(
        self, targets: Sequence[Target], start_s: float, dwell_s: float
    ) -> list[Detection]:
        """AltBOC's sidebands have secondary codes of their own, so only pull-in can add them in phase."""
        signal = targets[0].signal
        lower, upper = signal.sidebands
        scale = lower.carrier_hz / signal.carrier_hz
        moved = [Target(t.satellite, lower, scale * t.low_hz, scale * t.high_hz) for t in targets]
        lowers = self.find(moved, start_s, dwell_s)
        uppers = self.find_companions(lowers, upper, start_s)
        return [_joined(signal, d, [u for u in uppers if u.satellite == d.satellite]) for d in lowers]

    def find_companions(self, known: Sequence[Detection], signal: Signal, start_s: float) -> list[Detection]:
        """Look for `signal` on satellites found by another: its Doppler is the same, and chips line up."""
        others = {
            d.satellite: d for d in known if d.signal is not signal and d.satellite in signal.satellites
        }
        dopplers_hz = {satellite: d.doppler_on(signal.carrier_hz) for satellite, d in others.items()}
        targets = [Target(satellite, signal, hz, hz) for satellite, hz in dopplers_hz.items()]
        weakest_hz = min((10 ** (d.cn0_dbhz / 10) for d in others.values()), default=math.inf)
        found = self.find(targets, start_s, min(_COMPANION_DWELL_S, _COMPANION_SNR / weakest_hz))

        def lines_up(detection: Detection) -> bool:
            other = others[detection.satellite]
            period_s = min(signal.code_period_s, other.signal.code_period_s)
            period_s /= other.signal.code_rate(other.doppler_hz - self.tuner_offset_hz)
            apart_s = math.remainder(detection.code_start_s - other.code_start_s, period_s)
            return abs(apart_s) < 1 / signal.chip_rate_hz

        return [replace(detection, certain_cn0_hz=math.inf) for detection in found if lines_up(detection)]

    def orbit_hz(self, signal: Signal, satellite: Satellite) -> float:
        """How far that satellite may lie from the crystal's offset."""
        return self.max_doppler_hz or signal.max_doppler_hz(satellite)

    def response(self, signal: Signal) -> Response:
        """The signal as searches see it."""
        passband = self.baseband.tuned_to(signal.carrier_hz).passband
        return response_of(
            signal, main_lobes(passband) if signal.main_lobes_hz < _NARROW_SIGNAL_HZ else passband
        )

    def _detect(self, spectra: fft_search.Spectra, target: Target) -> Detection | None:
        for peak in fft_search.search(spectra, target):
            if detection := self.confirm(
                peak, target.satellite, target.signal, spectra.start_s, spectra.dwell_s
            ):
                return detection
        return None

    def confirm(
        self, peak: fft_search.Peak, satellite: Satellite, signal: Signal, start_s: float, dwell_s: float
    ) -> Detection | None:
        """Take a longer look at the peak of a search that had that start and dwell, if it is worth one."""
        if peak.power < threshold(peak.terms, peak.cells, self.proposal_rate):
            return None
        searched_s = dwell_s + signal.code_period_s
        snr_per_s = (peak.power - peak.terms) / dwell_s
        # In whole milliseconds, so that the last bits of the search's power do not choose the samples.
        duration_s = max(searched_s, min(round(_WANTED_SNR / snr_per_s, 3), 0.04 + 2 * searched_s))
        offsets_hz = [self.tuner_offset_hz]
        smear_chips = 2 * abs(peak.doppler_hz) / signal.carrier_hz * signal.chip_rate_hz * duration_s
        if self.may_be_mirrored and smear_chips > _HARMLESS_SMEAR_CHIPS:
            offsets_hz.append(2 * peak.doppler_hz)
        looks = (
            refine(
                self.baseband.tuned_to(signal.carrier_hz),
                self.response(signal),
                satellite,
                doppler_hz=peak.doppler_hz,
                code_start_s=peak.code_start_s,
                from_s=start_s,
                duration_s=duration_s,
                tuner_offset_hz=offset_hz,
            )
            for offset_hz in offsets_hz
        )
        refined = max(looks, key=lambda look: look.power - look.terms)
        cells = peak.cells * _REFINEMENT_FREEDOM
        excess = refined.power - threshold(refined.terms, cells, self.false_alarm_rate)
        return replace(refined.detection, certain_cn0_hz=excess / refined.duration_s) if excess > 0 else None


def _joined(signal: Signal, lower: Detection, uppers: Sequence[Detection]) -> Detection:
    """The mean of the sidebands that were found. Half of each one's power is the pilot's."""
    parts = [lower, *uppers]
    late_s = fmean(math.remainder(d.code_start_s - lower.code_start_s, signal.code_period_s) for d in parts)
    return replace(
        lower,
        signal=signal,
        doppler_hz=fmean(d.doppler_on(signal.carrier_hz) for d in parts),
        code_start_s=lower.code_start_s + late_s,
        cn0_dbhz=10 * math.log10(fmean(10 ** (d.cn0_dbhz / 10) for d in parts)),
        delay_sigma_m=math.hypot(*(d.delay_sigma_m for d in parts)) / len(parts),
        delay_bound_m=math.hypot(*(d.delay_bound_m for d in parts)) / len(parts),
    )


def _in_bands(target: Target) -> list[tuple[int, Target]]:
    """Cut a wide target into bands; each is numbered by where its middle lies."""
    count = max(math.ceil((target.high_hz - target.low_hz) / _MAX_BAND_HZ), 1)
    width_hz = (target.high_hz - target.low_hz) / count
    lows_hz = [target.low_hz + index * width_hz for index in range(count)]
    return [
        (
            round((low_hz + width_hz / 2) / _MAX_BAND_HZ),
            replace(target, low_hz=low_hz, high_hz=low_hz + width_hz),
        )
        for low_hz in lows_hz
    ]
