"""A capture as the correlators want it: centred, cleaned, and no faster than its bandwidth needs."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Protocol

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats, Ints
from gnssrx.capture.bands import BANDS
from gnssrx.capture.conditioning import interference, jamming
from gnssrx.capture.conditioning.balance import STRETCH, as_complex, to_counts, to_scaled_complex
from gnssrx.capture.conditioning.interference import Tone
from gnssrx.capture.conditioning.jamming import Glance
from gnssrx.capture.conditioning.resampling import filter_reach, resample, shift_down
from gnssrx.capture.conditioning.skew import Beacon
from gnssrx.capture.conditioning.spectrum import measure_passband
from gnssrx.capture.history import History
from gnssrx.capture.interference_log import InterferenceLog, JammedBlock
from gnssrx.capture.levels import dead_channel
from gnssrx.errors import Notice
from gnssrx.signals import Satellite, Signal
from gnssrx.signals.passband import Passband
from gnssrx.signals.replica import spectral_lines
from gnssrx.signals.response import response_of

_BLOCK_S = 0.1
_MAX_BLOCK_INPUT = 1 << 20
_CACHE_BYTES, _CACHE_S = 24e6, 2.0
_SPECTRUM_SAMPLES = 1 << 18
_MIN_DECIMATED_RATE_HZ = 4e6
_MIN_REAL_IF_HZ = 1e6  # below this the two images of a real signal overlap, and no filter parts them
_BEACONS = 3
_CLEAR_OF_IMAGE_CYCLES = 0.4  # of the carrier in a code period


class Found(Protocol):
    """A satellite that a search has found."""

    @property
    def satellite(self) -> Satellite: ...

    @property
    def signal(self) -> Signal: ...

    @property
    def doppler_hz(self) -> float: ...

    @property
    def cn0_dbhz(self) -> float: ...


class Baseband:
    """Conditioned samples by index. A block depends only on the capture, so it can be made again at will.

    The passband and the decimation are chosen from the spectrum at `at_s`. `mirrored` flips the spectrum
    once more than the capture's description asks. They are centred on the band's carrier, or on another
    `carrier_hz` that the capture holds, such as one sideband of E5. Without `filters_interference`, tones and
    jammers are not looked for.

    Attributes:
        if_hz: Where that carrier lies in the samples as they are stored.
    """

    def __init__(
        self, history: History, at_s: float = 0.0, mirrored: bool = False, carrier_hz: float | None = None,
        decimation: int | None = None, filters_interference: bool = True,
    ) -> None:  # fmt: skip
        info = history.source.info
        self.history, self.filters_interference = history, filters_interference
        self.inverted = info.inverted != mirrored
        self.tones: dict[int, list[Tone]] = {}  # by block
        self._input_rate_hz = info.sample_rate_hz
        self.carrier_hz = carrier_hz or info.carrier_hz
        band_if_hz = -info.if_hz if info.inverted and info.is_complex else info.if_hz
        beside_hz = (self.carrier_hz - info.carrier_hz) * (-1 if self.inverted else 1)
        self.if_hz = math.remainder(band_if_hz + beside_hz, info.sample_rate_hz)
        nyquist_hz = info.sample_rate_hz / 2
        self._has_i_and_q, self.is_folded = self._has_i_and_q_at(at_s), self.is_folded_at(at_s)
        self.fold_hz = self.if_hz if self.inverted else -self.if_hz
        if self._has_i_and_q or self.is_folded:
            self._stored_reach_hz = nyquist_hz + self.if_hz, nyquist_hz - self.if_hz
            self._cutoff_hz = nyquist_hz
        else:
            self._cutoff_hz = min(abs(self.if_hz), nyquist_hz - abs(self.if_hz))
            self._stored_reach_hz = self._cutoff_hz, self._cutoff_hz
        self._lock = threading.Lock()
        self._made_with, self._retuning = (history, at_s, mirrored), threading.Lock()
        self._retuned: dict[float, Baseband] = {}
        band = next((band for band in BANDS.values() if band.carrier_hz == self.carrier_hz), info.band)
        if decimation:
            self._cutoff_hz = min(self._cutoff_hz, band.useful_hz, *self._stored_reach_hz)
            self._configure(decimation, at_s)
            return
        self._configure(1, at_s)
        needed_hz = max(2.1 * min(self.passband.edge_hz, band.useful_hz), _MIN_DECIMATED_RATE_HZ)
        decimation = int(self._input_rate_hz / min(needed_hz, 2 * max(self._cutoff_hz, _MIN_REAL_IF_HZ)))
        if decimation > 1:
            self._configure(decimation, at_s)

    def _has_i_and_q_at(self, at_s: float) -> bool:
        values = self.history.read(round(at_s * self._input_rate_hz), STRETCH)[1]
        return self.history.source.info.is_complex and not dead_channel(values)

    def is_folded_at(self, at_s: float) -> bool:
        """Whether each signal has an image, on the other side of the Doppler `fold_hz`. A wire may break."""
        return abs(self.if_hz) < _MIN_REAL_IF_HZ and not self._has_i_and_q_at(at_s)

    def tuned_to(self, carrier_hz: float) -> "Baseband":
        """The same samples, at the same rate, centred on a signal's carrier. Only E5's band has several."""
        if carrier_hz == self.carrier_hz:
            return self
        with self._retuning:
            if carrier_hz not in self._retuned:
                self._retuned[carrier_hz] = Baseband(
                    *self._made_with, carrier_hz, self.decimation, self.filters_interference
                )
            return self._retuned[carrier_hz]

    def _configure(self, decimation: int, at_s: float) -> None:
        self.decimation = decimation
        self.rate_hz = self._input_rate_hz / decimation
        self._cutoff_hz = min(self._cutoff_hz, self.rate_hz / 2)
        stretches = min(_BLOCK_S * self.rate_hz, _MAX_BLOCK_INPUT / decimation) / STRETCH
        self._block_samples = STRETCH * max(int(stretches), 1)
        self._blocks: OrderedDict[int, Ints] = OrderedDict()
        self.tones.clear()
        self._log = InterferenceLog(self._block_samples / self.rate_hz, self.rate_hz)
        start = round(at_s * self.rate_hz)
        samples = as_complex(self.read(start, max(self.available(start, _SPECTRUM_SAMPLES), 16)))
        self.passband: Passband = measure_passband(samples, self.rate_hz, *self.reach_hz)

    @property
    def reach_hz(self) -> tuple[float, float]:
        """How far the capture reaches below the carrier, and above it."""
        return self._stored_reach_hz[::-1] if self.inverted else self._stored_reach_hz

    @property
    def end(self) -> int | None:
        """The number of samples; None while a stream lasts."""
        return None if self.history.end is None else -(-self.history.end // self.decimation)

    @property
    def earliest(self) -> int:
        """The first sample that can be read now, and for a second or so more."""
        forgotten = self.history.earliest // self.decimation
        return forgotten + round(self.rate_hz) if forgotten else 0

    @property
    def interference(self) -> InterferenceLog:
        """Of the carrier that was jammed for longest."""
        logs = [each._log for each in (self, *(self._retuned[hz] for hz in sorted(self._retuned)))]
        return max(logs, key=lambda log: log.jammed_blocks)

    @property
    def notices(self) -> list[Notice]:
        """What was wrong with the samples read so far, from the source on."""
        return [*self.history.source.notices, *self.history.alignment.notices, *self.interference.notices]

    def interference_before(self, time_s: float, span_s: float) -> tuple[list[Tone], Notice | None]:
        """The tones, and the jamming, that lasted for all of that span."""
        stop = round(time_s * self.rate_hz) // self._block_samples
        indices = range(max(stop - math.ceil(span_s * self.rate_hz / self._block_samples), 0), stop)
        for index in indices:
            self._block(index)
        tones = [self.tones.get(index, []) for index in indices]
        return tones[-1] if tones and all(tones) else [], self._log.jamming_in(indices)

    def align(self, found: Sequence[Found], at_s: float) -> bool:
        """Keep I and Q in step from now on, judging by satellites that were found at that time.

        True if that changed samples which may have been read: make a new Baseband then, and search again.
        """
        strongest = sorted(found, key=lambda one: -one.cn0_dbhz) if self._has_i_and_q else []
        beacons = list(islice(filter(None, map(self._beacon, strongest)), _BEACONS))
        at = round(at_s * self._input_rate_hz)
        return self.history.alignment.follow(beacons, self.history.earliest, at)

    def _beacon(self, found: Found) -> Beacon | None:
        """None for a satellite so near 0 Hz that it lies on its own image."""
        signal, rate_hz = found.signal, self._input_rate_hz
        offset_hz = signal.carrier_hz - self.carrier_hz + found.doppler_hz
        stored_hz = self.if_hz + (-offset_hz if self.inverted else offset_hz)
        if abs(stored_hz) * signal.code_period_s < _CLEAR_OF_IMAGE_CYCLES:
            return None
        period_samples = signal.code_period_s * rate_hz
        lines = spectral_lines(response_of(signal, self.passband), signal.components[0], found.satellite)
        return Beacon(
            code=np.fft.irfft(lines, round(period_samples)),
            period_samples=period_samples,
            stretch=abs(found.doppler_hz) / signal.carrier_hz,
            chip_samples=rate_hz / signal.chip_rate_hz,
            cycles_per_sample=stored_hz / rate_hz,
            snr_per_period=10 ** (found.cn0_dbhz / 10)
            * signal.code_period_s
            * abs(signal.components[0].amplitude) ** 2,
        )

    def available(self, start: int, count: int) -> int:
        """How many of those samples exist. For a stream this waits for them."""
        if self.end is None:
            self.history.read((start + count) * self.decimation, 1)
        return count if self.end is None else max(min(count, self.end - start), 0)

    def read(self, start: int, count: int) -> Ints:
        """int8 rows of I and Q, with zeros where the capture has nothing."""
        size = self._block_samples
        stop = start + self.available(start, count)
        rows, filled = np.empty((2, count), np.int8), 0
        for index in self._indices(start, stop):
            block = self._block(index)
            low, high = max(start, index * size), min(stop, index * size + block.shape[1])
            if low < high:
                rows[:, filled : low - start] = 0
                rows[:, low - start : high - start] = block[:, low - index * size : high - index * size]
                filled = high - start
        rows[:, filled:] = 0
        return rows

    def forget(self) -> None:
        """Free the blocks that were kept in case they were read again, on every carrier."""
        with self._retuning:
            carriers = [self, *self._retuned.values()]
        for each in carriers:
            with each._lock:
                each._blocks.clear()

    def preparations(self, start: int, count: int) -> list[Callable[[], object]]:
        """Jobs for any threads, which make reading that span quick."""
        indices = self._indices(start, start + self.available(start, count))
        return [partial(self._block, index) for index in indices if index not in self._blocks]

    def _indices(self, start: int, stop: int) -> range:
        return range(max(start, 0) // self._block_samples, -(-stop // self._block_samples))

    def _block(self, index: int) -> Ints:
        with self._lock:
            if index in self._blocks:
                self._blocks.move_to_end(index)
                return self._blocks[index]
        block = self._condition(index)
        with self._lock:
            self._blocks[index] = block
            while len(self._blocks) * self._block_samples > min(_CACHE_BYTES / 2, _CACHE_S * self.rate_hz):
                self._blocks.popitem(last=False)
        return block

    def _condition(self, index: int) -> Ints:
        """Samples that need no mixing, decimating or cleaning go straight to counts."""
        if self.if_hz or self.decimation > 1:
            return self._cleaned(index)
        start = index * self._block_samples
        first, values = self.history.read(start, self._block_samples)
        rows, power = to_counts(values, self.inverted)
        if first != start or self._may_hold_a_tone(as_complex(rows[:, -interference.GLANCE_SAMPLES :])):
            return self._cleaned(index)
        if glance := self._glance(values, power):
            if glance.is_uneven:
                return self._cleaned(index, as_it_is=rows)
            self._note(index, glance.density, power, None)
        return rows

    def _cleaned(self, index: int, as_it_is: Ints | None = None) -> Ints:
        """Without its jammer or its tones. `as_it_is` serves if there turns out to be no jammer."""
        start, count, margin = index * self._block_samples, self._block_samples, interference.SEGMENT
        block = slice(margin, margin + self.available(start, count))
        samples, values, unit_power = self._centred(start - margin, count + 2 * margin)
        pairs: Array = samples[block].view(np.float32).reshape(-1, 2)
        power = float(np.vdot(pairs, pairs)) / max(len(pairs), 1)
        glance, jammed = self._glance(pairs, power), None
        step = _converter_step(values) if glance and glance.is_uneven else 0
        if step and (treated := jamming.treat(samples, block, step**2 / unit_power)):
            samples = treated.samples
            powers = (unit_power * each for each in (power, treated.noise_power, treated.quiet_power))
            jammed = JammedBlock(treated.is_pulsed, *powers)
        elif as_it_is is None and self._may_hold_a_tone(samples[block][-interference.GLANCE_SAMPLES :]):
            samples, tones = interference.remove_tones(samples, self.rate_hz)
            sign = -1 if self.inverted else 1
            self.tones[index] = [Tone(sign * tone.offset_hz, tone.power_db) for tone in tones]
        if glance:
            self._note(index, unit_power * glance.density, unit_power * power, jammed)
        if as_it_is is not None and not jammed:
            return as_it_is
        return to_counts(samples[block].view(np.float32).reshape(-1, 2), self.inverted)[0]

    def _may_hold_a_tone(self, samples: Complexes) -> bool:
        return self.filters_interference and interference.may_hold_a_tone(samples)

    def _glance(self, pairs: Array, power: float) -> Glance | None:
        """None for too few samples, and for folded ones, whose power is uneven by nature."""
        is_wanted = self.filters_interference and not self.is_folded and 0 < power < math.inf
        segments = jamming.spread_segments(pairs) if is_wanted else None
        return None if segments is None else jamming.glance_at(segments, power)

    def _note(self, index: int, density: Floats, power: float, jammed: JammedBlock | None) -> None:
        self._log.note(index, np.roll(density[::-1], 1) if self.inverted else density, power, jammed)

    def _centred(self, start: int, count: int) -> tuple[Complexes, Array, float]:
        """Mixed to zero IF and decimated; the values that they came from; and their scale of power."""
        cutoff = self._cutoff_hz / self._input_rate_hz
        reach = filter_reach(cutoff)
        first, values = self.history.read(
            start * self.decimation - reach, count * self.decimation + 2 * reach
        )
        samples, unit_power = to_scaled_complex(values)
        if self.if_hz:
            samples = shift_down(samples, first, self.if_hz / self._input_rate_hz)
        offset = start * self.decimation - first
        if cutoff < 0.5:
            return resample(samples, offset, self.decimation, count, cutoff), values, unit_power
        padded = np.zeros(count, np.complex64)
        inside = samples[max(offset, 0) :][: max(count + min(offset, 0), 0)]
        padded[max(-offset, 0) :][: len(inside)] = inside
        return padded, values, unit_power


def _converter_step(values: Array) -> float:
    """The least difference between values; 0 if they fall silent, which is no pulse however uneven."""
    segments = jamming.spread_segments(values)
    if (
        segments is None
        or not np.isfinite(segments).all()
        or (segments == segments[:, :1]).all(axis=(1, 2)).any()
    ):
        return 0.0
    steps = np.diff(np.unique(segments).astype(np.float64))  # of I and Q together, since one may be dead
    return float(steps.min()) if len(steps) else 0.0
