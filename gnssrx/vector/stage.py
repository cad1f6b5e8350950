"""The vector tracking stage, for files and streams: when a pass of the loop runs, and from which start.

A pass is due where a scalar loop lost a satellite or found one late, and once a minute in case one was never
found. It ends when the channels without a scalar loop have shown nothing for a while.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import chain, compress, pairwise

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Table
from gnssrx.capture.baseband import Baseband
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.knowledge import Knowledge, sigma_if_sound_m
from gnssrx.models.motion import is_at_rest
from gnssrx.positioning.options import PositioningOptions
from gnssrx.runtime.spool import Spool
from gnssrx.runtime.stage import Progress
from gnssrx.signals import Channel, Signal
from gnssrx.timing.dating import for_trials
from gnssrx.timing.timeline import Timeline
from gnssrx.tracking.record import Ending, Track
from gnssrx.vector.carrier_ekf import STEP_S
from gnssrx.vector.geometry import smooth_ranges
from gnssrx.vector.joint_start import DWELLS_S, NO_ORBITS, NO_SKY, in_time_zones, joint_start
from gnssrx.vector.loop import VectorLoop
from gnssrx.vector.tracks import LONG_TRACK_S, SHORTEST_S, detected_tracks, extended, merge_tracks
from gnssrx.vector.vector_pass import VectorPass

_PROBE_S, _PROBE_EVERY_S = 3.0, 60.0  # a pass that sees nothing ends after the first: 5% of the capture
_PATIENCE_S = 5.0  # how long to wait for a signal to come back, or for a fix to start from
_NOTICE_S = 1.5  # a scalar loop takes up to this long to notice a loss, or to lock on
_LONGEST_PASS_S = 300.0  # then the satellites in view are listed again
_MASK_DEG = 2.0  # lower down, the troposphere's model is too poor to predict a phase
_LARGEST_FIX_SIGMA_M = 30.0  # a tenth of a C/A chip, and a third of the way to BOC's first null
_STRONG_DBHZ = 33.0  # the search for such a satellite's other signals has been deep enough
_SEARCH_EVERY_S, _MOST_FAILURES = 30.0, 2  # a joint search that fails costs more than tracking a minute
_ENOUGH_SATELLITES = 7  # so many scalar loops fix the place and the time without a joint search
_TRIAL_S = 8.0  # at 20 dB-Hz, the codes then give the place to metres and the time to some 10 ms


class VectorTracking:
    """Call `take` after a solution, and then `advance`. A file is a stream that forgets nothing."""

    def __init__(
        self, baseband: Baseband, signals: Sequence[Signal], options: PositioningOptions, smooth: bool,
        spool: Spool, threads: Executor, progress: Progress,
    ) -> None:  # fmt: skip
        self.detections: list[Detection] = []  # of the joint searches
        self.failure = ""  # what the last one tried, if that was in vain
        self._baseband, self._signals, self._smooth, self._spool = baseband, signals, smooth, spool
        self._threads, self._progress, self._options = threads, progress, for_trials(options)
        self._tracks: list[Track] = []
        self._running: list[Track] = []  # a stream's, for its running fix
        self._shown_s = self._short_s = -math.inf  # how far those reach; when scalar loops last were too few
        self._scalar_tracks: dict[Channel, list[Track]] = defaultdict(list)
        self._fixes: Table = {}
        self._pass: VectorPass | None = None
        self._reached_s = 0.0  # the end of the last pass
        self._tried_s = self._retry_s = self._searched_s = -math.inf
        self._failures = 0

    def take(self, tracks: Sequence[Track], fixes: Table, timeline: Timeline, knowledge: Knowledge) -> None:
        """Go on with these tracks of the scalar loops. `fixes` may be all of them, or only the new ones."""
        self._tuning, self._knowledge = timeline.tuning, knowledge
        # No pass crosses a gap of known size or a jump of the oscillator. The loop may survive other breaks.
        self._breaks_s = {gap.capture_s for gap in timeline.gaps if gap.samples}
        self._breaks_s |= {s.capture_s for s in self._tuning.steps}
        if (
            self._baseband.history.forgets
        ):  # a gap is measured seconds later, and a track over it would hide it
            self._breaks_s |= {track.ended_s or 0.0 for track in tracks if track.ending is Ending.GAP}
        self._scalar_tracks.clear()  # the loop shares this mapping
        for track in tracks:
            if not track.is_guided and len(track.record) and track.stop_s > self._earliest_s - _PROBE_EVERY_S:
                self._scalar_tracks[track.channel].append(track)
        sigma_m = sigma_if_sound_m(fixes)
        is_good = (sigma_m < _LARGEST_FIX_SIGMA_M) & np.isfinite(fixes["vx_m_s"] + fixes["clock_drift_m_s"])
        new = {name: column[is_good & (fixes.get("bridged", 0) == 0)] for name, column in fixes.items()}
        old, new_s = self._fixes or new, new["capture_s"].min(initial=math.inf)
        readable, stop = np.searchsorted(old["capture_s"], [self._earliest_s, new_s])
        kept = slice(max(readable - 1, 0), stop)  # one earlier fix may still serve a joint search
        self._fixes = {name: np.concatenate((old[name][kept], new[name])) for name in old.keys() & new.keys()}

    def advance(self, until_s: float, is_last: bool) -> None:
        """Run the passes that are due. Unless `is_last`, stay behind the scalar loops."""
        if self._pass and self._pass.loop.time_s < self._earliest_s:
            self._end(self._pass)
        horizon_s = until_s if is_last else until_s - _NOTICE_S
        while run := self._pass or self._next_pass(until_s, is_last):
            self._pass, loop = run, run.loop
            last_s = next(last_s for _, last_s in self._spans_s(math.inf) if last_s > loop.start.capture_s)
            while loop.time_s < min(horizon_s, last_s) and not _is_over(run):
                if is_last:
                    self._progress("Vector tracking", loop.time_s / until_s)
                run.step()
            if not (is_last or loop.time_s >= last_s or _is_over(run)):
                return
            self._end(run, is_at_end=is_last and loop.time_s >= until_s)
            if loop.carrier.is_lost and run.last_seen_s is not None:
                self._retry_s = loop.time_s
            elif loop.elapsed_s >= _LONGEST_PASS_S and loop.time_s < min(until_s, last_s):
                self._pass = self._pass_from(replace(loop.knowledge(), model=self._knowledge.model))

    def with_running(self, scalar: Sequence[Track]) -> list[Track]:
        """A stream's scalar tracks, and guided ones while those are few. Guided tracks delay the fix."""
        run, detected = self._pass, list[Track]()
        if run and run.last_seen_s and (now_s := run.loop.time_s) > self._shown_s:
            self._shown_s = now_s
            if len({track.satellite for track in scalar if not track.ending}) < _ENOUGH_SATELLITES:
                self._short_s = now_s
            if now_s < self._short_s + LONG_TRACK_S:
                detected += detected_tracks(run.latest(), is_at_end=True)
        growing, ended = ([t for t in self._running if bool(t.ending) == has] for has in (False, True))
        self._running = ended + extended(growing, detected, self._spool)
        return [*scalar, *self._running]

    def merged_with(self, tracks: Sequence[Track]) -> list[Track]:
        """The scalar loops' tracks, with those of the passes that have ended."""
        return merge_tracks(tracks, self._tracks)

    @property
    def _earliest_s(self) -> float:
        return self._baseband.earliest / self._baseband.rate_hz

    def _end(self, run: VectorPass, is_at_end: bool = False) -> None:
        run.finish()
        self._tracks += detected_tracks(run, is_at_end)
        self._pass, self._reached_s = None, run.loop.time_s
        self._tried_s = max(self._tried_s, self._reached_s - SHORTEST_S)

    def _spans_s(self, until_s: float) -> list[tuple[float, float]]:
        edges_s = [-STEP_S, *sorted(self._breaks_s), until_s + STEP_S]
        return [(first_s + STEP_S, last_s - STEP_S) for first_s, last_s in pairwise(edges_s)]

    def _due_s(self, first_s: float, last_s: float) -> Iterator[float]:
        """The times within a span at which a pass should start."""
        yield from (self._retry_s, *np.arange(first_s, last_s, _PROBE_EVERY_S))
        for track in chain(*self._scalar_tracks.values()):
            if first_s < track.stop_s < last_s - _NOTICE_S:
                yield max(track.stop_s - _NOTICE_S, first_s)
            if first_s + _NOTICE_S < track.start_s < last_s:
                yield max(track.start_s - LONG_TRACK_S, first_s)

    def _next_pass(self, until_s: float, is_last: bool) -> VectorPass | None:
        """A pass waits for as long as its samples stay readable, so that it can use later fixes."""
        ripe_s = until_s if is_last else until_s - self._baseband.history.memory_s + SHORTEST_S
        for first_s, last_s in self._spans_s(until_s) if self._knowledge.model.orbits.satellites else ():
            while pending_s := [s for s in self._due_s(first_s, last_s) if first_s <= s > self._tried_s]:
                due_s = max(min(pending_s), self._reached_s, self._earliest_s)
                if min(pending_s) > ripe_s or due_s > last_s - SHORTEST_S:
                    break
                self._tried_s = due_s
                if (start := self._start(due_s, first_s, last_s)) is None:
                    self._retry_s = due_s + _PATIENCE_S
                elif run := self._pass_from(start):
                    return run
        return None

    def _start(self, due_s: float, first_s: float, last_s: float) -> Knowledge | None:
        """From the next good fix; or from a joint search, unless a fix comes before its dwell would end."""
        fixes_s = self._fixes["capture_s"]
        rows = np.flatnonzero((fixes_s >= max(due_s - STEP_S, first_s)) & (fixes_s < last_s))
        wait_s = fixes_s[rows[0]] - due_s if len(rows) else math.inf
        if wait_s >= _PATIENCE_S:
            return self._search(due_s, last_s) if wait_s > DWELLS_S[-1] + _PROBE_S else None
        start = self._at_fix(int(rows[0]))
        is_resting = is_at_rest(start.velocity.mean, np.zeros((3, 3)))
        return _resting(start).at(due_s) if is_resting else start

    def _at_fix(self, row: int) -> Knowledge:
        return self._knowledge.with_fix(self._fixes, row, self._tuning.at(self._fixes["capture_s"][row]))

    def _search(self, first_s: float, last_s: float) -> Knowledge | None:
        """The joint search. A trial of the loop then refines the place, and picks among the times."""
        tracks, apart_s = chain(*self._scalar_tracks.values()), np.abs(self._fixes["capture_s"] - first_s)
        tracked = [t.detection_at(first_s) for t in tracks if t.start_s - _NOTICE_S < first_s < t.stop_s]
        rough = self._at_fix(int(apart_s.argmin())) if len(apart_s) else self._knowledge
        is_needed = len({found.satellite for found in tracked}) < _ENOUGH_SATELLITES
        is_new_span = any(self._searched_s < break_s < first_s for break_s in self._breaks_s)
        is_due = first_s >= self._searched_s + _SEARCH_EVERY_S or (is_new_span and not self._failures)
        if not (is_needed and is_due and self._failures < _MOST_FAILURES and rough.time and rough.place):
            return None
        rough = replace(_resting(rough).at(first_s), tuner=self._tuning.at(first_s))
        zones, work = in_time_zones(rough, self._baseband.carrier_hz), (self._threads, self._progress)
        found = zones and joint_start(self._baseband, zones, last_s - first_s, tracked, self._options, *work)
        self.failure = "" if found else NO_SKY if zones else NO_ORBITS
        self._searched_s, self._failures = first_s, 0 if found else self._failures + 1
        if not (found and (trial := self._pass_from(found[0]))):
            return None
        self.detections += found[1]
        loop, stop_s = trial.loop, min(first_s + _TRIAL_S, last_s - STEP_S)
        while loop.time_s < stop_s and not loop.carrier.is_lost:
            loop.step()
        return loop.knowledge(at_start=True)

    def _pass_from(self, start: Knowledge) -> VectorPass | None:
        """None if scalar loops track every channel in view for as long as a probe would last."""
        assert start.time and start.place
        model, time, place_m, scalar = start.model, start.time.gps_time, start.place.mean, self._scalar_tracks
        strong = {
            channel.satellite
            for channel, tracks in scalar.items()
            if any(track.detection_at(math.inf).cn0_dbhz > _STRONG_DBHZ for track in tracks)
        }
        in_view, _ = model.in_view(self._signals, time, place_m, _MASK_DEG)
        wanted = [channel for channel in in_view if channel in scalar or channel.satellite not in strong]
        channels = list(compress(wanted, model.select(wanted, time).has_orbit))

        def covers(track: Track) -> bool:
            lasts = track.stop_s > start.capture_s + _PROBE_S or track.ended_s is None
            return lasts and track.start_s < start.capture_s + _NOTICE_S

        if all(any(map(covers, scalar.get(channel, ()))) for channel in channels):
            return None
        predict = smooth_ranges(model, channels, time, place_m)
        loop = VectorLoop(self._baseband, channels, predict, start, scalar, self._threads)
        return VectorPass(loop, self._spool, self._smooth)


def _resting(knowledge: Knowledge) -> Knowledge:
    return replace(knowledge, velocity=Gaussian(np.zeros(3), knowledge.velocity.sigma))


def _is_over(run: VectorPass) -> bool:
    loop, seen_s = run.loop, run.last_seen_s
    is_idle = loop.elapsed_s > _PROBE_S if seen_s is None else loop.time_s > seen_s + _PATIENCE_S
    return is_idle or loop.carrier.is_lost or loop.elapsed_s >= _LONGEST_PASS_S
