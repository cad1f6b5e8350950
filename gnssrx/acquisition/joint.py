"""What all satellites say together, where none is sure alone: the clock's frequency, and the millisecond."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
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
from gnssrx.signals import Channel
from gnssrx.signals.correlator import PROMPT, correlate_periods
from gnssrx.signals.prior import Prior
from gnssrx.signals.replica import build_replica
from gnssrx.signals.response import DATA, PILOT, response_of

HINT_REACH_HZ = SURROUNDINGS.hint_place_m / 1000  # a kilometre moves a Doppler on L1 by up to 1 Hz
_CLOCK_DWELL_S = 2.0  # enough for the satellites' sum; a full search takes it in a dozen bands
_MAP_HZ = 400.0  # the widest map of a long dwell
_BAND_HZ = 5 * _MAP_HZ  # the search stops after any band. Wider bands share more work, but stop later
# For each of some 200 frequencies. A false one costs a long dwell, so a doubtful one waits until the end.
_FALSE_ALARM_RATE, _LAST_FALSE_ALARM_RATE = 1e-5, 1e-3
_MOST_FROM_ONE = 8.0  # so that it takes two satellites, and no tone can pass for the sky
_COHERENT_S = 0.1  # a walker's Doppler and a crystal stay within one bin for about this long
_TIME_REACH_SIGMAS = 5.0  # of the coarse time, whose error has heavy tails


def clock_candidates(
    baseband: Baseband, skies: Sequence[Sequence[Prior]], known_hz: Mapping[int, float], threads: Executor,
    progress: Progress,
) -> Iterator[tuple[int, float]]:  # fmt: skip
    """A sky's index and the Doppler that the crystal may add to its priors, as the search finds such pairs.

    The first sky is the likeliest, and is searched from zero outwards. The others are searched for a good
    crystal only, but every sky is judged on all peaks so far. `known_hz` holds pairs from tracked satellites.
    """
    yield from (tried := [(0, known_hz[0])] if 0 in known_hz else [])
    counts = Counter(prior.channel.signal for prior in skies[0])
    signal = min((one for one in counts if counts[one] >= 4), key=lambda one: one.code_chips, default=None)
    if signal is None:
        return
    peaks = _Peaks(baseband, doppler_step_hz(signal), threads)
    skies = [[prior for prior in sky if prior.channel.signal is signal] for sky in skies]
    errors = SURROUNDINGS.new_tcxo_error, SURROUNDINGS.tcxo_error
    near, far = (math.ceil(error * signal.carrier_hz / _BAND_HZ - 0.5) for error in errors)
    bands_hz = [] if tried else sorted(_BAND_HZ * np.arange(-far, far + 1), key=abs)
    rounds = [known_hz, *({0: hz} for hz in bands_hz)]
    rounds += [dict.fromkeys(range(1, len(skies)), hz) for hz in bands_hz[: 2 * near + 1]]

    def judge(sky: int) -> tuple[float, int, float]:
        tried_hz = [hz for other, hz in tried if other == sky]
        chance, clock_hz = peaks.best(skies[sky], known_hz.get(sky, 0.0), (far + 0.5) * _BAND_HZ, tried_hz)
        return chance * (len(skies) if sky else 1), sky, clock_hz  # the others share the false alarms

    for done, wanted in enumerate(rounds, 1):
        progress("Searching all satellites together", done / len(rounds))
        reach_hz = 2 * HINT_REACH_HZ if wanted is known_hz else _BAND_HZ / 2
        peaks.search([(prior, hz) for sky, hz in wanted.items() for prior in skies[sky]], reach_hz)
        rate = _LAST_FALSE_ALARM_RATE if done == len(rounds) else _FALSE_ALARM_RATE
        while (best := min(judge(sky) for sky, priors in enumerate(skies) if priors))[0] < rate:
            tried.append(best[1:])
            yield best[1:]


class _Peaks:
    """Each channel's highest peak of all delays, in sigmas, for each step of Doppler that was searched."""

    def __init__(self, baseband: Baseband, step_hz: float, threads: Executor) -> None:
        self._baseband, self._step_hz, self._threads = baseband, step_hz, threads
        self._sigmas: dict[Channel, dict[int, float]] = defaultdict(dict)
        self._delays = 1

    def _steps(self, centre_hz: float, reach_hz: float) -> range:
        middle, reach = round(centre_hz / self._step_hz), round(reach_hz / self._step_hz)
        return range(middle - reach, middle + reach + 1)

    def search(self, wanted: Sequence[tuple[Prior, float]], reach_hz: float) -> None:
        """About each prior's Doppler plus that offset. No step is searched twice."""
        size, step_hz = round(_MAP_HZ / self._step_hz), self._step_hz
        missing = {
            (prior.channel, step - step % size): prior
            for prior, offset_hz in wanted
            for step in self._steps(prior.doppler_hz + offset_hz, reach_hz)
            if step not in self._sigmas[prior.channel]
        }
        priors = [
            replace(prior, doppler_hz=(first + (size - 1) / 2) * step_hz, reach_hz=size * step_hz / 2)
            for (_, first), prior in missing.items()
        ]
        maps = power_maps(self._baseband, priors, _CLOCK_DWELL_S, self._threads) if priors else []
        for (channel, first), one in zip(missing, maps, strict=True):
            self._sigmas[channel].update(enumerate(one.sigmas.max(axis=1).tolist(), first))
            self._delays = one.sigmas.shape[1]

    def best(
        self, sky: Sequence[Prior], centre_hz: float, reach_hz: float, tried_hz: Sequence[float]
    ) -> tuple[float, float]:
        """The chance that noise raises the satellites as high as the best untried offset does; and that one.

        A satellite's evidence is minus the log of its own chance. In noise the sum has a gamma distribution.
        """
        from scipy.special import gammaincc

        steps = np.array([self._steps(prior.doppler_hz + centre_hz, reach_hz) for prior in sky])
        rows = zip((self._sigmas[prior.channel] for prior in sky), steps.tolist(), strict=True)
        sigmas = np.array([[row.get(step, 0.0) for step in own] for row, own in rows])
        offsets_hz = steps * self._step_hz - [[prior.doppler_hz] for prior in sky]
        width = len(self._steps(0.0, HINT_REACH_HZ))
        near, near_hz = (sliding_window_view(values, width, axis=1) for values in (sigmas, offsets_hz))
        evidence = np.minimum(-log_chance(near.max(axis=2), self._delays * width), _MOST_FROM_ONE).sum(axis=0)
        is_new = (np.abs(near_hz[0, :, :1] - tried_hz) > _MAP_HZ).all(axis=1)
        at = np.argmax(evidence := evidence * is_new)
        # Noise's highest delay lies near four sigmas, so only the excess over that locates the peak.
        weights = np.maximum(near[:, at] - 4, 1e-3) ** 2
        return float(gammaincc(len(sky), evidence[at])), float(np.average(near_hz[:, at], weights=weights))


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
