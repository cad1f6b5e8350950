"""When the vector loop runs over a recording, and from which seed.

It starts where a loop lost a satellite or found one late, and once a minute in case one was never found. It
stops when the channels that no loop holds have shown nothing for a while. A clean sky needs none of it.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import pairwise

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime
from gnssrx.receiver.guidance.joint_start import SHORTEST_S, JointSearch, Start
from gnssrx.receiver.guidance.sky import OrbitSky, symbol_0
from gnssrx.receiver.measurements import Outcome
from gnssrx.receiver.options import Options
from gnssrx.signals import Satellite, Signal
from gnssrx.tracking.bank import ChannelBank
from gnssrx.tracking.guided_track import GuidedTrack
from gnssrx.tracking.record import Track
from gnssrx.vector.geometry import Seed
from gnssrx.vector.guided_tracks import guided_tracks
from gnssrx.vector.loop import STEP_S, VectorLoop
from gnssrx.vector.recorder import Recorder

_PROBE_S, _PROBE_EVERY_S, _IDLE_S = 3.0, 60.0, 5.0
_BEFORE_LOSS_S, _BEFORE_FINDING_S, _LATE_S = 1.5, 10.0, 1.0
_LONGEST_PASS_S = 300.0  # then the satellites in view are listed again
_FIX_WITHIN_S, _SEED_SIGMA_M = 5.0, 30.0
_SEARCH_EVERY_S, _MOST_FAILURES, _ENOUGH_SATELLITES = 30.0, 2, 7
_SHORT_OUTAGE_S = 15.0  # the loops are back before a joint search has added up enough
_TRIAL_S = 8.0
_FOLLOWED_STEP_HZ = 10.0
_STRONG_DBHZ = 33.0  # the search for its other signals has then been deep enough
_AT_REST_M_S = 0.05


class Guidance:
    def __init__(
        self, bank: ChannelBank, outcome: Outcome, options: Options, threads: Executor,
        progress: Callable[[str, float | None], None],
    ) -> None:  # fmt: skip
        self.detections: list[Detection] = []  # of the joint search
        self._bank, self._options = bank, options
        self._threads, self._progress = threads, progress
        self._searched_s, self._failures = -math.inf, 0
        self.take(outcome, outcome.solution.positions, outcome.estimates)

    def take(self, outcome: Outcome, fixes: Table, held: Iterable[Track]) -> None:
        """Go on from those fixes, with those tracks of the channels' own loops."""
        self._outcome = outcome
        self._held: dict[tuple[Satellite, Signal], list[Track]] = defaultdict(list)
        for track in held:
            self._held[track.satellite, track.signal].append(track)
        sigma_m = np.linalg.norm([fixes[f"sigma_{axis}_m"] for axis in ("east", "north", "up")], axis=0)
        is_good = (sigma_m < _SEED_SIGMA_M) & np.isfinite(fixes["vx_m_s"] + fixes["clock_drift_m_s"])
        is_good &= fixes.get("bridged", 0) == 0
        self._fixes = {name: column[is_good] for name, column in (fixes | {"sigma_m": sigma_m}).items()}

    def held(self, channels: Sequence[tuple[Satellite, Signal]]) -> list[list[Track]]:
        return [self._held.get(key, []) for key in channels]

    def tracks(self, duration_s: float) -> Iterator[GuidedTrack]:
        """No pass crosses a gap of known size or a jump of the oscillator. At any other break in the loops'
        tracks, the vector loop finds out for itself whether it can go on."""
        gaps_s = [gap.capture_s for gap in self._outcome.gaps if gap.samples]
        steps_s = [s.capture_s for s in self._outcome.tuning.steps if abs(s.step_hz or 0) > _FOLLOWED_STEP_HZ]
        for first_s, last_s in pairwise(sorted({0.0, *gaps_s, *steps_s, duration_s})):
            span_s = first_s + STEP_S * (first_s > 0), last_s - STEP_S * (last_s < duration_s)
            reached_s, due = span_s[0], self._due_s(*span_s)
            while due:
                due_s = heapq.heappop(due)
                is_done = due_s + _PROBE_S < reached_s + _LATE_S or reached_s > span_s[1] - SHORTEST_S
                start = None if is_done else self.start(max(due_s, reached_s), span_s)
                while start and (recorder := self._pass(*start, span_s[1], duration_s)):
                    loop, reached_s = recorder.loop, recorder.loop.time_s
                    yield from guided_tracks(recorder, reached_s >= duration_s, self._bank.spool)
                    if loop.is_lost and recorder.last_seen_s is not None:
                        heapq.heappush(due, reached_s)
                    start = (start[0], loop.seed_now()) if was_cut_short(loop) else None

    def _due_s(self, first_s: float, last_s: float) -> list[float]:
        times_s = list(np.arange(first_s, last_s, _PROBE_EVERY_S))
        for track in self._outcome.estimates:
            if first_s < track.stop_s < last_s - _LATE_S:
                times_s.append(track.stop_s - _BEFORE_LOSS_S)
            if first_s + _LATE_S < track.start_s < last_s:
                times_s.append(track.start_s - _BEFORE_FINDING_S)
        return sorted({max(time_s, first_s) for time_s in times_s if time_s < last_s - SHORTEST_S})

    def start(self, due_s: float, span_s: tuple[float, float]) -> tuple[GpsTime, Seed] | None:
        """From the nearest good fix; without one, from a joint search."""
        fixes_s = self._fixes["capture_s"]
        rows = np.flatnonzero(
            (fixes_s >= max(due_s - STEP_S, span_s[0])) & (fixes_s < min(due_s + _FIX_WITHIN_S, span_s[1]))
        )
        if len(rows):
            origin, seed = self._seed_of_fix(int(rows[0]))
            return origin, seed if seed.velocity_m_s.any() else seed.at(due_s)
        if ((fixes_s > due_s) & (fixes_s < min(due_s + _SHORT_OUTAGE_S, span_s[1]))).any():
            return None
        start = self._search(due_s, span_s[1])
        return (start.origin, self._tried(start, span_s[1]).at(due_s)) if start else None

    def _seed_of_fix(self, row: int) -> tuple[GpsTime, Seed]:
        fix = {name: column[row] for name, column in self._fixes.items()}
        time, wavelength_m = (
            GpsTime(int(fix["gps_week"]), fix["gps_tow_s"]),
            self._options.signals[0].wavelength_m,
        )
        tuner, velocity_m_s = (
            self._outcome.tuning.at(fix["capture_s"]),
            np.array([fix[f"v{x}_m_s"] for x in "xyz"]),
        )
        # The loop counts the capture's seconds. With a plain crystal that is many hertz apart from true ones.
        drift_m_s = fix["clock_drift_m_s"] / (1 + fix["clock_drift_m_s"] / SPEED_OF_LIGHT_M_S)
        return symbol_0(time), Seed(
            capture_s=float(fix["capture_s"]),
            time_s=time - symbol_0(time),
            position_m=np.array([fix[f"{axis}_m"] for axis in "xyz"]),
            velocity_m_s=velocity_m_s * (np.linalg.norm(velocity_m_s) > _AT_REST_M_S),
            carrier_drift_m_s=drift_m_s - tuner.hz * wavelength_m,
            tuner_m_s=tuner.hz * wavelength_m,
            place_sigma_m=10 + 2 * fix["sigma_m"],
            tuner_sigma_m_s=0.05 + 2 * tuner.sigma_hz * wavelength_m,
        )

    def _rough_time_and_place(self, capture_s: float) -> tuple[GpsTime | None, Floats | None]:
        """Sample 0's time, and the place: by the nearest fix, or else by the messages and the hints."""
        hints = self._options.hints(self._bank.baseband.history.source.info.start_utc)
        if len(fixes_s := self._fixes["capture_s"]):
            origin, seed = self._seed_of_fix(int(np.abs(fixes_s - capture_s).argmin()))
            return origin + (seed.time_s - seed.capture_s), seed.position_m
        observables = self._outcome.observables
        for row in np.flatnonzero(np.isfinite(observables["gps_week"]))[:1]:
            time = GpsTime(int(observables["gps_week"][row]), observables["gps_tow_s"][row])
            return time + -observables["capture_s"][row], hints.place_m
        return hints.time, hints.place_m

    def _search(self, first_s: float, last_s: float) -> Start | None:
        strong, (time, place_m) = self._bank.strengths_at(first_s), self._rough_time_and_place(first_s)
        is_due = first_s >= self._searched_s + _SEARCH_EVERY_S and self._failures < _MOST_FAILURES
        if (
            time is None
            or place_m is None
            or not is_due
            or len({d.satellite for d in strong}) >= _ENOUGH_SATELLITES
        ):
            return None
        search = JointSearch(self._bank.baseband, self._outcome.navigation, self._threads, self._progress)
        start = search.start(time, place_m, (first_s, last_s), strong, self._bank.calibration_at(first_s))
        self._searched_s, self._failures = first_s, 0 if start else self._failures + 1
        self.detections += start.detections if start else ()
        return start

    def _tried(self, start: Start, last_s: float) -> Seed:
        """A short first pass makes the place good to metres, and picks one of the times that fit."""
        loop = self._loop(start.origin, start.seed)
        while (
            loop and loop.time_s < min(start.seed.capture_s + _TRIAL_S, last_s - STEP_S) and not loop.is_lost
        ):
            loop.step()
        if loop is None:
            return start.seed
        seed, late_s = loop.corrected_seed()
        time_s = seed.time_s + start.cycle_s * round(late_s / start.cycle_s)
        return replace(
            seed, time_s=time_s, time_sigma_s=start.cycle_s * (4 * seed.time_sigma_s > start.cycle_s)
        )

    def _loop(self, origin: GpsTime, seed: Seed) -> VectorLoop | None:
        """None if every channel is held for the next few seconds."""
        strong = {
            track.satellite
            for tracks in self._held.values()
            for track in tracks
            if track.detection_at(math.inf).cn0_dbhz > _STRONG_DBHZ
        }

        def is_wanted(satellite: Satellite, signal: Signal) -> bool:
            return (satellite, signal) in self._held or satellite not in strong

        sky = OrbitSky(self._outcome.navigation, self._options.signals, origin, seed, is_wanted)
        held = self.held(sky.channels)
        first_s, last_s = seed.capture_s + _LATE_S, seed.capture_s + _PROBE_S
        if all(
            any(t.start_s < first_s and (t.stop_s > last_s or t.ended_s is None) for t in tracks)
            for tracks in held
        ):
            return None
        return VectorLoop(self._bank.baseband, sky.channels, sky, seed, held, self._threads)

    def recorder(self, origin: GpsTime, seed: Seed) -> Recorder | None:
        loop = self._loop(origin, seed)
        return Recorder(loop, self._bank.spool, self._options.smooth) if loop else None

    def _pass(self, origin: GpsTime, seed: Seed, last_s: float, duration_s: float) -> Recorder | None:
        if recorder := self.recorder(origin, seed):
            while recorder.loop.time_s < last_s and not is_over(recorder):
                self._progress("Correlating along the trajectory", recorder.loop.time_s / duration_s)
                recorder.step()
            recorder.finish()
        return recorder


def was_cut_short(loop: VectorLoop) -> bool:
    return loop.time_s >= loop.seed.capture_s + _LONGEST_PASS_S


def is_over(recorder: Recorder) -> bool:
    loop, seen_s = recorder.loop, recorder.last_seen_s
    is_idle = loop.time_s > (loop.seed.capture_s + _PROBE_S if seen_s is None else seen_s + _IDLE_S)
    return is_idle or loop.is_lost or was_cut_short(loop)
