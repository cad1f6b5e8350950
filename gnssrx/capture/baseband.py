"""A capture as the correlators want it: centred on L1, cleaned, and no faster than its bandwidth needs."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import partial

import numpy as np

from gnssrx.arrays import Array, Complexes, Ints
from gnssrx.capture import interference
from gnssrx.capture.conditioning import STRETCH, as_complex, to_complex, to_counts
from gnssrx.capture.history import History
from gnssrx.capture.interference import Tone
from gnssrx.capture.resampling import filter_reach, resample, shift_down
from gnssrx.capture.spectrum import measure_passband
from gnssrx.signals.passband import Passband

_BLOCK_S = 0.1
_MAX_BLOCK_INPUT = 1 << 20
_CACHE_BYTES = 24e6
_SPECTRUM_SAMPLES = 1 << 18
_MIN_DECIMATED_RATE_HZ = 4e6
_WIDEST_USEFUL_HZ = 12e6  # each side; the BOC(6,1) lobes end well inside it
_MIN_REAL_IF_HZ = 1e6  # below this the two images of a real signal overlap, and no filter parts them


class Baseband:
    """Conditioned samples by index. A block depends only on the capture, so it can be made again at will.

    The passband and the decimation are chosen from the spectrum at `at_s`. `mirrored` flips the spectrum
    once more than the capture's description asks.
    """

    def __init__(self, history: History, at_s: float = 0.0, mirrored: bool = False) -> None:
        info = history.source.info
        self.history = history
        self.inverted = info.inverted != mirrored
        self.tones: dict[int, list[Tone]] = {}  # by block
        self._input_rate_hz = info.sample_rate_hz
        self._if_hz = -info.if_hz if info.inverted and info.is_complex else info.if_hz
        nyquist_hz = info.sample_rate_hz / 2
        self.is_folded = not info.is_complex and abs(self._if_hz) < _MIN_REAL_IF_HZ  # Dopplers have no sign
        if info.is_complex or self.is_folded:
            self._reach_hz = nyquist_hz + self._if_hz, nyquist_hz - self._if_hz
            self._cutoff_hz = nyquist_hz
        else:
            self._cutoff_hz = min(abs(self._if_hz), nyquist_hz - abs(self._if_hz))
            self._reach_hz = self._cutoff_hz, self._cutoff_hz
        self._lock = threading.Lock()
        self._configure(1, at_s)
        needed_hz = max(2.1 * min(self.passband.edge_hz, _WIDEST_USEFUL_HZ), _MIN_DECIMATED_RATE_HZ)
        decimation = int(self._input_rate_hz / min(needed_hz, 2 * self._cutoff_hz))
        if decimation > 1:
            self._configure(decimation, at_s)

    def _configure(self, decimation: int, at_s: float) -> None:
        self.decimation = decimation
        self.rate_hz = self._input_rate_hz / decimation
        self._cutoff_hz = min(self._cutoff_hz, self.rate_hz / 2)
        stretches = min(_BLOCK_S * self.rate_hz, _MAX_BLOCK_INPUT / decimation) / STRETCH
        self._block_samples = STRETCH * max(int(stretches), 1)
        self._blocks: OrderedDict[int, Ints] = OrderedDict()
        self.tones.clear()
        start = round(at_s * self.rate_hz)
        samples = as_complex(self.read(start, max(self.available(start, _SPECTRUM_SAMPLES), 16)))
        below_hz, above_hz = self._reach_hz[:: -1 if self.inverted else 1]
        self.passband: Passband = measure_passband(samples, self.rate_hz, below_hz, above_hz)

    @property
    def end(self) -> int | None:
        """The number of samples; None while a stream lasts."""
        return None if self.history.end is None else -(-self.history.end // self.decimation)

    @property
    def earliest(self) -> int:
        """The first sample that can be read now, and for a second or so more."""
        forgotten = self.history.earliest // self.decimation
        return forgotten + round(self.rate_hz) if forgotten else 0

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
            while len(self._blocks) > _CACHE_BYTES / (2 * self._block_samples):
                self._blocks.popitem(last=False)
        return block

    def _condition(self, index: int) -> Ints:
        start, count = index * self._block_samples, self._block_samples
        if self._if_hz == 0 and self.decimation == 1:
            first, values = self.history.read(start, count)
            rows = to_counts(values, self.inverted)
            glance = as_complex(rows[:, -interference.GLANCE_SAMPLES :])
            if first == start and not interference.may_hold_a_tone(glance):
                return rows

        margin = interference.SEGMENT
        samples = self._centred(start - margin, count + 2 * margin)
        count = self.available(start, count)
        if interference.may_hold_a_tone(samples[margin : margin + count][-interference.GLANCE_SAMPLES :]):
            samples, tones = interference.remove_tones(samples, self.rate_hz)
            sign = -1 if self.inverted else 1
            self.tones[index] = [Tone(sign * tone.offset_hz, tone.power_db) for tone in tones]
        pairs: Array = samples[margin : margin + count].view(np.float32).reshape(-1, 2)
        return to_counts(pairs, self.inverted)

    def _centred(self, start: int, count: int) -> Complexes:
        """Mixed to zero IF and decimated."""
        cutoff = self._cutoff_hz / self._input_rate_hz
        reach = filter_reach(cutoff)
        first, values = self.history.read(
            start * self.decimation - reach, count * self.decimation + 2 * reach
        )
        samples = to_complex(values)
        if self._if_hz:
            samples = shift_down(samples, first, self._if_hz / self._input_rate_hz)
        offset = start * self.decimation - first
        if cutoff < 0.5:
            return resample(samples, offset, self.decimation, count, cutoff)
        padded = np.zeros(count, np.complex64)
        inside = samples[max(offset, 0) :][: max(count + min(offset, 0), 0)]
        padded[max(-offset, 0) :][: len(inside)] = inside
        return padded
