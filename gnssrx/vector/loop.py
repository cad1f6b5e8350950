"""The vector loop: every replica is steered by one estimate of the clock and the trajectory.

A path only has to be right to some metres and some hertz, so it is laid a step at a time. The joint filter
then finds the phase from the correlations. Where a channel's own loop held it, that loop's record is used.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Array, Bools, Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals import Satellite, Signal
from gnssrx.signals.response import DATA, PILOT, response_of
from gnssrx.tracking.correlate import Path, PathFollower
from gnssrx.tracking.record import RECORD, Track
from gnssrx.vector import carrier, code
from gnssrx.vector.carrier import CLOCK, DISPLACEMENT, DRIFT, EPOCH_S, SHARED, VELOCITY
from gnssrx.vector.gains import Gains, by_channel, without_data
from gnssrx.vector.geometry import Geometry, Seed, Sky

_EPOCHS = 10
STEP_S = _EPOCHS * EPOCH_S
_STEPS_A_GEOMETRY = 5
_PULL_IN_S, _PULL_IN_REACH_HZ = 0.6, 15.0
_FIRST_SIGMAS_M_S = 0.5, 0.3  # of a moving antenna's velocity; of the clock's drift, and of its rate a second
_CHANGE_OF_MOTION_LOG_ODDS = 8.0
_RESTING_M_S = 0.15
_LOST_SIGMA_M_S = 1.5
_SETTLING_STEPS, _LEAST_COHERENCE, _WITNESS_SNR, _WITNESSES = 5, 0.35, 20.0, 3
_SAME_CODE_CHIPS = 3.0


class Correlated(NamedTuple):
    """One step's rows of the record, for all channels in turn."""

    rows: Array
    channel: Array
    symbol: Array
    is_guided: Bools  # by channel: no loop held it
    order: Array  # the rows that `symbols` lists
    symbols: carrier.Symbols
    known_hz: Floats  # by channel: its Doppler, but for what the states add
    late_m: Floats  # how much later than the predicted code each row's replica was


class VectorLoop:
    """All channels are on one carrier frequency. `held` has the tracks of each channel's own loop."""

    def __init__(
        self,
        baseband: Baseband,
        channels: Sequence[tuple[Satellite, Signal]],
        sky: Sky,
        seed: Seed,
        held: Sequence[Sequence[Track]],
        threads: Executor,
    ) -> None:
        self.channels, self.seed, self.rate_hz = channels, seed, baseband.rate_hz
        self.responses = [response_of(s, baseband.tuned_to(s.carrier_hz).passband) for _, s in channels]
        self.gains = Gains(np.array([response.share for response in self.responses]).T)
        self.snr: Floats = np.zeros(len(channels))
        self.doppler_hz: Floats = np.zeros(len(channels))
        self._baseband, self._sky, self._threads = baseband, sky, threads
        self.held = held
        self._followers = [
            PathFollower(
                baseband, response, satellite, response.side_peak_chips * signal.chip_m * np.array([-1, 1])
            )
            for (satellite, signal), response in zip(channels, self.responses, strict=True)
        ]
        self._wavelength_m = channels[0][1].wavelength_m
        self._symbol_s, self._lag_s, self._chip_m = np.array(
            [(s.symbol_s, s.time_lag_s, s.chip_m) for _, s in channels]
        ).T
        self._code = code.CodeFilter(
            self._chip_m, seed.place_sigma_m, seed.tuner_sigma_m_s, seed.time_sigma_s
        )
        self._code.mean[code.TUNER] = seed.tuner_m_s

        self._motion = int(seed.velocity_m_s.any())
        self._advantages = np.zeros(len(carrier.ACCELERATIONS_M2_S3))
        mean, variance = np.zeros((2, SHARED + len(channels)))
        mean[VELOCITY], mean[DRIFT] = seed.velocity_m_s, seed.carrier_drift_m_s
        mean[CLOCK] = -seed.carrier_drift_m_s * EPOCH_S / 2
        variance[VELOCITY], variance[DRIFT:SHARED] = np.square(_FIRST_SIGMAS_M_S) * [self._motion, 1]
        variance[SHARED:] = carrier.UNKNOWN_PHASE_RAD2
        self._state: tuple[Floats, Floats] = mean, np.diag(variance)  # at the last epoch
        self._was_seen = np.zeros(len(channels), np.bool_)
        self._steps, self._has_broken = 0, False
        self._geometry = self._next_geometry(None)
        self._next_symbol = self._symbol_after(np.maximum(seed.capture_s, self._symbol_s))
        if self._motion == carrier.AT_REST:
            self._pull_in()

    @property
    def time_s(self) -> float:
        """The capture time that has been reached."""
        return self.seed.capture_s + self._steps * STEP_S

    @property
    def is_lost(self) -> bool:
        variance = np.diag(self._state[1])
        return self._has_broken or max(variance[VELOCITY].max(), variance[DRIFT]) > _LOST_SIGMA_M_S**2

    def corrected_seed(self) -> tuple[Seed, float]:
        """The seed as the codes now show it, and how much later the true time is than its own."""
        mean, sigma, seed = self._code.mean, np.sqrt(np.diag(self._code.covariance)), self.seed
        corrected = replace(
            seed,
            time_s=seed.time_s - mean[code.OFFSET] / SPEED_OF_LIGHT_M_S,
            position_m=seed.position_m + mean[code.PLACE],
            tuner_m_s=mean[code.TUNER],
            place_sigma_m=2 * float(np.linalg.norm(sigma[code.PLACE])),
            tuner_sigma_m_s=2 * sigma[code.TUNER],
            time_sigma_s=sigma[code.TIME],
        )
        return corrected, float(mean[code.TIME])

    def seed_now(self) -> Seed:
        """For another loop to go on from here."""
        seed, mean, elapsed_s = self.corrected_seed()[0], self._carried_to(self.time_s), self._steps * STEP_S
        return replace(
            seed,
            capture_s=self.time_s,
            time_s=seed.time_s + elapsed_s - (mean[CLOCK] + elapsed_s * seed.tuner_m_s) / SPEED_OF_LIGHT_M_S,
            position_m=seed.position_m + mean[DISPLACEMENT],
            velocity_m_s=mean[VELOCITY],
            carrier_drift_m_s=mean[DRIFT],
        )

    def step(self) -> tuple[Correlated, carrier.Step]:
        """Correlate the next STEP_S, and update the carriers and the codes from it."""
        if self._steps and self._steps % _STEPS_A_GEOMETRY == 0:
            self._geometry = self._next_geometry(self._geometry)
        taken = self._correlate(STEP_S)
        np.maximum.at(self._next_symbol, taken.channel, taken.symbol + 1)
        symbols, slopes = taken.symbols, carrier.gradients(self._geometry.direction, self._wavelength_m)

        gains = self.gains.copy()
        gains.add(symbols.channel, symbols.prompt * np.exp(-1j * self._coasting_rad(symbols, slopes)), STEP_S)
        self.snr = gains.snr()
        amplitudes = np.sqrt(self.snr * gains.share)
        start, jumped = self._with_own_phases(gains if not self._steps else self.gains)
        step = self._likeliest_step(start, symbols, amplitudes, slopes, jumped)
        self._state, self._motion = step.end, step.motion

        shared_rad = step.predicted_rad - step.means[symbols.epoch, SHARED + symbols.channel]
        self.gains.add(symbols.channel, symbols.prompt * np.exp(-1j * shared_rad), STEP_S)
        self._has_broken = self._steps > _SETTLING_STEPS and _is_incoherent(symbols, step, amplitudes)
        self._update_codes(taken, step, amplitudes)
        self._steps += 1
        return taken, step

    def _next_geometry(self, before: Geometry | None) -> Geometry:
        """The geometry from now on, at the best place and time so far."""
        mean, correction, span_s = self._carried_to(self.time_s), self._code.mean, _STEPS_A_GEOMETRY * STEP_S
        moved_m = mean[DISPLACEMENT] + correction[code.PLACE]
        ends = []
        for time_s in (self.time_s, self.time_s + span_s):
            elapsed_s = time_s - self.seed.capture_s
            clock_m = (
                self._carried_to(time_s)[CLOCK] + correction[code.OFFSET] + elapsed_s * correction[code.TUNER]
            )
            true_s = self.seed.time_s + elapsed_s - clock_m / SPEED_OF_LIGHT_M_S + correction[code.TIME]
            ends.append(self._sky(true_s, self.seed.position_m + moved_m))
        (range_m, first_rate_m_s, direction), (last_m, last_rate_m_s, _) = ends
        acceleration_m_s2 = (last_rate_m_s - first_rate_m_s) / span_s
        rate_m_s = (last_m - range_m) / span_s - acceleration_m_s2 * span_s / 2
        carrier_m: Floats = np.zeros(len(range_m))
        if before:
            carrier_m = before.carrier_m + before.change_m(self.time_s)
            carrier_m += (direction - before.direction) @ mean[DISPLACEMENT]
        code_m = range_m + direction @ moved_m - rate_m_s * correction[code.TIME]
        return Geometry(self.time_s, direction, code_m, carrier_m, rate_m_s, acceleration_m_s2)

    def _carried_to(self, time_s: float) -> Floats:
        """The carrier filter's mean, at its present rates."""
        mean, ahead_s = self._state[0].copy(), time_s - self.time_s + EPOCH_S / 2
        mean[DISPLACEMENT] += ahead_s * mean[VELOCITY]
        mean[CLOCK] += ahead_s * mean[DRIFT]
        return mean

    def _predict(self, time_s: float) -> tuple[Floats, Floats, Floats]:
        """Each channel's range by its code and by its carrier, and the rate of the carrier's."""
        geometry, mean = self._geometry, self._carried_to(time_s)
        change_m = geometry.change_m(time_s) - geometry.direction @ mean[DISPLACEMENT] + mean[CLOCK]
        rate_m_s = geometry.rate_at(time_s) + mean[DRIFT] - geometry.direction @ mean[VELOCITY]
        code_m = geometry.code_m + change_m + self._code_gradient(time_s) @ self._code.mean
        return code_m, geometry.carrier_m + change_m, rate_m_s

    def _code_gradient(self, time_s: float) -> Floats:
        return self._code.gradient(
            self._geometry.direction, self._geometry.rate_m_s, time_s - self.seed.capture_s
        )

    def _sent(self, time_s: Floats | float) -> tuple[Floats, Floats]:
        """How many symbols each satellite had sent of what arrives at that time, and their rate a second."""
        code_m, _, rate_m_s = self._predict(self.time_s)
        code_rate = 1 - (rate_m_s + self._code.mean[code.TUNER]) / SPEED_OF_LIGHT_M_S
        now_s = self.seed.time_s + self._steps * STEP_S - code_m / SPEED_OF_LIGHT_M_S - self._lag_s
        return (now_s + (time_s - self.time_s) * code_rate) / self._symbol_s, code_rate / self._symbol_s

    def _symbol_after(self, time_s: Floats | float) -> Array:
        """The first whose middle arrives then or later."""
        return np.ceil(self._sent(time_s)[0] - 0.5).astype(np.int64)

    def _correlate(self, duration_s: float) -> Correlated:
        start_s, rate_hz, baseband = self.time_s, self.rate_hz, self._baseband
        first = round(start_s * rate_hz)
        end_s = (first + baseband.available(first, round((duration_s + EPOCH_S) * rate_hz))) / rate_hz
        stops = self._symbol_after(np.minimum(start_s + duration_s, end_s - self._symbol_s / 2))
        counts = np.maximum(stops - self._next_symbol, 0)
        channel = np.repeat(np.arange(len(counts)), counts)
        edges = np.concatenate(([0], np.cumsum(counts)))
        symbol = np.arange(len(channel)) - edges[channel] + self._next_symbol[channel]
        sent, symbols_a_second = self._sent(start_s)
        after_s = (symbol + 0.5 - sent[channel]) / symbols_a_second[channel]

        _, carrier_m, rate_m_s = self._predict(start_s + duration_s / 2)
        self.doppler_hz = -rate_m_s / self._wavelength_m
        cycles = -(carrier_m[channel] + rate_m_s[channel] * (after_s - duration_s / 2)) / self._wavelength_m
        whole, fraction = np.divmod(start_s * rate_hz - first + after_s * rate_hz, 1)
        doppler_hz = self.doppler_hz[channel]
        code_doppler_hz = doppler_hz - self._code.mean[code.TUNER] / self._wavelength_m
        path = Path(symbol, first + whole.astype(np.int64), fraction, cycles, doppler_hz, code_doppler_hz)
        paths = [path[edges[index] : edges[index + 1]] for index in range(len(counts))]
        held = [self._held_rows(index, one) for index, one in enumerate(paths)]
        is_guided = np.array([rows is None for rows in held])
        if is_guided.any():
            list(
                self._threads.map(
                    lambda job: job(), baseband.preparations(first, round(duration_s * rate_hz))
                )
            )
        guided = self._threads.map(
            lambda index: self._guided_rows(index, paths[index]), np.flatnonzero(is_guided)
        )
        rows = np.concatenate([next(guided) if rows is None else rows for rows in held], dtype=RECORD)

        late_s = (rows["middle_sample"] - path.middle_sample + rows["middle_fraction"] - fraction) / rate_hz
        after_s += late_s
        known_m = self._geometry.carrier_m[channel] + self._geometry.change_m(start_s + after_s, channel)
        known_rad = -math.tau * (known_m / self._wavelength_m + rows["replica_phase_cycles"])
        epoch = np.clip(after_s // EPOCH_S, 0, round(duration_s / EPOCH_S) - 1).astype(np.int64)
        order = np.argsort(epoch, kind="stable")
        symbols = carrier.Symbols(
            channel[order],
            epoch[order],
            (after_s - (epoch + 0.5) * EPOCH_S)[order],
            np.array([rows["pilot"][order], rows["data"][order]]),
            known_rad[order],
        )
        known_hz = -self._geometry.rate_at(start_s + duration_s / 2) / self._wavelength_m
        return Correlated(
            rows, channel, symbol, is_guided, order, symbols, known_hz, SPEED_OF_LIGHT_M_S * late_s
        )

    def _held_rows(self, index: int, path: Path) -> Array | None:
        """A loop's rows for the symbols of that path, if it held them all, and where they are expected."""
        if not len(path):
            return np.empty(0, RECORD)
        first_s, last_s = path.middle_sample[[0, -1]] / self.rate_hz
        for track in [t for t in self.held[index] if t.start_s < first_s < t.stop_s]:
            row = track.row_at(first_s - track.signal.symbol_s / 2)
            if len(rows := track.record[row : row + len(path)]) == len(path):
                apart_s = abs(float(track.times_s(rows)[-1]) - last_s)
                if apart_s * track.signal.chip_rate_hz < _SAME_CODE_CHIPS and track.synchronised:
                    return rows
        return None

    def _guided_rows(self, index: int, path: Path) -> Array:
        found, rows = self._followers[index].correlate(path), np.zeros(len(path), RECORD)
        rows["middle_sample"], rows["middle_fraction"] = path.middle_sample, path.middle_fraction
        rows["replica_phase_cycles"], rows["replica_doppler_hz"] = path.phase_cycles, path.doppler_hz
        (rows["pilot"], rows["data"]), (rows["pilot_slope"], rows["data_slope"]) = (
            found.prompt,
            found.slope_per_m,
        )
        sides = found.taps[PILOT if self.gains.has_pilot[index] else DATA].T
        rows["early_side"], rows["late_side"] = (
            sides if self.responses[index].side_peak_chips else (np.nan, np.nan)
        )
        return rows

    def _coasting_rad(self, symbols: carrier.Symbols, slopes: carrier.Gradients) -> Floats:
        """Each symbol's angle if the shared states went on as they are, without the channel's own phase."""
        shared = self._state[0][:SHARED]
        phase_rad, rate_rad_s = (gradient[:, :SHARED] @ shared for gradient in slopes)
        ahead_s = (symbols.epoch + 1) * EPOCH_S + symbols.after_epoch_s
        return symbols.known_rad + phase_rad[symbols.channel] + rate_rad_s[symbols.channel] * ahead_s

    def _pull_in(self) -> None:
        """Find the clock's frequency as the one at which all channels together add up best."""
        symbols, count = self._correlate(_PULL_IN_S).symbols, len(self.channels)
        slopes = carrier.gradients(self._geometry.direction, self._wavelength_m)
        prompt = symbols.prompt * np.exp(-1j * self._coasting_rad(symbols, slopes))
        plain, order = without_data(prompt, self.gains.has_pilot[symbols.channel]), self.gains.order
        ahead_s = (symbols.epoch + 1) * EPOCH_S + symbols.after_epoch_s
        power = np.bincount(symbols.channel, np.abs(plain) ** 2, count) + 1e-9

        def turn(offset_hz: float) -> Array:
            return np.exp(-1j * math.tau * offset_hz * ahead_s)

        def significance(offset_hz: float) -> float:
            sums = by_channel(symbols.channel, plain * turn(offset_hz) ** order[symbols.channel], count)
            return float(np.sum(np.abs(sums) ** 2 / power))

        offset_hz = max(np.arange(-_PULL_IN_REACH_HZ, _PULL_IN_REACH_HZ, 0.1 / _PULL_IN_S), key=significance)
        self._state[0][DRIFT] -= offset_hz * self._wavelength_m
        self.gains.add(symbols.channel, prompt * turn(offset_hz), _PULL_IN_S)

    def _with_own_phases(self, gains: Gains) -> tuple[tuple[Floats, Floats], Bools]:
        """The state, with a new own phase for each channel that has just appeared or has gone astray."""
        mean, covariance = self._state[0].copy(), self._state[1]
        error_rad, is_astray = gains.phase_error_rad(mean[SHARED:])
        is_new = (self.snr > 0) & ~self._was_seen
        mean[SHARED:] += error_rad * (is_new | is_astray)
        jumped, self._was_seen = is_astray & self._was_seen, self._was_seen | is_new
        return (mean, covariance), jumped

    def _likeliest_step(
        self, start: tuple[Floats, Floats], symbols: carrier.Symbols, amplitudes: Floats,
        slopes: carrier.Gradients, jumped: Bools,
    ) -> carrier.Step:  # fmt: skip
        """The present model of motion, unless Page's sum shows that a neighbouring one predicts better."""
        may_rest = np.linalg.norm(start[0][VELOCITY]) < _RESTING_M_S
        steps = {
            motion: carrier.filter_step(start, motion, symbols, amplitudes, slopes, jumped, _EPOCHS)
            for motion in range(len(self._advantages))
            if abs(motion - self._motion) <= 1 and (motion != carrier.AT_REST or may_rest)
        }
        for motion in range(len(self._advantages)):
            gained = (
                steps[motion].log_likelihood - steps[self._motion].log_likelihood
                if motion in steps
                else -np.inf
            )
            self._advantages[motion] = max(self._advantages[motion] + gained, 0)
        if self._advantages.max() < _CHANGE_OF_MOTION_LOG_ODDS:
            return steps[self._motion]
        best, self._advantages = int(self._advantages.argmax()), 0 * self._advantages
        return steps[best]

    def _update_codes(self, taken: Correlated, step: carrier.Step, amplitudes: Floats) -> None:
        symbols, rows, count = taken.symbols, taken.rows[taken.order], len(self.channels)
        turn, expected = np.exp(-1j * step.predicted_rad), amplitudes[:, symbols.channel]
        expected[DATA] *= np.tanh(2 * expected[DATA] * (symbols.prompt[DATA] * turn).real)
        slope = (np.array([rows["pilot_slope"], rows["data_slope"]]) * turn).real
        curvature = np.array([response.curvature_per_m2 for response in self.responses]).T[:, symbols.channel]
        weight = 2 * (curvature * expected**2).sum(axis=0)
        score = 2 * (expected * slope).sum(axis=0) + weight * taken.late_m[taken.order]
        information = np.bincount(symbols.channel, weight, count).astype(np.float64)
        residual_m = np.bincount(symbols.channel, score, count) / np.maximum(information, 1e-12)
        self._code.update(self._code_gradient(self.time_s + STEP_S / 2), residual_m, information, STEP_S)


def _is_incoherent(symbols: carrier.Symbols, step: carrier.Step, amplitudes: Floats) -> bool:
    """Whether the strong channels have all left their predicted phases, as they do over lost samples."""
    count, has_pilot = amplitudes.shape[1], amplitudes[PILOT] > 0
    plain = without_data(symbols.prompt * np.exp(-1j * step.predicted_rad), has_pilot[symbols.channel])
    rows, power = np.bincount(symbols.channel, minlength=count), (amplitudes**2).max(axis=0)
    is_witness = rows * power > _WITNESS_SNR
    expected = (rows * np.where(has_pilot, amplitudes[PILOT], power))[is_witness]
    coherence = by_channel(symbols.channel, plain, count).real[is_witness] / expected
    return len(coherence) >= _WITNESSES and bool(coherence.mean() < _LEAST_COHERENCE)
