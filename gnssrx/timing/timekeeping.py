"""Puts the tracks on the receiver's clock: across gaps, with the user's hints, and set right by a fix."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import Notice
from gnssrx.gps_time import GpsTime, wrap_week_s
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.solution import Solution
from gnssrx.timing import notices as time_notices
from gnssrx.timing.clocks import FOR_EVER_MS, WEEK_MS, Reading
from gnssrx.timing.dating import Dated, Dater, middle_toe, nearest_turn, time_of
from gnssrx.timing.gaps import Gap, Segment, carry_time, measure_gaps, split_at_gaps
from gnssrx.timing.tuning import Tuning
from gnssrx.tracking.record import Ending, Track

_STEERING_EPOCHS = 6
_HINT_S = 4.0  # how far --time may be off, with a margin
_SAME_CLOCK_S = (
    120.0  # a hint whose time of week is this near the satellites' was set, and has the right week
)

TrialFix = Callable[[Segment, float], tuple[Table, Solution]]
"""A segment's observables at epochs that many seconds apart, and each epoch's own fix."""


@dataclass(frozen=True, slots=True)
class Hints:
    """What is known beforehand. None of it is trusted where the signals can test it."""

    time: GpsTime | None = None  # of sample 0
    is_users: bool = False  # the time was given, and is not merely the recording computer's
    place_m: Floats | None = None


@dataclass(frozen=True, slots=True)
class Timing:
    segments: Sequence[Segment]
    gaps: Sequence[Gap]
    notices: tuple[Notice, ...]
    by_ranges: Sequence[Dated] = ()  # the segments whose time no message gave

    def widen(self, solution: Solution) -> Solution:
        """The solution with the sigmas that an uncertain time adds."""
        positions, summary = dict(solution.positions), dict(solution.summary)
        axes = [f"sigma_{axis}_m" for axis in ("east", "north", "up")]
        for dated in self.by_ranges:
            segment, added_m = dated.segment, dated.position_sigma_m
            margin_s = 2 * segment.tracks[0].signal.symbol_s
            times_s = positions["capture_s"]
            within = (times_s > segment.start_s - margin_s) & (times_s < segment.stop_s + margin_s)
            positions |= {name: np.hypot(positions[name], added_m * within) for name in axes}
            if mean := summary.get("mean_position"):
                summary["mean_position"] = mean | {name: math.hypot(mean[name], added_m) for name in axes}
            if (sigma_s := summary.get("first_sample_sigma_s")) is not None:
                summary["first_sample_sigma_s"] = max(sigma_s, dated.time_sigma_s)
        return replace(solution, positions=positions, summary=summary)


def keep_time(
    readings: Mapping[Track, Reading],
    *,
    tuning: Tuning,
    input_rate_hz: float,
    duration_s: float,
    hints: Hints,
    navigation: NavigationData,
    trial_fix: TrialFix | None,
) -> Timing:
    """A running solution has no `trial_fix`, and so takes its hints on trust."""
    segments = carry_time(split_at_gaps(readings, tuning.hz_of, input_rate_hz), tuning.hz_of)
    segments, notices = _with_weeks(segments, hints, navigation, trial_fix)
    by_ranges: list[Dated] = []
    dater = None
    if trial_fix:
        dater = Dater(navigation, readings, tuning.hz_of, lambda s: trial_fix(s, _sparse_interval_s(s))[0])
        segments, by_ranges = _dated_by_ranges(segments, hints, dater, trial_fix)
    if segments and hints.time and segments[0].clock.modulo_ms < WEEK_MS:
        segments[0], notice = _on_trust(segments[0], hints, dater)
        # A first stretch that is too short to fit says nothing against a hint that dated the later ones.
        is_borne_out = notice is time_notices.HINT_FITS_NOTHING and bool(by_ranges)
        notices += [notice] if notice and not is_borne_out else []
    elif segments and hints.time and hints.is_users:
        notices += _against_hint(segments[0], hints.time)
    segments = carry_time(segments, tuning.hz_of)
    gaps = measure_gaps(segments, tuning.hz_of, input_rate_hz, duration_s)
    if trial_fix and dater:
        segments = [_with_fix(s, dater, trial_fix(s, _sparse_interval_s(s))[1].positions) for s in segments]
    if any(WEEK_MS < segment.clock.modulo_ms < FOR_EVER_MS for segment in segments):
        notices.append(time_notices.ERA)
    notices += (
        time_notices.of_doubt(by_ranges) + time_notices.of_gaps(gaps) + time_notices.of_steps(tuning.steps)
    )
    return Timing(_without_repeats(segments), gaps, tuple(notices), by_ranges)


def cut_at_jump(track: Track, last_good_symbol: int, first_bad_symbol: int) -> list[Track]:
    """The two ends of a track whose message jumps somewhere between those symbols."""
    rows = len(track.record)
    stop = min(max(last_good_symbol - track.first_symbol, 0), rows - 1)
    resume = min(max(first_bad_symbol - track.first_symbol, stop + 1), rows)
    ended_s = float(track.times_s(track.record[stop : stop + 1])[0])
    before = replace(track.part(0, stop), ending=Ending.GAP, ended_s=ended_s)
    # With no good tag before it, the message contradicts the secondary code itself: trust nothing.
    return [before, track.part(resume, rows)] if stop else [before]


def _with_weeks(
    segments: Sequence[Segment], hints: Hints, navigation: NavigationData, trial_fix: TrialFix | None
) -> tuple[list[Segment], list[Notice]]:
    """Give a week to those that have only the time of week: another's, or the hint's, or the orbits'."""
    lacking = [segment for segment in segments if segment.clock.modulo_ms == WEEK_MS]
    near = next((time_of(s) for s in segments if s.clock.modulo_ms == FOR_EVER_MS), None)
    guesses = [guess for guess in (hints.time, middle_toe(navigation)) if guess]
    notices = []
    if lacking and guesses and not near:
        longest = max(lacking, key=lambda segment: segment.stop_s - segment.start_s)
        near = next((guess for guess in guesses if _gives_fix(nearest_turn(longest, guess), trial_fix)), None)
        if not near:
            near = guesses[0]
            if not hints.time or abs(wrap_week_s(time_of(longest) - hints.time)) > _SAME_CLOCK_S:
                notices.append(time_notices.WEEK_ON_TRUST)
    return [nearest_turn(s, near) if near and s.clock.modulo_ms == WEEK_MS else s for s in segments], notices


def _gives_fix(segment: Segment, trial_fix: TrialFix | None) -> bool:
    return bool(trial_fix and len(trial_fix(segment, _sparse_interval_s(segment))[1].positions["capture_s"]))


def _dated_by_ranges(
    segments: Sequence[Segment], hints: Hints, dater: Dater, trial_fix: TrialFix
) -> tuple[list[Segment], list[Dated]]:
    """Date what no message has. Each segment starts from the time and place of its neighbour."""
    segments, by_ranges = list(segments), []
    known = [index for index, segment in enumerate(segments) if segment.clock.modulo_ms >= WEEK_MS]
    if len(known) == len(segments):
        return segments, []
    first = min(known, default=0)
    for order in (range(first, len(segments)), range(first, -1, -1) if first else ()):
        start, place_m = hints.time, hints.place_m
        for index in order:
            segment = segments[index]
            if segment.clock.modulo_ms >= WEEK_MS:
                start = time_of(segment) if segment.clock.modulo_ms > WEEK_MS else start
                positions = trial_fix(segment, _sparse_interval_s(segment))[1].positions
                place_m = _place_m(positions, segment.stop_s) if len(positions["capture_s"]) else place_m
            elif start and (dated := dater.date(segment, start, place_m)):
                segments[index], start, place_m = dated.segment, time_of(dated.segment), dated.place_m
                by_ranges.append(dated)
    return segments, by_ranges


def _on_trust(segment: Segment, hints: Hints, dater: Dater | None) -> tuple[Segment, Notice | None]:
    """Where the ranges have not given the time, the user's may still leave only one period of the codes."""
    assert hints.time
    if not hints.is_users:
        return segment, None
    if dater and dater.can_test(segment, hints.time):
        return segment, time_notices.HINT_FITS_NOTHING
    settled = nearest_turn(segment, hints.time)
    if segment.clock.modulo_ms < 2000 * _HINT_S or abs(time_of(settled) - hints.time) > _HINT_S:
        return segment, None
    return settled, time_notices.on_trust(segment.clock.modulo_ms / 1000)


def _against_hint(segment: Segment, hinted: GpsTime) -> list[Notice]:
    off_s = time_of(segment) - hinted
    is_wrong = segment.clock.modulo_ms == FOR_EVER_MS and abs(off_s) > _HINT_S + 3 * segment.time_sigma_s
    return [time_notices.wrong_hint(off_s)] if is_wrong else []


def _sparse_interval_s(segment: Segment) -> float:
    return max(round((segment.stop_s - segment.start_s) / _STEERING_EPOCHS, 3), 0.001)


def _place_m(positions: Table, capture_s: float) -> Floats:
    row = np.abs(positions["capture_s"] - capture_s).argmin()
    return np.array([positions[f"{axis}_m"][row] for axis in "xyz"])


def _with_fix(segment: Segment, dater: Dater, positions: Table) -> Segment:
    """Settle the short codes, and set the clock right at the start. From there it runs with the samples."""
    if not len(positions["capture_s"]):
        return segment
    segment = dater.with_short_codes(segment, time_of(segment), lambda at_s: _place_m(positions, at_s))
    since_s = positions["capture_s"][0] - segment.start_s
    bias_m = positions["clock_bias_m"][0] - np.nan_to_num(positions["clock_drift_m_s"][0]) * since_s
    # A whole number of microseconds, so that the last digits of one early fix do not move every epoch.
    clock = segment.clock.moved(-float(bias_m) / SPEED_OF_LIGHT_M_S)
    return replace(segment, clock=replace(clock, rest_s=round(clock.rest_s, 6)))


def _without_repeats(segments: Sequence[Segment]) -> list[Segment]:
    """A block that was written twice must not give its epochs twice."""
    kept, reached = [], None
    for segment in segments:
        if segment.clock.modulo_ms == FOR_EVER_MS:
            end = time_of(segment, segment.stop_s)
            # One that lies wholly earlier is another recording, or a part out of order.
            if reached and time_of(segment, segment.start_s) < reached < end:
                segment = replace(segment, from_s=reached - time_of(segment))
            reached = end
        kept.append(segment)
    return kept
