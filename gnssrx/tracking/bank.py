"""All channels, advancing together through the capture."""

import math
import statistics
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, wait
from dataclasses import replace
from functools import partial

import numpy as np

from gnssrx.acquisition.calibration import Calibration
from gnssrx.acquisition.detection import Detection
from gnssrx.capture.baseband import Baseband
from gnssrx.runtime.spool import Spool
from gnssrx.tracking import breaks
from gnssrx.tracking.breaks import Break
from gnssrx.tracking.channel import Channel
from gnssrx.tracking.ekf import EkfLoop
from gnssrx.tracking.loop import LoopFactory
from gnssrx.tracking.record import Ending, Track

STEP_S = 0.2
_SAFETY_S = 0.02  # cut from the record before any trouble, whose start is known only that well
_SAFETY_SNR = 40.0  # and for a weak signal, as long as it takes to gather this
_STEP_WITNESSES = 8  # channels that are watched for a frequency step: the oldest
_STEP_READINGS = round(2 * breaks.DRIFT_TEST_S / STEP_S)


class ChannelBank:
    """Channels may start in the past: those that lag are brought up before the others move on."""

    def __init__(
        self,
        baseband: Baseband,
        calibration: Calibration,
        threads: Executor,
        thread_count: int,
        make_loop: LoopFactory = EkfLoop,
    ) -> None:
        self.baseband = baseband
        self.calibration = calibration  # at the start; see `calibration_at`
        self.spool = Spool()
        self.channels: list[Channel] = []
        self._tracks: dict[object, Track] = {}  # by origin
        self._make_loop = make_loop
        self.breaks: list[Break] = []
        self._small_steps: deque[Break] = deque()
        self._step_readings: deque[tuple[float, float]] = deque(maxlen=_STEP_READINGS)
        self._recalibrations: dict[float, Calibration] = {}  # by the time of each frequency step
        self._threads, self._thread_count = threads, thread_count
        self.step_samples = round(STEP_S * baseband.rate_hz)
        self._done: dict[Channel, int] = {}  # steps
        self._disturbed_s: dict[Channel, list[float]] = {}
        self._phase_marks: dict[Channel, deque[tuple[float, float]]] = {}  # time and cycles, at each step
        self._ending: list[Channel] = []  # kept one step more, as witnesses to a break

    @property
    def tracks(self) -> list[Track]:
        """All so far, ended or not, in the order of their starting. Some may be empty."""
        return list((self._tracks | {track.origin: track for track in self.open_tracks}).values())

    @property
    def open_tracks(self) -> list[Track]:
        """Those whose channels have not been handed back as ended."""
        return [channel.track for channel in (*self.channels, *self._ending)]

    def strengths_at(self, time_s: float) -> list[Detection]:
        """The signals in lock within a step of that time, as they were then."""
        margin_s = 2 * STEP_S
        return [
            track.detection_at(time_s)
            for track in self.tracks
            if len(track.record) and track.start_s - margin_s < time_s < track.stop_s + margin_s
        ]

    def calibration_at(self, time_s: float) -> Calibration:
        earlier_s = [step_s for step_s in self._recalibrations if step_s < time_s]
        return self._recalibrations[max(earlier_s)] if earlier_s else self.calibration

    def start(self, detections: Sequence[Detection]) -> list[Detection]:
        """Returns the detections that failed to pull in."""

        def pull_in(detection: Detection) -> Channel | None:
            calibration = self.calibration_at(detection.code_start_s)
            return Channel.start(self.baseband, detection, calibration, self.spool, self._make_loop)

        started = list(self._threads.map(pull_in, detections))
        locked = [(channel.track, channel.as_detection().code_start_s) for channel in started if channel]
        if len(locked) > 1 and (gap := breaks.shown_by_secondary_codes(self.tracks, locked)):
            self.note_break(gap)
        for channel in filter(None, started):
            self.channels.append(channel)
            self._tracks[channel.track.origin] = channel.track
            self._done[channel], self._disturbed_s[channel] = (
                max(channel.next_sample, 0) // self.step_samples,
                [],
            )
        return [detection for detection, channel in zip(detections, started, strict=True) if channel is None]

    def advance(self, steps: int) -> list[Channel]:
        """Bring every channel to `steps` times STEP_S. Returns those that have ended."""
        ended: list[Channel] = []
        if any(channel.track.ending for channel in self.channels):  # cut by a break since the last step
            ended += self._retire(-math.inf, [])
        while self.channels and (step := min(map(self._done.__getitem__, self.channels))) < steps:
            ended += self._take_step(step)
        if not self.channels:
            ended += self._retire(steps * STEP_S + breaks.SETTLE_S, [])
        return ended

    def drop(self, unwanted: Sequence[Detection], at_s: float) -> None:
        keys = {(one.satellite, one.signal) for one in unwanted}
        for channel in self.channels:
            if (channel.track.satellite, channel.track.signal) in keys:
                channel.end(Ending.DROPPED, at_s)

    def finish(self) -> None:
        """End what is still running."""
        self._retire(math.inf, self.channels)
        for channel in self.channels:
            self._tracks[channel.track.origin] = channel.close_at_end_of_capture()
        self.channels = []

    def _take_step(self, step: int) -> list[Channel]:
        moving = [channel for channel in self.channels if self._done[channel] == step]
        first = min(channel.next_sample for channel in moving)
        count = self.baseband.available(first, max((step + 1) * self.step_samples - first, 0))
        basebands = {
            c.track.signal.carrier_hz: self.baseband.tuned_to(c.track.signal.carrier_hz) for c in moving
        }
        self._share_out(
            [job for baseband in basebands.values() for job in baseband.preparations(first, count)]
        )
        samples = {carrier_hz: baseband.read(first, count) for carrier_hz, baseband in basebands.items()}
        # Preparing the next samples meanwhile keeps every thread busy, but on a stream it would wait.
        files = basebands.values() if self.baseband.history.source.seekable else ()
        ahead = [job for baseband in files for job in baseband.preparations(first + count, self.step_samples)]
        self._share_out(
            [*ahead, *(partial(c.advance, samples[c.track.signal.carrier_hz], first) for c in moving)]
        )
        for channel in moving:
            self._done[channel] += 1
            self._disturbed_s[channel] += channel.disturbed_s
        self._watch_frequency(moving)
        self._judge_small_steps((step + 1) * STEP_S)
        return self._retire((step + 1) * STEP_S, moving)

    def _watch_frequency(self, moved: Sequence[Channel]) -> None:
        watched = [channel for channel in moved if len(channel.track.record) and not channel.track.ending]
        marks = self._phase_marks
        for channel in watched[_STEP_WITNESSES:]:
            marks.pop(channel, None)
        for channel in (watched := watched[:_STEP_WITNESSES]):
            marks.setdefault(channel, deque(maxlen=breaks.STEP_TEST_MARKS)).append(channel.phase_mark)
        ready = [channel for channel in watched if len(marks[channel]) == breaks.STEP_TEST_MARKS]
        # In the capture's last step, no symbol may have ended.
        if ready := [channel for channel in ready if marks[channel][-1] != marks[channel][-2]]:
            times_s, cycles = np.array([marks[channel] for channel in ready]).transpose(2, 0, 1)
            common_hz = statistics.median(breaks.carrier_steps_hz(times_s, cycles).tolist())
            self._step_readings.append((float(times_s.mean()), common_hz))
            if step := breaks.frequency_step_ridden_through([c.track for c in ready], times_s, cycles):
                if abs(step.step_hz) > breaks.HELD_STEP_HZ:
                    self.note_break(step)
                else:
                    self._small_steps.append(step)

    def _judge_small_steps(self, now_s: float) -> None:
        """Once enough code has followed one that the loops held, cut there only if it was the tuner's."""
        has_ended = now_s * self.baseband.rate_hz >= (self.baseband.end or math.inf)
        while self._small_steps and (
            has_ended or now_s > self._small_steps[0].capture_s + breaks.DRIFT_TEST_S
        ):
            step = self._small_steps.popleft()
            tracks = [track for track in self.open_tracks if len(track.record)]
            if breaks.parts_code_from_carrier(tracks, step, self._step_readings):
                self.note_break(step)

    def _share_out(self, jobs: Sequence[Callable[[], object]]) -> None:
        """This thread works too, since the jobs are too short to be worth a future each."""
        waiting = iter(jobs)

        def work() -> None:
            for job in waiting:
                job()

        helpers = [self._threads.submit(work) for _ in range(min(self._thread_count, len(jobs)) - 1)]
        try:
            work()
        finally:
            wait(helpers)
        for helper in helpers:
            helper.result()

    def note_break(self, new: Break, calibration: Calibration | None = None) -> None:
        """Cut the running channels there, and give the cause to the tracks that ended there.

        After a frequency step, new channels start from that `calibration`, or else from a looser one.
        """
        if any(abs(new.capture_s - known.capture_s) < breaks.SETTLE_S for known in self.breaks):
            return
        self.breaks.append(new)
        if new.cause is Ending.FREQUENCY_STEP:
            old = self.calibration_at(new.capture_s)
            looser = replace(old, tuner_sigma_hz=old.tuner_sigma_hz + abs(new.step_hz))
            self._recalibrations[new.capture_s] = calibration or looser
        for origin, track in self._tracks.items():
            if track.ended_s and abs(track.ended_s - new.capture_s) < breaks.SETTLE_S:
                self._tracks[origin] = replace(track, ending=new.cause)
        for channel in (*self.channels, *self._ending):
            self._cut_at(channel, [new])

    @staticmethod
    def _cut_at(channel: Channel, known: Sequence[Break]) -> None:
        track = channel.track
        if known and len(track.record):
            last_s = track.stop_s if track.ended_s is None else track.ended_s + breaks.SETTLE_S
            if crossed := [one for one in known if track.start_s < one.capture_s < last_s]:
                first = min(crossed, key=lambda one: one.capture_s)
                channel.end(first.cause, first.capture_s)
                channel.recovery = None

    def _retire(self, now_s: float, moved: Sequence[Channel]) -> list[Channel]:
        """Look for breaks, cut every track that has ended back to before its trouble, and hand it over."""
        witnesses, end_s = [*moved, *self._ending], (self.baseband.end or math.inf) / self.baseband.rate_hz
        for instant_s in breaks.suspect_instants([self._disturbed_s[channel] for channel in witnesses]):
            # One that has run on across an earlier break is still reeling from that.
            since_s = max((b.capture_s for b in self.breaks if b.capture_s < instant_s), default=-math.inf)
            sound = [c.track for c in witnesses if len(c.track.record) and c.track.start_s > since_s]
            if instant_s < now_s - breaks.SETTLE_S and breaks.is_gap_ridden_through(sound, instant_s):
                self.note_break(Break(instant_s, Ending.GAP))
            elif end_s - breaks.SETTLE_S < instant_s < end_s <= now_s:
                # The capture ends too soon to learn what struck, so nothing after it is kept.
                for channel in witnesses:
                    self._cut_at(channel, [Break(instant_s, Ending.END_OF_CAPTURE)])
        for channel in witnesses:
            self._disturbed_s[channel] = [
                t for t in self._disturbed_s[channel] if t > now_s - 2 * breaks.SETTLE_S
            ]
            self._cut_at(channel, self.breaks)

        retired, self._ending = self._ending, [channel for channel in self.channels if channel.track.ending]
        self.channels = [channel for channel in self.channels if not channel.track.ending]
        if now_s == math.inf:
            retired, self._ending = retired + self._ending, []
        for channel in retired:
            track = channel.track
            assert track.ended_s is not None
            is_timed_by_all = track.ending in (Ending.GAP, Ending.FREQUENCY_STEP)
            weak_s = 0 if is_timed_by_all else _SAFETY_SNR / 10 ** (channel.as_detection().cn0_dbhz / 10)
            kept = track.row_at(track.ended_s - _SAFETY_S - weak_s - track.signal.symbol_s / 2)
            self._tracks[track.origin] = channel.close(kept)
            del self._done[channel], self._disturbed_s[channel]
            self._phase_marks.pop(channel, None)
        return retired
