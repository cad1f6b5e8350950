"""The running tests for what strikes every channel at once: lost samples, or a step in frequency.

They only decide where to cut the tracks. `timing.breaks` says afterwards what each break was. A blocked sky
also takes every signal at once, so a loss of lock proves nothing. The evidence is in the channels that ride
through, or in where the lost signals come back.
"""

import cmath
import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist, median

import numpy as np

from gnssrx.arrays import Array
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.tracking.arrivals import Arrival, Crossing, last_of_each_channel, pair_up, symbol_0_by_codes
from gnssrx.tracking.record import Ending, Track

_FALSE_ALARM_RATE = 1e-5  # of each test against Gaussian noise
ALARM_SIGMAS = -NormalDist().inv_cdf(_FALSE_ALARM_RATE / 2)
_MIN_SATELLITES = 3  # two may pass behind one wall together
_MAJORITY = 0.65  # two of three
_QUARTER = 0.25  # found by trial: the share of a common step by which one satellite's may differ

ONSET_ERROR_S = 0.025  # a disturbance is timed to one symbol, and the longest symbols take 20 ms
_WINDOW_S = 0.04  # over which prompts are averaged: two of the longest symbols
SETTLE_S = ONSET_ERROR_S + 2 * _WINDOW_S  # of record that the tests need after an instant
_YOUNG_S = 0.25  # a loop's Doppler is rough for this long after pull-in
_MIN_SNR = 25.0  # in a window; it gives the phase to 0.14 rad, and weaker channels have no say
_LEAST_POWER_LEFT = 0.02  # a loop can hold on to this much, on the flank of the correlation peak
_STILL_RAD = 0.8  # a squared carrier that turns less in half a window is still: four sigmas at _MIN_SNR
_MIN_AGREEMENT = 0.7  # the mean of unit phasors is this long if their angles scatter by about _STILL_RAD

_STEP_MARKS = 6  # readings of a carrier's phase that bound five intervals: two on each side of a step
_STEP_CHANNELS = 8  # the oldest are watched; more would cost time and hardly improve their median
_HELD_STEP_HZ = 10.0  # the loops follow a smaller step without a cycle slip
_CODE_TEST_S = 4.0  # of code on each side of a held step; a stream must remember this long

# Prior: how far a signal that comes back may be from its extrapolation, with no break to blame.
DOPPLER_ERROR_HZ = 5.0  # of a search or of a pull-in
_RETURN_HZ_S, _RETURN_M_S = 20.0, 40.0  # a crystal that drifts by 0.01 ppm/s; a car that turns round


@dataclass(frozen=True, slots=True)
class Break:
    """An instant across which no track may run, with the cause that a running test suspects."""

    capture_s: float
    cause: Ending
    step_hz: float = 0.0  # by which every carrier moved


def shared_step_hz(steps_hz: Sequence[float], error_hz: float = 0.0) -> float | None:
    """The step in frequency that most carriers share. None if each has its own, as under a jolt."""
    step_hz = float(np.median(steps_hz))
    is_near = np.abs(np.subtract(steps_hz, step_hz)) < max(error_hz, _QUARTER * abs(step_hz))
    return step_hz if is_near.mean() > _MAJORITY else None


def rows_between(track: Track, first_s: float, last_s: float) -> Array:
    return track.record[track.row_at(first_s) : track.row_at(last_s)]


def suspect_instants(disturbed_s: Sequence[Sequence[float]]) -> list[float]:
    """Times at which a third of the channels, and at least two, were disturbed together."""
    onsets = sorted((time_s, channel) for channel, times_s in enumerate(disturbed_s) for time_s in times_s)
    instants: list[float] = []
    for time_s, _ in onsets:
        if not instants or time_s > instants[-1] + _WINDOW_S:
            together = {channel: t for t, channel in reversed(onsets) if 0 <= t - time_s < _WINDOW_S}
            if len(together) >= max(2, len(disturbed_s) / 3):
                instants.append(_common_onset_s(list(together.values())))
    return instants


def _common_onset_s(onsets_s: Sequence[float]) -> float:
    """Most channels notice late, and a few are disturbed early by chance."""
    return float(np.quantile(onsets_s, 1 - _MAJORITY))


def _windows(track: Track, instant_s: float) -> tuple[Array, Array, Array]:
    """The rows just before the instant, just after it, and one window later still."""
    before_s, after_s = instant_s - ONSET_ERROR_S - _WINDOW_S, instant_s + ONSET_ERROR_S / 2
    before, after, later = (
        rows_between(track, first_s, first_s + _WINDOW_S)
        for first_s in (before_s, after_s, after_s + _WINDOW_S)
    )
    return before, after, later


def _squared_phasor(track: Track, rows: Array, before: Array) -> complex:
    """The mean squared prompt, against a carrier that runs on steadily from the last row of `before`."""
    reference = before[-1:]
    cycles = rows["replica_phase_cycles"] - reference["replica_phase_cycles"]
    cycles -= reference["replica_doppler_hz"] * (track.times_s(rows) - track.times_s(reference))
    return complex(np.mean((rows["pilot"] ** 2 + rows["data"] ** 2) * np.exp(2j * math.tau * cycles)))


def _kept_strength(track: Track, before: Array, after: Array) -> bool:
    """Whether at least half of the amplitude is left."""
    return bool(len(before) and len(after)) and track.mean_snr(after) >= track.mean_snr(before) / 4


def _phase_jump_rad(track: Track, before: Array, after: Array) -> float | None:
    """The jump of the squared carrier. None if the signal fades, or if the phase goes on turning."""
    if not _kept_strength(track, before, after):
        return None
    halves = [_squared_phasor(track, half, before) for half in np.array_split(after, min(len(after), 2))]
    if abs(cmath.phase(halves[-1] / halves[0])) > _STILL_RAD:
        return None
    return cmath.phase(sum(halves) / _squared_phasor(track, before, before))


@dataclass(frozen=True, slots=True)
class _Survivor:
    """How a signal that is still there came through an instant."""

    jump_rad: float | None  # of the squared carrier; None unless it was steady on both sides
    is_jolted: bool  # its phase, which was steady before, goes on turning
    code_step_m: float
    information_per_m2: float  # on that step


def _survivor(track: Track, instant_s: float, before: Array, after: Array, later: Array) -> _Survivor | None:
    noise_snr = ALARM_SIGMAS / math.sqrt(len(after))
    if track.mean_snr(after) < max(track.mean_snr(before) * _LEAST_POWER_LEFT, noise_snr):
        return None
    jump_rad, is_jolted = None, False
    # The phase counts only if it could be predicted a moment earlier. A young loop's or a walker's cannot.
    control_rad = _phase_jump_rad(track, *_windows(track, instant_s - SETTLE_S)[:2])
    if instant_s - track.start_s > _YOUNG_S and control_rad is not None and abs(control_rad) < _STILL_RAD:
        jump_rad = _phase_jump_rad(track, before, after)
        is_jolted = jump_rad is None and _kept_strength(track, before, after)
    if jump_rad is not None and _kept_strength(track, before, later):
        moved = _squared_phasor(track, later, before) / _squared_phasor(track, after, before)
        is_jolted = abs(cmath.phase(moved)) > 2 * _STILL_RAD
    step_m = track.delay_errors_m(after).mean() - track.delay_errors_m(before).mean()
    snr = min(track.mean_snr(rows) * len(rows) for rows in (before, after))
    return _Survivor(jump_rad, is_jolted, float(step_m), snr * float(track.response.curvature_per_m2.mean()))


def is_gap_ridden_through(tracks: Sequence[Track], instant_s: float) -> bool:
    """Whether the signals that outlasted that instant all stepped in code, or jumped apart in phase.

    A loss of whole code periods leaves the codes in place. The carriers give it away: each jumps by its own
    Doppler times the time lost, while a jolt of the oscillator moves them all alike.
    """
    survivors: list[_Survivor] = []
    witnesses, shaken = [], 0
    for track in tracks:
        before, after, later = _windows(track, instant_s)
        if len(before) < 2 or track.mean_snr(before) * len(before) < _MIN_SNR:
            continue
        # A loop that gave up at once, or met the end of the capture, has left only a row or two.
        after = after if len(after) else track.record[-1:]
        # A wall's edge takes a while to pass, and shakes the signal first. Lost samples give no warning.
        if rows_between(track, instant_s - _YOUNG_S, instant_s - ONSET_ERROR_S)["disturbed"].any():
            shaken += 1
        elif track.times_s(after)[-1] > instant_s:
            witnesses.append(track.satellite)
            survivors += filter(None, [_survivor(track, instant_s, before, after, later)])
    satellites = len({track.satellite for track in tracks})
    quorum = min(satellites, _MIN_SATELLITES)
    if len(survivors) < 2 or len(set(witnesses)) < max(quorum, satellites / 2, 2):
        return False

    steps_m = np.array([one.code_step_m for one in survivors])
    common_m, sigma_m = np.median(steps_m), sum(one.information_per_m2 for one in survivors) ** -0.5
    # An echo as strong as the direct signal moves a code by half of its delay.
    is_large = abs(common_m) > max(SURROUNDINGS.echo_delay_m / 2, ALARM_SIGMAS * sigma_m)
    if is_large and np.mean(steps_m / common_m < 0.5) < _QUARTER:
        return True

    # A jolt turns the carriers of satellites that lie across it so slowly that they seem to have jumped.
    if shaken + sum(one.is_jolted for one in survivors) >= max(_QUARTER * (shaken + len(survivors)), 2):
        return False
    jumps = [cmath.exp(1j * one.jump_rad) for one in survivors if one.jump_rad is not None]
    if len(jumps) < max(len(survivors) / 2, quorum):
        return False
    jump = complex(np.mean(jumps))
    return abs(jump) < _MIN_AGREEMENT or (2 * len(survivors) < len(witnesses) and jump.real < 0)


class StepWatch:
    """Finds the steps in frequency that the loops ride through.

    A step that may have cost a cycle slip cuts the tracks at once. A smaller one does harm only if it is the
    tuner's, which moves the carriers away from the codes, so its verdict waits for the codes.
    """

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._marks: dict[Track, deque[tuple[float, float]]] = {}
        # The time and the median step of every interval. Their scatter is the noise of oscillator and motion.
        self._readings: deque[tuple[float, float]] = deque(maxlen=round(2 * _CODE_TEST_S / interval_s))
        self._held: deque[Break] = deque()

    def update(self, marks: Mapping[Track, tuple[float, float]], now_s: float, is_last: bool) -> list[Break]:
        """Take each running track's latest time and phase in cycles. Returns the steps to cut at."""
        watched = list(marks)[:_STEP_CHANNELS]
        self._marks = {track: self._marks.get(track, deque(maxlen=_STEP_MARKS)) for track in watched}
        for track in watched:
            self._marks[track].append(marks[track])
        # In the capture's last interval no symbol may have ended, and then a mark is repeated.
        ready = [track for track in watched if len(set(self._marks[track])) == _STEP_MARKS]
        steps: list[Break] = []
        if ready and (step := self._latest_step(ready)):
            (steps if abs(step.step_hz) > _HELD_STEP_HZ else self._held).append(step)
        while self._held and (is_last or now_s > self._held[0].capture_s + _CODE_TEST_S):
            step = self._held.popleft()
            sigmas = self._sigmas(step)
            # An oscillator's own jumps have heavy tails, so the odds against them grow only with the size.
            if sigmas >= ALARM_SIGMAS and math.log(sigmas) + _tuner_log_odds(marks, step) > 0:
                steps.append(step)
        return steps

    def _latest_step(self, tracks: Sequence[Track]) -> Break | None:
        """A step in the middle of the last five intervals that is abrupt, and that the carriers share."""
        times_s, cycles = np.array([self._marks[track] for track in tracks]).transpose(2, 0, 1)
        hz = (np.diff(cycles) / np.diff(times_s)).T
        # The slopes on either side are taken out, so that neither a drift nor an acceleration counts.
        ramps_before_hz, ramps_after_hz = hz[1] - hz[0], hz[4] - hz[3]
        steps_hz = hz[3] - hz[1] - ramps_before_hz - ramps_after_hz
        self._readings.append((float(times_s.mean()), common_hz := median(steps_hz.tolist())))
        is_abrupt = np.abs(ramps_after_hz - ramps_before_hz) < _QUARTER * abs(common_hz)
        if is_abrupt.mean() < _MAJORITY or len({track.satellite for track in tracks}) < _MIN_SATELLITES:
            return None
        if not (step_hz := shared_step_hz(steps_hz)):
            return None
        from_s, to_s = np.median(times_s[:, 2:4], axis=0).tolist()
        spans = [(track, rows_between(track, from_s - SETTLE_S, to_s + SETTLE_S)) for track in tracks]
        onsets_s = [t.times_s(rows[rows["disturbed"]])[0] for t, rows in spans if rows["disturbed"].any()]
        if 2 * len(onsets_s) > len(tracks):  # the loops may have slipped, so the phase does not say when
            return Break(_common_onset_s(onsets_s), Ending.FREQUENCY_STEP, step_hz)
        share_after = min(max(float(np.median(hz[2] - hz[1] - ramps_before_hz)) / step_hz, 0), 1)
        return Break(to_s - share_after * (to_s - from_s), Ending.FREQUENCY_STEP, step_hz)

    def _sigmas(self, step: Break) -> float:
        """The step over the noise measured around it. A walker's stride reads as a step every second."""
        reach_s = _STEP_MARKS * self._interval_s / 2
        others_hz = [hz for time_s, hz in self._readings if abs(time_s - step.capture_s) > reach_s]
        if not any(others_hz):  # a short capture has nothing to compare with, so the codes decide alone
            return ALARM_SIGMAS
        return abs(step.step_hz) / math.sqrt(np.square(others_hz).mean())


def _tuner_log_odds(tracks: Iterable[Track], step: Break) -> float:
    """The codes' evidence that the tuner stepped. A crystal's step, or the antenna's, takes them along."""
    shares = []  # of the step, by which each code has bent away from its carrier: 1 or 0, but for noise
    for track in tracks:
        rows = rows_between(track, step.capture_s - _CODE_TEST_S, step.capture_s + _CODE_TEST_S)
        time_s, signal = track.times_s(rows) - step.capture_s, track.signal
        if len(rows) and min(-time_s[0], time_s[-1]) > _YOUNG_S:
            replica_m = SPEED_OF_LIGHT_M_S * (time_s - signal.symbol_s * np.arange(len(rows)))
            offset_m = replica_m + track.delay_errors_m(rows)
            offset_m += signal.wavelength_m * rows["replica_phase_cycles"]
            bend_m = step.step_hz * signal.wavelength_m * np.maximum(time_s, 0)
            design = np.column_stack((np.ones(len(rows)), time_s, bend_m))
            shares.append(np.linalg.lstsq(design, offset_m - offset_m[0])[0][2])
    if len(shares) < _MIN_SATELLITES or np.std(shares) / math.sqrt(len(shares) - 1) > 1 / 2:
        return -math.inf  # the bend would be lost in the codes' noise, and so does no harm
    # The likelihood ratio for an unknown variance, so that a few codes which agree by chance prove little.
    return len(shares) / 2 * math.log(sum(s**2 for s in shares) / sum((s - 1) ** 2 for s in shares))


def shown_by_returns(
    tracks: Sequence[Track], returned: Sequence[Arrival], known: Sequence[Break]
) -> Break | None:
    """The break that struck, if signals that were lost together came back at another delay or frequency.

    `tracks` are all so far, in the order of their starting, and `known` the breaks that have been noted.
    """
    now_s, tuner_hz = min(one.capture_s for one in returned), returned[0].tuner_hz
    tracks = [track for track in tracks if len(track.record)]
    ended = last_of_each_channel(track for track in tracks if (track.ended_s or math.inf) < now_s)
    lost_s = {track: track.ended_s or 0.0 for track in ended}
    channels = {one.channel for one in returned}
    if not (own_s := [lost_s[track] for track in ended if track.channel in channels]):
        return None
    last_s = max(lost_s.values() if all(track.ending for track in tracks) else own_s)
    together = [track for track in ended if abs(lost_s[track] - last_s) < 2 * SETTLE_S]
    instant_s = median(lost_s[track] for track in together)
    later = [t for t in tracks if (t.ended_s or math.inf) > instant_s + 2 * SETTLE_S]
    riders = [track for track in later if track.start_s < instant_s]
    gone, left = ({track.satellite for track in some} for some in (together, riders))
    if riders and (2 * len(gone) < len(left) or now_s > instant_s + 2 * _YOUNG_S):
        return None

    def arrival(track: Track, capture_s: float) -> Arrival:
        return Arrival.of_track(track, capture_s, symbol_0_by_codes(track), tuner_hz)

    since_s = max((one.capture_s for one in known if one.capture_s < instant_s - SETTLE_S), default=-math.inf)
    olds = [track for track in (together if riders else ended) if track.start_s > since_s]
    back = [arrival(track, instant_s) for track in later if instant_s < track.start_s < now_s + _YOUNG_S]
    crossings = pair_up((arrival(t, lost_s[t] - ONSET_ERROR_S) for t in olds), [*returned, *back])
    if not crossings:
        return None
    ridden = pair_up(*([arrival(t, instant_s + by_s) for t in riders] for by_s in (-SETTLE_S, 2 * SETTLE_S)))
    # A jolt moves the satellites that lie the same way alike, so a small step needs most of the sky.
    is_most = len({one.old.channel.satellite for one in crossings + ridden}) > _MAJORITY * len(gone | left)
    for voters, least_hz in (
        (crossings, SURROUNDINGS.largest_jolt_hz),
        (crossings + ridden, 0 if is_most else math.inf),
    ):
        step_hz = shared_step_hz([one.doppler_step_hz for one in voters], DOPPLER_ERROR_HZ)
        if step_hz and abs(step_hz) > max(least_hz, _doppler_reach_hz(voters)):
            return Break(instant_s, Ending.FREQUENCY_STEP, step_hz)
    return Break(instant_s, Ending.GAP) if _are_displaced(crossings) else None


def _doppler_reach_hz(crossings: Sequence[Crossing]) -> float:
    """How far Dopplers may move with no break. A lone signal may have been found on a line of its code."""
    reach_hz = DOPPLER_ERROR_HZ + _RETURN_HZ_S * median(one.outage_s for one in crossings)
    return reach_hz + (len(crossings) == 1) / crossings[0].old.channel.signal.code_period_s


def _are_displaced(crossings: Sequence[Crossing]) -> bool:
    """Whether most codes came back elsewhere. A loss of whole periods shows only in the longer codes."""
    steps_s = np.array([one.code_step_s() for one in crossings])
    reaches_m = 2 * SURROUNDINGS.echo_delay_m + _RETURN_M_S * np.array([one.outage_s for one in crossings])
    if len(crossings) == 1:  # it may have come back as an echo, or at a wrong chip of its secondary code
        step_s = math.remainder(steps_s[0], crossings[0].old.channel.signal.code_period_s)
        return bool(SPEED_OF_LIGHT_M_S * abs(step_s) > reaches_m[0] + SURROUNDINGS.latest_echo_m)
    is_displaced = SPEED_OF_LIGHT_M_S * np.abs(steps_s) > reaches_m
    moduli_ms = np.array([one.modulus_ms for one in crossings])
    votes = (is_displaced[moduli_ms >= modulus_ms] for modulus_ms in set(moduli_ms))
    return any(vote.sum() > max((~vote).sum(), 1) for vote in votes)
