"""All channels, advancing together through the capture."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, wait
from dataclasses import replace
from functools import partial

from gnssrx.acquisition.detection import Detection
from gnssrx.capture.baseband import Baseband
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.runtime.spool import Spool
from gnssrx.tracking import breaks, watch
from gnssrx.tracking.arrivals import Arrival, symbol_0_by_codes
from gnssrx.tracking.breaks import Break
from gnssrx.tracking.channel import TrackingChannel
from gnssrx.tracking.ekf import EkfLoop
from gnssrx.tracking.loop import LoopFactory
from gnssrx.tracking.record import Ending, Track

STEP_S = 0.2  # long enough to hide the cost of Python, and short enough to find a lost signal again soon
_LOSS_SNR = 40.0  # the lock test times a loss no better than the time that it takes to gather this SNR


class ChannelBank:
    """The running channels and all their tracks. No track runs across a break that the bank has noted.

    A channel may start in the past. Channels that lag are brought up before the others move on.
    """

    def __init__(
        self,
        baseband: Baseband,
        tuner: Gaussian[float],
        threads: Executor,
        thread_count: int,
        make_loop: LoopFactory = EkfLoop,
    ) -> None:
        self.baseband = baseband
        self.spool = Spool()
        self.channels: list[TrackingChannel] = []
        self._tracks: dict[object, Track] = {}  # by origin
        self._make_loop = make_loop
        self.breaks: list[Break] = []
        self._watch = watch.BreakWatch(baseband.history.source.info.sample_rate_hz)
        self._watched_s = 0.0  # a channel that starts in the past does not make the watch go over that again
        self._tuners = {-math.inf: tuner}  # the tuner's offset, from the start and from each frequency step
        self._threads, self._thread_count = threads, thread_count
        self.step_samples = round(STEP_S * baseband.rate_hz)
        self._steps_done: dict[TrackingChannel, int] = {}
        self._disturbed_s: dict[TrackingChannel, list[float]] = {}
        self._ending: list[TrackingChannel] = []  # kept one step more, as witnesses to a break

    @property
    def tracks(self) -> list[Track]:
        """All tracks so far, ended or not, in the order of their starting. Some may be empty."""
        return list((self._tracks | {track.origin: track for track in self.open_tracks}).values())

    @property
    def open_tracks(self) -> list[Track]:
        """The tracks whose channels have not been handed back as ended."""
        return [channel.track for channel in (*self.channels, *self._ending)]

    def strengths_at(self, time_s: float) -> list[Detection]:
        """The signals in lock within two steps of that time, as they were then."""
        margin_s = 2 * STEP_S
        return [
            track.detection_at(time_s)
            for track in self.tracks
            if len(track.record) and track.start_s - margin_s < time_s < track.stop_s + margin_s
        ]

    def tuner_at(self, time_s: float) -> Gaussian[float]:
        return self._tuners[max(step_s for step_s in self._tuners if step_s < time_s)]

    def retune(self, step_s: float, tuner: Gaussian[float]) -> None:
        """Set what channels start from after the frequency step at that time."""
        self._tuners[step_s] = tuner

    def note_returns(self, returned: Sequence[Detection]) -> Break | None:
        """Compare signals that were found again with their lost tracks. Returns any new break that shows."""
        return self._test_returns([self._arrival(one) for one in returned])

    def start(self, detections: Sequence[Detection]) -> list[Detection]:
        """Start a channel for each detection. Returns the detections that failed to pull in."""

        def pull_in(detection: Detection) -> TrackingChannel | None:
            tuner = self.tuner_at(detection.code_start_s)
            return TrackingChannel.start(self.baseband, detection, tuner, self.spool, self._make_loop)

        self.note_returns(detections)
        started = list(self._threads.map(pull_in, detections))
        # Pull-in has found the secondary codes, which show a loss of whole periods of the primary ones.
        locked = []
        for channel in filter(None, started):
            track = channel.track
            sent = symbol_0_by_codes(track) + track.first_symbol * track.signal.symbol_s
            locked.append(replace(self._arrival(channel.as_detection()), sent=sent))
        self._test_returns(locked)
        for channel in filter(None, started):
            self.channels.append(channel)
            self._tracks[channel.track.origin] = channel.track
            self._steps_done[channel] = max(channel.next_sample, 0) // self.step_samples
            self._disturbed_s[channel] = []
        return [detection for detection, channel in zip(detections, started, strict=True) if channel is None]

    def _arrival(self, found: Detection) -> Arrival:
        return Arrival.of_detection(found, self.tuner_at(found.code_start_s).mean)

    def _test_returns(self, returned: Sequence[Arrival]) -> Break | None:
        shown = breaks.shown_by_returns(self.tracks, returned, self.breaks) if returned else None
        return shown if shown and self._note_break(shown) else None

    def advance(self, steps: int) -> list[TrackingChannel]:
        """Bring every channel to `steps` times STEP_S. Returns those that have ended."""
        ended: list[TrackingChannel] = []
        if any(channel.track.ending for channel in self.channels):  # cut by a break since the last step
            ended += self._retire(-math.inf, [])
        while self.channels and (step := min(map(self._steps_done.__getitem__, self.channels))) < steps:
            ended += self._take_step(step)
        if not self.channels:
            ended += self._retire(steps * STEP_S + breaks.SETTLE_S, [])
        return ended

    def drop(self, unwanted: Sequence[Detection], at_s: float) -> None:
        """Stop tracking those signals, to save time."""
        keys = {one.channel for one in unwanted}
        for channel in self.channels:
            if channel.track.channel in keys:
                channel.end(Ending.DROPPED, at_s)

    def finish(self) -> None:
        """End what is still running."""
        self._retire(math.inf, self.channels)
        for channel in self.channels:
            self._tracks[channel.track.origin] = channel.close_at_end_of_capture()
        self.channels = []

    def _take_step(self, step: int) -> list[TrackingChannel]:
        moving = [channel for channel in self.channels if self._steps_done[channel] == step]
        first = min(channel.next_sample for channel in moving)
        count = self.baseband.available(first, max((step + 1) * self.step_samples - first, 0))
        carriers_hz = {channel: channel.track.channel.carrier_hz for channel in moving}
        basebands = {carrier_hz: self.baseband.tuned_to(carrier_hz) for carrier_hz in carriers_hz.values()}
        self._share_out([job for each in basebands.values() for job in each.preparations(first, count)])
        samples = {carrier_hz: baseband.read(first, count) for carrier_hz, baseband in basebands.items()}
        # Preparing the next samples meanwhile keeps every thread busy, unless they have yet to arrive.
        whole = [baseband for baseband in basebands.values() if baseband.end is not None]
        ahead = [job for baseband in whole for job in baseband.preparations(first + count, self.step_samples)]
        self._share_out([*ahead, *(partial(c.advance, samples[carriers_hz[c]], first) for c in moving)])
        for channel in moving:
            self._steps_done[channel] += 1
            self._disturbed_s[channel] += channel.disturbed_s
        now_s = (step + 1) * STEP_S
        is_last = now_s >= self._end_s
        if now_s > self._watched_s and (is_last or (step + 1) % round(watch.PIECE_S / STEP_S) == 0):
            self._watched_s, since_s = now_s, max(step_s for step_s in self._tuners if step_s < now_s)
            tracks = [track for track in self.tracks if len(track.record) and track.start_s > since_s]
            if shown := self._watch.find_break(tracks, now_s, is_last):
                self._note_break(shown)
        return self._retire(now_s, moving)

    @property
    def _end_s(self) -> float:
        return (self.baseband.end or math.inf) / self.baseband.rate_hz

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

    def _note_break(self, new: Break) -> bool:
        """Cut the running channels there, and give the cause to the tracks that ended there.

        Returns False if the break is known. A step can still be added to a gap at the same instant.
        """
        same = (known for known in self.breaks if abs(new.capture_s - known.capture_s) < breaks.SETTLE_S)
        if any(known.cause in (new.cause, Ending.FREQUENCY_STEP) for known in same):
            return False
        self.breaks.append(new)
        self._watched_s = min(self._watched_s, new.capture_s)
        if new.cause is Ending.FREQUENCY_STEP:
            old = self.tuner_at(new.capture_s)
            self.retune(new.capture_s, Gaussian(old.mean, old.sigma + abs(new.step_hz)))
        for origin, track in self._tracks.items():
            if track.ending and len(track.record) and track.start_s < new.capture_s < track.stop_s:
                before = track.part(0, _rows_before(track, new.capture_s))  # it rode through, and then ended
                self._tracks[origin] = replace(before, ending=new.cause, ended_s=new.capture_s)
            elif track.ended_s and abs(track.ended_s - new.capture_s) < breaks.SETTLE_S:
                self._tracks[origin] = replace(track, ending=new.cause)
        for channel in (*self.channels, *self._ending):
            self._cut_at(channel, [new])
        return True

    @staticmethod
    def _cut_at(channel: TrackingChannel, known: Sequence[Break]) -> None:
        """End the channel at the first of those breaks that its track runs across, or ended near."""
        track = channel.track
        if known and len(track.record):
            last_s = track.stop_s if track.ended_s is None else track.ended_s + breaks.SETTLE_S
            if crossed := [one for one in known if track.start_s < one.capture_s < last_s]:
                first = min(crossed, key=lambda one: one.capture_s)
                channel.end(first.cause, first.capture_s)
                channel.recovery = None

    def _retire(self, now_s: float, moved: Sequence[TrackingChannel]) -> list[TrackingChannel]:
        """Look for breaks, cut every track that has ended back to before its trouble, and hand it over."""
        witnesses, end_s = [*moved, *self._ending], self._end_s
        for instant_s in breaks.suspect_instants([self._disturbed_s[channel] for channel in witnesses]):
            # A track that ran on across an earlier break is still disturbed by that one.
            since_s = max((b.capture_s for b in self.breaks if b.capture_s < instant_s), default=-math.inf)
            sound = [c.track for c in witnesses if len(c.track.record) and c.track.start_s > since_s]
            if instant_s < now_s - breaks.SETTLE_S and breaks.is_gap_ridden_through(sound, instant_s):
                self._note_break(Break(instant_s, Ending.GAP))
            elif end_s - breaks.SETTLE_S < instant_s < end_s <= now_s:
                # The capture ends too soon to learn what struck, so nothing after it is kept.
                for channel in witnesses:
                    self._cut_at(channel, [Break(instant_s, Ending.END_OF_CAPTURE)])
        for channel in witnesses:
            onsets_s = self._disturbed_s[channel]
            onsets_s[:] = [time_s for time_s in onsets_s if time_s > now_s - 2 * breaks.SETTLE_S]
            self._cut_at(channel, self.breaks)

        retired, self._ending = self._ending, [channel for channel in self.channels if channel.track.ending]
        self.channels = [channel for channel in self.channels if not channel.track.ending]
        if now_s == math.inf:
            retired, self._ending = retired + self._ending, []
        for channel in retired:
            track = channel.track
            assert track.ended_s is not None
            is_timed_by_all = track.ending in (Ending.GAP, Ending.FREQUENCY_STEP)
            weak_s = 0 if is_timed_by_all else _LOSS_SNR / 10 ** (channel.as_detection().cn0_dbhz / 10)
            self._tracks[track.origin] = channel.close(_rows_before(track, track.ended_s - weak_s))
            del self._steps_done[channel], self._disturbed_s[channel]
        return retired


def _rows_before(track: Track, trouble_s: float) -> int:
    """The number of rows that surely ended before the trouble began."""
    return track.row_at(trouble_s - breaks.ONSET_ERROR_S - track.signal.symbol_s / 2)
