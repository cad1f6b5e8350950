"""Finds signals again after a loss of lock: behind a wall, across lost samples, or at another frequency."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.acquisition import narrow_search, strategy
from gnssrx.acquisition.calibration import calibrate
from gnssrx.acquisition.cross_correlation import without_cross_correlations
from gnssrx.acquisition.detection import Detection, Target
from gnssrx.acquisition.detector import Detector
from gnssrx.signals import Satellite, Signal
from gnssrx.signals.replica import Replica, build_replica
from gnssrx.tracking import breaks
from gnssrx.tracking.bank import STEP_S, ChannelBank
from gnssrx.tracking.channel import Channel
from gnssrx.tracking.record import Ending, Track

GIVE_UP_S = 60.0
_FIRST_TRY_S, _SEARCH_EVERY_S = 0.03, 1.0
# How far a lost signal may stray from where it was going. Its last moments may have been an echo's.
_REACH_HZ, _WIDENING_HZ_S, _MAX_REACH_HZ = 120.0, 20.0, 1000.0
_REACH_M, _WIDENING_M_S, _CRYSTAL_DRIFT_M_S2 = 60.0, 25.0, 0.6
_ORBIT_TURN_PER_S = 2e-3  # in low orbit, a Doppler changes by up to this share of its range
_FADE_DB = 3.0
_NARROW_DWELL_S, _NARROW_TAPS_PER_STEP = 0.04, 16
_SEARCH_PROPOSAL_RATE, _NARROW_PROPOSAL_RATE = 0.03, 0.002
_WITNESSES, _TOGETHER_S = 3, 0.1
_STEP_REACH_HZ = 25e3  # with the shortest dwell; a longer one searches less far
_MOST_BY_A_JOLT_HZ = 100.0
_MAX_SIDE_PEAK_REPAIRS, _MAX_PULL_INS, _LONGEST_REST_S = 3, 6, 3.2

Key = tuple[Satellite, Signal]


def around(detection: Detection, reach_hz: float) -> Target:
    doppler_hz = detection.doppler_hz
    return Target(detection.satellite, detection.signal, doppler_hz - reach_hz, doppler_hz + reach_hz)


def _key(signal: Detection | Track) -> Key:
    return signal.satellite, signal.signal


@dataclass(slots=True, eq=False)
class _Loss:
    last: Detection  # its code and Doppler as last seen, with the strength that it had in good times
    lost_s: float
    due_s: float
    is_fresh: bool = False  # it was in lock, and has not been looked for since
    replica: Replica | None = None


class LostSignals:
    """Every try is due at a time of the capture, never of the wall clock, so that runs repeat exactly.

    A signal whose code can be predicted gets a narrow search at every step, which costs less than tracking
    it did. Only where samples may have been lost are all delays searched.
    """

    def __init__(self, detector: Detector, bank: ChannelBank) -> None:
        self._detector, self._bank = detector, bank
        self.untracked: Sequence[Detection] = ()  # strong signals that are not wanted, but leak into others
        self._orbit_hz_s = _ORBIT_TURN_PER_S * (detector.max_doppler_hz or 0.0)
        self._losses: dict[Key, _Loss] = {}
        self._best_cn0_dbhz: dict[Key, float] = {}  # of those that have been in lock
        self._side_peaks: Counter[Key] = Counter()
        self._failed_pull_ins: Counter[Key] = Counter()
        self._witnesses_due_s = 0.0

    @property
    def keys(self) -> set[Key]:
        return set(self._losses)

    def reach_hz(self, elapsed_s: float) -> float:
        """How far a Doppler may have moved in that time."""
        return min(_REACH_HZ + _WIDENING_HZ_S * elapsed_s, _MAX_REACH_HZ) + self._orbit_hz_s * elapsed_s

    def detector_at(self, time_s: float) -> Detector:
        return replace(self._detector, tuner_offset_hz=self._bank.calibration_at(time_s).tuner_offset_hz)

    def start(self, detections: Sequence[Detection]) -> None:
        """Track those. Any that fail to pull in are tried again, in case a gap or a fade was to blame."""
        failed = self._bank.start(detections)
        for detection in detections:
            key = _key(detection)
            loss = self._losses.pop(key, None)
            if detection not in failed:
                del self._failed_pull_ins[key]
                continue
            self._failed_pull_ins[key] += 1
            # A phantom would go on for ever.
            if key in self._best_cn0_dbhz or self._failed_pull_ins[key] <= _MAX_PULL_INS:
                due_s = detection.code_start_s + min(
                    0.05 * 2 ** min(self._failed_pull_ins[key], 9), _LONGEST_REST_S
                )
                loss = loss or _Loss(detection, detection.code_start_s, due_s)
                self._losses[key] = replace(loss, due_s=due_s)

    def add(self, channels: Iterable[Channel]) -> None:
        for channel in channels:
            track, key = channel.track, _key(channel.track)
            assert track.ended_s is not None
            self._side_peaks[key] = self._side_peaks[key] + 1 if channel.recovery else 0
            if channel.recovery and self._side_peaks[key] <= _MAX_SIDE_PEAK_REPAIRS:
                self.start([channel.recovery])
            elif not len(track.record):
                # A track that hardly lived should not be started again at once.
                self._losses[key] = _Loss(channel.as_detection(), track.ended_s, track.ended_s + STEP_S)
            else:
                usual_dbhz = track.detection_at((track.start_s + track.stop_s) / 2).cn0_dbhz
                self._best_cn0_dbhz[key] = max(self._best_cn0_dbhz.get(key, 0), usual_dbhz)
                last = replace(track.detection_at(math.inf), cn0_dbhz=self._best_cn0_dbhz[key])
                # At the very end of a capture, the try must come while there are samples left for it.
                baseband = self._detector.baseband
                left_s = (baseband.end or math.inf) / baseband.rate_hz - track.ended_s
                due_s = track.ended_s + (_FIRST_TRY_S if left_s > 2 * _FIRST_TRY_S else left_s / 8)
                self._losses[key] = _Loss(last, track.ended_s, due_s, is_fresh=True)

    def retry(self, now_s: float) -> bool:
        """Make the tries that are due before now. Returns whether the bank has anything new to do."""
        before = len(self._bank.channels), len(self._bank.breaks)
        baseband = self._detector.baseband
        while (due_s := min((loss.due_s for loss in self._losses.values()), default=now_s)) < now_s:
            batch = [loss for loss in self._losses.values() if loss.due_s < due_s + _FIRST_TRY_S]
            at_s = max(*(loss.due_s for loss in batch), baseband.earliest / baseband.rate_hz)
            self._call_witnesses(at_s)
            self._try(batch, at_s)
        return before != (len(self._bank.channels), len(self._bank.breaks))

    def find(self, targets: Sequence[Target], start_s: float, dwell_s: float) -> list[Detection]:
        detector = replace(self.detector_at(start_s), proposal_rate=_SEARCH_PROPOSAL_RATE)
        return self.genuine(detector.find(targets, start_s, dwell_s), start_s)

    def find_again(self, known: Sequence[Detection], start_s: float, reach_hz: float) -> list[Detection]:
        """Search all delays for signals of about that Doppler and strength."""
        baseband = self._detector.baseband
        start_s = max(start_s, baseband.earliest / baseband.rate_hz)
        by_dwell: dict[float, list[Target]] = {}
        for last in known:
            step_hz = self._stepped_hz(start_s) - self._stepped_hz(last.code_start_s)
            target = around(replace(last, doppler_hz=last.doppler_hz + step_hz), reach_hz)
            by_dwell.setdefault(_dwell_s(last), []).append(target)
        return [d for dwell_s, targets in by_dwell.items() for d in self.find(targets, start_s, dwell_s)]

    def _stepped_hz(self, time_s: float) -> float:
        return sum(known.step_hz for known in self._bank.breaks if known.capture_s < time_s)

    def genuine(self, found: list[Detection], time_s: float) -> list[Detection]:
        """Without what the satellites that were there at that time can explain."""
        return found and without_cross_correlations(
            found, [*self.untracked, *self._bank.strengths_at(time_s)]
        )

    def _has_break_since(self, loss: _Loss) -> bool:
        return any(known.capture_s > loss.lost_s - breaks.SETTLE_S for known in self._bank.breaks)

    def _try(self, batch: Sequence[_Loss], at_s: float) -> None:
        found, anywhere = [], []
        for loss in batch:
            elapsed_s, loss.is_fresh = at_s - loss.lost_s, False
            unknown_m_s2 = _CRYSTAL_DRIFT_M_S2 + self._orbit_hz_s * loss.last.signal.wavelength_m
            reach_m = _REACH_M + elapsed_s * (_WIDENING_M_S + unknown_m_s2 * elapsed_s / 2)
            taps = narrow_search.tap_count(self._detector.response(loss.last.signal), reach_m)
            if taps is None or self._has_break_since(loss):
                anywhere.append(loss)
                loss.due_s = at_s + _rest_s(elapsed_s, loss.last)
                continue
            steps = math.ceil(taps / _NARROW_TAPS_PER_STEP)
            loss.due_s = at_s + steps * STEP_S
            if detection := self._find_near(loss, at_s, taps):
                # It may have come back in the steps that were skipped.
                earlier_s = np.arange(at_s - STEP_S, max(at_s - (steps - 0.5) * STEP_S, loss.lost_s), -STEP_S)
                tries = (self._find_near(loss, float(time_s), taps) for time_s in earlier_s[::-1])
                found.append(next(filter(None, tries), detection))
        found = self.genuine(found, at_s)
        if anywhere:
            elapsed_s = at_s - min(loss.lost_s for loss in anywhere)
            found += self.find_again([loss.last for loss in anywhere], at_s, self.reach_hz(elapsed_s))
        self.start(found)
        for loss in batch:
            if at_s > loss.lost_s + GIVE_UP_S:
                self._losses.pop(_key(loss.last), None)

    def _find_near(self, loss: _Loss, at_s: float, taps: int) -> Detection | None:
        """Search where the signal would be if its Doppler had stayed as it was."""
        detector, last = replace(self.detector_at(at_s), proposal_rate=_NARROW_PROPOSAL_RATE), loss.last
        response, baseband = detector.response(last.signal), detector.baseband
        code_doppler_hz = last.doppler_hz - detector.tuner_offset_hz
        if loss.replica is None:
            loss.replica = build_replica(response, last.satellite, baseband.rate_hz, code_doppler_hz)
        period_s = last.signal.code_period_s / last.signal.code_rate(code_doppler_hz)
        dwell_s = max(_dwell_s(last), _NARROW_DWELL_S)
        peak = narrow_search.search(
            baseband,
            response,
            loss.replica,
            code_start_s=at_s + (last.code_start_s - at_s) % period_s,
            doppler_hz=last.doppler_hz,
            taps=taps,
            reach_hz=self.reach_hz(at_s - loss.lost_s),
            dwell_s=dwell_s,
        )
        return detector.confirm(peak, last.satellite, last.signal, at_s, dwell_s) if peak else None

    def _call_witnesses(self, at_s: float) -> None:
        """Where signals vanished together or none is left, seek the strongest everywhere, to learn why."""
        held = (loss for key, loss in self._losses.items() if key in self._best_cn0_dbhz)
        unexplained = [loss for loss in held if loss.lost_s < at_s and not self._has_break_since(loss)]
        together = [loss for loss in unexplained if loss.is_fresh and loss.lost_s > at_s - 2 * _TOGETHER_S]
        gone = len({loss.last.satellite for loss in together})
        left = len(
            {c.track.satellite for c in self._bank.channels if _started_before(c, at_s - 2 * _TOGETHER_S)}
        )
        is_sudden = gone > 0 and gone >= left / 2
        if not is_sudden and (left or not unexplained or at_s < self._witnesses_due_s):
            return
        instant_s = (
            float(np.median([loss.lost_s for loss in together])) if is_sudden
            else max(loss.lost_s for loss in unexplained)
        )  # fmt: skip
        weakest_first = sorted(together if is_sudden else unexplained, key=lambda loss: loss.last.cn0_dbhz)
        best = {loss.last.satellite: loss.last for loss in weakest_first}
        called = sorted(best.values(), key=lambda last: -last.cn0_dbhz)[:_WITNESSES]
        self._witnesses_due_s = at_s + _rest_s(at_s - instant_s, called[-1])
        returned = self.find_again(called, at_s, self.reach_hz(at_s - instant_s))
        if is_sudden and gone > left and not returned:
            wide_hz = _STEP_REACH_HZ * math.sqrt(strategy.QUICK_S / _dwell_s(called[0]))
            if first := self.find_again(called[:1], at_s, wide_hz):
                step_hz = first[0].doppler_hz - called[0].doppler_hz
                moved = [replace(last, doppler_hz=last.doppler_hz + step_hz) for last in called[1:]]
                returned = first + self.find_again(moved, at_s, _REACH_HZ)
        detector = self.detector_at(at_s)
        lost = [best[detection.satellite] for detection in returned]
        cause = breaks.shown_by_returns(lost, returned, instant_s, detector.tuner_offset_hz)
        if not cause:
            return
        if cause.cause is Ending.GAP:
            self._bank.note_break(cause)
        elif abs(cause.step_hz) > _MOST_BY_A_JOLT_HZ:
            self._bank.note_break(cause, calibrate(detector, returned))
        elif self._all_share(cause, best, at_s):
            self._bank.note_break(cause)

    def _all_share(self, step: breaks.Break, lost: Mapping[Satellite, Detection], at_s: float) -> bool:
        """A jolt moves satellites that lie the same way alike, so a small step needs every witness."""
        returned = self.find_again(list(lost.values()), at_s, _REACH_HZ + abs(step.step_hz))
        pairs = [(lost[new.satellite], new) for new in returned] + [
            (track.detection_at(step.capture_s), track.detection_at(step.capture_s + 2 * _TOGETHER_S))
            for track in (c.track for c in self._bank.channels if _started_before(c, step.capture_s))
        ]
        olds, news = [old for old, _ in pairs], [new for _, new in pairs]
        cause = breaks.shown_by_returns(olds, news, step.capture_s, self.detector_at(at_s).tuner_offset_hz)
        return cause is not None and cause.cause is Ending.FREQUENCY_STEP


def _started_before(channel: Channel, time_s: float) -> bool:
    return len(channel.track.record) > 0 and channel.track.start_s < time_s


def _rest_s(elapsed_s: float, last: Detection) -> float:
    """Between searches of all delays. It grows with the time since the loss, and more for a long dwell."""
    return min(0.1 + elapsed_s / 2, _SEARCH_EVERY_S * max(_dwell_s(last) / _NARROW_DWELL_S, 1))


def _dwell_s(last: Detection) -> float:
    """In steps of 3 dB, so that many signals share one search."""
    return strategy.dwell_for(3 * round(last.cn0_dbhz / 3) - _FADE_DB)
