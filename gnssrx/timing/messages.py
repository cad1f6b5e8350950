"""What the tracks' messages say: when each track's symbols left, and the navigation data."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce

from gnssrx.estimation.modular import UNAMBIGUOUS_MS, WEEK_MS, Modular
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.models.knowledge import Knowledge
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, NavigationData
from gnssrx.navigation.frames import Frame, Message, TimeTag
from gnssrx.navigation.messages import read_message
from gnssrx.signals import Satellite, Signal
from gnssrx.tracking.arrivals import symbol_0_by_codes
from gnssrx.tracking.record import Ending, Track


def rough_dates(hints: Knowledge, navigation: NavigationData) -> list[Modular]:
    """The hinted time and the middle of the orbits' times, where there are any."""
    toes = navigation.orbit_dates
    return [*filter(None, [hints.time]), *map(Modular.from_gps_time, toes[len(toes) // 2 :][:1])]


def _tagged_time(tag: TimeTag) -> Modular:
    ms = (tag.week or 0) * WEEK_MS + 1000 * tag.tow_s
    if tag.week is None or tag.modulo_s < WEEK_S:
        return Modular(ms, 1000 * tag.modulo_s)
    return Modular(ms, tag.week_modulo * WEEK_MS if tag.week_modulo else UNAMBIGUOUS_MS)


def _read_symbol_0(track: Track, tags: Iterable[TimeTag]) -> Modular | tuple[int, int]:
    """When symbol 0 left. If the message jumps in time, the symbols between which it does so."""
    best, last_symbol = symbol_0_by_codes(track), track.first_symbol
    for tag in sorted(tags, key=lambda tag: tag.symbol):
        time = _tagged_time(tag)
        reading = replace(time, whole_ms=time.whole_ms - tag.symbol * round(1000 * track.signal.symbol_s))
        if reading - best:
            return last_symbol, tag.symbol
        best, last_symbol = max(best, reading, key=lambda one: one.modulus_ms), tag.symbol
    return best


def _cut_at_jump(track: Track, last_good_symbol: int, first_bad_symbol: int) -> list[Track]:
    """The two ends of a track that lost samples somewhere between those symbols."""
    rows = len(track.record)
    stop = min(max(last_good_symbol - track.first_symbol, 0), rows - 1)
    resume = min(max(first_bad_symbol - track.first_symbol, stop + 1), rows)
    ended_s = float(track.times_s(track.record[stop : stop + 1])[0])
    before = replace(track.part(0, stop), ending=Ending.GAP, ended_s=ended_s)
    # With no good tag before the jump, the message contradicts the secondary code itself: trust nothing.
    return [before, track.part(resume, rows)] if stop else [before]


class MessageStore:
    """Reads a track's frames again only when there are new ones. `given` is the user's navigation data."""

    def __init__(self, given: NavigationData, hints: Knowledge) -> None:
        self.navigation = given  # and all that has been decoded
        self.readings: dict[
            Track, Modular
        ] = {}  # when symbol 0 left, for each track whose time holds together
        self._dates = rough_dates(hints, given)
        self._near = self._dates[0].gps_time if self._dates else None  # within years of the capture
        # A computer's clock may never have been set, but a user knows the year.
        self._trusted_dates = self._dates[bool(hints.time and not hints.time_is_users) :]
        self._read: dict[tuple[Track, GpsTime | None], tuple[tuple[int, int | None], Message]] = {}
        self._merged: dict[Track, Message] = {}  # into `navigation`

    def read(self, frames: Mapping[Track, Sequence[Frame]]) -> dict[Track, list[Track]]:
        """Bring `navigation` and `readings` up to date.

        A message that jumps in time shows lost samples. Returns the sound parts of each ended track that has
        such a jump, to be estimated and read in its place.
        """
        self._near = self._era([tag for t in frames for tag in self._message(t, frames[t], None).time_tags])
        messages = {track: self._message(track, frames[track], self._near) for track in frames}
        decoded = (m.navigation for track, m in messages.items() if m is not self._merged.get(track))
        known = reduce(NavigationData.merged, decoded, self.navigation)
        self._merged = messages
        self._read = {k: v for k, v in self._read.items() if k[0] in frames and k[1] in (None, self._near)}

        complete = {e.satellite for e in known.ephemerides if e.message != COARSE_MESSAGE}
        broken: dict[tuple[Signal, Satellite], dict[Track, Sequence[Frame]]] = defaultdict(dict)
        for track in (track for track in frames if frames[track] and track.satellite not in complete):
            broken[track.signal, track.satellite][track] = frames[track]
        pieced = (self._piece_together(*key, parts) for key, parts in broken.items() if len(parts) > 1)
        self.navigation = reduce(NavigationData.merged, pieced, known)

        read = {track: _read_symbol_0(track, message.time_tags) for track, message in messages.items()}
        self.readings = {track: one for track, one in read.items() if isinstance(one, Modular)}
        return {t: _cut_at_jump(t, *one) for t, one in read.items() if isinstance(one, tuple) and t.ending}

    def _era(self, tags: Sequence[TimeTag]) -> GpsTime | None:
        """A full date from any message; or else the rough date that a 10-bit week number bears out."""
        dated = [_tagged_time(tag) for tag in tags if tag.week is not None]
        if not (time := max(dated, key=lambda one: one.modulus_ms, default=None)):
            return self._near
        borne_out = [date for date in self._dates if abs(time - date) < 2 * WEEK_S]
        dates = [time] if time.is_unambiguous else borne_out + self._trusted_dates
        return dates[0].gps_time if dates else None

    def _message(self, track: Track, frames: Sequence[Frame], near: GpsTime | None) -> Message:
        """Only a message with a 10-bit week is read again for another `near`."""
        if near and not any(tag.week_modulo for tag in self._message(track, frames, None).time_tags):
            near = None
        mark = len(frames), frames[-1].first_symbol if frames else None
        read_at, message = self._read.get((track, near), (None, None))
        if message is None or read_at != mark:
            message = read_message(track.signal, track.satellite, frames, near)
            self._read[track, near] = mark, message
        return message

    def _piece_together(
        self, signal: Signal, satellite: Satellite, parts: Mapping[Track, Sequence[Frame]]
    ) -> NavigationData:
        """An ephemeris whose words came on both sides of a loss of lock.

        The frames are placed by the capture's time, which lost samples put out. A coarse set takes its
        reference time from that place, so it cannot be used.
        """
        placed = [
            replace(
                frame,
                first_symbol=frame.first_symbol - track.first_symbol + round(track.start_s / signal.symbol_s),
            )
            for track, frames in parts.items()
            for frame in frames
        ]
        found = read_message(signal, satellite, placed, self._near).navigation
        return replace(found, ephemerides=tuple(e for e in found.ephemerides if e.message != COARSE_MESSAGE))
