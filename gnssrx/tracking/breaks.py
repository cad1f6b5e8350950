"""Notices when every channel jumps or vanishes at once, as they do when samples are dropped.

A drop of whole code periods leaves the codes in place, and some loops would ride through it. The carriers
give it away: each jumps by its own Doppler times the time lost, while a jolt of the oscillator moves them
all alike.
"""

import math
from collections.abc import Sequence

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Array
from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.tracking.record import Ending, Track

SETTLE_S = 0.1  # of record that the test needs after the instant
_TOGETHER_S = 0.04
_BEFORE_S, _AFTER_S = (-0.065, -0.025), (0.01, 0.05)
_MIN_SNR = 25.0  # over such a span; weaker channels have no say
_MIN_AGREEMENT = 0.7
_YOUNG_S = 0.3
_SOON_S, _CODE_JUMP_M = 0.5, 60.0
_COMMON_CODE_STEP_M = 15.0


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


def _squared(track: Track, rows: Array, reference: Array) -> tuple[complex, float]:
    """The mean squared prompt, against a carrier that runs on from the reference row; and its power."""
    elapsed_s = track.times_s(rows) - track.times_s(reference)
    cycles = rows["replica_phase_cycles"] - reference["replica_phase_cycles"]
    cycles -= reference["replica_doppler_hz"] * elapsed_s
    squares = rows["pilot"] ** 2 + rows["data"] ** 2
    return complex(np.mean(squares * np.exp(2j * math.tau * cycles))), track.mean_snr(rows)


def _code_error_m(track: Track, rows: Array) -> float:
    slopes = rows["pilot_slope"] * rows["pilot"].conj() + rows["data_slope"] * rows["data"].conj()
    return float(slopes.real.mean() / (track.mean_snr(rows) * track.response.curvature_per_m2.mean()))


def is_break(tracks: Sequence[Track], instant_s: float) -> bool:
    """Whether the tracks that were strong before then all vanished, parted in phase, or stepped in code."""
    witnesses, jumps, steps_m = 0, [], []
    for track in tracks:
        before = _span(track, instant_s, _BEFORE_S)
        if len(before) < 2:
            continue
        phasor_before, power_before = _squared(track, before, before[-1:])
        if power_before * len(before) < _MIN_SNR:
            continue
        # A loop that gave up at once, or met the end of the capture, has left only a row or two.
        after = _span(track, instant_s, _AFTER_S)
        after = after if len(after) else track.record[-1:]
        if track.times_s(after)[-1] < instant_s:
            continue
        witnesses += 1
        phasor_after, power_after = _squared(track, after, before[-1:])
        if power_after > max(power_before / 4, 4 / math.sqrt(len(after))):
            # A young loop's Doppler is too rough to carry its phase across the instant.
            is_settled = instant_s - track.start_s > _YOUNG_S
            jumps.append(np.exp(1j * np.angle(phasor_after / phasor_before) * is_settled))
            steps_m.append(_code_error_m(track, after) - _code_error_m(track, before))
    if witnesses < 2:
        return False
    if not jumps or abs(np.median(steps_m)) > _COMMON_CODE_STEP_M:
        return True
    # A jolt of the oscillator spares most channels, and a blockage leaves the spared ones in phase.
    turn = complex(np.mean(jumps))
    return abs(turn) < _MIN_AGREEMENT or (2 * len(jumps) < witnesses and turn.real < 0)


def shown_by_returns(tracks: Sequence[Track], returned: Sequence[Detection], tuner_hz: float) -> list[float]:
    """The instant, if any, at which two or more signals vanished, to be found at once with their codes moved.

    This catches a drop that one or two channels rode through by luck.
    """
    instants_s = []
    for new in returned:
        for track in tracks:
            is_same = (track.satellite, track.signal) == (new.satellite, new.signal)
            if is_same and len(track.record) and track.ending in (Ending.FADED, Ending.PHASE_LOST):
                old = track.detection_at(math.inf)
                elapsed_s = new.code_start_s - old.code_start_s
                code_s = elapsed_s * (1 + (old.doppler_hz - tuner_hz) / L1_HZ)
                jump_m = SPEED_OF_LIGHT_M_S * math.remainder(code_s, track.signal.code_period_s)
                if 0 < elapsed_s < _SOON_S and abs(jump_m) > _CODE_JUMP_M and track.ended_s:
                    instants_s.append(track.ended_s)
    return [float(np.median(instants_s))] if len(instants_s) > 1 else []
