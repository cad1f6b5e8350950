"""Notices what happens to every channel at once: samples are dropped, or the radio's frequency steps.

A blocked sky also takes every signal at once, so vanishing proves nothing. The cause shows in the channels
that ride through, or in where the lost signals are found again.
"""

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Array, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.tracking.record import Ending, Track

SETTLE_S = 0.1  # of record that the test needs after the instant
STEP_TEST_MARKS = 6  # readings of each carrier that the test for a frequency step takes
HELD_STEP_HZ = 10.0  # the loops follow a smaller step without a slip
DRIFT_TEST_S = 4.0  # of code on each side of such a step, to tell the tuner's from the crystal's

_TOGETHER_S = 0.04
_CALM_S, _BEFORE_S, _AFTER_S = (-0.25, -0.025), (-0.065, -0.025), (0.01, 0.05)
_LATER_S = (0.05, 0.09)
_MIN_SNR = 25.0  # over such a span; weaker channels have no say
_MIN_WITNESSES = 3  # satellites; two may pass behind one wall together
_MIN_AGREEMENT, _JOLTED_SHARE = 0.7, 0.25
_LEAST_POWER_LEFT = 0.02  # a loop can hold on to that much, on the flank of the peak
_MAX_RUN_ON_RAD = 0.8  # of the squared carrier, from one half of the span to the other
_YOUNG_S = 0.3
_COMMON_CODE_STEP_M, _CODE_STEP_SIGMAS = 15.0, 6.0
_MIN_STEP_HZ, _CRYSTAL_NOISE_HZ, _PRIOR_LOG_ODDS = 3.0, 4.3, 3.0
_RARITY_LOG_ODDS = 10.0  # against a step of the tuner at any one reading
_STEP_REACH_S = 0.6  # a step disturbs the readings this far to each side
_STEP_SPREAD_HZ, _STEP_SPREAD_SHARE = 1.5, 0.15
# How far a signal that comes back may be from where it was lost, and how fast that grows.
_RETURN_M, _RETURN_M_S = 60.0, 40.0
_RETURN_HZ, _RETURN_HZ_S = 5.0, 20.0
_LATEST_ECHO_M = 500.0
_MAJORITY = 0.65  # two of three
_SOON_S = 0.5


@dataclass(frozen=True, slots=True)
class Break:
    """An instant across which no track may run."""

    capture_s: float
    cause: Ending
    step_hz: float = 0.0  # by which every carrier moved


def suspect_instants(disturbed_s: Sequence[Sequence[float]]) -> list[float]:
    """Times at which a third of the channels, and at least two, were disturbed together."""
    onsets = sorted((time_s, channel) for channel, times_s in enumerate(disturbed_s) for time_s in times_s)
    instants: list[float] = []
    for time_s, _ in onsets:
        if not instants or time_s > instants[-1] + _TOGETHER_S:
            together = {channel: t for t, channel in reversed(onsets) if 0 <= t - time_s < _TOGETHER_S}
            if len(together) >= max(2, len(disturbed_s) / 3):
                instants.append(float(np.quantile(list(together.values()), 0.3)))
    return instants


def _span(track: Track, instant_s: float, span_s: tuple[float, float]) -> Array:
    return track.record[track.row_at(instant_s + span_s[0]) : track.row_at(instant_s + span_s[1])]


def _squared_phasor(track: Track, rows: Array, reference: Array) -> complex:
    """The mean squared prompt, against a carrier that runs on from the reference row."""
    elapsed_s = track.times_s(rows) - track.times_s(reference)
    cycles = rows["replica_phase_cycles"] - reference["replica_phase_cycles"]
    cycles -= reference["replica_doppler_hz"] * elapsed_s
    squares = rows["pilot"] ** 2 + rows["data"] ** 2
    return complex(np.mean(squares * np.exp(2j * math.tau * cycles)))


def _code_errors_m(track: Track, rows: Array) -> Floats:
    slopes = rows["pilot_slope"] * rows["pilot"].conj() + rows["data_slope"] * rows["data"].conj()
    return slopes.real / (track.mean_snr(rows) * track.response.curvature_per_m2.mean())


@dataclass(frozen=True, slots=True)
class _Passage:
    """How a signal that is still there came through an instant."""

    turn: complex | None  # of the squared carrier, with unit size; None unless it jumped and then stayed
    runs_on: bool  # its phase, which was steady before, goes on turning
    code_step_m: float
    information_per_m2: float  # on that step


def _has_stayed(track: Track, before: Array, after: Array) -> bool:
    return bool(len(before) and len(after)) and track.mean_snr(after) >= track.mean_snr(before) / 4


def _phase_jump(track: Track, before: Array, after: Array) -> complex | None:
    """Lost samples make the phase jump and stay. None if it runs on, as under a jolt, or the signal fades."""
    if not _has_stayed(track, before, after):
        return None
    halves = [_squared_phasor(track, half, before[-1:]) for half in np.array_split(after, min(len(after), 2))]
    if abs(np.angle(halves[-1] / halves[0])) > _MAX_RUN_ON_RAD:
        return None
    return complex(np.exp(1j * np.angle(sum(halves) / _squared_phasor(track, before, before[-1:]))))


def _passage(track: Track, before: Array, after: Array, instant_s: float) -> _Passage | None:
    if track.mean_snr(after) < max(track.mean_snr(before) * _LEAST_POWER_LEFT, 4 / math.sqrt(len(after))):
        return None
    # A young loop's Doppler is too rough to carry its phase across, and so is a walker's at any time.
    earlier = (_span(track, instant_s - SETTLE_S, span_s) for span_s in (_BEFORE_S, _AFTER_S))
    control = _phase_jump(track, *earlier) if instant_s - track.start_s > _YOUNG_S else None
    is_predictable = control is not None and abs(np.angle(control)) < _MAX_RUN_ON_RAD
    turn = _phase_jump(track, before, after) if is_predictable else None
    step_m = _code_errors_m(track, after).mean() - _code_errors_m(track, before).mean()
    snr = min(track.mean_snr(rows) * len(rows) for rows in (before, after))
    runs_on = bool(is_predictable) and turn is None and _has_stayed(track, before, after)
    if turn and _has_stayed(track, before, later := _span(track, instant_s, _LATER_S)):
        moved = _squared_phasor(track, later, before[-1:]) / _squared_phasor(track, after, before[-1:])
        runs_on = abs(cmath.phase(moved)) > 2 * _MAX_RUN_ON_RAD
    return _Passage(turn, runs_on, float(step_m), snr * float(track.response.curvature_per_m2.mean()))


def is_gap_ridden_through(tracks: Sequence[Track], instant_s: float) -> bool:
    """Whether the signals that outlasted that instant parted in phase, or all stepped in code.

    A drop of whole code periods leaves the codes in place. The carriers give it away: each jumps by its own
    Doppler times the time lost, while a jolt of the oscillator moves them all alike.
    """
    witnesses, passages, shaken = set(), [], 0
    for track in tracks:
        before = _span(track, instant_s, _BEFORE_S)
        if len(before) < 2 or track.mean_snr(before) * len(before) < _MIN_SNR:
            continue
        # A loop that gave up at once, or met the end of the capture, has left only a row or two.
        after = _span(track, instant_s, _AFTER_S)
        after = after if len(after) else track.record[-1:]
        # A wall's edge takes a while to pass, and shakes the signal first. A drop gives no warning.
        if _span(track, instant_s, _CALM_S)["disturbed"].any():
            shaken += 1
        elif track.times_s(after)[-1] > instant_s:
            witnesses.add(track.satellite)
            passages.append(_passage(track, before, after, instant_s))
    passed = [passage for passage in passages if passage]
    satellites = len({track.satellite for track in tracks})
    if len(passed) < 2 or len(witnesses) < max(min(satellites, _MIN_WITNESSES), satellites / 2, 2):
        return False
    steps_m = np.array([passage.code_step_m for passage in passed])
    common_m = float(np.median(steps_m))
    sigma_m = sum(passage.information_per_m2 for passage in passed) ** -0.5
    is_large = abs(common_m) > max(_COMMON_CODE_STEP_M, _CODE_STEP_SIGMAS * sigma_m)
    if is_large and np.mean(steps_m / common_m > 0.5) > 0.75:
        return True
    # A jolt turns the satellites that lie across it so slowly that they seem to have jumped and stayed.
    if shaken + sum(passage.runs_on for passage in passed) >= max(_JOLTED_SHARE * (shaken + len(passed)), 2):
        return False
    turns = [passage.turn for passage in passed if passage.turn]
    if len(turns) < max(len(passed) / 2, min(satellites, _MIN_WITNESSES)):
        return False
    turn = complex(np.mean(turns))
    return abs(turn) < _MIN_AGREEMENT or (2 * len(passed) < len(passages) and turn.real < 0)


def carrier_steps_hz(times_s: Floats, cycles: Floats) -> Floats:
    """How far each carrier's frequency stepped in the middle one of five intervals.

    Each row holds one track's replica phase at STEP_TEST_MARKS times. The intervals on either side give
    the Doppler and its rate, so that neither a drifting crystal nor a steady acceleration counts.
    """
    hz = np.diff(cycles) / np.diff(times_s)
    return hz[:, 3] - hz[:, 1] - (hz[:, 1] - hz[:, 0]) - (hz[:, 4] - hz[:, 3])


def frequency_step_ridden_through(tracks: Sequence[Track], times_s: Floats, cycles: Floats) -> Break | None:
    """One of `carrier_steps_hz` that is abrupt, and that all carriers share."""
    hz, steps_hz = np.diff(cycles) / np.diff(times_s), carrier_steps_hz(times_s, cycles)
    ramp_before_hz, ramp_after_hz = hz[:, 1] - hz[:, 0], hz[:, 4] - hz[:, 3]
    if np.abs(steps_hz).max() < _MIN_STEP_HZ or abs(step_hz := float(np.median(steps_hz))) < _MIN_STEP_HZ:
        return None
    is_abrupt = np.abs(ramp_after_hz - ramp_before_hz) < abs(step_hz) / 4
    shared = is_abrupt & _is_near(steps_hz, step_hz)
    satellites = {track.satellite for track, shares in zip(tracks, shared, strict=True) if shares}
    if shared.mean() < 0.75 or len(satellites) < _MIN_WITNESSES:
        return None
    from_s, to_s = np.median(times_s[:, 2:4], axis=0).tolist()
    spans = [(track, _span(track, 0, (from_s - SETTLE_S, to_s + SETTLE_S))) for track in tracks]
    onsets_s = [track.times_s(rows[rows["disturbed"]])[0] for track, rows in spans if rows["disturbed"].any()]
    if 2 * len(onsets_s) > len(tracks):
        # The loops may have slipped cycles, so the phase does not say when.
        return Break(float(np.quantile(onsets_s, 0.3)), Ending.FREQUENCY_STEP, step_hz)
    share_after = float(np.median(hz[:, 2] - hz[:, 1] - ramp_before_hz)) / step_hz
    return Break(to_s - min(max(share_after, 0), 1) * (to_s - from_s), Ending.FREQUENCY_STEP, step_hz)


def _tuner_log_odds(step: Break, readings: Iterable[tuple[float, float]]) -> float:
    """Before the codes are asked: a step is the tuner's if it stands out from the readings around it.

    A walker's stride swings every carrier by some hertz, and so reads as a step about once a second.
    """
    log_odds = math.copysign(_PRIOR_LOG_ODDS, abs(step.step_hz) - _CRYSTAL_NOISE_HZ)
    others_hz = [hz for time_s, hz in readings if abs(time_s - step.capture_s) > _STEP_REACH_S]
    if not any(others_hz):
        return log_odds
    return min(log_odds, step.step_hz**2 / (2 * float(np.mean(np.square(others_hz)))) - _RARITY_LOG_ODDS)


def parts_code_from_carrier(
    tracks: Sequence[Track], step: Break, readings: Iterable[tuple[float, float]]
) -> bool:
    """Whether it was the tuner that stepped. Crystal and motion take the codes along, which does no harm.

    `readings` are the times and the medians of `carrier_steps_hz` in the seconds around it.
    """
    shares = []  # of the step, by which each code has bent away from its carrier: 1 or 0, but for noise
    for track in tracks:
        rows = _span(track, step.capture_s, (-DRIFT_TEST_S, DRIFT_TEST_S))
        time_s, signal = track.times_s(rows) - step.capture_s, track.signal
        if len(rows) and min(-time_s[0], time_s[-1]) > _YOUNG_S:
            code_m = SPEED_OF_LIGHT_M_S * (time_s - signal.symbol_s * np.arange(len(rows)))
            offset_m = (
                code_m + _code_errors_m(track, rows) + signal.wavelength_m * rows["replica_phase_cycles"]
            )
            bend_m = step.step_hz * signal.wavelength_m * np.maximum(time_s, 0)
            design = np.column_stack((np.ones(len(rows)), time_s, bend_m))
            shares.append(np.linalg.lstsq(design, offset_m - offset_m[0])[0][2])
    log_odds = _tuner_log_odds(step, readings)
    if len(shares) >= _MIN_WITNESSES:
        # The likelihood ratio for an unknown variance, so that a few which agree by chance prove little.
        log_odds += len(shares) / 2 * math.log(sum(s**2 for s in shares) / sum((s - 1) ** 2 for s in shares))
    return log_odds > 0


def _is_near(steps_hz: Floats, step_hz: float, margin_hz: float = _STEP_SPREAD_HZ) -> Array:
    return np.abs(steps_hz - step_hz) < max(margin_hz, _STEP_SPREAD_SHARE * abs(step_hz))


def shown_by_returns(
    lost: Sequence[Detection], returned: Sequence[Detection], instant_s: float, tuner_offset_hz: float
) -> Break | None:
    """What struck at that instant, if the signals lost there came back at another delay or frequency.

    The two lists go in pairs, one for each satellite. A lone one must be further off, since it may have come
    back as an echo, or been found half the code's rate from its Doppler.
    """
    if not returned:
        return None
    elapsed_s, steps_hz, jumps_m = np.empty((3, len(returned)))
    for index, (old, new) in enumerate(zip(lost, returned, strict=True)):
        elapsed_s[index] = new.code_start_s - old.code_start_s
        steps_hz[index] = new.doppler_hz - old.doppler_hz
        code_s = elapsed_s[index] * old.signal.code_rate(old.doppler_hz - tuner_offset_hz)
        jumps_m[index] = SPEED_OF_LIGHT_M_S * math.remainder(code_s, old.signal.code_period_s)
    reach_hz, reach_m = _RETURN_HZ + _RETURN_HZ_S * elapsed_s, _RETURN_M + _RETURN_M_S * elapsed_s
    if len(returned) == 1:
        reach_hz, reach_m = reach_hz + 1 / lost[0].signal.code_period_s, reach_m + _LATEST_ECHO_M
    step_hz = float(np.median(steps_hz))
    if np.mean((np.abs(steps_hz) > reach_hz) & _is_near(steps_hz, step_hz, _RETURN_HZ)) > _MAJORITY:
        return Break(instant_s, Ending.FREQUENCY_STEP, step_hz)
    return Break(instant_s, Ending.GAP) if np.mean(np.abs(jumps_m) > reach_m) > 0.5 else None


def shown_by_secondary_codes(tracks: Sequence[Track], started: Sequence[tuple[Track, float]]) -> Break | None:
    """A drop of whole code periods: pilots that were just lost are back elsewhere in their secondary codes.

    Each new track comes with the time at which its first symbol starts.
    """
    lost = {(t.satellite, t.signal): t for t in tracks if t.ended_s and t.synchronised and len(t.record)}
    out_of_step_s, in_step = {}, 0
    for new, start_s in started:
        old, length = lost.get((new.satellite, new.signal)), new.signal.secondary_symbols(new.satellite)
        if old and old.ended_s and new.synchronised and length > 1 and 0 < start_s - old.stop_s < _SOON_S:
            symbol = old.first_symbol + len(old.record) + round((start_s - old.stop_s) / new.signal.symbol_s)
            if (symbol - new.first_symbol) % length:
                out_of_step_s[new.satellite] = old.ended_s
            else:
                in_step += 1
    is_gap = len(out_of_step_s) > max(in_step, 1)
    return Break(float(np.median(list(out_of_step_s.values()))), Ending.GAP) if is_gap else None
