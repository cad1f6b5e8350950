"""From tracks to observables and fixes."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.arrays import Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import Notice
from gnssrx.gps_time import GpsTime
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.gaps import Gap, Segment, bridge_gaps, gap_at_end, split_at_gaps
from gnssrx.positioning.observables import FORWARD_SETTLING_S, default_interval_s, form_observables
from gnssrx.positioning.solver import Solution, solve
from gnssrx.positioning.timing import FOR_EVER_MS, WEEK_MS, Reading, read_clock
from gnssrx.receiver.mailbox import Mailbox
from gnssrx.receiver.options import Options
from gnssrx.receiver.stopwatch import Stopwatch
from gnssrx.smoothing.delay import TunerOffset, estimate_tuner_offset, offset_slope
from gnssrx.smoothing.estimator import Method, TrackEstimator
from gnssrx.smoothing.track_estimate import TrackEstimate, delay_steps, finish_track
from gnssrx.tracking.record import Ending, Track
from gnssrx.tracking.tracker import Tracker

_MIN_SYMBOLS = 2
_LIVE_BLOCKS = 1200  # two minutes of history are enough for a running fix
_STEERING_EPOCHS = 6
_ERA_NOTICE = Notice(
    "week_era",
    "GPS sends only ten bits of the week, so the date is a guess that may be 19.6 years out. "
    "Pass --time or --nav, or track Galileo or BeiDou too.",
)


@dataclass(frozen=True, slots=True)
class TimeHint:
    time: GpsTime  # of sample 0
    tolerance_s: float


@dataclass(frozen=True, slots=True)
class Outcome:
    estimates: Mapping[Track, TrackEstimate]
    frame_counts: Mapping[Track, int]
    tuner: TunerOffset
    gaps: Sequence[Gap]
    interval_s: float
    observables: Table
    solution: Solution
    navigation: NavigationData
    notices: tuple[Notice, ...]


class Solver:
    """Keeps what it has estimated of each track, so that solving again costs only what is new."""

    def __init__(
        self, tracker: Tracker, options: Options, method: Method, threads: Executor, stopwatch: Stopwatch
    ) -> None:
        self._tracker, self._options, self._method = tracker, options, method
        self._threads, self._stopwatch = threads, stopwatch
        self._estimators: dict[Track, TrackEstimator] = {}
        start_utc = tracker.baseband.history.source.info.start_utc
        near = options.time or (GpsTime.from_utc(start_utc) if start_utc else None)
        self._mailbox = Mailbox(options.navigation, near, method.keep_up)

    def solve(self, duration_s: float, hint: TimeHint | None = None, since_s: float = 0.0) -> Outcome:
        """The epochs from `since_s` on."""
        options, calibration = self._options, self._tracker.calibration
        last_blocks = _LIVE_BLOCKS if self._method.keep_up else 0
        with self._stopwatch.stage("estimation"):
            readings = self._read_tracks()
            navigation, near = self._mailbox.navigation, self._mailbox.near
            estimators = [self._estimators[track] for track in readings]
            slopes = [offset_slope(delay_steps(estimator, last_blocks)) for estimator in estimators]
            tuner = estimate_tuner_offset(
                slopes, TunerOffset(calibration.tuner_offset_hz, calibration.tuner_sigma_hz)
            )
            current = [e for e in estimators if e.track.stop_s >= since_s]
            estimates = {
                e.track: e for e in self._threads.map(lambda e: finish_track(e, tuner, last_blocks), current)
            }

        with self._stopwatch.stage("positioning"):
            segments = split_at_gaps(readings, tuner.hz)
            segments[:1] = [_with_hint(segment, hint) for segment in segments[:1]]
            input_rate_hz = self._tracker.baseband.history.source.info.sample_rate_hz
            segments, gaps = bridge_gaps([_with_week(s, near) for s in segments], tuner.hz, input_rate_hz)
            gaps += gap_at_end(segments, duration_s)
            segments = [replace(s, tracks=tuple(t for t in s.tracks if t in estimates)) for s in segments]
            interval_s = options.interval_s or (
                1.0 if self._method.keep_up else default_interval_s(duration_s)
            )

            def measure(parts: Sequence[Segment], step_s: float) -> tuple[Table, Solution]:
                observables = form_observables(
                    parts,
                    estimates,
                    interval_s=step_s,
                    tuner_offset_hz=tuner.hz,
                    settling_s=min(FORWARD_SETTLING_S, duration_s / 2),
                    span_s=(since_s, math.inf),
                )
                return observables, solve(observables, navigation, options.ionosphere)

            if not self._method.keep_up:
                segments = [_steered(s, measure([s], _sparse_interval_s(s))[1].positions) for s in segments]
            observables, solution = measure(segments, interval_s)
        is_guess = any(WEEK_MS < segment.clock.modulo_ms < FOR_EVER_MS for segment in segments)
        frame_counts = {track: len(self._estimators[track].frames) for track in estimates}
        notices = (_ERA_NOTICE,) * is_guess
        return Outcome(
            estimates, frame_counts, tuner, gaps, interval_s, observables, solution, navigation, notices
        )

    def _read_tracks(self) -> dict[Track, Reading]:
        """Estimate and decode every track, cutting any whose message shows that samples were lost in it."""
        tracker = self._tracker
        while True:
            tracks = [track for track in tracker.tracks if len(track.record) >= _MIN_SYMBOLS]
            for track in tracks:
                if track not in self._estimators:
                    self._estimators[track] = TrackEstimator(track, self._method, tracker.spool)
            list(self._threads.map(TrackEstimator.update, (self._estimators[track] for track in tracks)))
            tracks = [track for track in tracks if len(self._estimators[track].blocks)]

            messages = self._mailbox.read(
                {track: [*self._estimators[track].frames.values()] for track in tracks}
            )
            clocks = {track: read_clock(track, message.time_tags) for track, message in messages.items()}
            jumps = {track: jump for track, (_, jump) in clocks.items() if jump}
            if not jumps or self._method.keep_up:
                return {track: reading for track, (reading, jump) in clocks.items() if not jump}
            for track, jump in jumps.items():
                tracker.tracks.remove(track)
                tracker.tracks += _cut(track, *jump, tracker)


def _cut(track: Track, last_good_symbol: int, first_bad_symbol: int, tracker: Tracker) -> list[Track]:
    """The two ends of a track whose message jumps somewhere between those symbols."""
    rows = len(track.record)
    stop = min(max(last_good_symbol - track.first_symbol, 0), rows - 1)
    resume = min(max(first_bad_symbol - track.first_symbol, stop + 1), rows)
    before, after = track.part(0, stop, tracker.spool), track.part(resume, rows, tracker.spool)
    before.ending, before.ended_s = Ending.GAP, float(track.times_s(track.record[stop : stop + 1])[0])
    # With no good tag before it, the message contradicts the secondary code itself: trust nothing.
    return [before, after] if stop else [before]


def _nearest_turn(segment: Segment, time: GpsTime) -> tuple[Segment, float]:
    """The segment with its clock settled by that time of sample 0, and how far off that time then is."""
    clock = segment.clock
    ahead_ms = time.week * WEEK_MS + round(1000 * time.tow_s) - clock.ms
    turns_ms = clock.modulo_ms * round(ahead_ms / clock.modulo_ms)
    return segment.moved(turns_ms, FOR_EVER_MS), abs(ahead_ms - turns_ms) / 1000


def _with_hint(segment: Segment, hint: TimeHint | None) -> Segment:
    if hint is None or not 2000 * hint.tolerance_s <= segment.clock.modulo_ms < WEEK_MS:
        return segment
    settled, off_s = _nearest_turn(segment, hint.time)
    return settled if off_s < hint.tolerance_s else segment


def _with_week(segment: Segment, near: GpsTime | None) -> Segment:
    return _nearest_turn(segment, near)[0] if near and segment.clock.modulo_ms == WEEK_MS else segment


def _sparse_interval_s(segment: Segment) -> float:
    span_s = max(track.stop_s for track in segment.tracks) - min(track.start_s for track in segment.tracks)
    return max(round(span_s / _STEERING_EPOCHS, 3), 0.001)


def _steered(segment: Segment, positions: Table) -> Segment:
    """Set the receiver's clock right at the segment's start. From there it runs with the sample clock."""
    if not len(positions["capture_s"]):
        return segment
    since_s = positions["capture_s"][0] - min(track.start_s for track in segment.tracks)
    bias_m = positions["clock_bias_m"][0] - np.nan_to_num(positions["clock_drift_m_s"][0]) * since_s
    # A whole number of microseconds, so that the last digits of one early fix do not move every epoch.
    clock = segment.clock.moved(-float(bias_m) / SPEED_OF_LIGHT_M_S)
    return replace(segment, clock=replace(clock, rest_s=round(clock.rest_s, 6)))
