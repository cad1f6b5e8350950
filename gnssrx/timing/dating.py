"""Settles what codes and messages leave open, from a hint or a fix nearby, and tests that on the ranges."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import GpsTime
from gnssrx.models.prediction import predict
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.signals import Satellite
from gnssrx.timing.clocks import FOR_EVER_MS, SELF_SETTLING_MS, WEEK_MS, Reading, TunerOf, code_time_s
from gnssrx.timing.coarse_time import Range, TimeFit, can_fit, fit_time
from gnssrx.timing.gaps import Segment
from gnssrx.tracking.record import Track

_TIME_ZONES_H = sorted(range(-14, 15), key=abs)
_PREDICT_EVERY_S = 10.0  # ranges part by 16 km at most in that time
_NEGLIGIBLE_CHANCE = 0.05
_FIT_EPOCHS = 2


@dataclass(frozen=True, slots=True)
class Dated:
    segment: Segment
    place_m: Floats
    time_sigma_s: float  # from the chance, large or small, that the segment's time is whole periods off
    position_sigma_m: float  # what that adds to each fix


def time_of(segment: Segment, capture_s: float = 0.0) -> GpsTime:
    """What the segment's clock reads at that time of the capture."""
    week, tow_ms = divmod(segment.clock.ms, WEEK_MS)
    return GpsTime(week, tow_ms / 1000) + (segment.clock.rest_s + capture_s)


def nearest_turn(segment: Segment, time: GpsTime) -> Segment:
    """The segment with its clock settled by that time of sample 0."""
    clock = segment.clock
    ahead_ms = time.week * WEEK_MS + round(1000 * time.tow_s) - clock.ms
    return segment.moved(clock.modulo_ms * round(ahead_ms / clock.modulo_ms), FOR_EVER_MS)


def middle_toe(navigation: NavigationData) -> GpsTime | None:
    toes = sorted(ephemeris.toe for ephemeris in navigation.ephemerides)
    return toes[len(toes) // 2] if toes else None


@dataclass(frozen=True, slots=True)
class Dater:
    navigation: NavigationData
    readings: Mapping[Track, Reading]
    tuner_of: TunerOf
    measure: Callable[[Segment], Table]  # its observables at a few epochs

    def with_short_codes(
        self, segment: Segment, start: GpsTime, place_at: Callable[[float], Floats]
    ) -> Segment:
        """Settle the tracks whose codes repeat sooner than travel times differ, such as C/A with no message.

        The place must be right to half the distance that light goes in such a period, less the ranges' change
        over the error of `start`, which is the time of sample 0.
        """
        unsettled = [t for t in segment.tracks if t not in segment.readings_ms]
        unsettled = [track for track in unsettled if self.readings[track].modulo_ms < SELF_SETTLING_MS]
        if not unsettled:
            return segment
        signals = list(dict.fromkeys(track.signal for track in segment.tracks))
        spans_s = {track: (track.start_s, track.stop_s) for track in segment.readings_ms}
        predicted_m: dict[int, dict[Satellite, float]] = {}
        settled = dict(segment.readings_ms)
        for track in unsettled:
            at_s, reading = track.start_s, self.readings[track]
            if (slot := round(at_s / _PREDICT_EVERY_S)) not in predicted_m:
                predictions = predict(self.navigation, signals, start + at_s, place_at(at_s), mask_deg=-90)
                predicted_m[slot] = {one.satellite: one.pseudorange_m for one in predictions}
            ranges_m = predicted_m[slot]
            others = [other for other in spans_s if other.satellite in ranges_m]
            if track.satellite not in ranges_m or not others:
                continue
            other = min(others, key=lambda t: max(spans_s[t][0] - at_s, at_s - spans_s[t][1]))
            lead_s = code_time_s(other, at_s, self.tuner_of) - code_time_s(track, at_s, self.tuner_of)
            lead_s += (ranges_m[other.satellite] - ranges_m[track.satellite]) / SPEED_OF_LIGHT_M_S
            modulo_ms = math.gcd(reading.modulo_ms, segment.clock.modulo_ms)
            turns = round((settled[other] - reading.ms + 1000 * lead_s) / modulo_ms)
            settled[track] = reading.ms + turns * modulo_ms
        return replace(segment, readings_ms=settled)

    def can_test(self, segment: Segment, start: GpsTime) -> bool:
        """Whether there are satellites and orbits enough to test that time of sample 0."""
        ranges = [Range(track.satellite, track.signal, 0, 0) for track in segment.readings_ms]
        return can_fit(ranges, self.navigation, start + segment.start_s)

    def date(self, segment: Segment, start: GpsTime, place_m: Floats | None) -> Dated | None:
        """Find the time near that guess for sample 0. It may be minutes off, or in another time zone."""
        guesses = [start + 3600.0 * hours for hours in _TIME_ZONES_H]
        for guess in guesses if self.navigation.ephemerides else ():
            every = [Range(track.satellite, track.signal, 0, 0) for track in segment.tracks]
            if not can_fit(every, self.navigation, guess + segment.start_s):
                continue
            trial = segment if place_m is None else self.with_short_codes(segment, guess, lambda _: place_m)
            if dated := self._date_near(nearest_turn(trial, guess), segment.clock.modulo_ms):
                return dated
        return None

    def _date_near(self, segment: Segment, period_ms: int) -> Dated | None:
        observables = self.measure(segment)
        fits = (
            fit_time(ranges, self.navigation, time_of(segment, capture_s))
            for capture_s, ranges in _fullest_epochs(observables, segment.tracks)
        )
        fit: TimeFit | None = next(filter(None, fits), None)
        if not fit or not (period := fit.nearest_period(period_ms / 1000)):
            return None
        count, sigma_s, chance = period
        dated = segment.moved(count * period_ms, FOR_EVER_MS)
        if chance > _NEGLIGIBLE_CHANCE:
            dated = replace(dated, time_sigma_s=sigma_s)
        return Dated(dated, fit.position_m, sigma_s, sigma_s * fit.shift_m_s)


def _fullest_epochs(observables: Table, tracks: Sequence[Track]) -> list[tuple[float, list[Range]]]:
    """Those with the most satellites, and of each satellite the range with the least sigma."""
    signals = {track.signal.name: track.signal for track in tracks}
    epochs: dict[float, dict[str, Range]] = {}
    for row in np.argsort(-observables["pseudorange_sigma_m"]):
        capture_s, sat, name, range_m, sigma_m = (
            observables[column][row].item()
            for column in ("capture_s", "sat", "signal", "pseudorange_m", "pseudorange_sigma_m")
        )
        if math.isfinite(range_m + sigma_m):
            epochs.setdefault(capture_s, {})[sat] = Range(
                Satellite.parse(sat), signals[name], range_m, sigma_m
            )
    fullest = sorted(epochs, key=lambda capture_s: (-len(epochs[capture_s]), -capture_s))
    return [(capture_s, list(epochs[capture_s].values())) for capture_s in fullest[:_FIT_EPOCHS]]
