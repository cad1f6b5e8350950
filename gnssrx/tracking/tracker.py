"""All channels, advancing together through the capture."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, wait
from functools import partial

from gnssrx.acquisition.calibration import Calibration
from gnssrx.acquisition.detection import Detection
from gnssrx.capture.baseband import Baseband
from gnssrx.spool import Spool
from gnssrx.tracking import breaks
from gnssrx.tracking.channel import Channel
from gnssrx.tracking.record import Ending, Track

STEP_S = 0.2
_SAFETY_S = 0.02  # cut from the record before any trouble, whose start is known only that well
_SAFETY_SNR = 40.0  # and for a weak signal, as long as it takes to gather this


class Tracker:
    """Channels may start in the past: those that lag are brought up before the others move on."""

    def __init__(
        self, baseband: Baseband, calibration: Calibration, threads: Executor, thread_count: int
    ) -> None:
        self.baseband = baseband
        self.calibration = calibration
        self.spool = Spool()
        self.channels: list[Channel] = []
        self.tracks: list[Track] = []  # ended or not; some may be empty
        self.breaks_s: list[float] = []
        self._threads, self._thread_count = threads, thread_count
        self.step_samples = round(STEP_S * baseband.rate_hz)
        self._done: dict[Channel, int] = {}  # steps
        self._disturbed_s: dict[Channel, list[float]] = {}
        self._ending: list[Channel] = []  # kept one step more, as witnesses to a break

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

    def start(self, detections: Sequence[Detection]) -> list[Detection]:
        """Returns the detections that failed to pull in."""
        started = list(
            self._threads.map(
                lambda d: Channel.start(self.baseband, d, self.calibration, self.spool), detections
            )
        )
        for instant_s in breaks.shown_by_returns(self.tracks, detections, self.calibration.tuner_offset_hz):
            self._note_break(instant_s)
        for channel in filter(None, started):
            self.channels.append(channel)
            self.tracks.append(channel.track)
            self._done[channel], self._disturbed_s[channel] = (
                max(channel.next_sample, 0) // self.step_samples,
                [],
            )
        return [detection for detection, channel in zip(detections, started, strict=True) if channel is None]

    def advance(self, steps: int) -> list[Channel]:
        """Bring every channel to `steps` times STEP_S. Returns those that have ended."""
        ended: list[Channel] = []
        while self.channels and (step := min(map(self._done.__getitem__, self.channels))) < steps:
            ended += self._take_step(step)
        if not self.channels:
            ended += self._retire(steps * STEP_S + breaks.SETTLE_S, [])
        return ended

    def finish(self) -> None:
        """End what is still running."""
        self._retire(math.inf, self.channels)
        for channel in self.channels:
            channel.track.ending = Ending.END_OF_CAPTURE
            channel.drop_doubtful_end()
        self.channels = []

    def _take_step(self, step: int) -> list[Channel]:
        moving = [channel for channel in self.channels if self._done[channel] == step]
        first = min(channel.next_sample for channel in moving)
        count = self.baseband.available(first, max((step + 1) * self.step_samples - first, 0))
        self._share_out(self.baseband.preparations(first, count))
        samples = self.baseband.read(first, count)
        # Preparing the next samples meanwhile keeps every thread busy, but on a stream it would wait.
        is_file = self.baseband.history.source.seekable
        ahead = self.baseband.preparations(first + count, self.step_samples) if is_file else []
        self._share_out([*ahead, *(partial(channel.advance, samples, first) for channel in moving)])
        for channel in moving:
            self._done[channel] += 1
            self._disturbed_s[channel] += channel.disturbed_s
        return self._retire((step + 1) * STEP_S, moving)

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

    def _note_break(self, instant_s: float) -> None:
        """Running channels are cut at their next step; those that have already ended there get the cause."""
        self.breaks_s.append(instant_s)
        for track in self.tracks:
            if track.ended_s and abs(track.ended_s - instant_s) < breaks.SETTLE_S:
                track.ending = Ending.GAP

    def _retire(self, now_s: float, moved: Sequence[Channel]) -> list[Channel]:
        """Look for breaks, cut every track that has ended back to before its trouble, and hand it over."""
        witnesses = [*moved, *self._ending]
        for instant_s in breaks.suspect_instants([self._disturbed_s[channel] for channel in witnesses]):
            is_new = all(abs(instant_s - known_s) > breaks.SETTLE_S for known_s in self.breaks_s)
            is_due = instant_s < now_s - breaks.SETTLE_S
            # One that has run on across an earlier break is still reeling from that.
            since_s = max((known_s for known_s in self.breaks_s if known_s < instant_s), default=-math.inf)
            sound = [c.track for c in witnesses if len(c.track.record) and c.track.start_s > since_s]
            if is_new and is_due and breaks.is_break(sound, instant_s):
                self._note_break(instant_s)
        for channel in witnesses:
            self._disturbed_s[channel] = [
                t for t in self._disturbed_s[channel] if t > now_s - 2 * breaks.SETTLE_S
            ]
            track = channel.track
            for break_s in self.breaks_s if len(track.record) else ():
                last_s = track.stop_s if track.ended_s is None else track.ended_s + breaks.SETTLE_S
                if track.start_s < break_s < last_s:
                    track.ending, track.ended_s, channel.recovery = Ending.GAP, break_s, None
                    break

        retired, self._ending = self._ending, [channel for channel in moved if channel.track.ending]
        self.channels = [channel for channel in self.channels if not channel.track.ending]
        if now_s == math.inf:
            retired, self._ending = retired + self._ending, []
        for channel in retired:
            track = channel.track
            assert track.ended_s is not None
            weak_s = (
                0
                if track.ending is Ending.GAP
                else _SAFETY_SNR / 10 ** (channel.as_detection().cn0_dbhz / 10)
            )
            track.record.truncate(
                track.row_at(track.ended_s - _SAFETY_S - weak_s - track.signal.symbol_s / 2)
            )
            del self._done[channel], self._disturbed_s[channel]
        return retired
