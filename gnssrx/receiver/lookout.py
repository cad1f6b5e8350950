"""Searching while tracking: for lost satellites, for rising ones, and for those that a fix says are there."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from gnssrx.acquisition import strategy
from gnssrx.acquisition.detection import Detection, Target
from gnssrx.acquisition.detector import Detector, without_cross_correlations
from gnssrx.receiver.aiding import expectations
from gnssrx.receiver.solving import Outcome
from gnssrx.signals import Satellite, Signal
from gnssrx.tracking.channel import Channel
from gnssrx.tracking.record import Ending
from gnssrx.tracking.tracker import Tracker

_FIRST_RETRY_S, _RETRY_EVERY_S, _GIVE_UP_S = 0.03, 1.0, 60.0
_RETRY_REACH_HZ, _RETRY_WIDENING_HZ_S, _MAX_RETRY_REACH_HZ = 100.0, 40.0, 1000.0
_RETRY_LOSS_DB = 3.0
# How often every unseen satellite is searched for. A file is searched at its end too, and whatever is
# found is followed back, so its rounds can be rare; a stream forgets, but has time to spare.
_FILE_ROUND_S, _STREAM_ROUND_S, _EMPTY_SKY_ROUND_S = 300.0, 30.0, 10.0
_FEW_SATELLITES = 5
_RISING_S = 60.0  # in less time a satellite comes out from behind something, and is strong at once
_LAST_ROUND_BEFORE_END_S, _LAST_ROUND_AFTER_S = 0.5, 2.0
_AIDED_EVERY_S = 30.0
_MAX_REPAIRS = 3

Key = tuple[Satellite, Signal]


@dataclass(order=True, frozen=True, slots=True)
class _Retry:
    due_s: float
    order: int
    last: Detection = field(compare=False)  # as it was last seen
    lost_s: float = field(compare=False)


class Lookout:
    """Every search is due at a time of the capture, never of the wall clock, so that runs repeat exactly."""

    def __init__(self, detector: Detector, tracker: Tracker, signals: Sequence[Signal]) -> None:
        self.detections: list[Detection] = []  # the first of each channel
        self._detector, self._tracker, self._signals = detector, tracker, signals
        self._retries: list[_Retry] = []
        self._order = itertools.count()
        self._repairs: dict[Key, int] = {}
        self._lately: Sequence[Detection] = ()
        self._blind = strategy.searched_blind(signals)
        self._rota = deque((s, signal) for signal, satellites in self._blind.items() for s in satellites)
        self._scanned_s = self._last_find_s = 0.0
        self._aided_until_s = 0.0

    def take(
        self, detections: Sequence[Detection], found_s: float, scouted: Sequence[Detection] = ()
    ) -> None:
        """Start tracking new satellites, each from as early as it can be found."""
        if not self._lately:
            self._lately, self._scanned_s = (*detections, *scouted), found_s
        self._last_find_s = found_s if detections else self._last_find_s
        seen = {(d.satellite, d.signal) for d in self.detections}
        self.detections += [d for d in detections if (d.satellite, d.signal) not in seen]
        self._start([self._look_back(d, found_s) for d in detections])

    def lose(self, channels: Iterable[Channel]) -> None:
        for channel in channels:
            track = channel.track
            key = track.satellite, track.signal
            assert track.ended_s is not None
            self._repairs[key] = self._repairs.get(key, 0) + 1 if channel.recovery else 0
            if channel.recovery and self._repairs[key] <= _MAX_REPAIRS:
                self._start([channel.recovery])
            elif track.ending is not Ending.END_OF_CAPTURE:
                # A track that hardly lived should not be started again at once.
                wait_s = _FIRST_RETRY_S if len(track.record) else _RETRY_EVERY_S / 4
                self._schedule(channel.last_trusted(), track.ended_s, track.ended_s + wait_s)

    def retry(self, now_s: float) -> bool:
        """Look again for lost satellites, up to now. Returns whether any was found."""
        found = []
        while self._retries and self._retries[0].due_s < now_s:
            due_s = self._retries[0].due_s
            batch = []
            while self._retries and self._retries[0].due_s < min(due_s + 0.005, now_s):
                batch.append(heapq.heappop(self._retries))
            elapsed_s = due_s - min(retry.lost_s for retry in batch)
            reach_hz = min(_RETRY_REACH_HZ + _RETRY_WIDENING_HZ_S * elapsed_s, _MAX_RETRY_REACH_HZ)
            seen = self._find_again([retry.last for retry in batch], due_s, reach_hz)
            found += seen
            back = {(d.satellite, d.signal) for d in seen}
            for retry in batch:
                if (retry.last.satellite, retry.last.signal) not in back and elapsed_s < _GIVE_UP_S:
                    self._schedule(retry.last, retry.lost_s, due_s + min(0.1 + elapsed_s / 2, _RETRY_EVERY_S))
        self._start(found)
        return bool(found)

    def scan(self, now_s: float) -> None:
        """Search for satellites that nobody has seen, when that is due. A stream gets a few every second."""
        is_file, elapsed_s = self._detector.baseband.history.source.seekable, now_s - self._scanned_s
        round_s = _FILE_ROUND_S if is_file else _STREAM_ROUND_S
        if len({channel.track.satellite for channel in self._tracker.channels}) < _FEW_SATELLITES:
            # The longer a sky has stayed poor, the less it is worth searching.
            round_s = min(max(_EMPTY_SKY_ROUND_S, (now_s - self._last_find_s) / 2), round_s)
        if elapsed_s >= (round_s if is_file else 1.0):
            self._search_rota(now_s, min(elapsed_s / round_s, 1))

    def scan_end(self, end_s: float) -> None:
        """Search the end of a file for satellites that have come since the last round."""
        if end_s - _LAST_ROUND_BEFORE_END_S > self._scanned_s + _LAST_ROUND_AFTER_S:
            self._search_rota(end_s - _LAST_ROUND_BEFORE_END_S, 1.0)

    def _search_rota(self, now_s: float, share: float) -> None:
        known = [channel.as_detection() for channel in self._tracker.channels]
        may_have_risen = share < 1 or now_s - self._scanned_s > _RISING_S
        self._lately, self._scanned_s = known or self._lately, now_s
        # With nothing in lock, the oscillator may have drifted unseen.
        margin_hz = 0 if known else _MAX_RETRY_REACH_HZ
        missing = {
            (t.satellite, t.signal): t
            for signal, satellites in self._blind.items()
            for t in strategy.missing_targets(signal, satellites, self._lately, margin_hz)
        }
        if not known:
            missing |= {(d.satellite, d.signal): _around(d, 3 * margin_hz) for d in self._lately}
        count, busy = math.ceil(share * len(self._rota)), self._busy()
        self._rota.rotate(count)
        due = itertools.islice(self._rota, count)
        targets = [missing[key] for key in due if key in missing and key not in busy]
        if found := self._find(targets, now_s, strategy.MEDIUM_S if may_have_risen else strategy.QUICK_S):
            found += strategy.companions(self._detector, self._signals, found, now_s)
            self.take([d for d in found if (d.satellite, d.signal) not in busy], now_s)

    def follow_predictions(self, outcome: Outcome) -> bool:
        """Search deeply where the next unused fix puts an untracked satellite. False if no fix is left."""
        fixes_s = outcome.solution.positions["capture_s"]
        row = int(np.searchsorted(fixes_s, self._aided_until_s))
        if row == len(fixes_s):
            return False
        time_s = float(fixes_s[row])
        self._aided_until_s = time_s + _AIDED_EVERY_S
        expected = expectations(outcome, row, self._signals)
        # One that has a track later on was looked for here already, and not found.
        taken = self._busy() | {
            (t.satellite, t.signal)
            for t in self._tracker.tracks
            if len(t.record) and t.stop_s > time_s - _GIVE_UP_S
        }
        targets = [expectation.target(*key) for key, expectation in expected.items() if key not in taken]
        found = self._detector.find(targets, time_s, 1.5 * strategy.DEEP_S)
        credited = [expected[d.satellite, d.signal].credit(d) for d in found]
        self.take(without_cross_correlations(credited, self._tracker.strengths_at(time_s)), time_s)
        return True

    def _busy(self) -> set[Key]:
        tracked = {(track.satellite, track.signal) for track in self._tracker.open_tracks}
        return tracked | {(retry.last.satellite, retry.last.signal) for retry in self._retries}

    def _start(self, detections: Sequence[Detection]) -> None:
        for failed in self._tracker.start(detections):
            key = failed.satellite, failed.signal
            self._repairs[key] = self._repairs.get(key, 0) + 1
            # A few more chances, in case a gap or a fade spoilt the pull-in; a phantom would take them all.
            if self._repairs[key] <= 2 * _MAX_REPAIRS:
                self._schedule(
                    failed, failed.code_start_s, failed.code_start_s + 0.1 * 2 ** self._repairs[key]
                )

    def _schedule(self, last: Detection, lost_s: float, due_s: float) -> None:
        heapq.heappush(self._retries, _Retry(due_s, next(self._order), last, lost_s))

    def _find_again(self, known: Sequence[Detection], start_s: float, reach_hz: float) -> list[Detection]:
        baseband = self._detector.baseband
        start_s = max(start_s, baseband.earliest / baseband.rate_hz)
        by_dwell: dict[float, list[Target]] = {}
        for last in known:
            dwell_s = strategy.dwell_for(3 * round(last.cn0_dbhz / 3) - _RETRY_LOSS_DB)
            by_dwell.setdefault(dwell_s, []).append(_around(last, reach_hz))
        return [d for dwell_s, targets in by_dwell.items() for d in self._find(targets, start_s, dwell_s)]

    def _find(self, targets: Sequence[Target], start_s: float, dwell_s: float) -> list[Detection]:
        """Search, and drop what the satellites that were in lock at that time can explain."""
        found = self._detector.find(targets, start_s, dwell_s)
        return found and without_cross_correlations(found, self._tracker.strengths_at(start_s))

    def _look_back(self, detection: Detection, found_s: float) -> Detection:
        """Step back in time for as long as the satellite is there, then bisect for where it came in."""
        baseband = self._detector.baseband
        earlier = (
            t
            for t in self._tracker.tracks
            if (t.satellite, t.signal) == (detection.satellite, detection.signal)
        )
        limit_s = max(
            [baseband.earliest / baseband.rate_hz, *(t.ended_s + 0.1 for t in earlier if t.ended_s)]
        )
        absent_s, stride_s = None, 4.0
        while found_s > (limit_s if absent_s is None else absent_s + 0.5):
            try_s = max(found_s - stride_s, limit_s) if absent_s is None else (absent_s + found_s) / 2
            reach_hz = min(_RETRY_REACH_HZ + _RETRY_WIDENING_HZ_S * (found_s - try_s), _MAX_RETRY_REACH_HZ)
            if seen := self._find_again([detection], try_s, reach_hz):
                detection, found_s, stride_s = seen[0], try_s, 2 * stride_s
            else:
                absent_s = try_s
        return detection


def _around(detection: Detection, reach_hz: float) -> Target:
    return Target(
        detection.satellite,
        detection.signal,
        detection.doppler_hz - reach_hz,
        detection.doppler_hz + reach_hz,
    )
