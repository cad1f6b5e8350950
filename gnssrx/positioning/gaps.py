"""Splits the tracks where none spans, and works out how many samples were lost there."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.positioning.timing import Clock, Reading, align, code_time_s
from gnssrx.tracking.record import Ending, Track

_OVERLAP_S = 0.25  # a weak channel may not notice a gap for this long
_MESSAGE_MS = 2000  # the shortest period that only a message or an overlay code shows
_LONGER_THAN_ANY_GAP_MS = 3_600_000
_ACCELERATION_M_S2 = 2.0  # what extrapolating across an outage may miss, the oscillator's drift included
_RANGE_SIGMA_M = 10.0
_MAX_SAMPLE_ERROR = 2.0


@dataclass(frozen=True, slots=True)
class Segment:
    """Tracks between which no samples were lost, on one receiver clock."""

    clock: Clock
    readings_ms: Mapping[Track, int]  # of the tracks whose ambiguity is settled
    tracks: tuple[Track, ...]

    def moved(self, ms: int, modulo_ms: int) -> "Segment":
        """The same, once it is known that everything was sent that much later."""
        clock = Clock(self.clock.ms + ms, self.clock.rest_s, modulo_ms)
        return Segment(clock, {track: value + ms for track, value in self.readings_ms.items()}, self.tracks)


@dataclass(frozen=True, slots=True)
class Gap:
    capture_s: float
    samples: int | None  # of the file; None if that could not be worked out


def split_at_gaps(readings: Mapping[Track, Reading], tuner_offset_hz: float) -> list[Segment]:
    groups: list[list[Track]] = []
    first_s = last_s = -math.inf
    for track in sorted(readings, key=lambda track: track.start_s):
        if track.start_s > last_s or track.start_s > max(last_s, first_s + 2 * _OVERLAP_S) - _OVERLAP_S:
            groups.append([])
            first_s = track.start_s
        groups[-1].append(track)
        last_s = max(last_s, math.inf if track.ended_s is None else track.stop_s)
    return [
        Segment(*align(group, [readings[t] for t in group], tuner_offset_hz), tuple(group))
        for group in groups
    ]


@dataclass(frozen=True, slots=True)
class _Crossing:
    """How far each satellite's code ran on across a break: the time lost times (1 + its speed)."""

    ambiguous_ms: int  # common to all; it holds whatever the two sides' clocks leave open
    steps_s: Floats
    speeds: Floats
    sigma_s: float

    def lost_ms(self) -> tuple[float, float]:
        """The time lost and its sigma, with no ambiguity: the satellites moved apart meanwhile."""
        spread = self.speeds - self.speeds.mean()
        if len(spread) < 3 or not spread.any():
            return 0.0, math.inf
        size = float(spread @ spread)
        return 1000 * float(spread @ self.steps_s) / size, 1000 * self.sigma_s / math.sqrt(size)


def _cross(before: Segment, after: Segment, tuner_offset_hz: float) -> _Crossing | None:
    latest = {track.satellite: track for track in sorted(before.readings_ms, key=lambda t: t.stop_s)}
    earliest = {track.satellite: track for track in sorted(after.readings_ms, key=lambda t: -t.start_s)}
    pairs = [(latest[satellite], track) for satellite, track in earliest.items() if satellite in latest]
    if not pairs:
        return None
    longest_s = min(new.start_s - old.stop_s for old, new in pairs) + 1.5
    pairs = [(old, new) for old, new in pairs if new.start_s - old.stop_s < longest_s]
    ambiguous_ms = after.clock.ms - before.clock.ms
    steps_s, speeds = np.empty((2, len(pairs)))
    for index, (old, new) in enumerate(pairs):
        # Meeting half-way cancels a steady acceleration.
        middle_s = (old.stop_s + new.start_s) / 2
        apart_s = code_time_s(new, middle_s, tuner_offset_hz) - code_time_s(old, middle_s, tuner_offset_hz)
        steps_s[index] = apart_s + (after.readings_ms[new] - before.readings_ms[old] - ambiguous_ms) / 1000
        doppler_hz = (old.record[-1:]["replica_doppler_hz"][0] + new.record[:1]["replica_doppler_hz"][0]) / 2
        speeds[index] = (doppler_hz - tuner_offset_hz) / L1_HZ
    outage_s = max(new.start_s - old.stop_s for old, new in pairs)
    sigma_m = math.hypot(_RANGE_SIGMA_M, _ACCELERATION_M_S2 * outage_s**2 / 8)
    return _Crossing(ambiguous_ms, steps_s, speeds, sigma_m / SPEED_OF_LIGHT_M_S)


def _turns_ms(crossing: _Crossing, modulo_ms: int) -> int | None:
    """The whole periods to add to the later side's clock, if the evidence leaves only one choice."""
    apart_ms = crossing.ambiguous_ms + round(1000 * float(np.median(crossing.steps_s)))
    if modulo_ms >= _LONGER_THAN_ANY_GAP_MS:
        return -modulo_ms * round(apart_ms / modulo_ms)
    lost_ms, sigma_ms = crossing.lost_ms()
    if modulo_ms < max(_MESSAGE_MS, 8 * sigma_ms):
        return None
    turns_ms = modulo_ms * round((lost_ms - apart_ms) / modulo_ms)
    return turns_ms if abs(apart_ms + turns_ms - lost_ms) < modulo_ms / 4 else None


def bridge_gaps(
    segments: Sequence[Segment], tuner_offset_hz: float, rate_hz: float
) -> tuple[list[Segment], list[Gap]]:
    """Measure each gap, and carry the time across those that the message lets us measure."""
    segments = list(segments)
    order = range(1, len(segments))
    for index in (*order, *reversed(order)):
        before, after = segments[index - 1 : index + 1]
        modulos_ms = before.clock.modulo_ms, after.clock.modulo_ms
        crossing = _cross(before, after, tuner_offset_hz) if len(set(modulos_ms)) > 1 else None
        if crossing and (turns_ms := _turns_ms(crossing, min(modulos_ms))) is not None:
            if modulos_ms[0] > modulos_ms[1]:
                segments[index] = after.moved(turns_ms, modulos_ms[0])
            else:
                segments[index - 1] = before.moved(-turns_ms, modulos_ms[1])
    gaps = (_measure(before, after, tuner_offset_hz, rate_hz) for before, after in pairwise(segments))
    return segments, [gap for gap in gaps if gap]


def gap_at_end(segments: Sequence[Segment], duration_s: float) -> list[Gap]:
    """A break so late that nothing could be tracked after it, and so has no size."""
    tracks = [track for segment in segments[-1:] for track in segment.tracks]
    breaks_s = [track.ended_s for track in tracks if track.ending is Ending.GAP and track.ended_s]
    return [Gap(max(breaks_s), None)] if breaks_s and max(breaks_s) > duration_s - _OVERLAP_S else []


def _measure(before: Segment, after: Segment, tuner_offset_hz: float, rate_hz: float) -> Gap | None:
    """None where the signals merely faded and came back."""
    last = max(before.tracks, key=lambda track: (track.ending is Ending.GAP, track.stop_s))
    ends_s = [t.ended_s for t in before.tracks if t.ended_s and t.stop_s > last.stop_s - 2 * _OVERLAP_S]
    at_s = float(np.median(ends_s or [last.stop_s]))
    is_abrupt = last.ending is Ending.GAP and min(t.start_s for t in after.tracks) < at_s + _OVERLAP_S
    crossing = _cross(before, after, tuner_offset_hz)
    if crossing is None:
        return Gap(at_s, None) if is_abrupt else None

    modulo_ms = min(before.clock.modulo_ms, after.clock.modulo_ms)
    turns_ms = _turns_ms(crossing, modulo_ms)
    tolerance_s = 3 * crossing.sigma_s + 0.5 / rate_hz
    if turns_ms is None:
        beyond_s = crossing.ambiguous_ms % modulo_ms / 1000 + crossing.steps_s
        has_moved = (
            np.median(np.abs((beyond_s + modulo_ms / 2000) % (modulo_ms / 1000) - modulo_ms / 2000))
            > tolerance_s
        )
        lost_ms, sigma_ms = crossing.lost_ms()
        has_parted = lost_ms > 4 * sigma_ms if math.isfinite(sigma_ms) else is_abrupt
        return Gap(at_s, None) if has_moved or has_parted else None
    lost_s = float(
        np.median(((crossing.ambiguous_ms + turns_ms) / 1000 + crossing.steps_s) / (1 + crossing.speeds))
    )
    if abs(lost_s) < 3 * crossing.sigma_s:
        return None
    return Gap(at_s, round(lost_s * rate_hz) if crossing.sigma_s * rate_hz < _MAX_SAMPLE_ERROR else None)
