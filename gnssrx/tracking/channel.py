"""One satellite's signal while it is being tracked."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from gnssrx.acquisition.calibration import Calibration
from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Array, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.runtime.spool import RowSpan, Spool, SpooledRows
from gnssrx.signals.correlator import PROMPT, correlate_periods
from gnssrx.signals.replica import Replica, build_replica
from gnssrx.signals.response import PILOT, response_of
from gnssrx.tracking import loop
from gnssrx.tracking.correlate import at_code_rate, make_correlator
from gnssrx.tracking.pull_in import Lock, pull_in
from gnssrx.tracking.record import RECORD, Ending, Track

_LOSS_LOOKBACK_S = 3.0
_FAILING_LOG_ODDS = 3.0
_CORRELATION_S = 0.02


class Channel:
    """A loop, its replica, and the record that it writes."""

    def __init__(
        self, track: Track, record: SpooledRows, replica: Replica, lock: Lock, calibration: Calibration,
        make_loop: loop.LoopFactory,
    ) -> None:  # fmt: skip
        self.track = track
        self.recovery: Detection | None = None  # the main peak, if this channel was on a side peak
        self.disturbed_s: list[float] = []  # when disturbances began, in the latest call of `advance`
        self.phase_mark = math.nan, math.nan  # the latest symbol's time, and its replica's phase in cycles
        self._record, response = record, track.response
        sides_m = response.side_peak_chips * track.signal.chip_m * np.array([-1, 1])
        self._correlator = make_correlator(
            response, track.satellite, replica, sides_m, response.main_components
        )
        self._loop = make_loop(loop.loop_setup(response, track.rate_hz), lock, calibration, track)
        self._states = np.zeros(1, loop.STATE)
        self._state = state = self._states[0]
        state["middle_sample"], state["middle_fraction"] = divmod(lock.middle_sample, 1)
        state["phase_cycles"], state["symbol"], state["snr"] = lock.phase_cycles, lock.symbol, lock.snr
        state["doppler_hz"], state["doppler_rate_hz_s"] = lock.doppler_hz, lock.doppler_rate_hz_s
        state["drift_m_s"] = calibration.tuner_offset_hz * track.signal.wavelength_m
        state["mean_prompt"] = math.sqrt(lock.snr * (response.share[PILOT] or 1))

    @classmethod
    def start(
        cls, baseband: Baseband, detection: Detection, calibration: Calibration, spool: Spool,
        make_loop: loop.LoopFactory,
    ) -> Self | None:  # fmt: skip
        """A locked channel whose first symbol is at the detection, or None if pull-in fails."""
        baseband = baseband.tuned_to(detection.signal.carrier_hz)
        response = response_of(detection.signal, baseband.passband.with_skirts(detection.doppler_hz))
        code_doppler_hz = detection.doppler_hz - calibration.tuner_offset_hz
        replica = build_replica(response, detection.satellite, baseband.rate_hz, code_doppler_hz)
        lock = pull_in(baseband, response, replica, detection)
        if lock is None:
            return None
        record = SpooledRows(spool, RECORD)
        track = Track(detection.satellite, response, baseband.rate_hz, lock.symbol, lock.synchronised, record)
        return cls(track, record, replica, lock, calibration, make_loop)

    @property
    def next_sample(self) -> int:
        """No earlier sample is needed."""
        return int(self._state["middle_sample"] - 0.501 * self.track.signal.symbol_s * self.track.rate_hz)

    def as_detection(self) -> Detection:
        """Where the signal is now."""
        state, signal = self._state, self.track.signal
        middle_s = (state["middle_sample"] + state["middle_fraction"]) / self.track.rate_hz
        start_s = middle_s - signal.symbol_s / 2 / signal.code_rate(self._code_doppler_hz)
        cn0_dbhz = 10 * math.log10(state["snr"] / signal.symbol_s)
        return Detection(self.track.satellite, signal, float(state["doppler_hz"]), float(start_s), cn0_dbhz)

    def correlation(self, baseband: Baseband, lags_chips: Floats) -> Floats:
        """The latest few milliseconds against replicas that late, over the one at the estimated delay."""
        now, replica = self.as_detection(), self._correlator.replica
        periods = round(_CORRELATION_S / now.signal.code_period_s)
        start = now.code_start_s * baseband.rate_hz - periods * replica.period_samples
        prompts = correlate_periods(
            baseband.tuned_to(now.signal.carrier_hz).read(
                int(start), math.ceil(periods * replica.period_samples)
            ),
            replica,
            first_start=start % 1,
            periods=periods,
            cycles_per_sample=now.doppler_hz / baseband.rate_hz,
            taps_m=now.signal.chip_m * np.append(lags_chips, 0),
        )[:, 0, :, :, PROMPT]
        products = (prompts * prompts[:, -1:].conj()).real.sum(axis=(0, 2))
        return products[:-1] / max(products[-1], 1e-9)

    @property
    def _code_doppler_hz(self) -> float:
        return float(self._state["doppler_hz"] - self._state["drift_m_s"] / self.track.signal.wavelength_m)

    def advance(self, samples: Ints, first_sample: int) -> None:
        """Track the symbols that end within `samples`."""
        track = self.track
        self._correlator = at_code_rate(
            self._correlator, track.response, track.satellite, track.rate_hz, self._code_doppler_hz
        )
        rows = np.zeros(int(samples.shape[1] / track.rate_hz / track.signal.symbol_s) + 2, RECORD)
        count, status = self._loop.run(samples, first_sample, self._correlator, self._states, rows)
        rows = rows[:count]
        self._record.append(rows)
        if count:
            self.phase_mark = float(track.times_s(rows[-1])), float(rows[-1]["replica_phase_cycles"])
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

    def end(self, cause: Ending, at_s: float) -> None:
        """Stop tracking. The record is still whole, so that the channel can bear witness to a break."""
        self.track = replace(self.track, ending=cause, ended_s=at_s)

    def close(self, rows: int) -> Track:
        """The track as it will stay, with that many rows."""
        self._record.flush()
        self.track = replace(self.track, record=RowSpan(self._record, range(max(rows, 0))))
        return self.track

    def close_at_end_of_capture(self) -> Track:
        """The last rows are left out if lock was failing there, too late for the test to be sure."""
        self.track = replace(self.track, ending=Ending.END_OF_CAPTURE)
        is_failing = self._state["lock_cusum"] > _FAILING_LOG_ODDS
        return self.close(len(self._record) - (len(self._rows_since_sure()) + 1) * is_failing)

    def _rows_since_sure(self) -> Array:
        """Since the lock test's sum was last zero, which is when its trouble began."""
        rows = self._record[-round(_LOSS_LOOKBACK_S / self.track.signal.symbol_s) :]
        sure = np.flatnonzero(rows["doubt"] == 0)
        return rows[sure[-1] + 1 if len(sure) else 0 :]

    def _lose(self) -> None:
        track, since = self.track, self._rows_since_sure()
        is_there = track.mean_snr(since) > max(0.3 * self._state["snr"], 5 / math.sqrt(len(since)))
        self.end(Ending.PHASE_LOST if is_there else Ending.FADED, float(track.times_s(since)[0]))

    def _leave_side_peak(self, direction: int) -> None:
        track, now = self.track, self.as_detection()
        # The test needs a moment to notice, so a track this young was on the side peak from its start.
        trusted = int(self._state["on_main_peak_age"])
        row = track.record[trusted if trusted * track.signal.symbol_s > 1 else 0 :][:1]
        middle_s = float(track.times_s(row)[0])
        self.end(Ending.SIDE_PEAK, middle_s)
        start_s = middle_s - track.signal.symbol_s / 2 / track.signal.code_rate(self._code_doppler_hz)
        start_s += (
            direction * track.response.side_peak_chips / track.signal.chip_rate_hz
            + track.signal.code_period_s
        )
        doppler_hz = float(row["replica_doppler_hz"][0])
        self.recovery = Detection(track.satellite, track.signal, doppler_hz, start_s, now.cn0_dbhz)
