"""What all satellites say together, where none is sure alone: the clock's frequency, and the millisecond."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cache

import numpy as np

from gnssrx.acquisition.detection import Detection, Target
from gnssrx.acquisition.long_dwell import doppler_step_hz, log_chance, long_search
from gnssrx.arrays import Complexes, Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.signals import Satellite, Signal
from gnssrx.signals.correlator import PROMPT, correlate_periods
from gnssrx.signals.replica import build_replica
from gnssrx.signals.response import DATA, PILOT, response_of

_CRYSTAL_REACH = 7e-6  # a compensated crystal's
_TARGET_HZ, _BAND_HZ = 400.0, 2000.0
_HINT_HZ = 50.0  # what 50 km do to a satellite's Doppler
_CLOCK_LOG_ODDS = 14.0
_MOST_FROM_ONE = 8.0  # so that it takes two satellites, and no tone can pass for the sky
_SEGMENT_S, _READ_S = 0.1, 0.2
_TIME_REACH_MS = 300


def find_clock(
    baseband: Baseband,
    signal: Signal,
    predicted_hz: Mapping[Satellite, float],
    span_s: tuple[float, float],
    threads: Executor,
    progress: Callable[[float], None],
) -> float | None:
    """The Doppler that the crystal adds to every satellite, searched from zero outwards.

    Each satellite's evidence is how much higher its best delay is than noise would put it. The sum over
    satellites peaks at the one frequency where they are all raised.
    """
    step_hz = doppler_step_hz(signal)
    width_hz = step_hz * round(_TARGET_HZ / step_hz)
    count = round(_BAND_HZ / width_hz)
    bands = math.ceil(_CRYSTAL_REACH * signal.carrier_hz / (count * width_hz) - 0.5)
    reach = round(_HINT_HZ / step_hz)
    for done, band in enumerate(sorted(range(-bands, bands + 1), key=abs)):
        progress(done / (2 * bands + 1))
        edges_hz = width_hz * (count * (band - 0.5) + np.arange(count + 1))
        targets = [
            Target(satellite, signal, doppler_hz + low_hz, doppler_hz + low_hz + width_hz)
            for satellite, doppler_hz in predicted_hz.items()
            for low_hz in edges_hz[:-1]
        ]
        maps = long_search(baseband, targets, span_s, 0.0, threads, fine=False)
        best = np.array([one.sigmas.max(axis=1) for one in maps]).reshape(len(predicted_hz), -1)
        near = np.max(
            [np.roll(np.pad(best, ((0, 0), (1, 1))), s, axis=1)[:, 1:-1] for s in range(-reach, reach + 1)],
            axis=0,
        )
        surprise = -log_chance(near, maps[0].sigmas.shape[1] * (2 * reach + 1))
        if np.minimum(surprise, _MOST_FROM_ONE).sum(axis=0).max() > _CLOCK_LOG_ODDS + len(predicted_hz) / 2:
            return float(
                edges_hz[0] + step_hz * (np.argmax((np.maximum(best - 4, 0) ** 2).sum(axis=0)) + 0.5)
            )
    return None


class Periods:
    """One satellite's prompts, a code period at a time, along a detection's steady Doppler."""

    def __init__(
        self, baseband: Baseband, found: Detection, span_s: tuple[float, float], tuner_offset_hz: float
    ) -> None:
        self.found, signal = found, found.signal
        baseband = baseband.tuned_to(signal.carrier_hz)
        rate_hz, response = baseband.rate_hz, response_of(signal, baseband.passband)
        replica = build_replica(response, found.satellite, rate_hz, found.doppler_hz - tuner_offset_hz)
        period, count = replica.period_samples, round(_READ_S / signal.code_period_s)
        self._before = int(
            (found.code_start_s - span_s[0]) * rate_hz / period
        )  # periods before the detection's
        pieces = []
        for piece in range(max(int((span_s[1] - span_s[0]) / _READ_S) - 1, 1)):
            first, start = divmod(found.code_start_s * rate_hz + (piece * count - self._before) * period, 1)
            cycles_per_sample = found.doppler_hz / rate_hz
            sums = correlate_periods(
                baseband.read(int(first), math.ceil(count * period) + 1), replica, first_start=start,
                periods=count, cycles_per_sample=cycles_per_sample, taps_m=np.zeros(1),
            )  # fmt: skip
            role = PILOT if signal.has_pilot else DATA
            pieces.append(sums[:, 0, 0, role, PROMPT] * np.exp(-1j * math.tau * first * cycles_per_sample))
        self._prompts: Complexes = np.concatenate(pieces)
        self._signs = signal.secondary_signs(found.satellite, signal.components[0]).ravel()
        self.cycle_ms = round(1000 * signal.code_period_s * len(self._signs))
        self._spectrum = cache(self._spectrum_at)

    def _wiped(self, chip: int) -> Complexes:
        """Without the secondary code, from the first edge of a symbol. `chip` is the detection's."""
        first = chip - self._before
        wiped = self._prompts * self._signs.take(first + np.arange(len(self._prompts)), mode="wrap")
        return wiped[-first % self.found.signal.codes_per_symbol :]

    def _spectrum_at(self, chip: int) -> tuple[float, float]:
        signal = self.found.signal
        span_s = _SEGMENT_S if signal.has_pilot else signal.symbol_s
        return _strongest_line(self._wiped(chip), signal.code_period_s, span_s)

    def _chip(self, sent_ms: int) -> int | None:
        signal = self.found.signal
        periods, rest = divmod(sent_ms - 1000 * signal.time_lag_s, round(1000 * signal.code_period_s))
        return None if rest else periods % len(self._signs)

    def power(self, sent_ms: int) -> float:
        """What adds up in phase, if the detection's code period left the satellite at that time."""
        chip = self._chip(sent_ms)
        return 0.0 if chip is None else self._spectrum(chip)[0]

    def doppler_hz(self, sent_ms: int) -> float:
        """To about a hertz. NaN if no code period starts at that time."""
        chip, signal = self._chip(sent_ms), self.found.signal
        if chip is None:
            return math.nan
        offset_hz = self._spectrum(chip)[1]
        if not signal.has_pilot:
            wiped, codes = self._wiped(chip), signal.codes_per_symbol
            wiped = wiped * np.exp(-1j * math.tau * offset_hz * signal.code_period_s * np.arange(len(wiped)))
            symbols = wiped[: len(wiped) // codes * codes].reshape(-1, codes).sum(axis=1)
            offset_hz += _strongest_line(symbols**2, signal.symbol_s, 2 * _SEGMENT_S)[1] / 2
        return self.found.doppler_hz + offset_hz


def _strongest_line(values: Complexes, step_s: float, segment_s: float) -> tuple[float, float]:
    """The power and frequency of the peak of Bartlett's periodogram."""
    length = min(round(segment_s / step_s), len(values))
    segments = values[: len(values) // length * length].reshape(-1, length)
    power: Floats = (np.abs(np.fft.fft(segments, 16 * length)) ** 2).mean(axis=0) * len(values) / length**2
    return float(power.max()), float(np.fft.fftfreq(16 * length, step_s)[power.argmax()])


def find_millisecond(channels: Sequence[Periods], sent_ms: Sequence[int]) -> int:
    """What to add to all those times of sending, for secondary codes and symbol edges to fit together.

    Of the answers that they cannot tell apart, it is the smallest.
    """
    shifts_ms = sorted(range(-_TIME_REACH_MS, _TIME_REACH_MS + 1), key=abs)
    return max(
        shifts_ms, key=lambda ms: sum(c.power(sent + ms) for c, sent in zip(channels, sent_ms, strict=True))
    )
