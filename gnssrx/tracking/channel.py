"""One satellite's signal while it is being tracked."""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Array, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.runtime.spool import RowSpan, Spool, SpooledRows
from gnssrx.signals.replica import Replica, build_replica
from gnssrx.signals.response import response_of
from gnssrx.tracking.correlate import HALF_SYMBOL, PathFollower, SampleSpan, at_code_rate, make_correlator
from gnssrx.tracking.loop import STATE, Lock, LockStatus, Loop, LoopFactory, LoopRun, LoopSetup
from gnssrx.tracking.monitors import LOST_LOG_ODDS
from gnssrx.tracking.peaks import neighbour_log_odds
from gnssrx.tracking.pull_in import pull_in
from gnssrx.tracking.record import RECORD, Ending, Track, main_role

_LOSS_LOOKBACK_S = 3.0  # how far back the start of a loss is looked for; the lock test is quicker than this
_FAILING_LOG_ODDS = LOST_LOG_ODDS / 4  # at the end of the capture, where the lock test cannot finish
# Nearer to the fold of a spectrum, a carrier has its image within the reach of the loop, and they could swap.
_CLEAR_OF_IMAGE_HZ = 25.0
_CORRELATION_S = 0.02  # averaged for the live display: one bit of GPS C/A


class TrackingChannel:
    """A closed loop, its replica, and the record that it writes."""

    def __init__(self, track: Track, record: SpooledRows, replica: Replica, lock: Lock, loop: Loop) -> None:
        self.track, self._record, self._loop = track, record, loop
        self.recovery: Detection | None = None  # the main peak, if this channel was on a side peak
        self._fold_hz = math.inf
        self.disturbed_s: list[float] = []  # when disturbances began, in the latest call of `advance`
        response, signal, role = track.response, track.signal, main_role(track.response)
        self._correlator = make_correlator(response, track.satellite, replica)
        shape = response.curvature_per_m2, response.slope_noise_per_m2, response.side_peak_ratio
        self._setup = LoopSetup(signal.carrier_hz, signal.symbol_s, role, response.share, *shape)
        self._states = np.zeros(1, STATE)
        self._state = state = self._states[0]
        state["middle_sample"], state["middle_fraction"] = divmod(lock.middle_sample, 1)
        for name in ("phase_cycles", "doppler_hz", "doppler_rate_hz_s", "drift_m_s", "symbol", "snr"):
            state[name] = getattr(lock, name)
        state["mean_prompt"] = math.sqrt(lock.snr * response.share[role])

    @classmethod
    def start(
        cls, baseband: Baseband, found: Detection, tuner: Gaussian[float], spool: Spool, loop: LoopFactory
    ) -> Self | None:
        """A locked channel whose first symbol is at the detection, or None if pull-in fails."""
        baseband, wavelength_m = baseband.tuned_to(found.signal.carrier_hz), found.signal.wavelength_m
        response = response_of(found.signal, baseband.passband.with_skirts(found.doppler_hz))
        code_doppler_hz = found.doppler_hz - tuner.mean
        replica = build_replica(response, found.satellite, baseband.rate_hz, code_doppler_hz)
        lock = pull_in(baseband, response, replica, found)
        if lock is None:
            return None
        # The tuner's offset makes the code drift from the carrier. Its sigma is doubled as a margin.
        offset_hz, sigma_hz = tuner.mean, 2 * tuner.sigma
        lock = replace(lock, drift_m_s=offset_hz * wavelength_m, drift_sigma_m_s=sigma_hz * wavelength_m)
        record = SpooledRows(spool, RECORD)
        track = Track(found.satellite, response, baseband.rate_hz, lock.symbol, lock.synchronised, record)
        channel = cls(track, record, replica, lock, loop(track, lock))
        channel._fold_hz = baseband.fold_hz if baseband.is_folded else math.inf
        return channel

    @property
    def next_sample(self) -> int:
        """The earliest sample that the loop still needs."""
        reach = HALF_SYMBOL * self.track.signal.symbol_s * self.track.rate_hz
        return int(self._state["middle_sample"] - reach)

    def as_detection(self) -> Detection:
        """Where the signal is now."""
        return self._detection(float(self.track.times_s(self._state)), float(self._state["doppler_hz"]))

    def _detection(self, middle_s: float, doppler_hz: float) -> Detection:
        signal = self.track.signal
        start_s = middle_s - signal.symbol_s / 2 / signal.code_rate(self._code_doppler_hz)
        cn0_dbhz = 10 * math.log10(self._state["snr"] / signal.symbol_s)
        return Detection(self.track.satellite, signal, doppler_hz, start_s, cn0_dbhz)

    def correlation(self, baseband: Baseband, lags_chips: Floats) -> Floats:
        """The correlation function of the latest few milliseconds, scaled to 1 at the prompt."""
        track, rows = self.track, len(self.track.record)
        path = track.path(max(rows - math.ceil(_CORRELATION_S / track.signal.symbol_s), 0), rows)
        taps_m = track.signal.chip_m * np.append(lags_chips, 0)
        follower = PathFollower(baseband, track.response, track.satellite, taps_m)
        taps = follower.starting_with(self._correlator.replica).taps(path)
        products = (taps * taps[..., -1:].conj()).real.sum(axis=(0, 1))
        return products[:-1] / max(products[-1], 1e-9)

    @property
    def _code_doppler_hz(self) -> float:
        return float(self._state["doppler_hz"] - self._state["drift_m_s"] / self.track.signal.wavelength_m)

    def advance(self, samples: Ints, first_sample: int) -> None:
        """Track the symbols that end within `samples`."""
        track, span = self.track, SampleSpan(samples, first_sample, self.track.rate_hz)
        self._correlator = at_code_rate(
            self._correlator, track.response, track.satellite, track.rate_hz, self._code_doppler_hz
        )
        rows = np.zeros(int(samples.shape[1] / track.rate_hz / track.signal.symbol_s) + 2, RECORD)
        count, status = self._loop(LoopRun(span, self._correlator, self._setup, self._states, rows))
        rows, disturbed = rows[:count], rows["disturbed"][:count]
        self._record.append(rows)
        self.disturbed_s = []
        if disturbed.any():
            self.disturbed_s = track.times_s(rows)[np.diff(disturbed, prepend=False) & disturbed].tolist()
        if len(near := rows[np.abs(rows["replica_doppler_hz"] - self._fold_hz) < _CLEAR_OF_IMAGE_HZ]):
            self.end(Ending.PHASE_LOST, float(track.times_s(near)[0]))
        elif status == LockStatus.LOST:
            self._lose()
        elif status == LockStatus.ON_SIDE_PEAK:
            self._leave_side_peak()

    def keep_to_peak(self) -> None:
        """Stop testing for a side peak, which another peak of the signal close by would mimic."""
        self._setup = self._setup._replace(side_peak_ratio=-1.0)

    def end(self, cause: Ending, at_s: float) -> None:
        """Stop tracking. The record stays whole until `close`, since its last rows may show a break."""
        self.track = replace(self.track, ending=cause, ended_s=at_s)

    def close(self, rows: int) -> Track:
        """The finished track, cut to a number of rows."""
        self._record.flush()
        self.track = replace(self.track, record=RowSpan(self._record, range(max(rows, 0))))
        return self.track

    def close_at_end_of_capture(self) -> Track:
        """The finished track, without its last rows if lock was failing there."""
        self.track = replace(self.track, ending=Ending.END_OF_CAPTURE)
        is_failing = self._state["lock_cusum"] > _FAILING_LOG_ODDS
        return self.close(len(self._record) - (len(self._rows_in_doubt()) + 1) * is_failing)

    def _rows_in_doubt(self) -> Array:
        """The rows since the lock test's sum was last zero, which is when the trouble began."""
        rows = self._record[-round(_LOSS_LOOKBACK_S / self.track.signal.symbol_s) :]
        sure = np.flatnonzero(rows["doubt"] == 0)
        return rows[sure[-1] + 1 if len(sure) else 0 :]

    def _lose(self) -> None:
        """End the track. If much of the power remains, clear of the noise, only the phase was lost."""
        track, rows = self.track, self._rows_in_doubt()
        is_there = track.mean_snr(rows) > max(0.3 * self._state["snr"], 5 / math.sqrt(len(rows)))
        self.end(Ending.PHASE_LOST if is_there else Ending.FADED, float(track.times_s(rows)[0]))

    def _leave_side_peak(self) -> None:
        """End the track where it left the main peak, and say where a new track should start."""
        track, signal, trusted = self.track, self.track.signal, int(self._state["on_main_peak_age"])
        # The test needs a moment to notice, so a track under a second old began on the side peak.
        row = track.record[trusted if trusted * signal.symbol_s > 1 else 0 :][0]
        self.end(Ending.SIDE_PEAK, middle_s := float(track.times_s(row)))
        earlier, later = neighbour_log_odds(track.record[trusted:], track.response, self._state["snr"])
        shift_s = math.copysign(track.response.side_peak_chips / signal.chip_rate_hz, later - earlier)
        doppler_hz = float(row["replica_doppler_hz"])
        self.recovery = self._detection(middle_s + shift_s + signal.code_period_s, doppler_hz)
