"""The tuner's offset through a capture: one value for each stretch between steps in frequency."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gnssrx.smoothing.delay import TunerOffset, estimate_tuner_offset
from gnssrx.timing.gaps import pairs_across
from gnssrx.tracking.breaks import SETTLE_S
from gnssrx.tracking.record import Ending, Track


@dataclass(frozen=True, slots=True)
class FrequencyStep:
    capture_s: float
    step_hz: float | None  # of every carrier; None if no signal was tracked on both sides


@dataclass(frozen=True, slots=True)
class Tuning:
    steps: tuple[FrequencyStep, ...]
    offsets: tuple[TunerOffset, ...]  # before the first step, and after each

    def at(self, capture_s: float) -> TunerOffset:
        return self.offsets[bisect([step.capture_s for step in self.steps], capture_s)]

    def of(self, track: Track) -> TunerOffset:
        """No track runs across a step."""
        return self.at(_middle_s(track)) if self.steps else self.offsets[0]

    def hz_of(self, track: Track) -> float:
        return self.of(track).hz


def estimate_tuning(slopes: Mapping[Track, tuple[float, float]], rough: TunerOffset) -> Tuning:
    """From each track's `offset_slope`. The codes tell a step of the tuner from one of the crystal."""
    instants_s = _step_instants_s(list(slopes))
    stretches: list[list[Track]] = [[] for _ in range(len(instants_s) + 1)]
    for track in slopes:
        stretches[bisect(instants_s, _middle_s(track)) if instants_s else 0].append(track)
    steps = tuple(
        FrequencyStep(instant_s, _step_hz(before, after))
        for instant_s, before, after in zip(instants_s, stretches, stretches[1:], strict=False)
    )
    offsets: list[TunerOffset] = []
    for tracks, step in zip(stretches, (None, *steps), strict=True):
        if step:
            step_hz = step.step_hz or 0.0
            rough = TunerOffset(offsets[-1].hz + step_hz / 2, rough.sigma_hz + abs(step_hz))
        offsets.append(estimate_tuner_offset([(track.signal, *slopes[track]) for track in tracks], rough))
    return Tuning(steps, tuple(offsets))


def _middle_s(track: Track) -> float:
    return (track.start_s + track.stop_s) / 2


def _step_instants_s(tracks: Sequence[Track]) -> list[float]:
    ends_s = np.sort([track.ended_s or 0.0 for track in tracks if track.ending is Ending.FREQUENCY_STEP])
    groups = np.split(ends_s, np.flatnonzero(np.diff(ends_s) > SETTLE_S) + 1)
    return [float(np.median(group)) for group in groups if len(group)]


def _step_hz(before: Sequence[Track], after: Sequence[Track]) -> float | None:
    steps_hz = [
        new.record[:1]["replica_doppler_hz"][0] - old.record[-1:]["replica_doppler_hz"][0]
        for old, new in pairs_across(before, after)
    ]
    return float(np.median(steps_hz)) if steps_hz else None
