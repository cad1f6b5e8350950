"""Two-stage detection: the FFT search proposes, and a longer look at each proposal decides."""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from gnssrx.acquisition import fft_search
from gnssrx.acquisition.detection import Detection, Target
from gnssrx.acquisition.refinement import refine
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import CHIP_RATE_HZ, L1_HZ
from gnssrx.signals import Signal
from gnssrx.signals.passband import main_lobes
from gnssrx.signals.response import response_of

FALSE_ALARM_RATE = 1e-5  # for one satellite in one search of white noise, at most
_HARMLESS_SMEAR_CHIPS = 0.2
_REFINEMENT_FREEDOM = 30  # refining tries this many more delays and Dopplers than the search had cells
_WANTED_SNR = 400.0  # enough for a Doppler to a few hertz
_MAX_BAND_HZ = 16e3  # within this, one code rate serves all Dopplers
_COMPANION_DWELL_S, _COMPANION_SNR = 0.1, 150.0


@lru_cache(maxsize=64)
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

    def find(self, targets: Iterable[Target], start_s: float, dwell_s: float) -> list[Detection]:
        """Search `dwell_s` of the capture, to the nearest whole code period."""
        groups: dict[tuple[Signal, int], list[Target]] = {}
        for target in targets:
            for band, part in _in_bands(target):
                groups.setdefault((target.signal, band), []).append(part)
        found: list[Detection] = []
        for (signal, _), group in groups.items():
            periods = max(round(dwell_s / signal.code_period_s), 2)  # a second costs next to nothing
            centre_hz = (min(t.low_hz for t in group) + max(t.high_hz for t in group)) / 2
            response = response_of(signal, main_lobes(self.baseband.passband))
            spectra = fft_search.prepare(
                self.baseband, response, start_s, periods, centre_hz, self.tuner_offset_hz
            )
            if spectra:
                found += filter(None, self.threads.map(partial(self._detect, spectra), group))
        strongest = {(d.signal, d.satellite): d for d in sorted(found, key=lambda d: d.cn0_dbhz)}
        return list(strongest.values())[::-1]

    def find_companions(self, known: Sequence[Detection], signal: Signal, start_s: float) -> list[Detection]:
        """Look for `signal` on satellites found by another: its Doppler is the same, and chips line up."""
        others = {
            d.satellite: d for d in known if d.signal is not signal and d.satellite in signal.satellites
        }
        targets = [Target(d.satellite, signal, d.doppler_hz, d.doppler_hz) for d in others.values()]
        weakest_hz = min((10 ** (d.cn0_dbhz / 10) for d in others.values()), default=math.inf)
        found = self.find(targets, start_s, min(_COMPANION_DWELL_S, _COMPANION_SNR / weakest_hz))

        def lines_up(detection: Detection) -> bool:
            other = others[detection.satellite]
            period_s = min(signal.code_period_s, other.signal.code_period_s)
            period_s /= 1 + (other.doppler_hz - self.tuner_offset_hz) / L1_HZ
            return (
                abs(math.remainder(detection.code_start_s - other.code_start_s, period_s)) < 1 / CHIP_RATE_HZ
            )

        return [replace(detection, certain_cn0_hz=math.inf) for detection in found if lines_up(detection)]

    def _detect(self, spectra: fft_search.Spectra, target: Target) -> Detection | None:
        period_s = target.signal.code_period_s
        searched_s = (spectra.periods + 1) * period_s
        for peak in fft_search.search(spectra, target):
            if peak.power < threshold(peak.terms, peak.cells, self.proposal_rate):
                break
            snr_per_s = (peak.power - peak.terms) / (spectra.periods * period_s)
            duration_s = max(searched_s, min(_WANTED_SNR / snr_per_s, 0.04 + 2 * searched_s))
            offsets_hz = [self.tuner_offset_hz]
            smear_chips = 2 * abs(peak.doppler_hz) / L1_HZ * CHIP_RATE_HZ * duration_s
            if self.may_be_mirrored and smear_chips > _HARMLESS_SMEAR_CHIPS:
                offsets_hz.append(2 * peak.doppler_hz)
            looks = (
                refine(
                    self.baseband,
                    spectra.response,
                    target.satellite,
                    doppler_hz=peak.doppler_hz,
                    code_start_s=peak.code_start_s,
                    from_s=spectra.start_s,
                    duration_s=duration_s,
                    tuner_offset_hz=offset_hz,
                )
                for offset_hz in offsets_hz
            )
            refined = max(looks, key=lambda look: look.power - look.terms)
            excess = refined.power - threshold(
                refined.terms, peak.cells * _REFINEMENT_FREEDOM, self.false_alarm_rate
            )
            if excess > 0:
                return replace(refined.detection, certain_cn0_hz=excess / refined.duration_s)
        return None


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


def without_cross_correlations(
    found: Sequence[Detection], known: Sequence[Detection] = ()
) -> list[Detection]:
    """Drop what stronger satellites can explain.

    Unlike noise, a cross-correlation does not average away. Its power in a cell is about exponential, with a
    mean of the satellite's own over the length of the code, so the worst cell has some ten times that.
    """
    kept = []
    for detection in found:
        others_hz = [
            10 ** (other.cn0_dbhz / 10)
            for other in (*found, *known)
            if other.signal is detection.signal and other.satellite != detection.satellite
        ]
        ceiling_hz = (8 * max(others_hz, default=0) + 2 * sum(others_hz)) / detection.signal.code_chips
        if detection.certain_cn0_hz > ceiling_hz:
            kept.append(detection)
    return kept
