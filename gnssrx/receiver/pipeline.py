"""The main job: wires the stages together, and routes what a later one learns back to an earlier one."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from gnssrx.arrays import Table
from gnssrx.capture.history import History
from gnssrx.capture.source import Source
from gnssrx.errors import Notice, UsageError
from gnssrx.gps_time import GpsTime
from gnssrx.positioning.observables import empty_observables
from gnssrx.positioning.solution import empty_tables
from gnssrx.receiver import hints
from gnssrx.receiver.findings import examine, explain_silence
from gnssrx.receiver.lookout import Lookout
from gnssrx.receiver.options import Options
from gnssrx.receiver.solving import Outcome, Solver, TimeHint
from gnssrx.receiver.status import Status, channel_statuses
from gnssrx.receiver.stopwatch import Stopwatch
from gnssrx.receiver.summary import summarise
from gnssrx.receiver.survey import Survey, survey
from gnssrx.results.folder import Results
from gnssrx.results.tracks import StoredTrack
from gnssrx.smoothing.estimator import Method
from gnssrx.smoothing.sample_ekf import sample_ekf
from gnssrx.tracking.tracker import STEP_S, Tracker

_USER_TIME_S, _SNAPSHOT_TIME_S = 4.0, 0.045  # how far each may be off, with a margin
_STATUS_EVERY_S, _SOLVE_EVERY_S = 0.1, 1.0
_INTERRUPTED = Notice("interrupted", "The run was interrupted. The results are for the part before that.")


@dataclass(frozen=True, slots=True)
class Observer:
    """How a run is followed. None of it changes the results."""

    progress: Callable[[str, float | None], None] = lambda activity, share: None
    watch: Callable[[Status], None] | None = None  # called about ten times a second; it must not block
    real_time: bool = False  # go no faster than the capture did
    survive_interrupt: bool = False  # on Ctrl-C, finish with what has been tracked


def receive(source: Source, options: Options, observer: Observer) -> Results:
    if options.tracker == "sample" and not source.seekable:
        raise UsageError(
            "--tracker sample reads the samples twice, which live input cannot do. Record them first."
        )
    history, stopwatch = History(source), Stopwatch()
    with ThreadPoolExecutor(options.threads, "gnssrx") as threads:
        with stopwatch.stage("acquisition"):
            findings = examine(history)
            first = survey(history, options, threads, lambda activity: observer.progress(activity, None))
        run = Run(first, options, observer, threads, stopwatch)
        notices = findings.notices + run.track()
        outcome = run.conclude(may_track_more=_INTERRUPTED not in notices)
        if not len(outcome.observables["sat"]) and not outcome.estimates:
            notices = (explain_silence(findings, first, options, threads, observer.progress), *notices)

    summary = summarise(
        findings, first, options, run.tracker, run.lookout.detections, outcome, notices, run.reached_s
    )
    in_order = sorted(
        outcome.estimates, key=lambda track: (track.satellite, track.signal.name, track.start_s)
    )
    return Results(
        summary=summary | {"seconds_by_stage": {name: round(s, 3) for name, s in stopwatch.seconds.items()}},
        observables=outcome.observables | outcome.solution.geometry,
        positions=outcome.solution.positions,
        navigation=outcome.navigation,
        tracks=tuple(StoredTrack.of(outcome.estimates[track]) for track in in_order),
    )


class Run:
    """The state of one run, from the first detections on."""

    def __init__(
        self, first: Survey, options: Options, observer: Observer, threads: Executor, stopwatch: Stopwatch
    ) -> None:
        self.tracker = Tracker(first.baseband, first.calibration, threads, options.threads)
        self.lookout = Lookout(first.detector, self.tracker, options.signals)
        self.reached_s = 0.0
        self._first, self._options, self._observer, self._stopwatch = first, options, observer, stopwatch
        self._hint = TimeHint(options.time, _USER_TIME_S) if options.time else None
        method = Method(smooth=options.smooth, classical=options.tracker == "pll")
        self._running = Solver(self.tracker, options, replace(method, keep_up=True), threads, stopwatch)
        if options.tracker == "sample":
            method = replace(method, forward_filter=partial(sample_ekf, first.baseband))
        self._final = Solver(self.tracker, options, method, threads, stopwatch)
        self._latest: Outcome | None = None
        self._unshown: tuple[Table, Table] | None = None
        self._shown_at = self._solved_at = -math.inf
        self._next_epoch_s = 0.0

    @property
    def _duration_s(self) -> float | None:
        baseband = self.tracker.baseband
        return None if baseband.end is None else baseband.end / baseband.rate_hz

    def track(self, search: bool = True) -> tuple[Notice, ...]:
        """Go through the capture once. Without `search`, only the first detections are followed."""
        baseband, first = self.tracker.baseband, self._first
        if not first.scouted:
            self.reached_s = self._duration_s or 0.0
            return ()
        began_at = time.monotonic() - first.start_s
        try:
            with self._stopwatch.stage("acquisition"):
                self.lookout.take(first.detections, first.start_s, first.scouted)
            steps = int(first.start_s / STEP_S)
            while baseband.available(steps * self.tracker.step_samples, 1):
                steps += 1
                self._advance(steps)
                if search:
                    with self._stopwatch.stage("acquisition"):
                        self.lookout.scan(self.reached_s)
                self._report(steps)
                if self._observer.real_time:
                    time.sleep(max(began_at + self.reached_s - time.monotonic(), 0))
            if search and baseband.history.source.seekable:
                with self._stopwatch.stage("acquisition"):
                    self.lookout.scan_end(self.reached_s)
            self._advance(steps + 1)
        except KeyboardInterrupt:
            if not self._observer.survive_interrupt:
                raise
            return (_INTERRUPTED,)
        finally:
            self.tracker.finish()
        return ()

    def _advance(self, steps: int) -> None:
        """Track up to there, picking up again whatever is lost on the way."""
        self.reached_s = min(steps * STEP_S, self._duration_s or math.inf)
        while True:
            with self._stopwatch.stage("tracking"):
                ended = self.tracker.advance(steps)
            with self._stopwatch.stage("acquisition"):
                self.lookout.lose(ended)
                if not self.lookout.retry(self.reached_s) and not ended:
                    return

    def _report(self, steps: int) -> None:
        observer, duration_s = self._observer, self._duration_s
        observer.progress(
            f"Tracking {len(self.tracker.channels)} channels", duration_s and self.reached_s / duration_s
        )
        # A stream cannot be gone through twice, so its running fix guides the search; that must not depend on
        # who is watching, or on the wall clock.
        if not self.tracker.baseband.history.source.seekable:
            if steps % round(_SOLVE_EVERY_S / STEP_S) == 0:
                self.lookout.follow_predictions(self._solve_so_far())
        elif observer.watch and time.monotonic() > self._solved_at + _SOLVE_EVERY_S:
            self._solve_so_far()
        if observer.watch and (self._unshown or time.monotonic() > self._shown_at + _STATUS_EVERY_S):
            tables = self._unshown or (empty_observables(), empty_tables(0)[0])
            observer.watch(
                Status(self.reached_s, duration_s, channel_statuses(self.tracker, self._latest), *tables)
            )
            self._unshown, self._shown_at = None, time.monotonic()

    def _solve_so_far(self) -> Outcome:
        self._latest = latest = self._running.solve(self.reached_s, self._hint, self._next_epoch_s)
        self._unshown = latest.observables | latest.solution.geometry, latest.solution.positions
        if len(latest.observables["capture_s"]):
            self._next_epoch_s = float(latest.observables["capture_s"][-1]) + latest.interval_s / 2
        self._solved_at = time.monotonic()
        return latest

    def conclude(self, may_track_more: bool) -> Outcome:
        """Solve; and where that shows satellites which were missed, track those too and solve again."""
        self._observer.progress("Smoothing and decoding" if self._options.smooth else "Decoding", None)
        outcome = self._final.solve(self.reached_s, self._hint)
        if may_track_more and self.tracker.baseband.history.source.seekable:
            known = len(self.tracker.tracks)
            with self._stopwatch.stage("acquisition"):
                while self.lookout.follow_predictions(outcome):
                    pass
            if len(self.tracker.tracks) > known:
                self._observer.progress("Tracking the satellites that the fix points to", None)
                self._advance(math.ceil(self.reached_s / STEP_S) + 1)
                self.tracker.finish()
                outcome = self._final.solve(self.reached_s, self._hint)
        return outcome if len(outcome.solution.positions["capture_s"]) else self._try_snapshot(outcome)

    def _try_snapshot(self, outcome: Outcome) -> Outcome:
        options, first = self._options, self._first
        start_utc = first.baseband.history.source.info.start_utc
        rough_time = options.time or (start_utc and GpsTime.from_utc(start_utc))
        if not (rough_time and options.near_deg and options.navigation.ephemerides and first.detections):
            return outcome
        with self._stopwatch.stage("positioning"):
            observables, solution = hints.snapshot(first.detections, options, rough_time, first.start_s)
        if solution.time is None:
            return replace(outcome, solution=replace(outcome.solution, notices=solution.notices))
        # The snapshot's time may suffice to place the secondary codes, and so give every epoch its fix.
        tracked = self._final.solve(
            self.reached_s, TimeHint(solution.time + -first.start_s, _SNAPSHOT_TIME_S)
        )
        if len(tracked.solution.positions["capture_s"]):
            return tracked
        return replace(outcome, observables=observables, solution=solution)
