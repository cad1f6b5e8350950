"""The queue that decides, after the cold start, which channels are searched for and when.

Every channel that is not being tracked waits in it. A lost signal's prior comes from where it was last seen,
and any other's from `Knowledge`. Searches are due at times of the capture, so that runs repeat exactly.
"""

import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.dwell import (
    LEAST_LOOK_S,
    MEDIUM_S,
    QUICK_S,
    SPARING_PROPOSAL_RATE,
    dwell_for,
)
from gnssrx.acquisition.search import Effort, other_signals, tap_count
from gnssrx.acquisition.tap_search import forget_replicas
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.receiver.search.budget import CHEAP_PACE, DEAR_PACE, UNLIKELY_PACE, SearchBudget
from gnssrx.receiver.search.channels import by_cost, channels_of, leading_channels
from gnssrx.receiver.search.cold_start import (
    ENOUGH_SATELLITES,
    FEW_SATELLITES,
    ROUND_S,
    SHORT_ROUND_S,
    ColdStart,
)
from gnssrx.receiver.search.reacquisition import Reacquisition
from gnssrx.signals import Channel, Signal
from gnssrx.signals.prior import Prior
from gnssrx.tracking.bank import STEP_S, ChannelBank
from gnssrx.tracking.channel import TrackingChannel
from gnssrx.tracking.record import Ending

_FIRST_ROUND_S = 5.0  # a shorter capture takes less time to track than a deep search would
_LAST_ROUND_S = 0.5  # before the end of the capture: room for the search and for pull-in
_FIRST_TRY_S = 0.03  # after a loss, whose time is known to about 20 ms
_TAPS_PER_STEP = 16  # that a lost signal may use, so that seeking it costs less than tracking it did
_STRONGEST = 3  # lost satellites that are sought everywhere: the fewest that give a majority against one
_MAX_RETRIES = 6  # failed pull-ins or repairs of a side peak, in a row; a phantom would go on for ever


@dataclass(slots=True, eq=False)
class _Request:
    """One channel's place in the queue."""

    channel: Channel
    due_s: float = math.inf
    searched_s: float = 0.0
    is_tracked: bool = False
    found: Detection | None = None  # where a round last found it, which may lie ahead of its track
    last: Detection | None = None  # while it is lost: as it was last seen, with its strength in good times
    lost_s: float = 0.0
    is_fresh: bool = False  # it was in lock, and has not been searched for since
    best_cn0_dbhz: float = 0.0  # zero until it has been in lock
    side_peaks: int = 0
    failed_pull_ins: int = 0


class SearchQueue:
    """Starts the bank's channels: first those of the cold start, and then whatever its searches find."""

    def __init__(
        self, first: ColdStart, bank: ChannelBank, signals: Sequence[Signal], threads: Executor
    ) -> None:
        self.detections: list[Detection] = []  # the first of each channel
        self.seeks_new = True  # if not, only lost signals are searched for
        self._first, self._bank, self._signals, self._knowledge = first, bank, signals, first.knowledge
        self._is_file = not bank.baseband.history.forgets
        self._leading = set(leading_channels(signals))
        self._requests = {channel: _Request(channel) for channel in channels_of(signals)}
        self._sparing = Effort(threads, proposal_rate=SPARING_PROPOSAL_RATE)
        untracked = [detection for detection in first.coarse if detection.signal not in signals]
        self._again = Reacquisition(bank, self._sparing, untracked, first.knowledge.max_doppler_hz)
        self._last_round_s = self._last_find_s = first.start_s
        self._first_round_s = first.start_s + _FIRST_ROUND_S
        # In a file, a weak satellite can wait for a deep search, since it is followed back.
        self._budget = SearchBudget(self._first_round_s, QUICK_S if self._is_file else MEDIUM_S)
        self._fixed_s = self._strongest_due_s = -math.inf

    def learn(self, knowledge: Knowledge) -> None:
        """Take the priors from that fix. If it is the first for a while, search at once where it points."""
        if knowledge.capture_s > self._fixed_s + ROUND_S:
            for prior in knowledge.priors([r.channel for r in self._unseen()], knowledge.capture_s):
                if prior.has_orbit:
                    self._requests[prior.channel].due_s = knowledge.capture_s
        self._knowledge, self._fixed_s = knowledge, knowledge.capture_s

    def add_lost(self, ended: Iterable[TrackingChannel]) -> None:
        """Put the channels whose tracks have ended back in the queue."""
        for channel in ended:
            track, request = channel.track, self._requests[channel.track.channel]
            assert track.ended_s is not None
            if any(other.track.channel == track.channel for other in self._bank.channels):
                continue  # it was restarted on another peak
            request.is_tracked, request.lost_s, request.searched_s = False, track.ended_s, track.ended_s
            request.side_peaks = request.side_peaks + 1 if channel.recovery else 0
            if track.ending is Ending.DROPPED:
                continue
            if channel.recovery and request.side_peaks <= _MAX_RETRIES:
                self._start([channel.recovery])
            elif not len(track.record):  # a track that hardly lived should not be started again at once
                request.last, request.due_s = channel.as_detection(), track.ended_s + STEP_S
            else:
                usual_dbhz = track.detection_at((track.start_s + track.stop_s) / 2).cn0_dbhz
                request.best_cn0_dbhz, request.is_fresh = max(request.best_cn0_dbhz, usual_dbhz), True
                request.last = replace(track.detection_at(math.inf), cn0_dbhz=request.best_cn0_dbhz)
                # At the very end of a capture, the try must come while there are samples left for it.
                left_s = self._end_s - track.ended_s
                request.due_s = track.ended_s + (_FIRST_TRY_S if left_s > 2 * _FIRST_TRY_S else left_s / 8)

    def advance(self, until_s: float, is_last: bool = False) -> bool:
        """Make the searches that are due before `until_s`. Returns whether the bank has new work."""
        bank, baseband = self._bank, self._bank.baseband
        before = len(bank.channels), len(bank.breaks)
        if not self.detections:
            self._start_new(self._first.detections, self._first.start_s)
        until_s = min(until_s, self._end_s)
        self._schedule_round(until_s, is_last)
        while (due_s := min(request.due_s for request in self._requests.values())) < until_s:
            batch = [request for request in self._requests.values() if request.due_s < due_s + _FIRST_TRY_S]
            at_s = max(*(request.due_s for request in batch), baseband.earliest / baseband.rate_hz)
            unseen = [request for request in batch if not request.last]
            if lost := [request for request in batch if request.last]:
                self._search_strongest_everywhere(at_s)
                self._search_lost(lost, at_s)
            if unseen:
                self._search_unseen(unseen, at_s, is_last)
        return before != (len(bank.channels), len(bank.breaks))

    @property
    def _end_s(self) -> float:
        return (self._bank.baseband.end or math.inf) / self._bank.baseband.rate_hz

    def _unseen(self) -> list[_Request]:
        return [request for request in self._requests.values() if not (request.is_tracked or request.last)]

    def _round_s(self) -> float:
        """The time between two searches for a channel that has not been seen."""
        satellites = len({channel.track.satellite for channel in self._bank.channels})
        round_s = ROUND_S if self._is_file else ROUND_S * max(satellites / (ENOUGH_SATELLITES + 1), 1)
        # A poor sky is searched sooner, but ever less often while that brings nothing.
        hurried_s = max(self._last_round_s - self._last_find_s, SHORT_ROUND_S)
        return min(hurried_s, round_s) if satellites < FEW_SATELLITES else round_s

    def _schedule_round(self, now_s: float, is_last: bool) -> None:
        """Make every unseen channel due within a round, and once more before the capture ends.

        A file's channels are due together, and share their spectra. A stream gets a few each second.
        """
        round_s, unseen = self._round_s(), self._unseen()
        is_first = self._last_round_s < self._first_round_s
        next_s = self._first_round_s if is_first else self._last_round_s + round_s
        # The dearer signals come first, since the cold start's deep search reaches them last.
        for turn, request in enumerate(reversed(unseen), 1):
            if is_last and now_s > self._last_round_s + SHORT_ROUND_S / 4:  # sooner, little can have changed
                request.due_s = now_s - _LAST_ROUND_S
            elif self._is_file:
                request.due_s = min(request.due_s, max(next_s, now_s))
            elif request.due_s > math.ceil(now_s + round_s):
                request.due_s = math.ceil(now_s + round_s * turn / len(unseen))

    def _search_unseen(self, requests: Sequence[_Request], at_s: float, is_last: bool) -> None:
        dwells_s = self._dwells_s(requests, at_s, is_last)
        self._last_round_s, due_s = at_s, math.inf if self._is_file else math.ceil(at_s + self._round_s())
        for request in requests:
            request.due_s = due_s
        if not self.seeks_new:
            return
        bank, knowledge, once = self._bank, self._knowledge, Effort(self._sparing.threads)
        if tracked := bank.strengths_at(at_s):
            tracked_hz = {detection.channel: detection.doppler_hz for detection in tracked}
            knowledge = replace(knowledge.at(at_s), tuner=bank.tuner_at(at_s))
            self._knowledge = knowledge = knowledge.with_dopplers(tracked_hz)
        priors = knowledge.priors([request.channel for request in requests], at_s)
        found = self._again.find([prior for prior in priors if prior.has_orbit], once)
        # A full sky shows the crystal to within the margin that a Doppler's limit leaves for an aircraft.
        is_full = len({detection.satellite for detection in tracked}) >= ENOUGH_SATELLITES
        centred = replace(knowledge.at(at_s), crystal=Gaussian(knowledge.crystal.mean, 0.0))
        for dwell_s in sorted({*dwells_s.values()} - {0.0}):
            channels = [p.channel for p in priors if not p.has_orbit and dwells_s.get(p.channel) == dwell_s]
            blind = (centred if is_full and dwell_s > MEDIUM_S else knowledge).priors(channels, at_s)
            found += self._again.find(blind, replace(self._sparing, dwell_s=dwell_s), found)
        unseen = [request.channel for request in self._unseen()]
        leads = [*found, *(d for d in tracked if d.satellite in {r.channel.satellite for r in requests})]
        found += other_signals(bank.baseband, leads, unseen, at_s, knowledge.tuner.mean, once)
        self._start_new(found, at_s)

    def _dwells_s(self, requests: Sequence[_Request], at_s: float, is_last: bool) -> dict[Channel, float]:
        """For each leading channel's blind search. A stream, or a poor or changing sky, cannot wait."""
        cheap, seen = by_cost(self._signals)[:2], {(d.signal, d.satellite.system) for d in self.detections}
        is_poor = len({channel.track.satellite for channel in self._bank.channels}) < FEW_SATELLITES
        is_changing = self._last_find_s >= self._last_round_s > self._first_round_s
        is_urgent, dwells_s = is_poor or is_changing or not self._is_file, {}
        for channel in (request.channel for request in requests if request.channel in self._leading):
            is_likely = (channel.signal, channel.satellite.system) in seen
            pace = CHEAP_PACE if channel.signal in cheap else DEAR_PACE if is_likely else UNLIKELY_PACE
            dwells_s[channel] = self._budget.spend(channel, at_s, pace, is_urgent, is_last)
        return dwells_s

    def _search_lost(self, requests: Sequence[_Request], at_s: float) -> None:
        priors = {r.channel: self._again.prior(r.last, at_s) for r in requests if r.last}
        found = self._again.find(priors.values())
        for index, detection in enumerate(found):
            absent_s = self._requests[detection.channel].searched_s
            if at_s - absent_s > 1.5 * STEP_S:  # it may have come back during the steps that were skipped
                any_delay = not tap_count(self._bank.baseband, priors[detection.channel])
                found[index] = self._again.follow_back(detection, at_s, absent_s, any_delay)
        for request in requests:
            request.searched_s, request.is_fresh = at_s, False
            request.due_s = at_s + self._pause_s(priors[request.channel], at_s - request.lost_s)
        self._start(found)
        for request in requests:
            if request.last and at_s > request.lost_s + SURROUNDINGS.obstacle_s:
                self._give_up(request, at_s)
        if not any(request.last for request in self._requests.values()):
            forget_replicas()

    def _pause_s(self, prior: Prior, lost_for_s: float) -> float:
        """Between two searches for a lost signal. The dearer the search, the longer the pause."""
        if taps := tap_count(self._bank.baseband, prior):
            return STEP_S * math.ceil(taps / _TAPS_PER_STEP)
        # It grows with the time since the loss: to a second, and further for a long dwell.
        return min((STEP_S + lost_for_s) / 2, max(dwell_for(prior) / LEAST_LOOK_S, 1.0))

    def _search_strongest_everywhere(self, at_s: float) -> None:
        """Where signals vanished together or none is left, the cause may be a gap or a frequency step."""
        lost = [r for r in self._requests.values() if r.last and r.best_cn0_dbhz and r.lost_s < at_s]
        unexplained = [request for request in lost if not self._again.has_break_since(request.lost_s)]
        together = [request for request in unexplained if request.is_fresh and request.lost_s > at_s - STEP_S]
        tracks = (channel.track for channel in self._bank.channels if len(channel.track.record))
        left = len({track.satellite for track in tracks if track.start_s < at_s - STEP_S})
        gone = len({request.channel.satellite for request in together})
        is_sudden = gone > 0 and gone >= left / 2
        if is_sudden or (unexplained and not left and at_s >= self._strongest_due_s):
            requests = sorted(together if is_sudden else unexplained, key=lambda r: r.best_cn0_dbhz)
            best = {request.channel.satellite: request.last for request in requests if request.last}
            strongest = sorted(best.values(), key=lambda last: -last.cn0_dbhz)[:_STRONGEST]
            weakest = self._again.prior(strongest[-1], at_s, any_delay=True)
            self._strongest_due_s = at_s + self._pause_s(weakest, at_s - max(r.lost_s for r in requests))
            self._again.search_everywhere(strongest, at_s, may_have_stepped=is_sudden and gone > left)

    def _start_new(self, detections: Sequence[Detection], found_s: float) -> None:
        """Track each from as early as it can be found."""
        seen = {detection.channel for detection in self.detections}
        self.detections += [detection for detection in detections if detection.channel not in seen]
        for detection in (detections := [one for one in detections if one.has_sign]):
            self._last_find_s, self._requests[detection.channel].found = found_s, detection
        self._start([self._again.follow_back(detection, found_s) for detection in detections])

    def _give_up(self, request: _Request, at_s: float) -> None:
        """Leave the channel to the rounds, unless one of them has found it further on."""
        request.last, request.due_s = None, math.inf
        if request.found and request.found.code_start_s > at_s + STEP_S:
            found, request.found, request.failed_pull_ins = request.found, None, 0
            self._start([self._again.follow_back(found, found.code_start_s, at_s)])

    def _start(self, detections: Sequence[Detection]) -> None:
        """Any that fail to pull in are tried again, ever later, in case a gap or a fade was to blame."""
        failed = self._bank.start(detections)
        for detection in detections:
            request, start_s = self._requests[detection.channel], detection.code_start_s
            request.is_tracked = detection not in failed
            request.failed_pull_ins = 0 if request.is_tracked else request.failed_pull_ins + 1
            if request.is_tracked:
                request.last, request.due_s = None, math.inf
            elif request.failed_pull_ins > _MAX_RETRIES and not request.best_cn0_dbhz:
                self._give_up(request, start_s)
            else:
                if not request.last:
                    request.last, request.lost_s = detection, start_s
                    request.searched_s = start_s
                request.due_s = start_s + STEP_S / 4 * 2 ** min(request.failed_pull_ins, _MAX_RETRIES)
