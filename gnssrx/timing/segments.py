"""Tracks between which no samples were lost, on one time scale."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from statistics import mode
from typing import Self

from gnssrx.arrays import Table
from gnssrx.estimation.modular import Modular
from gnssrx.signals import SYSTEMS
from gnssrx.timing.ambiguity import LONG_CODE_MS
from gnssrx.tracking.arrivals import Arrival
from gnssrx.tracking.record import Track

TunerOf = Callable[[Track], float]
"""The tuner's offset during a track, in hertz."""
FlightOf = Callable[[Track, float], float]
"""The time of flight of a track's signal that arrives at a capture time; NaN if it is unknown."""

EXTRAPOLATION_S = 60.0  # no vehicle strays from a straight line by half a millisecond of range in this time
_NEIGHBOURS = 5  # tracks that vote on another's whole periods; three outvote two with a wrong time


@dataclass(frozen=True, slots=True)
class Segment:
    """Tracks between which no samples were lost, and the receiver's clock that runs through them.

    A track is settled once its whole periods are known against that clock. Only then has it a pseudorange.
    """

    clock: Modular  # at capture time 0; its sigma is that of being whole periods off
    readings: Mapping[Track, Modular]  # when each track's symbol 0 left, by its own codes and message
    settled_ms: Mapping[Track, int]  # the same for the settled tracks, on the clock's scale
    tuner_of: TunerOf
    is_sure: bool = True  # False if the ranges gave the time, and left more than one period possible
    shift_m_s: float = 0.0  # how far a fix moves for each second that the clock is off
    fixes: Table | None = None  # the positions of a few trial epochs, once they have set the clock
    from_s: float = 0.0  # the samples before this capture time repeat a time that has been seen

    @classmethod
    def of(cls, readings: Mapping[Track, Modular], tuner_of: TunerOf) -> Self:
        """With a clock from the track that knows the time best, which is right to some ten milliseconds."""
        seed = min(readings, key=lambda track: _rank(track, readings[track]))
        sent = Arrival.of_track(seed, seed.start_s, readings[seed], tuner_of(seed)).sent_at(seed.start_s)
        clock = sent + (_usual_flight_s(seed, seed.start_s) - seed.start_s)
        return cls(clock, readings, {seed: readings[seed].whole_ms}, tuner_of).settled()

    @property
    def start_s(self) -> float:
        return min(track.start_s for track in self.readings)

    @property
    def stop_s(self) -> float:
        return max(track.stop_s for track in self.readings)

    def symbol_0(self, track: Track) -> Modular:
        """When the track's symbol 0 left, as well as is known."""
        if track in self.settled_ms:
            return Modular(self.settled_ms[track], self.clock.modulus_ms)
        # A long code that was not settled contradicts the others, so only its phase can be trusted.
        reading = self.readings[track]
        return reading if reading.modulus_ms < LONG_CODE_MS else replace(reading, modulus_ms=1)

    def arrival(self, track: Track, capture_s: float) -> Arrival:
        return Arrival.of_track(track, capture_s, self.symbol_0(track), self.tuner_of(track))

    def moved(self, was: Modular, near: Modular) -> Self:
        """With all its times moved by the whole periods that bring one of them, `was`, nearest `near`."""
        now = was.nearest(near)
        by_ms = now.whole_ms - was.whole_ms
        clock = replace(self.clock, whole_ms=self.clock.whole_ms + by_ms, modulus_ms=now.modulus_ms)
        return replace(self, clock=clock, settled_ms={t: ms + by_ms for t, ms in self.settled_ms.items()})

    def settled(self, predicted_flight_s: FlightOf | None = None) -> Self:
        """With every track settled that can be, against the settled tracks nearest in time.

        Another track of the same satellite settles any code, and so do times of flight that were predicted
        for a place. The usual times of flight settle only a long code.
        """
        settled_ms, flight_s = dict(self.settled_ms), predicted_flight_s or _usual_flight_s
        segment = replace(self, settled_ms=settled_ms)  # it grows as tracks are settled
        for track, reading in sorted(self.readings.items(), key=lambda item: _rank(*item)):
            if track in settled_ms:
                continue
            at_s = track.start_s
            apart_s = {other: max(other.start_s - at_s, at_s - other.stop_s, 0) for other in settled_ms}
            nearest = sorted(apart_s, key=apart_s.__getitem__)
            twins = [t for t in nearest if t.satellite == track.satellite and apart_s[t] < EXTRAPOLATION_S]
            reach_ms = 0.5 if twins or predicted_flight_s else LONG_CODE_MS
            if reading.modulus_ms < reach_ms:
                continue
            own, votes_ms = Arrival.of_track(track, at_s, reading, self.tuner_of(track)).sent_at(at_s), []
            for other in twins[:1] or nearest[:_NEIGHBOURS]:
                longer_s = 0.0 if twins else flight_s(track, at_s) - flight_s(other, at_s)
                if math.isfinite(longer_s):
                    expected = segment.arrival(other, at_s).sent_at(at_s) + -longer_s
                    fits = 1000 * abs(own - expected) < reach_ms
                    votes_ms.append(own.nearest(expected).whole_ms - own.whole_ms if fits else None)
            if votes_ms and (by_ms := mode(votes_ms)) is not None:
                settled_ms[track] = reading.whole_ms + by_ms
        return segment


def _rank(track: Track, reading: Modular) -> tuple[int, float, int]:
    """Lowest for the track that knows the time best, and is the least likely to be wrong."""
    return -reading.modulus_ms, SYSTEMS[track.satellite.system].error_per_stated_accuracy, -len(track.record)


def _usual_flight_s(track: Track, _: float) -> float:
    return SYSTEMS[track.satellite.system].travel_s
