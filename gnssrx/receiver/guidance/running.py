"""The vector loop on a stream: it starts from the running fix, and stays a moment behind the loops."""

import math
from collections import deque

import numpy as np

from gnssrx.arrays import Table
from gnssrx.gps_time import GpsTime
from gnssrx.receiver.guidance.passes import Guidance, is_over, was_cut_short
from gnssrx.receiver.measurements import Outcome
from gnssrx.tracking.bank import ChannelBank
from gnssrx.tracking.guided_track import GuidedTrack
from gnssrx.vector.guided_tracks import guided_tracks
from gnssrx.vector.recorder import Recorder

_BEHIND_S = 1.5  # a loop takes a while to notice that it has lost its signal
_LOOK_BACK_S = 6.0  # within what a stream remembers
_PROBE_EVERY_S, _PROBE_WITHOUT_FIX_EVERY_S = 60.0, 5.0


class RunningGuidance:
    """Call `follow` with each running solution. Its tracks go into the final results."""

    def __init__(self, bank: ChannelBank, guidance: Guidance) -> None:
        self.guidance, self._bank = guidance, bank
        self._tracks: list[GuidedTrack] = []
        self._fixes: deque[Table] = deque(maxlen=math.ceil(_LOOK_BACK_S))
        self._pass: tuple[GpsTime, Recorder] | None = None
        self._reached_s, self._probe_s, self._breaks = 0.0, _LOOK_BACK_S, 0

    def follow(self, outcome: Outcome, now_s: float) -> None:
        self._fixes.append(outcome.solution.positions)
        fixes = {name: np.concatenate([part[name] for part in self._fixes]) for name in self._fixes[-1]}
        recent = [t for t in self._bank.tracks if len(t.record) and t.stop_s > now_s - _PROBE_EVERY_S]
        self.guidance.take(outcome, fixes, recent)
        if len(self._bank.breaks) > self._breaks:
            self._breaks, break_s = len(self._bank.breaks), self._bank.breaks[-1].capture_s
            self._advance(break_s - _BEHIND_S)
            self.stop()
            self._reached_s, self._probe_s = max(self._reached_s, break_s), break_s + _LOOK_BACK_S

        baseband = self._bank.baseband
        first_s = max(now_s - _LOOK_BACK_S, baseband.earliest / baseband.rate_hz, self._reached_s)
        has_lost_one = any(first_s < (track.ended_s or 0) < now_s - 2 * _BEHIND_S for track in recent)
        if not self._pass and (has_lost_one or now_s >= self._probe_s) and first_s < now_s - 2 * _BEHIND_S:
            start = self.guidance.start(first_s, (first_s, now_s))
            self._probe_s = now_s + (_PROBE_EVERY_S if start else _PROBE_WITHOUT_FIX_EVERY_S)
            if start and (recorder := self.guidance.recorder(*start)):
                self._pass = start[0], recorder
        self._advance(now_s - _BEHIND_S)

    def stop(self, is_at_end: bool = False) -> None:
        if self._pass:
            (_, recorder), self._pass = self._pass, None
            recorder.finish()
            self._tracks += guided_tracks(recorder, is_at_end, self._bank.spool)
            self._reached_s = recorder.loop.time_s

    def tracks(self, duration_s: float) -> list[GuidedTrack]:
        """All of them, once the stream has ended."""
        self._advance(duration_s)
        self.stop(is_at_end=True)
        return self._tracks

    def _advance(self, until_s: float) -> None:
        while self._pass and self._pass[1].loop.time_s < until_s:
            origin, recorder = self._pass
            recorder.loop.held = self.guidance.held(recorder.loop.channels)
            recorder.step()
            if is_over(recorder):
                self.stop()
                if was_cut_short(recorder.loop):
                    following = self.guidance.recorder(origin, recorder.loop.seed_now())
                    self._pass = (origin, following) if following else None
                elif recorder.last_seen_s is not None:
                    self._probe_s = self._reached_s
