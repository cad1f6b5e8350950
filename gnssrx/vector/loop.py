"""The vector loop: every replica is steered by one estimate of the clock and the trajectory.

A replica's path only has to be right to some metres and some hertz, so it is laid a step at a time. The joint
filter then finds the phase from the correlations. Where a scalar loop tracked a channel, its record is used.
"""

import math
import operator
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.estimation.modular import Modular
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.motion import Motion
from gnssrx.signals import Channel
from gnssrx.signals.path import Path
from gnssrx.signals.response import DATA, response_of
from gnssrx.timing.ambiguity import choose_period
from gnssrx.tracking import record
from gnssrx.tracking.correlate import PathFollower
from gnssrx.tracking.record import RECORD, Track
from gnssrx.tracking.scores import delay_score, soft_symbol
from gnssrx.vector import carrier_ekf as ekf
from gnssrx.vector.carrier_ekf import CLOCK, DISPLACEMENT, DRIFT, EPOCH_S, STEP_S, VELOCITY
from gnssrx.vector.carrier_filter import PULL_IN_S, CarrierFilter
from gnssrx.vector.code_filter import OFFSET, PLACE, TIME, TUNER, CodeFilter
from gnssrx.vector.detection import cross_correlation_snr
from gnssrx.vector.geometry import RangeParabolas, RangePredictor

_SAME_CODE_CHIPS = 3.0  # a scalar loop that is further from the prediction is tracking something else


class LoopStep(NamedTuple):
    """One step of all channels."""

    rows: Array  # of the record, one for each prompt
    forward: ekf.ForwardStep
    is_guided: Bools  # by channel, like the next two: no scalar loop was tracking it
    known_hz: Floats  # the Doppler, but for what the states add
    floor_snr: Floats  # what the other channels' cross-correlation could give


class VectorLoop:
    """`start` needs a time and a place that put the codes within a fraction of a chip."""

    def __init__(
        self, baseband: Baseband, channels: Sequence[Channel], predict: RangePredictor, start: Knowledge,
        scalar_tracks: Mapping[Channel, Sequence[Track]], threads: Executor,
    ) -> None:  # fmt: skip
        assert start.time and start.place
        self.channels, self.start, self.rate_hz = channels, start, baseband.rate_hz
        self._time, self._place_m = start.time, start.place.mean
        self._baseband, self._predict, self._threads = baseband, predict, threads
        self._scalar_tracks = scalar_tracks
        self.responses = [response_of(c.signal, baseband.tuned_to(c.carrier_hz).passband) for c in channels]
        self._followers = [
            PathFollower(baseband, response, channel.satellite)
            for channel, response in zip(channels, self.responses, strict=True)
        ]
        self._wavelength_m, self._symbol_s, chip_m = np.array(
            [(c.wavelength_m, c.signal.symbol_s, c.signal.chip_m) for c in channels]
        ).T
        self._sent_s = self._time.rest_s + np.array([_since_symbol_0_s(c, self._time) for c in channels])

        self._tuner_m = SPEED_OF_LIGHT_M_S / baseband.carrier_hz  # turns the tuner's hertz into m/s
        tuner_sigma_m_s, place_sigma_m = start.tuner.sigma * self._tuner_m, float(start.place.sigma.max())
        self._code = CodeFilter(chip_m, place_sigma_m, tuner_sigma_m_s, self._time.sigma_s)
        share = np.array([response.share for response in self.responses]).T
        self.carrier = CarrierFilter(share, start.velocity.mean, SPEED_OF_LIGHT_M_S * start.crystal.mean)
        self._ranges, self._first = self._next_ranges(None), self.carrier.mean_after(0.0)
        self.first_symbols = self.next_symbols = self._symbols_after(np.maximum(self.time_s, self._symbol_s))
        if self.carrier.motion == Motion.AT_REST:
            self.carrier.pull_in(self._correlate(PULL_IN_S)[1])

    @property
    def elapsed_s(self) -> float:
        return self.carrier.steps * STEP_S

    @property
    def time_s(self) -> float:
        """The capture time that has been reached."""
        return self.start.capture_s + self.elapsed_s

    def knowledge(self, at_start: bool = False) -> Knowledge:
        """The receiver now or at the start, by the codes. An ambiguous time moves by whole periods."""
        start, code, sigma = self.start, self._code.mean, np.sqrt(np.diag(self._code.covariance))
        elapsed_s, mean = (0.0, self._first) if at_start else (self.elapsed_s, self.carrier.mean_after(0.0))
        time = self._time_after(elapsed_s, mean)
        if not time.is_unambiguous:
            measured = Modular.from_gps_time((time + code[TIME]).gps_time, sigma[TIME])
            time = replace(choose_period(time, measured) or time, modulus_ms=time.modulus_ms)
        return replace(
            start,
            capture_s=start.capture_s + elapsed_s,
            time=time,
            place=Gaussian(self._place_m + code[PLACE] + mean[DISPLACEMENT], sigma[PLACE]),
            velocity=Gaussian(mean[VELOCITY], start.velocity.sigma),
            crystal=Gaussian((mean[DRIFT] + code[TUNER]) / SPEED_OF_LIGHT_M_S, start.crystal.sigma),
            tuner=Gaussian(start.tuner.mean + code[TUNER] / self._tuner_m, sigma[TUNER] / self._tuner_m),
        )

    def step(self) -> LoopStep:
        """Correlate the next STEP_S, and update the carriers and the codes from it."""
        if self.carrier.steps and self.carrier.steps % ekf.STEPS_PER_S == 0:
            self._ranges = self._next_ranges(self._ranges)
        known_hz = self.start.tuner.mean - self._ranges.rate_at(self.time_s + STEP_S / 2) / self._wavelength_m
        code_gradient = self._code.gradient(self._ranges, self.elapsed_s + STEP_S / 2)
        rows, prompts, is_guided, late_m = self._correlate(STEP_S)
        self.next_symbols = self.next_symbols + np.bincount(prompts.channel, minlength=len(self.channels))
        forward = self.carrier.step(prompts)
        self._code.update(code_gradient, *self._delay_scores(rows, forward, late_m))
        doppler_hz = known_hz + prompts.gradients[1] @ forward.end[0] / math.tau
        floor_snr = cross_correlation_snr([c.signal for c in self.channels], self.carrier.snr, doppler_hz)
        return LoopStep(rows, forward, is_guided, known_hz, floor_snr)

    def _time_after(self, elapsed_s: float, carrier_mean: Floats) -> Modular:
        """The true time that long into the loop, but for whole periods of the codes."""
        clock_m = carrier_mean[CLOCK] + self._code.mean[OFFSET] + elapsed_s * self._code.mean[TUNER]
        return self._time + (elapsed_s - clock_m / SPEED_OF_LIGHT_M_S)

    def _next_ranges(self, before: RangeParabolas | None) -> RangeParabolas:
        """For the next second, from the best place and time so far."""
        displacement_m, correction = self.carrier.mean_after(0.0)[DISPLACEMENT], self._code.mean
        moved_m, ends = displacement_m + correction[PLACE], []
        for ahead_s in (0.0, 1.0):
            time = self._time_after(self.elapsed_s + ahead_s, self.carrier.mean_after(ahead_s))
            ends.append(self._predict((time + correction[TIME]).gps_time, self._place_m + moved_m))
        (range_m, first_rate_m_s, direction), (last_m, last_rate_m_s, _) = ends
        acceleration_m_s2 = last_rate_m_s - first_rate_m_s
        rate_m_s = last_m - range_m - acceleration_m_s2 / 2
        carrier_m: Floats = np.zeros(len(range_m))
        if before:
            carrier_m = before.carrier_m + before.change_m(self.time_s)
            carrier_m += (direction - before.direction) @ displacement_m
        code_m = range_m + direction @ moved_m - rate_m_s * correction[TIME]
        return RangeParabolas(self.time_s, direction, code_m, carrier_m, rate_m_s, acceleration_m_s2)

    def _change(self, ahead_s: float) -> tuple[Floats, Floats]:
        """What orbit, antenna and clock have added to each parabola's start by then, and the range's rate."""
        ranges, mean, time_s = self._ranges, self.carrier.mean_after(ahead_s), self.time_s + ahead_s
        change_m = ranges.change_m(time_s) - ranges.direction @ mean[DISPLACEMENT] + mean[CLOCK]
        return change_m, ranges.rate_at(time_s) - ranges.direction @ mean[VELOCITY] + mean[DRIFT]

    def _symbols_sent(self) -> tuple[Floats, Floats]:
        """Each channel's count of symbols at the time reached, and its symbols in a second of the capture."""
        change_m, rate_m_s = self._change(0.0)
        code_m = self._ranges.code_m + self._code.gradient(self._ranges, self.elapsed_s) @ self._code.mean
        code_rate = 1 - (rate_m_s + self._code.mean[TUNER]) / SPEED_OF_LIGHT_M_S
        sent_s = self._sent_s + self.elapsed_s - (code_m + change_m) / SPEED_OF_LIGHT_M_S
        return sent_s / self._symbol_s, code_rate / self._symbol_s

    def _symbols_after(self, time_s: Floats) -> Ints:
        """Each channel's first symbol whose middle arrives then or later."""
        sent, symbol_rate_hz = self._symbols_sent()
        return np.ceil(sent + (time_s - self.time_s) * symbol_rate_hz - 0.5).astype(np.int64)

    def _lay_path(self, duration_s: float) -> tuple[Ints, Floats, Path]:
        """The next symbols of all channels in turn: their channels, their times from now, and their path."""
        start_s, rate_hz, first = self.time_s, self.rate_hz, round(self.time_s * self.rate_hz)
        end_s = (first + self._baseband.available(first, round((duration_s + EPOCH_S) * rate_hz))) / rate_hz
        stops = self._symbols_after(np.minimum(start_s + duration_s, end_s - self._symbol_s / 2))
        symbol = np.concatenate([np.arange(*ends) for ends in zip(self.next_symbols, stops, strict=True)])
        channel = np.repeat(np.arange(len(stops)), np.maximum(stops - self.next_symbols, 0))
        sent, symbol_rate_hz = self._symbols_sent()
        after_s = (symbol + 0.5 - sent[channel]) / symbol_rate_hz[channel]
        whole, fraction = np.divmod(start_s * rate_hz - first + after_s * rate_hz, 1)

        change_m, rate_m_s = self._change(duration_s / 2)
        middle_m = self._ranges.carrier_m + change_m
        range_m = middle_m[channel] + rate_m_s[channel] * (after_s - duration_s / 2)
        doppler_hz = (self.start.tuner.mean - rate_m_s / self._wavelength_m)[channel]
        code_doppler_hz = (-(rate_m_s + self._code.mean[TUNER]) / self._wavelength_m)[channel]
        middle, cycles = first + whole.astype(np.int64), self._cycles(range_m, channel, after_s)
        return channel, after_s, Path(symbol, middle, fraction, cycles, doppler_hz, code_doppler_hz)

    def _cycles(self, range_m: Floats, channel: Ints, after_s: Floats) -> Floats:
        """The carrier's phase for a range. The tuner adds the same frequency to every carrier."""
        return self.start.tuner.mean * (self.elapsed_s + after_s) - range_m / self._wavelength_m[channel]

    def _correlate(self, duration_s: float) -> tuple[Array, ekf.Prompts, Bools, Floats]:
        """The rows and their prompts; which channels had no scalar loop; and how late each replica was."""
        channel, after_s, path = self._lay_path(duration_s)
        edges = np.searchsorted(channel, np.arange(len(self.channels) + 1))
        paths = [path[first:stop] for first, stop in pairwise(edges)]
        scalar = list(map(self._scalar_rows, self.channels, paths))
        guided = [index for index, rows in enumerate(scalar) if rows is None]
        samples = round(self.time_s * self.rate_hz), round(duration_s * self.rate_hz)
        for carrier_hz in {self.channels[index].carrier_hz for index in guided}:
            list(self._threads.map(operator.call, self._baseband.tuned_to(carrier_hz).preparations(*samples)))
        correlated = self._threads.map(lambda index: self._followers[index].rows(paths[index]), guided)
        rows = np.concatenate([next(correlated) if rows is None else rows for rows in scalar], dtype=RECORD)

        late = rows["middle_sample"] - path.middle_sample + rows["middle_fraction"] - path.middle_fraction
        after_s += late / self.rate_hz
        known_m = self._ranges.carrier_m[channel] + self._ranges.change_m(self.time_s + after_s, channel)
        known_rad = math.tau * (self._cycles(known_m, channel, after_s) - rows["replica_phase_cycles"])
        epoch = np.clip(after_s // EPOCH_S, 0, round(duration_s / EPOCH_S) - 1).astype(np.int64)
        order, after_epoch_s = np.argsort(epoch, kind="stable"), after_s - (epoch + 0.5) * EPOCH_S
        rows, gradients = rows[order], ekf.phase_gradients(self._ranges.direction, self._wavelength_m)
        when = channel[order], epoch[order], after_epoch_s[order]
        prompts = ekf.Prompts(*when, record.prompts(rows), known_rad[order], gradients)
        late_m = late[order] * (SPEED_OF_LIGHT_M_S / self.rate_hz)
        return rows, prompts, np.array([rows is None for rows in scalar]), late_m

    def _scalar_rows(self, channel: Channel, path: Path) -> Array | None:
        """A scalar loop's rows for the symbols of that path, if it has them all where they are expected."""
        if not len(path):
            return np.empty(0, RECORD)
        first_s, last_s = path.middle_sample[[0, -1]] / self.rate_hz
        reach_s = _SAME_CODE_CHIPS / channel.signal.chip_rate_hz
        for track in self._scalar_tracks.get(channel, ()):
            if track.synchronised and track.start_s < first_s < track.stop_s:
                row = track.row_at(first_s - channel.signal.symbol_s / 2)
                rows = track.record[row : row + len(path)]
                if len(rows) == len(path) and abs(track.times_s(rows)[-1] - last_s) < reach_s:
                    return rows
        return None

    def _delay_scores(self, rows: Array, forward: ekf.ForwardStep, late_m: Floats) -> list[Array]:
        """Each channel's delay score and information over the step, about the predicted code."""
        channel, gradient = forward.prompts.channel, forward.prompts.gradients[0]
        expected, turn = self.carrier.amplitudes[:, channel], np.exp(-1j * forward.predicted_rad)
        expected[DATA] *= soft_symbol(rows["data"] * turn, expected[DATA], 0.0)
        variance_rad2 = np.sum(gradient @ forward.end[1] * gradient, axis=1)[channel]
        shapes = np.stack([(one.curvature_per_m2, one.slope_noise_per_m2) for one in self.responses], axis=2)
        scores = delay_score(record.slopes(rows) * turn, expected, variance_rad2, *shapes[..., channel])
        score, weight = np.sum(scores, axis=1)
        return [np.bincount(channel, terms, len(gradient)) for terms in (score + weight * late_m, weight)]


def _since_symbol_0_s(channel: Channel, time: Modular) -> float:
    """The time's whole milliseconds, counted from an instant when the channel's secondary codes began."""
    signal = channel.signal
    cycle_ms = round(1000 * signal.symbol_s * signal.secondary_symbols(channel.satellite))
    return (time.whole_ms - round(1000 * signal.time_lag_s)) % cycle_ms / 1000
