"""What all satellites say together, where none is sure alone: the clock's frequency, and the millisecond."""

import math
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.long_dwell import doppler_step_hz, log_chance, power_maps
from gnssrx.arrays import Complexes, Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.estimation.modular import Modular
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.runtime.stage import Progress
from gnssrx.signals.correlator import PROMPT, correlate_periods
from gnssrx.signals.prior import Prior
from gnssrx.signals.replica import build_replica
from gnssrx.signals.response import DATA, PILOT, response_of

HINT_REACH_HZ = SURROUNDINGS.hint_place_m / 1000  # a kilometre moves a Doppler on L1 by up to 1 Hz
_CLOCK_DWELL_S = 2.0  # enough for the satellites' sum; a full search takes it in a dozen bands
_MAP_HZ = 400.0  # the widest map of a long dwell
_MAPS_PER_BAND = 5  # the search stops after any band. Wider bands share more work, but stop later
# The satellites' evidence must add up to this much more than noise's mean, which is under 1/2 for each.
_CLOCK_LOG_ODDS = 14.0
_MOST_FROM_ONE = 8.0  # so that it takes two satellites, and no tone can pass for the sky
_COHERENT_S = 0.1  # a walker's Doppler and a crystal stay within one bin for about this long
_TIME_REACH_SIGMAS = 5.0  # of the coarse time, whose error has heavy tails


def find_clock_hz(
    baseband: Baseband, priors: Sequence[Prior], threads: Executor, progress: Progress
) -> float | None:
    """The Doppler that the crystal adds to every prior's, searched from zero outwards on one signal.

    Each satellite's evidence is minus the log of the chance that noise gives so high a peak at any delay. The
    sum over satellites peaks at the one frequency where all are raised.
    """
    counts = Counter(prior.channel.signal for prior in priors)
    signal = min((one for one in counts if counts[one] >= 4), key=lambda one: one.code_chips, default=None)
    if signal is None:
        return None
    priors, step_hz = [prior for prior in priors if prior.channel.signal is signal], doppler_step_hz(signal)
    map_hz, reach = step_hz * round(_MAP_HZ / step_hz), round(HINT_REACH_HZ / step_hz)
    bands = math.ceil(SURROUNDINGS.tcxo_error * signal.carrier_hz / (_MAPS_PER_BAND * map_hz) - 0.5)
    for done, band in enumerate(sorted(range(-bands, bands + 1), key=abs)):
        progress("Searching all satellites together", done / (2 * bands + 1))
        low_hz = _MAPS_PER_BAND * map_hz * (band - 0.5)
        shifted = [
            replace(prior, doppler_hz=prior.doppler_hz + low_hz + (index + 0.5) * map_hz, reach_hz=map_hz / 2)
            for prior in priors
            for index in range(_MAPS_PER_BAND)
        ]
        maps = power_maps(baseband, shifted, _CLOCK_DWELL_S, threads, fine=False)
        best = np.array([one.sigmas.max(axis=1) for one in maps]).reshape(len(priors), -1)
        near = sliding_window_view(np.pad(best, ((0, 0), (reach, reach))), 2 * reach + 1, axis=1).max(axis=2)
        evidence = -log_chance(near, maps[0].sigmas.shape[1] * (2 * reach + 1))
        if np.minimum(evidence, _MOST_FROM_ONE).sum(axis=0).max() > _CLOCK_LOG_ODDS + len(priors) / 2:
            # Noise's highest delay lies near four sigmas, so only the excess over that locates the peak.
            return low_hz + step_hz * (float(np.argmax((np.maximum(best - 4, 0) ** 2).sum(axis=0))) + 0.5)
    return None


class DwellPrompts:
    """One satellite's prompts over a dwell, a code period at a time, along a detection's steady Doppler.

    The detection lies in the middle. It left the satellite at `sent`, plus a `late_ms` that all share.
    """

    def __init__(self, baseband: Baseband, dwell_s: float, tuner_hz: float, found: Detection, sent: Modular):
        self.found, signal = found, found.signal
        baseband, role = baseband.tuned_to(signal.carrier_hz), PILOT if signal.has_pilot else DATA
        rate_hz, response = baseband.rate_hz, response_of(signal, baseband.passband)
        replica = build_replica(response, found.satellite, rate_hz, found.doppler_hz - tuner_hz)
        period, count = replica.period_samples, round(_COHERENT_S / signal.code_period_s)
        pieces_to_a_side = int(dwell_s / 2 / _COHERENT_S) - 1
        self._periods_before = pieces_to_a_side * count
        cycles_per_sample, pieces = found.doppler_hz / rate_hz, []
        for piece in range(-pieces_to_a_side, pieces_to_a_side):
            first, start = divmod(found.code_start_s * rate_hz + piece * count * period, 1)
            sums = correlate_periods(
                baseband.read(int(first), math.ceil(count * period) + 1), replica, first_start=start,
                periods=count, cycles_per_sample=cycles_per_sample, taps_m=np.zeros(1),
            )  # fmt: skip
            pieces.append(sums[:, 0, 0, role, PROMPT] * np.exp(-1j * math.tau * first * cycles_per_sample))
        self._prompts: Complexes = np.concatenate(pieces)
        self._signs = signal.secondary_signs(found.satellite, signal.components[0]).ravel()
        self._sent_ms = sent.whole_ms - round(1000 * signal.time_lag_s)
        self.cycle_ms = round(1000 * signal.code_period_s * len(self._signs))
        self._line = cache(self._line_at)

    def power(self, late_ms: int) -> float:
        """What adds up in phase. It is 0 if no code period starts at that time."""
        chip = self._chip(late_ms)
        return 0.0 if chip is None else self._line(chip)[0]

    def doppler_hz(self, late_ms: int) -> float:
        """To better than a hertz. NaN if no code period starts at that time."""
        chip, signal = self._chip(late_ms), self.found.signal
        if chip is None:
            return math.nan
        offset_hz = self._line(chip)[1]
        if not signal.has_pilot:  # squaring removes the data, so that a longer segment can refine the line
            wiped, codes = self._wiped(chip), signal.codes_per_symbol
            wiped = wiped * np.exp(-1j * math.tau * offset_hz * signal.code_period_s * np.arange(len(wiped)))
            symbols = wiped[: len(wiped) // codes * codes].reshape(-1, codes).sum(axis=1)
            offset_hz += _strongest_line(symbols**2, signal.symbol_s, 2 * _COHERENT_S)[1] / 2
        return self.found.doppler_hz + offset_hz

    def _chip(self, late_ms: int) -> int | None:
        """The detection's place in the secondary code, or in the data bit."""
        periods, rest_ms = divmod(self._sent_ms + late_ms, round(1000 * self.found.signal.code_period_s))
        return None if rest_ms else periods % len(self._signs)

    def _wiped(self, chip: int) -> Complexes:
        """The prompts without the secondary code, from the first edge of a symbol."""
        first = chip - self._periods_before
        wiped = self._prompts * self._signs.take(first + np.arange(len(self._prompts)), mode="wrap")
        return wiped[-first % self.found.signal.codes_per_symbol :]

    def _line_at(self, chip: int) -> tuple[float, float]:
        signal = self.found.signal
        segment_s = _COHERENT_S if signal.has_pilot else signal.symbol_s
        return _strongest_line(self._wiped(chip), signal.code_period_s, segment_s)


def _strongest_line(values: Complexes, step_s: float, segment_s: float) -> tuple[float, float]:
    """The power and frequency of the peak of Bartlett's periodogram."""
    length = min(round(segment_s / step_s), len(values))
    segments = values[: len(values) // length * length].reshape(-1, length)
    power: Floats = (np.abs(np.fft.fft(segments, 16 * length)) ** 2).mean(axis=0) * len(values) / length**2
    return float(power.max()), float(np.fft.fftfreq(16 * length, step_s)[power.argmax()])


def time_from_codes(dwells: Sequence[DwellPrompts], coarse: Modular) -> Modular:
    """`coarse`, moved the least that fits all secondary codes and bit edges, modulo their common period."""
    reach_ms = round(1000 * _TIME_REACH_SIGMAS * coarse.sigma_s)
    candidates_ms = sorted(range(-reach_ms, reach_ms + 1), key=abs)
    late_ms = max(candidates_ms, key=lambda ms: sum(dwell.power(ms) for dwell in dwells))
    modulus_ms = math.lcm(*(dwell.cycle_ms for dwell in dwells))
    return replace(coarse, whole_ms=coarse.whole_ms + late_ms, modulus_ms=modulus_ms)
