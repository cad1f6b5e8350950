"""One run of the vector loop. It is smoothed a window at a time, and its rows are kept on disk."""

import math
from collections import deque

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.runtime.spool import Spool, SpooledRows
from gnssrx.tracking.record import RECORD
from gnssrx.vector.amplitudes import LIKELY
from gnssrx.vector.carrier_ekf import JointNoise
from gnssrx.vector.detection import step_sums
from gnssrx.vector.loop import LoopStep, VectorLoop
from gnssrx.vector.smoother import shared_phases

# A window gives EM 10 s of the clock. The lag is smoothed with it, so that its end has hindsight too.
_WINDOW_STEPS, _LAG_STEPS = 50, 8


def turned(rows: Array, cycles: Floats) -> Array:
    """The same rows of the record, against a replica whose carrier is that much further on."""
    rows, turn = rows.copy(), np.exp(-1j * math.tau * cycles).astype(np.complex64)
    rows["replica_phase_cycles"] += cycles
    for name in RECORD.names or ():
        if RECORD[name].kind == "c":
            rows[name] *= turn
    return rows


class VectorPass:
    """Keeps each channel's record with the shared phase removed. That is smoothed, if `smooth` is set."""

    def __init__(self, loop: VectorLoop, spool: Spool, smooth: bool) -> None:
        self.loop, self.spool, self._smooth = loop, spool, smooth
        self.records = [SpooledRows(spool, RECORD) for _ in loop.channels]
        self.sums: list[Array] = []  # for each step in the records, a row of STEP_SUMS for each channel
        self.last_seen_s: float | None = None  # when a channel without a scalar loop last showed a signal
        self.first_symbols = loop.first_symbols  # of the records
        self._waiting: list[LoopStep] = []
        self._latest: deque[LoopStep] = deque(maxlen=_WINDOW_STEPS)
        self._noise = JointNoise()
        self._seam_rad: Floats | None = None  # the shared phases at the next window's first epoch

    def step(self) -> None:
        self._waiting.append(step := self.loop.step())
        self._latest.append(step)
        _, slow_significance = self.loop.carrier.means.significance
        if (step.is_guided & (slow_significance > LIKELY)).any():
            self.last_seen_s = self.loop.time_s
        if len(self._waiting) == _WINDOW_STEPS + _LAG_STEPS:
            self._write(_WINDOW_STEPS)
            for record in self.records:
                record.flush()

    def latest(self) -> "VectorPass":
        """The last window up to the loop's newest step, by the forward filter, as a pass of its own."""
        view = VectorPass(self.loop, self.spool, smooth=False)
        view._waiting = list(self._latest)
        view._write(len(self._latest))
        view.first_symbols = self.loop.next_symbols - np.array([len(record) for record in view.records])
        return view

    def finish(self) -> None:
        if self.loop.carrier.is_lost:  # the trouble began in the last step, or late in the one before
            del self._waiting[-2:]
        if self._waiting and self.last_seen_s is not None:
            self._write(len(self._waiting))

    def _write(self, count: int) -> None:
        """Smooth all the waiting steps, and record the first `count` of them."""
        forward = [step.forward for step in self._waiting]
        shared, variances, self._noise = shared_phases(forward, self._noise, self._smooth)
        # Each window splits the phase between shared and own states in its own way, so join them up.
        if self._seam_rad is not None:
            shared[:, 0] += (self._seam_rad - shared[0, 0, :, 0])[:, None]
        if count < len(forward):
            self._seam_rad = shared[count, 0, :, 0]

        written, self._waiting, window = self._waiting[:count], self._waiting[count:], []
        for step, phases, variance in zip(written, shared, variances, strict=False):
            channel, epoch, after_epoch_s, _, known_rad, _ = step.forward.prompts
            phase_rad, rate_rad_s = phases[:, channel, epoch]
            rows = turned(step.rows, (known_rad + phase_rad + rate_rad_s * after_epoch_s) / math.tau)
            rows["replica_doppler_hz"] = step.known_hz[channel] + rate_rad_s / math.tau
            rows["doubt"], rows["disturbed"] = 0, False
            window.append(rows)
            sums = step_sums(rows, channel, self.loop.carrier.means.has_pilot)
            sums["phase_variance_rad2"], sums["rate_variance_rad2_s2"] = variance
            sums["floor_snr"], sums["is_guided"] = step.floor_snr, step.is_guided
            self.sums.append(sums)
        rows = np.concatenate(window, dtype=RECORD)
        channel = np.concatenate([step.prompts.channel for step in forward[:count]])
        for index, record in enumerate(self.records):
            record.append(rows[channel == index])
