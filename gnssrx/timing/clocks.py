"""When each symbol left its satellite, as far as codes and messages tell."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import median

from gnssrx.gps_time import WEEK_S
from gnssrx.navigation.frames import TimeTag
from gnssrx.tracking.record import Track

WEEK_MS = 1000 * WEEK_S
FOR_EVER_MS = 1024 * 1024 * WEEK_MS
# Signals of different satellites that arrive together left within about this of each other.
_TRAVEL_SPREAD_MS = 50
SELF_SETTLING_MS = 2 * _TRAVEL_SPREAD_MS  # a reading with a shorter modulus needs a twin, or the geometry
_TRAVEL_S = {"E": 0.087, "G": 0.077, "C": 0.085, "J": 0.129}  # the most dependable first

TunerOf = Callable[[Track], float]
"""The tuner's offset during a track, in hertz."""


@dataclass(frozen=True, slots=True)
class Reading:
    """The satellite's clock at the leading edge of symbol 0, in milliseconds of GPS time, up to a modulus."""

    ms: int
    modulo_ms: int

    def agrees_with(self, other: "Reading") -> bool:
        return (self.ms - other.ms) % math.gcd(self.modulo_ms, other.modulo_ms) == 0


@dataclass(frozen=True, slots=True)
class Clock:
    """The receiver's clock at capture time 0: whole milliseconds, and a part that a float can hold."""

    ms: int
    rest_s: float
    modulo_ms: int

    def moved(self, seconds: float) -> "Clock":
        whole_ms = round(1000 * (self.rest_s + seconds))
        return replace(self, ms=self.ms + whole_ms, rest_s=self.rest_s + seconds - whole_ms / 1000)


def _symbol_ms(track: Track) -> int:
    return round(1000 * track.signal.symbol_s)


def reading_from_codes(track: Track) -> Reading:
    """Every code starts with its system's week."""
    signal = track.signal
    if not track.synchronised:
        return Reading(0, round(1000 * signal.code_period_s))
    return Reading(1000 * signal.time_lag_s, _symbol_ms(track) * signal.secondary_symbols(track.satellite))


def reading_from_tag(track: Track, tag: TimeTag) -> Reading:
    ms = (tag.week or 0) * WEEK_MS + 1000 * tag.tow_s - tag.symbol * _symbol_ms(track)
    if tag.week is None or tag.modulo_s < WEEK_S:
        return Reading(ms, 1000 * tag.modulo_s)
    return Reading(ms, tag.week_modulo * WEEK_MS if tag.week_modulo else FOR_EVER_MS)


def read_clock(track: Track, tags: Iterable[TimeTag]) -> tuple[Reading, tuple[int, int] | None]:
    """The best reading from the track's start on.

    If the message jumps in time, as it does over lost samples, also the symbols between which it does.
    """
    best, last_symbol = reading_from_codes(track), track.first_symbol
    for tag in sorted(tags, key=lambda tag: tag.symbol):
        reading = reading_from_tag(track, tag)
        if not reading.agrees_with(best):
            return best, (last_symbol, tag.symbol)
        best, last_symbol = max(best, reading, key=lambda r: r.modulo_ms), tag.symbol
    return best, None


def code_time_s(track: Track, capture_s: float, tuner_of: TunerOf) -> float:
    """How long after symbol 0 the signal arriving at that time was sent. Off the track it extrapolates."""
    index = min(track.row_at(capture_s), len(track.record) - 1)
    row = track.record[index : index + 1]
    elapsed_s = capture_s - float(track.times_s(row)[0])
    rate = track.signal.code_rate(float(row["replica_doppler_hz"][0]) - tuner_of(track))
    return (track.first_symbol + index + 0.5) * track.signal.symbol_s + elapsed_s * rate


def align(
    tracks: Sequence[Track], readings: Sequence[Reading], tuner_of: TunerOf
) -> tuple[Clock, dict[Track, int]]:
    """Put tracks with no gap between them on one time scale.

    Returns a receiver clock that is right to some ten milliseconds, and each track's reading on that scale.
    A track whose ambiguity nothing settles, or whose message contradicts the others, is left out.
    """
    systems = list(_TRAVEL_S)
    ranked = sorted(
        zip(tracks, readings, strict=True),
        key=lambda pair: (-pair[1].modulo_ms, systems.index(pair[0].satellite.system), -len(pair[0].record)),
    )
    seed, seed_reading = ranked[0]
    settled = {seed: seed_reading.ms}

    def receiver_s(track: Track, capture_s: float) -> float:
        return code_time_s(track, capture_s, tuner_of) + _TRAVEL_S[track.satellite.system]

    spans_s = {track: (track.start_s, track.stop_s) for track in tracks}
    for track, reading in ranked[1:]:
        start_s = spans_s[track][0]
        nearest = sorted(settled, key=lambda t: max(spans_s[t][0] - start_s, start_s - spans_s[t][1], 0))
        twins = [other for other in nearest if other.satellite == track.satellite]
        # The same satellite's other signal, or an earlier track, is good to far less than a millisecond.
        has_twin = bool(twins) and spans_s[twins[0]][0] - 60 < start_s < spans_s[twins[0]][1] + 60
        if not has_twin and reading.modulo_ms < SELF_SETTLING_MS:
            continue
        own_s = receiver_s(track, start_s)
        lead_ms = median(
            settled[other] - reading.ms + round(1000 * (receiver_s(other, start_s) - own_s))
            for other in (twins[:1] if has_twin else nearest[:5])
        )
        turns = round(lead_ms / reading.modulo_ms)
        if abs(lead_ms - turns * reading.modulo_ms) <= (0 if has_twin else 2 * _TRAVEL_SPREAD_MS):
            settled[track] = reading.ms + turns * reading.modulo_ms

    start_s = spans_s[seed][0]
    return Clock(seed_reading.ms, 0.0, seed_reading.modulo_ms).moved(
        receiver_s(seed, start_s) - start_s
    ), settled
