"""Searching while tracking: for lost satellites, for rising ones, and for those that a fix says are there."""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Sequence

import numpy as np

from gnssrx.acquisition import strategy
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.detector import Detector
from gnssrx.receiver.measurements import Outcome
from gnssrx.receiver.search.guided import expectations
from gnssrx.receiver.search.lost_signals import GIVE_UP_S, Key, LostSignals, around
from gnssrx.signals import Signal
from gnssrx.tracking.bank import ChannelBank
from gnssrx.tracking.channel import Channel
from gnssrx.tracking.record import Ending

_UNSEEN_DRIFT_HZ = 1000.0  # of the oscillator, while nothing is in lock
# How often every unseen satellite is searched for. A file is searched at its end too, and whatever is
# found is followed back, so its rounds can be rare; a stream forgets, but has time to spare.
_FILE_ROUND_S, _STREAM_ROUND_S, _EMPTY_SKY_ROUND_S = 300.0, 30.0, 10.0
_FEW_SATELLITES, _ENOUGH_SATELLITES = 5, 9  # beyond enough, one more is in no hurry
_RISING_S = 60.0  # in less time a satellite comes out from behind something, and is strong at once
_LAST_ROUND_BEFORE_END_S, _LAST_ROUND_AFTER_S = 0.5, 2.0
_AIDED_EVERY_S = 30.0
_ONSET_S = 0.1  # how closely the moment is sought at which a satellite came in


class Reacquisition:
    """Every search is due at a time of the capture, never of the wall clock, so that runs repeat exactly."""

    def __init__(self, detector: Detector, tracker: ChannelBank, signals: Sequence[Signal]) -> None:
        self.detections: list[Detection] = []  # the first of each channel
        self._detector, self._tracker, self._signals = detector, tracker, signals
        self._lost = LostSignals(detector, tracker)
        self._lately: Sequence[Detection] = ()
        self._blind = strategy.searched_blind(signals)
        self._rota = deque((s, signal) for signal, satellites in self._blind.items() for s in satellites)
        self._scanned_s = self._last_find_s = 0.0
        self._aided_until_s = 0.0

    def take(self, detections: Sequence[Detection], found_s: float, coarse: Sequence[Detection] = ()) -> None:
        """Start tracking new satellites, each from as early as it can be found."""
        if not self._lately:
            self._lately, self._scanned_s = (*detections, *coarse), found_s
            self._lost.untracked = [d for d in coarse if d.signal not in self._signals]
        self._last_find_s = found_s if detections else self._last_find_s
        seen = {(d.satellite, d.signal) for d in self.detections}
        self.detections += [d for d in detections if (d.satellite, d.signal) not in seen]
        self._lost.start([self._look_back(d, found_s) for d in detections])

    def lose(self, channels: Iterable[Channel]) -> None:
        self._lost.add(channel for channel in channels if channel.track.ending is not Ending.DROPPED)

    def retry(self, now_s: float) -> bool:
        """Look again for lost satellites, up to now. Returns whether there is more to track."""
        return self._lost.retry(now_s)

    def scan(self, now_s: float) -> None:
        """Search for satellites that nobody has seen, when that is due. A stream gets a few every second."""
        is_file, elapsed_s = self._detector.baseband.history.source.seekable, now_s - self._scanned_s
        satellites = len({channel.track.satellite for channel in self._tracker.channels})
        round_s = _FILE_ROUND_S if is_file else _STREAM_ROUND_S * max(satellites / _ENOUGH_SATELLITES, 1)
        if satellites < _FEW_SATELLITES:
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
        margin_hz = 0 if known else _UNSEEN_DRIFT_HZ
        missing = {
            (t.satellite, t.signal): t
            for signal, satellites in self._blind.items()
            for t in strategy.missing_targets(self._detector, signal, satellites, self._lately, margin_hz)
        }
        if not known:
            missing |= {(d.satellite, d.signal): around(d, 3 * margin_hz) for d in self._lately}
        count, busy = math.ceil(share * len(self._rota)), self._busy()
        self._rota.rotate(count)
        due = itertools.islice(self._rota, count)
        targets = [missing[key] for key in due if key in missing and key not in busy]
        dwell_s = strategy.MEDIUM_S if may_have_risen else strategy.QUICK_S
        if found := self._lost.find(targets, now_s, dwell_s):
            found += strategy.companions(self._lost.detector_at(now_s), self._signals, found, now_s)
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
            if len(t.record) and t.stop_s > time_s - GIVE_UP_S
        }
        targets = [expectation.target(*key) for key, expectation in expected.items() if key not in taken]
        found = self._lost.detector_at(time_s).find(targets, time_s, 1.5 * strategy.DEEP_S)
        credited = [expected[d.satellite, d.signal].credit(d) for d in found]
        self.take(self._lost.genuine(credited, time_s), time_s)
        return True

    def _busy(self) -> set[Key]:
        tracked = {(track.satellite, track.signal) for track in self._tracker.open_tracks}
        return tracked | self._lost.keys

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
        while found_s > (limit_s if absent_s is None else absent_s + _ONSET_S):
            try_s = max(found_s - stride_s, limit_s) if absent_s is None else (absent_s + found_s) / 2
            if seen := self._lost.find_again([detection], try_s, self._lost.reach_hz(found_s - try_s)):
                detection, found_s, stride_s = seen[0], try_s, 2 * stride_s
            else:
                absent_s = try_s
        return detection
