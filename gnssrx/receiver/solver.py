"""From tracks to observables and fixes: once at the end, and while the tracks still grow."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gnssrx.arrays import Rows, Table
from gnssrx.capture.baseband import Baseband
from gnssrx.errors import Notice
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.estimation.modular import Modular
from gnssrx.gps_time import GpsTime
from gnssrx.models.knowledge import ANY_TUNER, Knowledge
from gnssrx.models.range_model import range_model
from gnssrx.multipath.stage import MultipathResult, MultipathStage
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.skies import SecondSky, solve_among_skies, with_side_lobes
from gnssrx.positioning.solution import Solution
from gnssrx.positioning.solver import ForwardSolver, solve
from gnssrx.receiver.run import Run
from gnssrx.receiver.search.cold_start import ColdStart
from gnssrx.runtime.memory import release_free_memory
from gnssrx.runtime.spool import Spool
from gnssrx.runtime.stage import Every
from gnssrx.smoothing.estimator import MEMORY_S, TrackEstimator
from gnssrx.smoothing.sky_bounds import with_sky_bounds
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.timing.breaks import Tuning, fit_tuning
from gnssrx.timing.observables import default_interval_s
from gnssrx.timing.snapshot import with_snapshot
from gnssrx.timing.timeline import Timekeeper, Timeline, widened
from gnssrx.tracking.bank import ChannelBank
from gnssrx.tracking.record import Track

if TYPE_CHECKING:
    from gnssrx.receiver.keeping_up import LoadShedder

_RUNNING_INTERVAL_S = 1.0  # the rate at which navigation programs expect fixes
_RELEASE_EVERY_S = 5.0  # handing freed memory back to the system takes some milliseconds


@dataclass(frozen=True, slots=True)
class Recording:
    """What a solver needs to know of a capture. Stored results have shapes and jamming, but no samples."""

    input_rate_hz: float
    start_utc: datetime | None  # by its metadata
    rough_tuner: Gaussian[float] = ANY_TUNER
    baseband: Baseband | None = None
    tracks: Callable[[], Sequence[Track]] = tuple  # as they stand, while the samples are being tracked
    shapes: Mapping[object, Rows] = field(default_factory=dict)  # by a track's origin
    jamming: Sequence[Mapping[str, Any]] = ()  # as in the summary
    skies: Sequence[SecondSky] = ()  # it grows while the samples are being tracked

    @classmethod
    def of(cls, first: ColdStart, bank: ChannelBank, skies: Sequence[SecondSky] = ()) -> Self:
        info, tracks = first.baseband.history.source.info, partial(getattr, bank, "tracks")
        return cls(
            info.sample_rate_hz, info.start_utc, first.knowledge.tuner, first.baseband, tracks, skies=skies
        )


@dataclass(frozen=True, slots=True)
class Outcome:
    """What a solver made of the tracks up to `end_s`."""

    end_s: float
    tracks: list[Track]  # also those that were too short to be estimated
    estimates: Mapping[Track, TrackEstimate]
    frame_counts: Mapping[Track, int]
    timeline: Timeline
    interval_s: float
    observables: Table
    solution: Solution
    navigation: NavigationData
    knowledge: Knowledge  # the hints, with the orbits and the time that the messages have given
    notices: tuple[Notice, ...]
    multipath: MultipathResult | None


class _Solver:
    """Keeps each track's estimator, so that solving again costs only what is new."""

    _measures_errors = False

    def __init__(
        self, recording: Recording, run: Run, map_jobs: Callable[..., Iterator[Any]], samples: Baseband | None
    ) -> None:
        self._recording, self._options, self._stopwatch = recording, run.options, run.stopwatch
        self._map, self._samples, self.spool = map_jobs, samples, Spool()
        self._estimators: dict[object, TrackEstimator] = {}  # by the track's origin
        self._parts: dict[object, list[Track]] = {}  # of the tracks that had to be cut
        self._hints = replace(run.options.knowledge(recording.start_utc), tuner=recording.rough_tuner)
        self._keeper = Timekeeper(self._hints, run.options.navigation, run.options, recording.input_rate_hz)

    def _ranged(self, estimates: dict[Track, TrackEstimate], since_s: float) -> dict[Track, TrackEstimate]:
        return estimates

    def _remove_echoes(
        self, estimates: Mapping[Track, TrackEstimate], tuning: Tuning
    ) -> MultipathResult | None:
        return None

    def _fix(self, observables: Table, navigation: NavigationData, timeline: Timeline) -> Solution:
        raise NotImplementedError

    def _solve(self, tracks: Sequence[Track], end_s: float, interval_s: float, since_s: float) -> Outcome:
        options, messages = self._options, self._keeper.messages
        with self._stopwatch.stage("estimation"):
            tracks = self._read_tracks(tracks)
            estimators = [self._estimators[track.origin] for track in messages.readings]
            tuning = fit_tuning({e.track: e.offset_slope() for e in estimators}, self._recording.rough_tuner)
            current = [e for e in estimators if e.track.stop_s >= since_s or not e.track.ending]
            made = self._map(lambda e: e.estimate(tuning.of(e.track), self._measures_errors), current)
            estimates = {e.track: e for e in made}
        multipath = self._remove_echoes(estimates, tuning)
        estimates = dict(multipath.estimates) if multipath else self._ranged(estimates, since_s)
        with self._stopwatch.stage("positioning"):
            timeline = self._keeper.timeline(estimates, tuning, end_s, since_s)
            observables = with_side_lobes(timeline.observables(interval_s), self._recording.skies)
            fix, skies = (
                partial(self._fix, navigation=messages.navigation, timeline=timeline),
                self._recording.skies,
            )
            solution = solve_among_skies(fix, observables, skies, messages.navigation, options)
            solution = widened(solution, timeline.doubts)
        model = range_model(messages.navigation, None, options.ionosphere, options.troposphere)
        return Outcome(
            end_s=end_s,
            tracks=tracks,
            estimates=estimates,
            frame_counts={track: len(self._estimators[track.origin].frames) for track in estimates},
            timeline=timeline,
            interval_s=interval_s,
            observables=observables,
            solution=solution,
            navigation=messages.navigation,
            knowledge=_with_time(replace(self._hints, model=model), observables),
            notices=timeline.notices + (multipath.notices if multipath else ()),
            multipath=multipath,
        )

    def _read_tracks(self, tracks: Sequence[Track]) -> list[Track]:
        """Estimate and decode every track. Route 5: one whose message jumps is cut, and estimated again."""
        while True:
            while any(track.origin in self._parts for track in tracks):
                tracks = [part for track in tracks for part in self._parts.get(track.origin, [track])]
            usable = [track for track in tracks if len(track.record) > 1]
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
            self._estimators[track.origin] = TrackEstimator(track, method, self.spool, smooth, self._samples)
        return self._estimators[track.origin]


def _with_time(knowledge: Knowledge, observables: Table) -> Knowledge:
    for row in np.flatnonzero(np.isfinite(observables["gps_week"]))[:1]:
        now = Modular.from_gps_time(GpsTime(int(observables["gps_week"][row]), observables["gps_tow_s"][row]))
        return replace(knowledge, capture_s=float(observables["capture_s"][row]), time=now)
    return knowledge


class FinalSolver(_Solver):
    """For tracks that have ended. Route 4: their estimates are taken back to the samples, if those remain."""

    _measures_errors = True

    def __init__(self, recording: Recording, run: Run) -> None:
        baseband, options = recording.baseband, run.options
        samples = None if baseband is None or baseband.history.forgets else baseband
        super().__init__(recording, run, run.threads.map, samples)
        self.multipath = MultipathStage(
            options.multipath, options.taps, run.threads, self.spool, baseband, recording.tracks
        )
        self._progress = run.observer.progress

    def solve(self, tracks: Sequence[Track], end_s: float) -> Outcome:
        self._progress("Smoothing and decoding" if self._options.smooth else "Decoding", None)
        return self._solve(tracks, end_s, self._options.interval_s or default_interval_s(end_s), 0.0)

    def with_snapshot(self, outcome: Outcome, first: ColdStart) -> Outcome:
        """With a fix from the first detections alone, if the tracks gave none as good."""
        if self._recording.skies:  # the detections may be of either sky
            return outcome
        tracked, options = (outcome.observables, outcome.solution, outcome.notices), self._options
        observables, solution, notices = with_snapshot(
            tracked, first.detections, self._hints.at(first.start_s), options.navigation, options
        )
        return replace(outcome, observables=observables, solution=solution, notices=notices)

    def _remove_echoes(self, estimates: Mapping[Track, TrackEstimate], tuning: Tuning) -> MultipathResult:
        shapes, baseband = self._recording.shapes, self._recording.baseband
        jamming = baseband.interference.episodes() if baseband else self._recording.jamming
        jammed_s = [(episode["start_s"], episode["stop_s"]) for episode in jamming]
        jammed_s += [(sky.start_s, sky.stop_s) for sky in self._recording.skies if not sky.is_repeated]
        estimates = {one.track: one for one in with_sky_bounds(estimates.values(), self.spool)}
        with_shapes = {t: replace(e, shape=shapes.get(t.origin, e.shape)) for t, e in estimates.items()}
        with self._stopwatch.stage("multipath"):
            return self.multipath.remove_echoes(with_shapes, tuning.at(0.0), jammed_s)

    def _fix(self, observables: Table, navigation: NavigationData, timeline: Timeline) -> Solution:
        gaps_s = [gap.capture_s for gap in timeline.gaps]
        return solve(observables, navigation, self._options, smooth=self._options.smooth, gaps_s=gaps_s)


class RunningSolver(_Solver):
    """Solves the newest epochs each second, with a fixed lag and without fitting echoes.

    Where samples are forgotten, feedback cannot wait for the end, so each outcome goes to `learn`. A file is
    solved here only for whoever watches, and by the wall clock.
    """

    def __init__(
        self,
        recording: Recording,
        run: Run,
        shedder: "LoadShedder",
        learn: Callable[[Outcome, float, bool], None],
        with_guided: Callable[[Sequence[Track]], list[Track]],
    ) -> None:
        super().__init__(
            recording, run, map, None
        )  # many small steps in Python, which threads would slow down
        self.latest: Outcome | None = None
        self._shedder, self._learn, self._is_watched = shedder, learn, run.observer.watch is not None
        self._with_guided, self._joined_s = with_guided, dict[object, float]()  # by the track's origin
        self._forward, self._next_epoch_s = ForwardSolver(run.options), 0.0
        self._solving, self._releasing = Every(_RUNNING_INTERVAL_S), Every(_RELEASE_EVERY_S)

    def advance(self, until_s: float, is_last: bool) -> None:
        assert self._recording.baseband
        if is_last and self.spool.is_full:  # there will be no final solution
            self._solve_newest(until_s)
        elif is_last:  # make room for the final solution
            self.latest, self._estimators, self._forward = None, {}, ForwardSolver(self._options)
        elif not self._recording.baseband.history.forgets:
            if self._is_watched and self._solving.is_due(time.monotonic()):
                self._solve_newest(until_s)
        elif self._solving.is_due(until_s):
            if self._shedder.should_solve(round(until_s)):
                outcome = self._solve_newest(until_s)
                if not self._shedder.is_overloaded:
                    self._learn(outcome, until_s, False)
            if self._releasing.is_due(until_s):
                release_free_memory()

    def _solve_newest(self, until_s: float) -> Outcome:
        """Tracks that ended long ago are forgotten, so that hours of input cost no more than minutes."""
        since_s, interval_s = self._next_epoch_s, self._options.interval_s or _RUNNING_INTERVAL_S
        tracks = self._with_guided(self._recording.tracks())
        old = {track.origin for track in tracks if (track.ended_s or math.inf) < since_s - MEMORY_S}
        self._estimators = {origin: e for origin, e in self._estimators.items() if origin not in old}
        recent = [track for track in tracks if track.origin not in old]
        self.latest = self._solve(recent, until_s, interval_s, since_s)
        for last_s in self.latest.observables["capture_s"][-1:]:
            self._next_epoch_s = float(last_s) + interval_s / 2
        return self.latest

    def _ranged(self, estimates: dict[Track, TrackEstimate], since_s: float) -> dict[Track, TrackEstimate]:
        """One track for a channel at a time: a growing guided track, or else the one that reaches further."""
        ranked, kept = (
            sorted(estimates, key=lambda t: (t.is_guided and not t.ending, t.stop_s)),
            list[Track](),
        )
        for track in reversed(ranked):
            rivals = (other for other in kept if other.channel == track.channel)
            if not any(other.start_s < track.stop_s and track.start_s < other.stop_s for other in rivals):
                kept.append(track)
        # A track that takes over in mid-course does not continue the carrier phase of the epoch before.
        self._joined_s = {track.origin: self._joined_s.get(track.origin, since_s) for track in kept}
        return {
            t: replace(e, slips_s=tuple(sorted((*e.slips_s, at_s)))) if at_s > t.start_s else e
            for t, e in estimates.items()
            if (at_s := self._joined_s.get(t.origin)) is not None
        }

    def _fix(self, observables: Table, navigation: NavigationData, timeline: Timeline) -> Solution:
        return self._forward.extend(observables, navigation)
