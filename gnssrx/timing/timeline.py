"""From tracks and their estimates to one timeline of the capture, and its observables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from gnssrx.arrays import Table
from gnssrx.errors import Notice
from gnssrx.estimation.modular import WEEK_MS
from gnssrx.models.knowledge import Knowledge
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solution import Solution
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.timing import notices
from gnssrx.timing.breaks import Gap, Tuning, carry_time, measure_gaps, split_at_gaps
from gnssrx.timing.dating import Dating
from gnssrx.timing.messages import MessageStore
from gnssrx.timing.observables import Ranging
from gnssrx.timing.segments import Segment
from gnssrx.tracking.breaks import ONSET_ERROR_S
from gnssrx.tracking.record import Track


@dataclass(frozen=True, slots=True)
class Timeline:
    """How the capture's samples lie in time: its unbroken segments, and what happened between them."""

    segments: Sequence[Segment]
    gaps: Sequence[Gap]
    tuning: Tuning  # with the steps in frequency
    notices: tuple[Notice, ...]
    _ranging: Ranging

    def observables(self, interval_s: float) -> Table:
        return self._ranging.observables(self.segments, interval_s)

    @property
    def doubts(self) -> list["TimeDoubt"]:
        return [
            TimeDoubt(one.start_s, one.stop_s, one.clock.sigma_s, one.clock.sigma_s * one.shift_m_s)
            for one in self.segments
            if one.clock.sigma_s
        ]


@dataclass(frozen=True, slots=True)
class TimeDoubt:
    """A stretch of the capture whose time is uncertain, and the sigma that this adds to its fixes."""

    start_s: float
    stop_s: float
    sigma_s: float
    sigma_m: float


def widened(solution: Solution, doubts: Sequence[TimeDoubt]) -> Solution:
    """The solution with the sigmas that an uncertain time adds. Its summary keeps the doubts."""
    positions, summary = dict(solution.positions), dict(solution.summary)
    summary["time_doubts"] = [asdict(doubt) for doubt in doubts]
    axes, times_s = [f"sigma_{axis}_m" for axis in ("east", "north", "up")], positions["capture_s"]
    for doubt in doubts:
        within = (times_s > doubt.start_s - ONSET_ERROR_S) & (times_s < doubt.stop_s + ONSET_ERROR_S)
        positions |= {name: np.hypot(positions[name], doubt.sigma_m * within) for name in axes}
        if mean := summary.get("mean_position"):
            summary["mean_position"] = mean | {name: math.hypot(mean[name], doubt.sigma_m) for name in axes}
        if (sigma_s := summary.get("first_sample_sigma_s")) is not None:
            summary["first_sample_sigma_s"] = max(sigma_s, doubt.sigma_s)
    return replace(solution, positions=positions, summary=summary)


class Timekeeper:
    """Makes a timeline of the tracks so far: once for a file, and again and again for a stream.

    `hints` is what is known of capture time 0, and `navigation` the user's data. Of `options`, only the
    atmosphere and `use_unhealthy` count. Give `messages` the tracks' frames before each call of `timeline`.
    """

    def __init__(
        self, hints: Knowledge, navigation: NavigationData, options: PositioningOptions, input_rate_hz: float
    ) -> None:
        self.messages = MessageStore(navigation, hints)
        self._hints, self._options, self._rate_hz = hints, options, input_rate_hz
        self._segments: list[Segment] = []
        self._tuner_hz = self._carried_cycles = 0.0

    def timeline(
        self, estimates: Mapping[Track, TrackEstimate], tuning: Tuning, end_s: float, since_s: float = 0.0
    ) -> Timeline:
        """For the capture up to `end_s`. Only the tracks that reach `since_s` need an estimate."""
        # A revised tuner's offset would turn every phase by the change times the whole time so far.
        self._carried_cycles += ((tuner_hz := tuning.at(since_s).mean) - self._tuner_hz) * since_s
        self._tuner_hz = tuner_hz
        ranging, messages = Ranging(estimates, since_s, end_s, self._carried_cycles), self.messages
        dating = Dating(self._hints, messages.navigation, self._options, ranging, self._segments)
        segments = carry_time(split_at_gaps(messages.readings, lambda t: tuning.of(t).mean, self._rate_hz))
        segments = self._segments = [dating.with_clock_set(one) for one in carry_time(dating.date(segments))]
        gaps = measure_gaps(segments, self._rate_hz, end_s)
        said = list(dict.fromkeys(dating.notices))
        if any(one.clock.modulus_ms > WEEK_MS and not one.clock.is_unambiguous for one in segments):
            said.append(notices.ERA)
        said += notices.of_doubt(segments) + notices.of_gaps(gaps) + notices.of_steps(tuning.steps)
        return Timeline(_without_repeats(segments), gaps, tuning, tuple(said), ranging)


def _without_repeats(segments: Sequence[Segment]) -> list[Segment]:
    """A block that was written twice must not give its epochs twice."""
    kept, reached = [], None
    for segment in segments:
        if segment.clock.is_unambiguous:
            # A segment that lies wholly earlier is another recording, or a part out of order.
            if reached and segment.start_s < reached - segment.clock < segment.stop_s:
                segment = replace(segment, from_s=reached - segment.clock)
            reached = segment.clock + segment.stop_s
        kept.append(segment)
    return kept
