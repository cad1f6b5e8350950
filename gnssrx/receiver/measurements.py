"""From tracks to observables and fixes."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from gnssrx.acquisition.calibration import Calibration
from gnssrx.arrays import Rows, Table
from gnssrx.capture.baseband import Baseband
from gnssrx.errors import Notice
from gnssrx.multipath.stage import MultipathResult, MultipathStage
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.solution import Solution
from gnssrx.positioning.solver import ForwardSolver, solve
from gnssrx.receiver.options import Options
from gnssrx.receiver.stopwatch import Stopwatch
from gnssrx.runtime.spool import Spool
from gnssrx.smoothing.delay import TunerOffset
from gnssrx.smoothing.estimator import TrackEstimator
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.timing.breaks import Gap, Tuning, fit_tuning
from gnssrx.timing.observables import default_interval_s
from gnssrx.timing.timeline import Timekeeper
from gnssrx.tracking.record import Track

_MIN_SYMBOLS = 2
_LIVE_MEMORY_S = 120.0  # two minutes of history are enough for a running fix


@dataclass(frozen=True, slots=True)
class Recording:
    """What the solver needs to know of a capture, beyond its tracks."""

    input_rate_hz: float
    start_utc: datetime | None  # by its metadata
    rough_tuner: TunerOffset
    baseband: Baseband | None = None
    shapes: Mapping[object, Rows] = field(
        default_factory=dict
    )  # in place of the samples, by a track's origin
    jamming: Sequence[Mapping[str, Any]] = ()  # likewise, as in the summary
    tracks: Callable[[], Sequence[Track]] = tuple  # as they are now, while the samples are being tracked


@dataclass(frozen=True, slots=True)
class Outcome:
    tracks: Sequence[Track]  # also those that were too short to be estimated
    estimates: Mapping[Track, TrackEstimate]
    frame_counts: Mapping[Track, int]
    tuning: Tuning
    gaps: Sequence[Gap]
    interval_s: float
    observables: Table
    solution: Solution
    navigation: NavigationData
    notices: tuple[Notice, ...]
    refined: MultipathResult | None = None  # a running solution fits no rays


def rough_tuner(calibration: Calibration) -> TunerOffset:
    return TunerOffset(calibration.tuner_offset_hz, calibration.tuner_sigma_hz)


class Solver:
    """Keeps what it has estimated of each track, so that solving again costs only what is new."""

    def __init__(
        self,
        recording: Recording,
        options: Options,
        threads: Executor,
        stopwatch: Stopwatch,
        keep_up: bool = False,
    ) -> None:
        self._recording, self._options, self._keep_up = recording, options, keep_up
        self._stopwatch, self._spool = stopwatch, Spool()
        # A running solution is many small steps in Python, which threads would only slow down.
        self._map: Callable[..., Iterator[Any]] = map if keep_up else threads.map
        self._estimators: dict[object, TrackEstimator] = {}  # by the track's origin
        self._parts: dict[object, list[Track]] = {}  # of the tracks that had to be cut
        self._running_fix = ForwardSolver(options.positioning)
        baseband = recording.baseband
        self._samples = baseband if baseband and baseband.history.source.seekable and not keep_up else None
        self.multipath = MultipathStage(
            options.multipath, options.taps, threads, self._spool, baseband, recording.tracks
        )
        hints = options.knowledge(recording.start_utc)
        self._keeper = Timekeeper(hints, options.navigation, options, recording.input_rate_hz)

    def solve(self, tracks: Sequence[Track], duration_s: float, since_s: float = 0.0) -> Outcome:
        """The epochs from `since_s` on."""
        options, keep_up = self._options, self._keep_up
        if keep_up:
            tracks = self._without_old(tracks, since_s - _LIVE_MEMORY_S)
        with self._stopwatch.stage("estimation"):
            tracks = self._read_tracks(tracks)
            navigation, readings = self._keeper.messages.navigation, self._keeper.messages.readings
            estimators = [self._estimators[track.origin] for track in readings]
            slopes = {e.track: e.offset_slope() for e in estimators}
            tuning = fit_tuning(slopes, self._recording.rough_tuner)
            current = [e for e in estimators if e.track.stop_s >= since_s]
            finished = self._map(lambda e: e.estimate(tuning.of(e.track)), current)
            estimates = {estimate.track: estimate for estimate in finished}

        refined = None if keep_up else self._without_echoes(estimates, tuning)
        estimates = dict(refined.estimates) if refined else estimates

        with self._stopwatch.stage("positioning"):
            timing = self._keeper.timeline(estimates, tuning, duration_s, since_s)
            interval_s = options.interval_s or (1.0 if keep_up else default_interval_s(duration_s))
            observables = timing.observables(interval_s)
            if keep_up:
                solution = self._running_fix.extend(observables, navigation)
            else:
                gaps_s = [gap.capture_s for gap in timing.gaps]
                solution = solve(
                    observables, navigation, options.positioning, smooth=options.smooth, gaps_s=gaps_s
                )
        return Outcome(
            tracks=tracks,
            estimates=estimates,
            frame_counts={track: len(self._estimators[track.origin].frames) for track in estimates},
            tuning=tuning,
            gaps=timing.gaps,
            interval_s=interval_s,
            observables=observables,
            solution=timing.widen(solution),
            navigation=navigation,
            notices=timing.notices + (refined.notices if refined else ()),
            refined=refined,
        )

    def forget(self) -> None:
        """Free what it has estimated."""
        self._estimators.clear()
        self._running_fix = ForwardSolver(self._options.positioning)

    def _without_old(self, tracks: Sequence[Track], before_s: float) -> list[Track]:
        """Forget the tracks that ended before that, so that hours of input cost no more than minutes."""
        old = {track.origin for track in tracks if (track.ended_s or math.inf) < before_s}
        for origin in old & self._estimators.keys():
            del self._estimators[origin]
        return [track for track in tracks if track.origin not in old]

    def _without_echoes(self, estimates: Mapping[Track, TrackEstimate], tuning: Tuning) -> MultipathResult:
        shapes, baseband = self._recording.shapes, self._recording.baseband
        jamming = baseband.interference.episodes() if baseband else self._recording.jamming
        jammed_s = [(episode["start_s"], episode["stop_s"]) for episode in jamming]
        with_shapes = {t: replace(e, shape=shapes.get(t.origin, e.shape)) for t, e in estimates.items()}
        with self._stopwatch.stage("multipath"):
            return self.multipath.remove_echoes(with_shapes, tuning.at(0.0), jammed_s)

    def _read_tracks(self, tracks: Sequence[Track]) -> Sequence[Track]:
        """Estimate and decode every track, cutting any whose message shows that samples were lost in it."""
        while True:
            while any(track.origin in self._parts for track in tracks):
                tracks = [part for track in tracks for part in self._parts.get(track.origin, [track])]
            usable = [track for track in tracks if len(track.record) >= _MIN_SYMBOLS]
            estimators = [self._estimator_of(track) for track in usable]
            list(self._map(TrackEstimator.advance, estimators, usable))
            frames = {e.track: [*e.frames.values()] for e in estimators if len(e.blocks)}
            if not (parts := self._keeper.messages.read(frames)):
                estimated = {e.track.origin: e.track for e in estimators}
                return [estimated.get(track.origin, track) for track in tracks]
            self._parts |= {track.origin: parts[track] for track in parts}

    def _estimator_of(self, track: Track) -> TrackEstimator:
        if track.origin not in self._estimators:
            method, smooth = self._options.method, self._options.smooth
            self._estimators[track.origin] = TrackEstimator(track, method, self._spool, smooth, self._samples)
        return self._estimators[track.origin]
