"""What each break was: lost samples and how many, a step in frequency, or only a blocked sky.

The fit is made once the tracks on both sides exist. It compares each satellite's last code and Doppler before
the break with its first after the break.
"""

import math
from bisect import bisect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.estimation.modular import Modular
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.smoothing.delay import estimate_tuner_offset
from gnssrx.timing.segments import Segment, TunerOf
from gnssrx.tracking.arrivals import Arrival, Crossing, last_of_each_channel, pair_up
from gnssrx.tracking.breaks import ALARM_SIGMAS, SETTLE_S, doppler_step
from gnssrx.tracking.record import Ending, Track

_OVERLAP_S = 0.25  # a weak channel may not notice a break for this long
_MESSAGE_S = 2.0  # the shortest period that only a message or an overlay code shows
_REPLICA_SIGMA_M = 10.0  # of a loop's code at the very end of a track, or at its very start
_SURE_SIGMAS = 3.0  # a satellite's code step passes this in noise once in 370, and most of them must


@dataclass(frozen=True, slots=True)
class Gap:
    capture_s: float
    samples: int | None  # of the file: negative if they were repeated, None if it could not be worked out


@dataclass(frozen=True, slots=True)
class FrequencyStep:
    capture_s: float
    step_hz: float | None  # of every carrier; None if it could not be measured
    tuner: Gaussian[float]  # from there on


@dataclass(frozen=True, slots=True)
class Tuning:
    """The tuner's offset through a capture."""

    offsets: tuple[Gaussian[float], ...]  # before the first step, and after each
    steps: tuple[FrequencyStep, ...]

    def at(self, capture_s: float) -> Gaussian[float]:
        return self.offsets[bisect(self.steps, capture_s, key=lambda step: step.capture_s)]

    def of(self, track: Track) -> Gaussian[float]:
        return self.at(_middle_s(track))


def fit_tuning(slopes: Mapping[Track, tuple[float, float]], rough: Gaussian[float]) -> Tuning:
    """From each track's `offset_slope`. A cut is a step if the Dopplers show one, or the codes a bend."""
    ends_s = np.sort([track.ended_s or 0.0 for track in slopes if track.ending is Ending.FREQUENCY_STEP])
    groups = np.split(ends_s, np.flatnonzero(np.diff(ends_s) > SETTLE_S) + 1)
    cuts_s = [float(np.median(group)) for group in groups if len(group)]
    stretches: list[list[Track]] = [[] for _ in range(len(cuts_s) + 1)]
    for track in slopes:
        stretches[bisect(cuts_s, _middle_s(track))].append(track)

    def offset(tracks: Sequence[Track], prior: Gaussian[float]) -> Gaussian[float]:
        return estimate_tuner_offset([(track.signal, *slopes[track]) for track in tracks], prior)

    before, offsets, steps = stretches[0], [offset(stretches[0], prior := rough)], []
    for cut_s, after in zip(cuts_s, stretches[1:], strict=True):
        crossings = _cross(before, after, lambda track, at_s: Arrival.of_track(track, at_s, Modular(0), 0.0))
        step = doppler_step(crossings, [*before, *after], cut_s) if crossings else Gaussian(0.0, math.inf)
        old = offsets[-1]
        new = offset(after, wide := Gaussian(old.mean + step.mean / 2, rough.sigma + abs(step.mean)))
        bend = Gaussian(new.mean - old.mean, math.hypot(new.sigma, old.sigma))
        by_sigma = sorted((step, bend), key=lambda one: one.sigma)
        step_hz = next((one.mean for one in by_sigma if abs(one.mean) > ALARM_SIGMAS * one.sigma), None)
        if step_hz or not crossings:
            before, prior = after, wide
            offsets.append(new)
            steps.append(FrequencyStep(cut_s, step_hz, new))
        else:  # the cut was needless, and one offset serves both sides
            offsets[-1] = offset(before := [*before, *after], prior)
    return Tuning(tuple(offsets), tuple(steps))


def _middle_s(track: Track) -> float:
    return (track.start_s + track.stop_s) / 2


def _cross(
    before: Iterable[Track], after: Iterable[Track], arrival: Callable[[Track, float], Arrival]
) -> list[Crossing]:
    last = last_of_each_channel(sorted(before, key=lambda track: track.stop_s))
    first = last_of_each_channel(sorted(after, key=lambda track: -track.start_s))
    return pair_up([arrival(t, t.stop_s) for t in last], [arrival(t, t.start_s) for t in first])


class _Boundary:
    """The fit of the time lost between two segments. Each code steps by that time, sped up by its Doppler."""

    def __init__(self, before: Segment, after: Segment) -> None:
        stop_s = before.stop_s
        latest = [track for track in before.readings if track.stop_s > stop_s - 2 * _OVERLAP_S]
        cut = [track for track in latest if track.ending in (Ending.GAP, Ending.FREQUENCY_STEP)]
        self.capture_s = float(np.median([track.ended_s or track.stop_s for track in cut or latest]))
        self.is_abrupt = any(track.ending is Ending.GAP for track in cut)  # a running test saw samples go
        self._is_sure, self._overlaps = before.is_sure and after.is_sure, after.start_s < stop_s

        def arrival(track: Track, at_s: float) -> Arrival:
            return (before if track in before.readings else after).arrival(track, at_s)

        every = sorted(_cross(before.readings, after.readings, arrival), key=lambda one: one.modulus_ms)
        longest = [one for one in every if one.modulus_ms == every[-1].modulus_ms]
        self.crossings = crossings = longest if len(longest) > 1 else every
        if not crossings:
            return
        # A crystal's step bends the codes at its own instant.
        meeting_s = self.capture_s if cut and not self.is_abrupt else None
        first_s = crossings[0].code_step_s(meeting_s)
        self._steps_s = np.array([one.code_step_s(meeting_s, first_s) for one in crossings])
        self._dopplers = np.array([(one.old.code_doppler + one.new.code_doppler) / 2 for one in crossings])
        self._period_s = crossings[0].modulus_ms / 1000
        outage_s = max(one.outage_s for one in crossings)
        echo_m = 0 if self.is_abrupt else SURROUNDINGS.echo_delay_m + SURROUNDINGS.echo_drift_m_s * outage_s
        unseen_m = SURROUNDINGS.acceleration_m_s2 * outage_s**2 / 8
        self.sigma_s = math.hypot(_REPLICA_SIGMA_M, echo_m, unseen_m) / SPEED_OF_LIGHT_M_S

    def _lost_by_drift_s(self) -> tuple[float, float]:
        """The time lost and its sigma. It has no ambiguity, since the satellites moved apart meanwhile."""
        spread = self._dopplers - self._dopplers.mean()
        if len(spread) < 3 or not (size := float(spread @ spread)):
            return 0.0, math.inf
        return float(spread @ self._steps_s) / size, self.sigma_s / math.sqrt(size)

    def runs_on(self, sample_s: float) -> bool:
        """Whether the signals merely went and came back, with every code where it would have been."""
        if not self.crossings:
            return self._overlaps
        # Lost samples move every code, and by a sample at least. An echo moves only its own.
        sure_s = 0.0 if self.is_abrupt else _SURE_SIGMAS * self.sigma_s
        if np.quantile(np.abs(self._steps_s), 1 / 3) > max(sure_s, sample_s / 2):
            return False
        if self._period_s >= SURROUNDINGS.longest_gap_s:
            return not self.is_abrupt or abs(float(np.median(self._steps_s))) < sample_s / 2
        # Whole periods of the codes may be missing.
        lost_s, sigma_s = self._lost_by_drift_s()
        if ALARM_SIGMAS * sigma_s < self._period_s / 2:
            return abs(lost_s) < self._period_s / 2
        one_period_s = np.linalg.norm(self._dopplers) * self._period_s  # would have moved the codes this far
        if one_period_s > _SURE_SIGMAS * np.linalg.norm(self._steps_s) + self.sigma_s:
            return True
        return abs(lost_s) < ALARM_SIGMAS * sigma_s and not self.is_abrupt

    def lost_s(self) -> float | None:
        """The time lost, if the evidence leaves only one choice of whole periods."""
        if not (self.crossings and self._is_sure):
            return None
        steps_s, period_s = self._steps_s, self._period_s
        if period_s < SURROUNDINGS.longest_gap_s:
            rough_s, sigma_s = self._lost_by_drift_s()
            off_s = math.remainder(float(np.median(steps_s)) - rough_s, period_s)
            if period_s < max(_MESSAGE_S, 2 * ALARM_SIGMAS * sigma_s) or abs(off_s) > period_s / 4:
                return None
            steps_s = steps_s + (rough_s + off_s - np.median(steps_s))
        return float(np.median(steps_s / (1 + self._dopplers)))


def split_at_gaps(readings: Mapping[Track, Modular], tuner_of: TunerOf, rate_hz: float) -> list[Segment]:
    """One clock runs on through an outage, unless the codes come back out of step with it."""
    groups: list[dict[Track, Modular]] = []
    first_s = last_s = -math.inf
    for track in sorted(readings, key=lambda track: track.start_s):
        if track.start_s > min(last_s, max(last_s - _OVERLAP_S, first_s + _OVERLAP_S)):
            groups.append({})
            first_s = track.start_s
        groups[-1][track] = readings[track]
        last_s = max(last_s, math.inf if track.ended_s is None else track.stop_s)

    segments: list[Segment] = []
    for after in (Segment.of(group, tuner_of) for group in groups):
        if segments and _Boundary(segments[-1], after).runs_on(1 / rate_hz):
            after = Segment.of({**segments.pop().readings, **after.readings}, tuner_of)
        segments.append(after)
    return segments


def carry_time(segments: Sequence[Segment]) -> list[Segment]:
    """Across each gap that can be measured, give the time to the side that knows less of it."""
    segments, order = list(segments), range(1, len(segments))
    for index in (*order, *reversed(order)):
        before, after = segments[index - 1 : index + 1]
        if before.clock.modulus_ms == after.clock.modulus_ms:
            continue
        boundary = _Boundary(before, after)
        if (lost_s := boundary.lost_s()) is not None:
            crossing = boundary.crossings[0]
            old, new, apart_s = crossing.old.sent, crossing.new.sent, crossing.outage_s + lost_s
            if old.modulus_ms > new.modulus_ms:
                segments[index] = after.moved(new, old + apart_s)
            else:
                segments[index - 1] = before.moved(old, new + -apart_s)
    return segments


def measure_gaps(segments: Sequence[Segment], rate_hz: float, end_s: float) -> list[Gap]:
    """The gaps between the segments, and any that came too near `end_s` for a track to follow it."""
    gaps = []
    for boundary in (_Boundary(*pair) for pair in pairwise(segments)):
        if (lost_s := boundary.lost_s()) is None:
            gaps += [Gap(boundary.capture_s, None)] * bool(boundary.crossings or boundary.is_abrupt)
        elif samples := round(lost_s * rate_hz):
            is_exact = boundary.sigma_s * rate_hz < 2  # to a sample or two
            gaps.append(Gap(boundary.capture_s, samples if is_exact else None))
    last = [track for segment in segments[-1:] for track in segment.readings]
    cut_s = max((track.ended_s or 0.0 for track in last if track.ending is Ending.GAP), default=-math.inf)
    return gaps + [Gap(cut_s, None)] * (cut_s > end_s - _OVERLAP_S)
