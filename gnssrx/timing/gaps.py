"""Where no track spans, finds whether samples were lost and how many. A blocked sky loses none."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.timing.clocks import Clock, Reading, TunerOf, align, code_time_s
from gnssrx.tracking.record import Ending, Track

_OVERLAP_S = 0.25  # a weak channel may not notice a gap for this long
_MESSAGE_MS = 2000  # the shortest period that only a message or an overlay code shows
_LONGER_THAN_ANY_GAP_MS = 3_600_000
_ACCELERATION_M_S2 = 2.0  # what extrapolating across an outage may miss, the oscillator's drift included
_RANGE_SIGMA_M = 10.0
# A signal that fades behind a wall may end as an echo, which is late and has another Doppler.
_ECHO_M, _ECHO_M_S = 30.0, 5.0
_MAX_SAMPLE_ERROR = 2.0
_SLOWEST_PAIR_S = 1.5  # beyond the quickest to come back; a satellite that stays away longer adds little


@dataclass(frozen=True, slots=True)
class Segment:
    """Tracks between which no samples were lost, on one receiver clock."""

    clock: Clock
    readings_ms: Mapping[Track, int]  # of the tracks whose ambiguity is settled
    tracks: tuple[Track, ...]
    time_sigma_s: float = 0.0  # where the clock may be whole periods of a code off
    from_s: float = 0.0  # its samples before this capture time repeat a time that has been seen

    @property
    def start_s(self) -> float:
        return min(track.start_s for track in self.tracks)

    @property
    def stop_s(self) -> float:
        return max(track.stop_s for track in self.tracks)

    def moved(self, ms: int, modulo_ms: int) -> "Segment":
        """The same, once it is known that everything was sent that much later."""
        clock = Clock(self.clock.ms + ms, self.clock.rest_s, modulo_ms)
        readings_ms = {track: value + ms for track, value in self.readings_ms.items()}
        return replace(self, clock=clock, readings_ms=readings_ms)


@dataclass(frozen=True, slots=True)
class Gap:
    capture_s: float
    samples: int | None  # of the file: negative if they were repeated, None if it could not be worked out


def split_at_gaps(readings: Mapping[Track, Reading], tuner_of: TunerOf, rate_hz: float) -> list[Segment]:
    """One clock runs on through an outage, unless the codes come back out of step with it."""
    groups: list[list[Track]] = []
    first_s = last_s = -math.inf
    for track in sorted(readings, key=lambda track: track.start_s):
        if track.start_s > last_s or track.start_s > max(last_s, first_s + 2 * _OVERLAP_S) - _OVERLAP_S:
            groups.append([])
            first_s = track.start_s
        groups[-1].append(track)
        last_s = max(last_s, math.inf if track.ended_s is None else track.stop_s)

    def on_one_clock(tracks: Sequence[Track]) -> Segment:
        return Segment(*align(tracks, [readings[track] for track in tracks], tuner_of), tuple(tracks))

    segments: list[Segment] = []
    for after in map(on_one_clock, groups):
        if segments and _runs_on(segments[-1], after, tuner_of, rate_hz):
            after = on_one_clock(segments.pop().tracks + after.tracks)
        segments.append(after)
    return segments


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


def pairs_across(before: Sequence[Track], after: Sequence[Track]) -> list[tuple[Track, Track]]:
    """Each satellite's last track before a break and its first after it, for those that were soon back."""
    latest = {track.satellite: track for track in sorted(before, key=lambda track: track.stop_s)}
    earliest = {track.satellite: track for track in sorted(after, key=lambda track: -track.start_s)}
    pairs = [(latest[satellite], track) for satellite, track in earliest.items() if satellite in latest]
    quickest_s = min((new.start_s - old.stop_s for old, new in pairs), default=0)
    return [(old, new) for old, new in pairs if new.start_s - old.stop_s < quickest_s + _SLOWEST_PAIR_S]


def _code_step_s(old: Track, new: Track, tuner_of: TunerOf) -> float:
    """Meeting half-way cancels a steady acceleration."""
    middle_s = (old.stop_s + new.start_s) / 2
    if old.ending is Ending.FREQUENCY_STEP and old.ended_s:
        middle_s = old.ended_s
    return code_time_s(new, middle_s, tuner_of) - code_time_s(old, middle_s, tuner_of)


def _is_abrupt(pairs: Sequence[tuple[Track, Track]]) -> bool:
    return any(old.ending is Ending.GAP for old, _ in pairs)


def _sigma_s(pairs: Sequence[tuple[Track, Track]]) -> float:
    outage_s = max(new.start_s - old.stop_s for old, new in pairs)
    echo_m = 0 if _is_abrupt(pairs) else _ECHO_M + _ECHO_M_S * outage_s
    return math.hypot(_RANGE_SIGMA_M, echo_m, _ACCELERATION_M_S2 * outage_s**2 / 8) / SPEED_OF_LIGHT_M_S


def _speeds(pairs: Sequence[tuple[Track, Track]], tuner_of: TunerOf) -> Floats:
    def speed(track: Track, row: int) -> float:
        doppler_hz = float(track.record[row : row + 1]["replica_doppler_hz"][0])
        return (doppler_hz - tuner_of(track)) / track.signal.carrier_hz

    return np.array([(speed(old, len(old.record) - 1) + speed(new, 0)) / 2 for old, new in pairs])


def _cross(before: Segment, after: Segment, tuner_of: TunerOf) -> _Crossing | None:
    if not (pairs := pairs_across(list(before.readings_ms), list(after.readings_ms))):
        return None
    ambiguous_ms = after.clock.ms - before.clock.ms
    steps_s = [
        _code_step_s(old, new, tuner_of)
        + (after.readings_ms[new] - before.readings_ms[old] - ambiguous_ms) / 1000
        for old, new in pairs
    ]
    return _Crossing(ambiguous_ms, np.array(steps_s), _speeds(pairs, tuner_of), _sigma_s(pairs))


def _runs_on(before: Segment, after: Segment, tuner_of: TunerOf, rate_hz: float) -> bool:
    """Whether the signals merely went and came back, with every code where it would have been."""
    if not (pairs := pairs_across(before.tracks, after.tracks)):
        return after.start_s < before.stop_s
    steps_s = []
    for old, new in pairs:
        ms, modulo_ms = 0, 1  # every code period is whole milliseconds
        if old in before.readings_ms and new in after.readings_ms:
            ms = after.readings_ms[new] - before.readings_ms[old]
            modulo_ms = math.gcd(before.clock.modulo_ms, after.clock.modulo_ms)
        whole_ms, part_ms = divmod(1000 * _code_step_s(old, new, tuner_of) + 0.5, 1)
        ms = (ms + int(whole_ms) + modulo_ms // 2) % modulo_ms - modulo_ms // 2
        steps_s.append((ms + part_ms - 0.5) / 1000)
    crossing = _Crossing(0, np.array(steps_s), _speeds(pairs, tuner_of), _sigma_s(pairs))
    # Lost samples move every code, and by a sample at least. An echo moves only its own.
    if np.quantile(np.abs(steps_s), 0.3) > max(3 * crossing.sigma_s, 0.5 / rate_hz):
        return False
    modulo_ms = math.gcd(before.clock.modulo_ms, after.clock.modulo_ms)
    if modulo_ms >= _LONGER_THAN_ANY_GAP_MS:
        return not _is_abrupt(pairs) or abs(float(np.median(steps_s))) < 0.5 / rate_hz
    # Whole periods of the codes may be missing.
    lost_ms, sigma_ms = crossing.lost_ms()
    if 8 * sigma_ms < modulo_ms:
        return abs(lost_ms) < modulo_ms / 2
    # Even one would have moved each code by its speed times that period.
    if np.linalg.norm(crossing.speeds) * modulo_ms / 1000 > 3 * np.linalg.norm(steps_s) + crossing.sigma_s:
        return True
    return abs(lost_ms) < 4 * sigma_ms and not _is_abrupt(pairs)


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


def carry_time(segments: Sequence[Segment], tuner_of: TunerOf) -> list[Segment]:
    """Carry the time across the gaps that the messages let us measure."""
    segments = list(segments)
    order = range(1, len(segments))
    for index in (*order, *reversed(order)):
        before, after = segments[index - 1 : index + 1]
        modulos_ms = before.clock.modulo_ms, after.clock.modulo_ms
        is_sure = not (before.time_sigma_s or after.time_sigma_s)
        crossing = _cross(before, after, tuner_of) if is_sure and len(set(modulos_ms)) > 1 else None
        if crossing and (turns_ms := _turns_ms(crossing, min(modulos_ms))) is not None:
            if modulos_ms[0] > modulos_ms[1]:
                segments[index] = after.moved(turns_ms, modulos_ms[0])
            else:
                segments[index - 1] = before.moved(-turns_ms, modulos_ms[1])
    return segments


def measure_gaps(
    segments: Sequence[Segment], tuner_of: TunerOf, rate_hz: float, duration_s: float
) -> list[Gap]:
    gaps = [gap for pair in pairwise(segments) if (gap := _measure(*pair, tuner_of, rate_hz))]
    # One so late that nothing could be tracked after it has no size.
    last = [track for segment in segments[-1:] for track in segment.tracks]
    breaks_s = [track.ended_s for track in last if track.ending is Ending.GAP and track.ended_s]
    if breaks_s and max(breaks_s) > duration_s - _OVERLAP_S:
        gaps.append(Gap(max(breaks_s), None))
    return gaps


def _measure(before: Segment, after: Segment, tuner_of: TunerOf, rate_hz: float) -> Gap | None:
    """None where nothing tells whether samples were lost."""
    latest = [track for track in before.tracks if track.stop_s > before.stop_s - 2 * _OVERLAP_S]
    cut = [track for track in latest if track.ending is Ending.GAP]
    at_s = float(np.median([track.ended_s or track.stop_s for track in cut or latest]))
    if not cut and not pairs_across(before.tracks, after.tracks):
        return None
    crossing = _cross(before, after, tuner_of)
    if crossing is None or before.time_sigma_s or after.time_sigma_s:
        return Gap(at_s, None)
    if (turns_ms := _turns_ms(crossing, min(before.clock.modulo_ms, after.clock.modulo_ms))) is None:
        return Gap(at_s, None)
    lost_s = np.median(((crossing.ambiguous_ms + turns_ms) / 1000 + crossing.steps_s) / (1 + crossing.speeds))
    samples = round(float(lost_s) * rate_hz)
    return Gap(at_s, samples if crossing.sigma_s * rate_hz < _MAX_SAMPLE_ERROR else None) if samples else None
