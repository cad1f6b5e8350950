"""Smooths the vector loop's steps a window at a time, and keeps each channel's record against that."""

import math
from dataclasses import dataclass, field

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.runtime.spool import Spool, SpooledRows
from gnssrx.tracking.record import RECORD
from gnssrx.vector import carrier
from gnssrx.vector.carrier import SHARED
from gnssrx.vector.loop import Correlated, VectorLoop
from gnssrx.vector.presence import BLOCK, block_sums, cross_correlation_snr

_WINDOW_STEPS, _LAG_STEPS, _STEPS_BEFORE_LOSS = 50, 8, 2
_MOST_CHANNELS = 24  # in the backward pass: more add little to the shared states, and much to its cost
_SEEN_SIGNIFICANCE = 12.0


@dataclass(slots=True)
class ChannelLog:
    """One channel's rows, whose replica is the smoothed shared phase; and their sums, a row for each step."""

    record: SpooledRows
    first_symbol: int | None = None
    blocks: list[Array] = field(default_factory=list)


def turned(rows: Array, cycles: Floats) -> Array:
    """The same rows of the record, against a replica whose carrier is that much further on."""
    rows, turn = rows.copy(), np.exp(-1j * math.tau * cycles).astype(np.complex64)
    rows["replica_phase_cycles"] += cycles
    for name in RECORD.names or ():
        if RECORD[name].kind == "c":
            rows[name] *= turn
    return rows


class Recorder:
    """Without `smooth`, the shared phase is the forward filter's."""

    def __init__(self, loop: VectorLoop, spool: Spool, smooth: bool) -> None:
        self.loop, self._smooth = loop, smooth
        self.logs = [ChannelLog(SpooledRows(spool, RECORD)) for _ in loop.channels]
        self.last_seen_s: float | None = None  # when a channel that no loop held last showed a signal
        self._waiting: list[tuple[Correlated, carrier.Step, Floats]] = []
        self._noise = carrier.SharedNoise()
        self._seam_rad: Floats | None = None

    def step(self) -> None:
        loop = self.loop
        taken, step = loop.step()
        signals = [signal for _, signal in loop.channels]
        self._waiting.append((taken, step, cross_correlation_snr(signals, loop.snr, loop.doppler_hz)))
        if (taken.is_guided & (loop.gains.significance > _SEEN_SIGNIFICANCE)).any():
            self.last_seen_s = loop.time_s
        if len(self._waiting) == _WINDOW_STEPS + _LAG_STEPS:
            self._write(_WINDOW_STEPS)

    def finish(self) -> None:
        if self.loop.is_lost:
            del self._waiting[-_STEPS_BEFORE_LOSS:]
        if self._waiting and self.last_seen_s is not None:
            self._write(len(self._waiting))

    def _write(self, count: int) -> None:
        steps = [step for _, step, _ in self._waiting]
        information = np.sum([step.measurements.information.sum(axis=0) for step in steps], axis=0)
        used = np.sort(
            np.argsort(-information, kind="stable")[: min(np.count_nonzero(information), _MOST_CHANNELS)]
        )
        means, variances = self._shared_states(steps, used)

        def shared_rad(
            index: int, epoch: Ints | int, channel: Ints | slice, after_s: Floats | float
        ) -> Floats:
            phase, rate = (gradient[channel, :SHARED] for gradient in steps[index].gradients)
            return np.sum((phase + np.reshape(after_s, (-1, 1)) * rate) * means[index][epoch], axis=-1)

        # Each window splits the phase between shared and own states in its own way, so join them up.
        offset_rad = 0.0 if self._seam_rad is None else self._seam_rad - shared_rad(0, 0, slice(None), 0.0)
        offset_rad = np.broadcast_to(offset_rad, len(self.logs))
        if count < len(steps):
            self._seam_rad = shared_rad(count, 0, slice(None), 0.0) + offset_rad

        for index, (taken, _, floor_snr) in enumerate(self._waiting[:count]):
            symbols, angle_rad = taken.symbols, np.empty(len(taken.rows))
            angle_rad[taken.order] = symbols.known_rad + offset_rad[symbols.channel]
            angle_rad[taken.order] += shared_rad(index, symbols.epoch, symbols.channel, symbols.after_epoch_s)
            rows = turned(taken.rows, angle_rad / math.tau)
            added_hz = means[index] @ steps[index].gradients.rate[:, :SHARED].T / math.tau
            rows["replica_doppler_hz"][taken.order] = (taken.known_hz + added_hz)[
                symbols.epoch, symbols.channel
            ]
            rows["doubt"], rows["disturbed"] = 0, False
            blocks = block_sums(rows, taken.channel, self.loop.gains.has_pilot)
            blocks["phase_variance_rad2"], blocks["rate_variance_rad2_s2"] = variances[index]
            blocks["floor_snr"], blocks["is_guided"] = floor_snr, taken.is_guided
            edges = np.searchsorted(taken.channel, np.arange(len(self.logs) + 1))
            for channel, log in enumerate(self.logs):
                if log.first_symbol is None and edges[channel] < edges[channel + 1]:
                    log.first_symbol = int(taken.symbol[edges[channel]])
                log.record.append(rows[edges[channel] : edges[channel + 1]])
                log.blocks.append(blocks[channel : channel + 1])
        for log in self.logs:
            log.record.flush()
            log.blocks[-count:] = [np.concatenate(log.blocks[-count:], dtype=BLOCK)]
        del self._waiting[:count]

    def _shared_states(self, steps: list[carrier.Step], used: Ints) -> tuple[Floats, Floats]:
        """Their means by (step, epoch, state), and variances by (step, phase or its rate, channel)."""
        means = np.array([step.means[:, :SHARED] for step in steps])
        variances = np.array([_variances(np.array(step.gradients), step.end[1]) for step in steps])
        if self._smooth and len(used):
            self._noise, smoothed = carrier.smooth_steps(steps, used, self._noise)
            assert smoothed.covariance is not None
            means, epochs = smoothed.state[:, :SHARED].reshape(means.shape), len(steps[0].means)
            own = np.ix_(np.arange(2), used, np.concatenate((np.arange(SHARED), SHARED + used)))
            for index, covariance in enumerate(smoothed.covariance[epochs // 2 :: epochs]):
                variances[index][:, used] = _variances(np.array(steps[index].gradients)[own], covariance)
        # Where the filter had no use for a channel, its own phase is unknown there; but the shared one is
        # about as good for it as for the others.
        usual = np.median(variances[..., used], axis=-1, keepdims=True) if len(used) else 1.0
        return means, np.where(
            np.isin(np.arange(len(self.logs)), used), np.minimum(variances, 4 * usual), usual
        )


def _variances(gradients: Floats, covariance: Floats) -> Floats:
    return np.maximum(np.sum(gradients @ covariance * gradients, axis=-1), 0)
