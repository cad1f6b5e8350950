"""One satellite's signal while it is being tracked."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from gnssrx.acquisition.calibration import Calibration
from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Array, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import CHIP_M, CHIP_RATE_HZ, L1_HZ, WAVELENGTH_M
from gnssrx.signals.correlator import PROMPT, correlate_periods
from gnssrx.signals.replica import Replica, build_replica, period_samples
from gnssrx.signals.response import PILOT, response_of
from gnssrx.spool import Spool, SpooledRows
from gnssrx.tracking import loop
from gnssrx.tracking.pull_in import Lock, pull_in
from gnssrx.tracking.record import RECORD, Ending, Track

_MAX_STRETCH_M = 0.02 * CHIP_M  # over a code period, before the replica is built again
_FIRST_PHASE_SIGMA_RAD = 0.3
_FIRST_DELAY_SIGMA_M = 10.0
_DOUBT_LOOKBACK_S = 3.0
_END_DOUBT = 3.0
_CORRELATION_S = 0.02


class Channel:
    """The loop's state and replica. It writes to `track` until that has an ending."""

    def __init__(self, track: Track, replica: Replica, lock: Lock, calibration: Calibration) -> None:
        self.track = track
        self.recovery: Detection | None = None  # the main peak, if this channel was on a side peak
        self.disturbed_s: list[float] = []  # when disturbances began, in the latest call of `advance`
        self._replica = replica
        self._setup = loop.loop_setup(track.response, track.satellite, track.rate_hz)
        self._states = np.zeros(1, loop.STATE)
        self._state = state = self._states[0]
        state["middle_sample"], state["middle_fraction"] = divmod(lock.middle_sample, 1)
        state["phase_cycles"], state["symbol"], state["snr"] = lock.phase_cycles, lock.symbol, lock.snr
        state["doppler_hz"], state["doppler_rate_hz_s"] = lock.doppler_hz, lock.doppler_rate_hz_s
        state["drift_m_s"] = calibration.tuner_offset_hz * WAVELENGTH_M
        state["recent"] = math.sqrt(lock.snr * (track.response.share[PILOT] or 1))
        carrier_sigmas = (
            _FIRST_PHASE_SIGMA_RAD / math.tau,
            lock.doppler_sigma_hz,
            lock.doppler_rate_sigma_hz_s,
        )
        delay_sigmas = _FIRST_DELAY_SIGMA_M, 2 * calibration.tuner_sigma_hz * WAVELENGTH_M, 0
        self._covariances = np.array([math.tau * np.diag(carrier_sigmas), np.diag(delay_sigmas)]) ** 2

    @classmethod
    def start(
        cls, baseband: Baseband, detection: Detection, calibration: Calibration, spool: Spool
    ) -> Self | None:
        """A locked channel whose first symbol is at the detection, or None if pull-in fails."""
        response = response_of(detection.signal, baseband.passband)
        code_doppler_hz = detection.doppler_hz - calibration.tuner_offset_hz
        replica = build_replica(response, detection.satellite, baseband.rate_hz, code_doppler_hz)
        lock = pull_in(baseband, response, replica, detection)
        if lock is None:
            return None
        record = SpooledRows(spool, RECORD)
        track = Track(detection.satellite, response, baseband.rate_hz, lock.symbol, lock.synchronised, record)
        return cls(track, replica, lock, calibration)

    @property
    def next_sample(self) -> int:
        """No earlier sample is needed."""
        return int(self._state["middle_sample"] - 0.501 * self._setup.symbol_s * self._setup.rate_hz)

    def as_detection(self) -> Detection:
        """Where the signal is now."""
        state, signal = self._state, self.track.signal
        middle_s = (state["middle_sample"] + state["middle_fraction"]) / self.track.rate_hz
        start_s = middle_s - signal.symbol_s / 2 / (1 + self._code_doppler_hz / L1_HZ)
        cn0_dbhz = 10 * math.log10(state["snr"] / signal.symbol_s)
        return Detection(self.track.satellite, signal, float(state["doppler_hz"]), float(start_s), cn0_dbhz)

    def last_trusted(self) -> Detection:
        """The Doppler and strength to look for again: a loop that has lost its signal soon wanders off."""
        rows, now = self.track.record[-1:], self.as_detection()
        return replace(now, doppler_hz=float(rows["replica_doppler_hz"][-1])) if len(rows) else now

    def correlation(self, baseband: Baseband, lags_chips: Floats) -> Floats:
        """The latest few milliseconds against replicas that late, over the one at the estimated delay."""
        now, replica = self.as_detection(), self._replica
        periods = round(_CORRELATION_S / now.signal.code_period_s)
        start = now.code_start_s * baseband.rate_hz - periods * replica.period_samples
        prompts = correlate_periods(
            baseband.read(int(start), math.ceil(periods * replica.period_samples)),
            replica,
            first_start=start % 1,
            periods=periods,
            cycles_per_sample=now.doppler_hz / baseband.rate_hz,
            taps_m=CHIP_M * np.append(lags_chips, 0),
        )[:, 0, :, :, PROMPT]
        products = (prompts * prompts[:, -1:].conj()).real.sum(axis=(0, 2))
        return products[:-1] / max(products[-1], 1e-9)

    @property
    def _code_doppler_hz(self) -> float:
        return float(self._state["doppler_hz"] - self._state["drift_m_s"] / WAVELENGTH_M)

    def advance(self, samples: Ints, first_sample: int) -> None:
        """Track the symbols that end within `samples`."""
        track = self.track
        stretch = (
            period_samples(track.signal, track.rate_hz, self._code_doppler_hz) - self._replica.period_samples
        )
        if abs(stretch) * self._replica.sample_m > _MAX_STRETCH_M:
            self._replica = build_replica(
                track.response, track.satellite, track.rate_hz, self._code_doppler_hz
            )
        rows = np.zeros(int(samples.shape[1] / track.rate_hz / track.signal.symbol_s) + 2, RECORD)
        count, status = loop.run_loop(
            samples, first_sample, self._replica, self._setup, self._states, self._covariances, rows
        )
        rows = rows[:count]
        track.record.append(rows)
        disturbed = rows["disturbed"]
        self.disturbed_s = (
            track.times_s(rows)[np.diff(disturbed, prepend=False) & disturbed].tolist()
            if disturbed.any()
            else []
        )
        if status == loop.Status.LOST:
            self._lose()
        elif status != loop.Status.LOCKED:
            self._leave_side_peak(-1 if status == loop.Status.MAIN_PEAK_IS_EARLIER else 1)

    def drop_doubtful_end(self) -> None:
        """Cut off the last rows if lock was failing there, too late for the loop to be sure."""
        record = self.track.record
        is_failing = self._state["doubt"] > _END_DOUBT
        record.truncate(len(record) - (len(self._rows_in_doubt()) + 1) * is_failing)

    def _rows_in_doubt(self) -> Array:
        rows = self.track.record[-round(_DOUBT_LOOKBACK_S / self.track.signal.symbol_s) :]
        trusted = np.flatnonzero(rows["doubt"] == 0)
        return rows[trusted[-1] + 1 if len(trusted) else 0 :]

    def _lose(self) -> None:
        track, since = self.track, self._rows_in_doubt()
        is_there = track.mean_snr(since) > max(0.3 * self._state["snr"], 5 / math.sqrt(len(since)))
        track.ending = Ending.PHASE_LOST if is_there else Ending.FADED
        track.ended_s = float(track.times_s(since)[0])

    def _leave_side_peak(self, direction: int) -> None:
        track, now = self.track, self.as_detection()
        # The test needs a moment to notice, so a track this young was on the side peak from its start.
        trusted = int(self._state["on_main_peak_age"])
        row = track.record[trusted if trusted * track.signal.symbol_s > 1 else 0 :][:1]
        track.ending, track.ended_s = Ending.SIDE_PEAK, float(track.times_s(row)[0])
        start_s = track.ended_s - track.signal.symbol_s / 2 / (1 + self._code_doppler_hz / L1_HZ)
        start_s += direction * track.response.side_peak_chips / CHIP_RATE_HZ + track.signal.code_period_s
        doppler_hz = float(row["replica_doppler_hz"][0])
        self.recovery = Detection(track.satellite, track.signal, doppler_hz, start_s, now.cn0_dbhz)
