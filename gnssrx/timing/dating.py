"""Gives each segment the date and time that its messages lack, and sets its clock by a trial fix."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import Notice
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.estimation.modular import WEEK_MS, Modular
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.range_model import RangeModel, range_model
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solver import solve_epochs
from gnssrx.signals import Channel
from gnssrx.timing import notices
from gnssrx.timing.ambiguity import HINT_MARGIN, UNKNOWN_COUNT, is_sure, resolve, rough_ranges
from gnssrx.timing.messages import rough_dates
from gnssrx.timing.observables import Ranging
from gnssrx.timing.segments import EXTRAPOLATION_S, Segment
from gnssrx.tracking.arrivals import Arrival
from gnssrx.tracking.record import Track

# A hint may be in local time. The likeliest come first: whole hours, and small ones.
TIME_ZONES_H = sorted(np.arange(-14, 14.5, 0.5).tolist(), key=lambda hours: (hours % 1, abs(hours)))
_HINT_S = HINT_MARGIN * SURROUNDINGS.hint_time_s
_TRIAL_EPOCHS = 6  # in a segment: enough for one to have most of its satellites
_PREDICT_EVERY_S = 10.0  # ranges part by at most 16 km in this time, a twentieth of a millisecond


def for_trials(options: PositioningOptions) -> PositioningOptions:
    """Observables are stored, so they must not depend on the user's mask, exclusions or motion."""
    kept = {name: getattr(options, name) for name in ("ionosphere", "troposphere", "use_unhealthy")}
    # L5 from a healthy satellite keeps good time, and a later `solve` may admit it.
    return PositioningOptions(use_gps_l5=True, **kept)


class Dating:
    """One pass over the segments. No hint is trusted where the signals can test it.

    `previous` are the segments of the pass before. A clock that was set then keeps its setting.
    """

    def __init__(
        self,
        hints: Knowledge,
        navigation: NavigationData,
        options: PositioningOptions,
        ranging: Ranging,
        previous: Sequence[Segment],
    ) -> None:
        self.notices: list[Notice] = []
        self._hints, self._navigation, self._ranging = hints, navigation, ranging
        self._fixed = [segment for segment in previous if segment.fixes]
        self._options = for_trials(options)

    @cached_property
    def _model(self) -> RangeModel:
        time = self._hints.time.gps_time if self._hints.time else None
        return range_model(self._navigation, time, self._options.ionosphere, self._options.troposphere)

    def date(self, segments: Sequence[Segment]) -> list[Segment]:
        """Work outwards from the segment that knows the time best. Each starts from its neighbour."""
        if not (segments := list(segments)):
            return []
        ranks = [(one.clock.modulus_ms, len(one.settled_ms)) for one in segments]
        best = ranks.index(max(ranks)) if max(ranks)[0] >= WEEK_MS else 0
        for order in (range(best, len(segments)), range(best, -1, -1) if best else ()):
            time, place = self._fixed[-1].clock if self._fixed else None, self._hints.place
            for index in order:
                segment = segments[index]
                if segment.clock.modulus_ms == WEEK_MS:
                    segment = segment.moved(segment.clock, time) if time else self._with_week(segment)
                elif segment.clock.modulus_ms < WEEK_MS and (guess := time or self._hints.time):
                    segment = self._by_ranges(segment, guess, place) or segment
                segments[index] = segment = self.with_clock_set(segment)
                time = segment.clock if segment.clock.modulus_ms > WEEK_MS else time
                if segment.fixes:
                    place = self._hints.with_fix(segment.fixes, -1, self._hints.tuner).place
        if self._hints.time and self._hints.time_is_users:
            segments[0] = self._against_hint(segments, self._hints.time)
        return segments

    def _with_week(self, segment: Segment) -> Segment:
        """In the week of the hint or of the orbits, whichever gives a fix."""
        candidates = [segment.moved(segment.clock, d) for d in rough_dates(self._hints, self._navigation)]
        if confirmed := next(filter(self._trial_fixes, candidates), None):
            return confirmed
        if candidates and not (
            self._hints.time and abs(segment.clock - self._hints.time) < SURROUNDINGS.set_clock_s
        ):
            self.notices.append(notices.WEEK_ON_TRUST)
        return candidates[0] if candidates else segment

    def _by_ranges(self, segment: Segment, guess: Modular, place: Gaussian[Floats] | None) -> Segment | None:
        """Find the time near that guess for capture time 0. It may be minutes or whole hours off."""
        if not self._navigation.orbit_dates:
            return None
        epochs = self._fullest_epochs(segment)
        # Trying every time zone is too slow to repeat each second, so it is done only from the start.
        for hours in [0] if self._ranging.since_s else TIME_ZONES_H:
            for capture_s, arrivals in epochs:
                time = guess + (3600 * hours + capture_s)
                rough = Knowledge(self._model, capture_s, time=time, place=place)
                found = resolve(list(arrivals.values()), rough, options=self._options)
                if not found or not found.knowledge.time:
                    continue
                settled_ms = {
                    track: segment.symbol_0(track).whole_ms + sent.whole_ms - arrival.sent.whole_ms
                    for (track, arrival), sent in zip(arrivals.items(), found.sent, strict=True)
                    if sent
                }
                clock = found.knowledge.time + -capture_s
                dated = replace(segment, clock=clock, settled_ms=settled_ms, shift_m_s=found.shift_m_s)
                return replace(dated, is_sure=is_sure(clock, found.period_ms)).settled()
        return None

    def _fullest_epochs(self, segment: Segment) -> list[tuple[float, dict[Track, Arrival]]]:
        """The two trial epochs with the most satellites, if they have enough for a fit."""
        times_s = np.linspace(segment.stop_s, self._trial_start_s(segment), _TRIAL_EPOCHS + 2)[1:-1].tolist()
        counts = {t: len({one.satellite for one in self._ranging.tracks_at(segment, t)}) for t in times_s}
        fullest_s = sorted(counts, key=lambda time_s: -counts[time_s])[:2]
        return [(t, self._ranging.arrivals(segment, t)) for t in fullest_s if counts[t] >= UNKNOWN_COUNT]

    def _trial_start_s(self, segment: Segment) -> float:
        return max(segment.start_s, self._ranging.since_s)

    def _against_hint(self, segments: Sequence[Segment], hint: Modular) -> Segment:
        """Compare the first segment with the user's time, which may settle it where the ranges could not."""
        segment, clock = segments[0], segments[0].clock
        if clock.is_unambiguous and abs(clock - hint) > _HINT_S + 3 * clock.sigma_s:
            self.notices.append(notices.wrong_hint(clock - hint))
        if clock.modulus_ms >= WEEK_MS:
            return segment
        settled = [segment.arrival(track, track.start_s) for track in segment.settled_ms]
        ranges = rough_ranges(settled, Knowledge(self._model, time=hint + segment.start_s), self._options)
        if ranges.satellite_count(ranges.measured.usable).max(initial=0) >= UNKNOWN_COUNT:
            # A first segment that is too short to fit says nothing against a hint that dated later ones.
            if not any(one.shift_m_s for one in segments):
                self.notices.append(notices.HINT_FITS_NOTHING)
        elif abs(clock - hint) < _HINT_S and clock.modulus_ms / 1000 >= 2 * _HINT_S:
            self.notices.append(notices.on_trust(segment))
            return segment.moved(clock, hint)
        return segment

    def with_clock_set(self, segment: Segment) -> Segment:
        """If a trial fix can be made: with the short codes settled, and the clock right at the start."""
        if segment.clock.modulus_ms < WEEK_MS or segment.fixes:
            return segment
        clock, fixes = self._as_set_before(segment)
        if not fixes or segment.stop_s > fixes["capture_s"][-1] + EXTRAPOLATION_S:
            fixes = self._trial_fixes(segment) or fixes
        if not fixes:
            return segment
        if not clock:
            since_s = fixes["capture_s"][0] - segment.start_s
            bias_m = fixes["clock_bias_m"][0] - np.nan_to_num(fixes["clock_drift_m_s"][0]) * since_s
            clock = segment.clock + -float(bias_m) / SPEED_OF_LIGHT_M_S
            # Whole microseconds, so that the last digits of one early fix do not move every epoch.
            clock = replace(clock, rest_s=round(clock.rest_s, 6))
        return self._with_short_codes(replace(segment, clock=clock, fixes=fixes), fixes)

    def _as_set_before(self, segment: Segment) -> tuple[Modular | None, Table | None]:
        """The clock and the fixes of a previous segment that shares a track, on the present date."""
        settled_ms = {track.origin: ms for track, ms in segment.settled_ms.items()}
        for old in self._fixed:
            for track in (track for track in old.settled_ms if track.origin in settled_ms):
                whole_ms = old.clock.whole_ms + settled_ms[track.origin] - old.settled_ms[track]
                return replace(segment.clock, whole_ms=whole_ms, rest_s=old.clock.rest_s), old.fixes
        return None, None

    def _trial_fixes(self, segment: Segment) -> Table | None:
        span_s = segment.stop_s - self._trial_start_s(segment)
        if span_s <= 0 or not self._navigation.orbit_dates:
            return None
        observables = self._ranging.observables([segment], max(round(span_s / _TRIAL_EPOCHS, 3), 0.001))
        fixes = solve_epochs(observables, self._navigation, self._options).positions
        return fixes if len(fixes["capture_s"]) else None

    def _with_short_codes(self, segment: Segment, fixes: Table) -> Segment:
        """Settle the codes that repeat sooner than times of flight differ, such as C/A with no message."""
        channels = list({track.channel for track in segment.readings})

        @cache
        def flights_s(slot: int) -> dict[Channel, float]:
            at_s = slot * _PREDICT_EVERY_S
            time = (segment.clock + at_s).gps_time
            orbits = self._model.select(channels, time, allow_stale=True)
            ranges_m = self._model.predict(channels, time, _place_m(fixes, at_s), orbits).vacuum_m
            return dict(zip(channels, ranges_m / SPEED_OF_LIGHT_M_S, strict=True))

        def flight_s(track: Track, at_s: float) -> float:
            return flights_s(math.floor(at_s / _PREDICT_EVERY_S))[track.channel]

        return segment.settled(flight_s)


def _place_m(fixes: Table, capture_s: float) -> Floats:
    row = np.abs(fixes["capture_s"] - capture_s).argmin()
    return np.array([fixes[f"{axis}_m"][row] for axis in "xyz"])
