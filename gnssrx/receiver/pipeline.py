"""The main job: wires the stages together, and routes what a later one learns back to an earlier one."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.capture.history import History
from gnssrx.capture.live.stream_source import StreamSource
from gnssrx.capture.source import Source
from gnssrx.errors import Notice, UsageError
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.estimation.modular import Modular
from gnssrx.gps_time import GpsTime
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.range_model import range_model
from gnssrx.positioning.solution import empty_tables
from gnssrx.receiver.capture_check import CaptureCheck, examine, explain_silence
from gnssrx.receiver.keeping_up import Governor
from gnssrx.receiver.live import Status, channel_statuses
from gnssrx.receiver.measurements import Outcome, Recording, Solver, rough_tuner
from gnssrx.receiver.monitor import Condition, Monitor
from gnssrx.receiver.options import Options
from gnssrx.receiver.search.cold_start import ColdStart, cold_start
from gnssrx.receiver.search.queue import SearchQueue
from gnssrx.receiver.stopwatch import Stopwatch
from gnssrx.receiver.summary import measured, solved, summarise_capture
from gnssrx.results.folder import Results
from gnssrx.runtime.memory import release_free_memory
from gnssrx.timing.observables import empty_observables
from gnssrx.timing.snapshot import with_snapshot
from gnssrx.tracking.bank import STEP_S, ChannelBank
from gnssrx.vector.stage import VectorTracking

_STATUS_EVERY_S, _SOLVE_EVERY_S, _RELEASE_EVERY_S = 0.1, 1.0, 5.0
_INTERRUPTED = Notice("interrupted", "The run was interrupted. The results are for the part before that.")


@dataclass(frozen=True, slots=True)
class Observer:
    """How a run is followed. None of it changes the results."""

    progress: Callable[[str, float | None], None] = lambda activity, share: None
    watch: Callable[[Status], None] | None = None  # called about ten times a second; it must not block
    real_time: bool = False  # go no faster than the capture did
    survive_interrupt: bool = False  # on Ctrl-C, finish with what has been tracked
    warn: Callable[[Condition], None] = lambda condition: None  # each second of the capture, and at any news


def receive(source: Source, options: Options, observer: Observer) -> Results:
    if options.method.needs_samples and not source.seekable:
        raise UsageError(
            f"--tracker {options.method.name} reads the samples twice. Record the live input first."
        )
    history, stopwatch, options = History(source), Stopwatch(), options.within(source.info.band)
    with ThreadPoolExecutor(options.threads, "gnssrx") as threads:
        with stopwatch.stage("acquisition"):
            check = examine(history)
            monitor = Monitor(history, check, threads, observer.progress, observer.warn)
            first = cold_start(history, options, threads, lambda text: observer.progress(text, None), monitor)
        release_free_memory()
        run = Run(first, check, options, observer, threads, stopwatch)
        notices = run.track(monitor)
        outcome = run.conclude(may_track_more=_INTERRUPTED not in notices)
        if not len(outcome.observables["sat"]) and not outcome.estimates:
            notices = (explain_silence(check, first, options, threads, observer.progress), *notices)
    first.baseband.forget()
    release_free_memory()
    return run.results(outcome, notices)


class Run:
    """The state of one run, from the first detections on."""

    def __init__(
        self, first: ColdStart, check: CaptureCheck, options: Options, observer: Observer, threads: Executor,
        stopwatch: Stopwatch,
    ) -> None:  # fmt: skip
        self.bank = ChannelBank(
            first.baseband, first.calibration, threads, options.threads, options.method.loop
        )
        self.searches = SearchQueue(first, self.bank, options.signals, threads)
        self.reached_s = 0.0
        self.found_jointly: list[Detection] = []
        self._threads, self._check = threads, check
        self._first, self._options, self._observer, self._stopwatch = first, options, observer, stopwatch
        source = first.baseband.history.source
        recording = Recording(
            source.info.sample_rate_hz,
            source.info.start_utc,
            rough_tuner(first.calibration),
            first.baseband,
            tracks=partial(getattr, self.bank, "tracks"),
        )
        self._running = Solver(recording, options, threads, stopwatch, keep_up=True)
        self._final = Solver(recording, options, threads, stopwatch)
        self._governor = Governor(source.pace) if isinstance(source, StreamSource) else None
        self._monitor: Monitor | None = None
        self._vector = VectorTracking(
            first.baseband, options.signals, options.smooth, self.bank.spool, threads, observer.progress
        )
        self._hints = options.knowledge(source.info.start_utc)
        self._latest: Outcome | None = None
        self._is_latest_shown = True
        self._shown_at = self._solved_at = -math.inf
        self._next_epoch_s = 0.0

    @property
    def _duration_s(self) -> float | None:
        baseband = self.bank.baseband
        return None if baseband.end is None else baseband.end / baseband.rate_hz

    @property
    def _is_overloaded(self) -> bool:
        return bool(self._governor and self._governor.is_overloaded)

    def results(self, outcome: Outcome, notices: Sequence[Notice] = ()) -> Results:
        later = [*(self._monitor.lasting_notices if self._monitor else ())]
        later += [self._governor.notice] if self._governor and self._governor.notice else []
        told = {notice.code for notice in self._check.notices}
        notices = [*notices, *self._check.notices, *(notice for notice in later if notice.code not in told)]
        detections, options = [*self.searches.detections, *self.found_jointly], self._options
        summary = summarise_capture(self._check, self._first, options, detections, notices, self.reached_s)
        summary["seconds_by_stage"] = self._stopwatch.rounded()
        return solved(measured(summary, outcome, options), outcome.solution, options)

    def track(self, monitor: Monitor | None = None, search: bool = True) -> tuple[Notice, ...]:
        """Go through the capture once. Without `search`, only the first detections are followed."""
        baseband, first, self._monitor = self.bank.baseband, self._first, monitor
        if not first.coarse:
            self.reached_s = self._duration_s or 0.0
            return ()
        began_at = time.monotonic() - first.start_s
        try:
            steps = int(first.start_s / STEP_S)
            while baseband.available(steps * self.bank.step_samples, 1):
                steps += 1
                self.searches.seeks_new = search and not self._is_overloaded
                self._advance(steps)
                if monitor:
                    monitor.track(baseband, self.reached_s, bool(self.bank.channels))
                self._report(steps)
                if self._observer.real_time:
                    time.sleep(max(began_at + self.reached_s - time.monotonic(), 0))
            self._advance(steps + 1, is_last=True)
        except KeyboardInterrupt:
            if not self._observer.survive_interrupt:
                raise
            return (_INTERRUPTED,)
        finally:
            self.bank.finish()
        return ()

    def _advance(self, steps: int, is_last: bool = False) -> None:
        """Track up to there, picking up again whatever is lost on the way."""
        self.reached_s = min(steps * STEP_S, self._duration_s or math.inf)
        while True:
            with self._stopwatch.stage("tracking"):
                ended = self.bank.advance(steps)
            with self._stopwatch.stage("acquisition"):
                self.searches.add_lost(ended)
                if not self.searches.advance(self.reached_s, is_last) and not ended:
                    return

    def _report(self, steps: int) -> None:
        observer, duration_s = self._observer, self._duration_s
        observer.progress(
            f"Tracking {len(self.bank.channels)} channels", duration_s and self.reached_s / duration_s
        )
        self._final.multipath.advance(self.reached_s, is_last=False)
        # A stream cannot be gone through twice, so its running fix guides the search, whoever is watching.
        if not self.bank.baseband.history.source.seekable:
            if steps % round(_SOLVE_EVERY_S / STEP_S) == 0:
                self._keep_up()
                if not self._governor or self._governor.should_solve(round(steps * STEP_S)):
                    self._guide(self._solve_so_far())
            if steps % round(_RELEASE_EVERY_S / STEP_S) == 0:
                release_free_memory()
        elif observer.watch and time.monotonic() > self._solved_at + _SOLVE_EVERY_S:
            self._solve_so_far()
        if observer.watch and not (
            self._is_latest_shown and time.monotonic() < self._shown_at + _STATUS_EVERY_S
        ):
            observer.watch(self._status())
            self._is_latest_shown, self._shown_at = True, time.monotonic()

    def _status(self) -> Status:
        latest = self._latest
        now = self.reached_s, self._duration_s, channel_statuses(self.bank, latest)
        if latest is None or self._is_latest_shown:
            return Status(*now, empty_observables(), empty_tables(0)[0])
        tables = latest.observables | latest.solution.geometry, latest.solution.positions
        return Status(*now, *tables, latest.navigation.leap_seconds, partial(self.results, latest))

    def _keep_up(self) -> None:
        governor, monitor = self._governor, self._monitor
        if governor and monitor:
            channels = [channel.as_detection() for channel in self.bank.channels]
            self.bank.drop(governor.to_drop(channels, self.reached_s), self.reached_s)
            if governor.is_overloaded and governor.notice:
                monitor.stand(governor.notice)
            else:
                monitor.withdraw("overload")

    def _solve_so_far(self) -> Outcome:
        self._latest = latest = self._running.solve(self.bank.tracks, self.reached_s, self._next_epoch_s)
        self._is_latest_shown = False
        if len(latest.observables["capture_s"]):
            self._next_epoch_s = float(latest.observables["capture_s"][-1]) + latest.interval_s / 2
        self._solved_at = time.monotonic()
        return latest

    def _knowledge(self, outcome: Outcome) -> Knowledge:
        """The hints, with the orbits and the time that the messages have given."""
        options, table = self._options, outcome.observables
        model = range_model(outcome.navigation, None, options.ionosphere, options.troposphere)
        for row in np.flatnonzero(np.isfinite(table["gps_week"]))[:1]:
            now = Modular.from_gps_time(GpsTime(int(table["gps_week"][row]), table["gps_tow_s"][row]))
            return replace(self._hints, model=model, capture_s=float(table["capture_s"][row]), time=now)
        return replace(self._hints, model=model)

    def _guide(self, latest: Outcome) -> None:
        """On a stream. Loops are started where the fix says, since only they serve the running fix."""
        if self._is_overloaded:
            return
        known = self._knowledge(latest)
        if len((fixes := latest.solution.positions)["capture_s"]):
            tuner, searched = latest.tuning.at(fixes["capture_s"][-1]), self._first.knowledge
            searched = replace(searched, model=known.model)
            self.searches.learn(searched.with_fix(fixes, -1, Gaussian(tuner.hz, tuner.sigma_hz)))
        self._advance_vector(latest, known, is_last=False)

    def _advance_vector(self, outcome: Outcome, known: Knowledge, is_last: bool) -> None:
        """A baseline or a user's tracker is to be judged on its own loops, so it gets no vector tracking."""
        if self._options.method.supports_vector_tracking:
            with self._stopwatch.stage("guidance"):
                fixes = outcome.solution.positions
                self._vector.take(outcome.tracks, fixes, outcome.gaps, outcome.tuning, known)
                self._vector.advance(self.reached_s, is_last)

    def _with_guided_tracks(self, outcome: Outcome) -> Outcome:
        self._advance_vector(outcome, self._knowledge(outcome), is_last=True)
        tracks = self._vector.merged_with(outcome.tracks)
        known = {found.channel for found in self.searches.detections}
        self.found_jointly = [found for found in self._vector.detections if found.channel not in known]
        return outcome if tracks == list(outcome.tracks) else self._final.solve(tracks, self.reached_s)

    def conclude(self, may_track_more: bool) -> Outcome:
        """Solve; and where that shows satellites which were missed, track those too and solve again."""
        self._observer.progress("Smoothing and decoding" if self._options.smooth else "Decoding", None)
        is_file = self.bank.baseband.history.source.seekable
        self._final.multipath.advance(self.reached_s, is_last=True)
        if not is_file:
            self._latest = None
            self._running.forget()
        self.bank.baseband.forget()
        release_free_memory()
        outcome = self._solve()
        if may_track_more or not is_file:
            outcome = self._with_guided_tracks(outcome)
        first, options = self._first, self._options
        hints = options.knowledge(first.baseband.history.source.info.start_utc).at(first.start_s)
        tracked = outcome.observables, outcome.solution, outcome.notices
        observables, solution, notices = with_snapshot(
            tracked, first.detections, hints, options.navigation, options
        )
        return replace(outcome, observables=observables, solution=solution, notices=notices)

    def _solve(self) -> Outcome:
        return self._final.solve(self.bank.tracks, self.reached_s)
