"""The running tests for what strikes every channel at once: lost samples, or a step in frequency.

They only decide where to cut the tracks. `timing.breaks` says afterwards what each break was. A blocked sky
also takes every signal at once, so a loss of lock proves nothing. The evidence is in the channels that ride
through, or in where the lost signals come back.
"""

import cmath
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import NormalDist, median

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.tracking.arrivals import Arrival, Crossing, last_of_each_channel, pair_up, symbol_0_by_codes
from gnssrx.tracking.record import Ending, Track

_FALSE_ALARM_RATE = 1e-5  # of each test against Gaussian noise
ALARM_SIGMAS = -NormalDist().inv_cdf(_FALSE_ALARM_RATE / 2)
MIN_SATELLITES = 3  # two may pass behind one wall together
MAJORITY = 0.65  # two of three
_QUARTER = 0.25  # found by trial: the share of a common step by which one satellite's may differ

ONSET_ERROR_S = 0.025  # a disturbance is timed to one symbol, and the longest symbols take 20 ms
_WINDOW_S = 0.04  # over which prompts are averaged: two of the longest symbols
SETTLE_S = ONSET_ERROR_S + 2 * _WINDOW_S  # of record that the tests need after an instant
_YOUNG_S = 0.25  # a loop's Doppler is rough for this long after pull-in
_MIN_SNR = 25.0  # in a window; it gives the phase to 0.14 rad, and weaker channels have no say
_LEAST_POWER_LEFT = 0.02  # a loop can hold on to this much, on the flank of the correlation peak
_STILL_RAD = 0.8  # a squared carrier that turns less in half a window is still: four sigmas at _MIN_SNR
_MIN_AGREEMENT = 0.7  # the mean of unit phasors is this long if their angles scatter by about _STILL_RAD

_WANDER_S = 4.0  # of Dopplers about a break, whose changes are the noise of the oscillator and the motion

# Prior: how far a signal that comes back may be from its extrapolation, with no break to blame.
DOPPLER_ERROR_HZ = 5.0  # of a search or of a pull-in
_RETURN_HZ_S, _RETURN_M_S = 20.0, 40.0  # a crystal that drifts by 0.01 ppm/s; a car that turns round


@dataclass(frozen=True, slots=True)
class Break:
    """An instant across which no track may run, with the cause that a running test suspects."""

    capture_s: float
    cause: Ending
    step_hz: float = 0.0  # by which every carrier moved


def robust_sigma(values: Floats) -> float:
    """Of noise about zero, whatever a break adds to a few of the values. Zero if there are none."""
    return float(np.median(np.abs(values))) / NormalDist().inv_cdf(0.75) if len(values) else 0.0


def doppler_step(crossings: Sequence[Crossing], tracks: Iterable[Track], instant_s: float) -> Gaussian[float]:
    """The step that the crossings' Dopplers share, beyond the drift that the tracks show about that instant.

    Its sigma is how far those tracks' Dopplers wander in as long. It is infinite if each Doppler has a
    step of its own, as under a jolt.
    """
    changes_hz = np.zeros(0)
    for track in tracks:
        hz = rows_between(track, instant_s - _WANDER_S, instant_s + _WANDER_S)["replica_doppler_hz"]
        lag = round(_YOUNG_S / track.signal.symbol_s)
        changes_hz = np.append(changes_hz, hz[lag:] - hz[:-lag])
    drift_hz = np.median(changes_hz) if len(changes_hz) else 0.0
    steps_hz, lags = np.array([(one.doppler_step_hz, one.outage_s / _YOUNG_S) for one in crossings]).T
    step_hz = float(np.median(steps_hz := steps_hz - drift_hz * lags))
    if np.mean(np.abs(steps_hz - step_hz) < max(DOPPLER_ERROR_HZ, _QUARTER * abs(step_hz))) < MAJORITY:
        return Gaussian(0.0, math.inf)
    return Gaussian(step_hz, robust_sigma(changes_hz - drift_hz) * math.sqrt(max(np.median(lags), 1)))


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
    return float(np.quantile(onsets_s, 1 - MAJORITY))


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
    quorum = min(satellites, MIN_SATELLITES)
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
    is_most = len({one.old.channel.satellite for one in crossings + ridden}) > MAJORITY * len(gone | left)
    for voters, least_hz in (
        (crossings, SURROUNDINGS.largest_jolt_hz),
        (crossings + ridden, 0 if is_most else math.inf),
    ):
        if abs(median(one.doppler_step_hz for one in voters)) > max(least_hz, _doppler_reach_hz(voters)):
            step = doppler_step(voters, [*olds, *riders], instant_s)
            if abs(step.mean) > DOPPLER_ERROR_HZ + ALARM_SIGMAS * step.sigma:
                return Break(instant_s, Ending.FREQUENCY_STEP, step.mean)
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
