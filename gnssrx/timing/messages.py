"""What the tracks' frames say, read again only when there are new ones."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

from gnssrx.gps_time import GpsTime
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, NavigationData
from gnssrx.navigation.frames import Frame, Message, TimeTag
from gnssrx.navigation.messages import read_message
from gnssrx.signals import Satellite, Signal
from gnssrx.timing.dating import middle_toe
from gnssrx.timing.timekeeping import Hints
from gnssrx.tracking.record import Track


class MessageStore:
    """`given` is the user's navigation data."""

    def __init__(self, given: NavigationData, hints: Hints, keep_up: bool) -> None:
        self._guesses = [guess for guess in (hints.time, middle_toe(given)) if guess]
        # A computer's clock may never have been set, but a user knows the year.
        self._last_resort = hints.time if hints.is_users else middle_toe(given)
        self.near = next(iter(self._guesses), None)  # within years of the capture
        self.navigation = self._given = given
        self._keep_up = keep_up
        self._read: dict[tuple[Track, GpsTime | None], tuple[tuple[int, int | None], Message]] = {}
        self._merged: dict[Track, Message] = {}  # into a running solution's navigation data

    def read(self, frames: Mapping[Track, Sequence[Frame]]) -> dict[Track, Message]:
        """Each track's message. It also brings `near` and `navigation` up to date."""
        self.near = self._era([tag for t in frames for tag in self._message(t, frames[t], None).time_tags])
        messages = {track: self._message(track, frames[track], self.near) for track in frames}
        decoded = (m.navigation for track, m in messages.items() if m is not self._merged.get(track))
        known = reduce(NavigationData.merged, decoded, self.navigation if self._keep_up else self._given)
        if self._keep_up:
            self._merged = messages
            self._read = {k: v for k, v in self._read.items() if k[0] in frames and k[1] in (None, self.near)}

        complete = {e.satellite for e in known.ephemerides if e.message != COARSE_MESSAGE}
        broken: dict[tuple[Signal, Satellite], dict[Track, Sequence[Frame]]] = defaultdict(dict)
        for track in (track for track in frames if frames[track] and track.satellite not in complete):
            broken[track.signal, track.satellite][track] = frames[track]
        pieced = (self._piece_together(*key, parts) for key, parts in broken.items() if len(parts) > 1)
        self.navigation = reduce(NavigationData.merged, pieced, known)
        return messages

    def _era(self, tags: Sequence[TimeTag]) -> GpsTime | None:
        """A full date from any message; or else the guess that the short week numbers bear out."""
        for tag in sorted(tags, key=lambda tag: tag.week_modulo is not None):
            if tag.week is not None and tag.week_modulo:
                weeks_off = (abs(math.remainder(g.week - tag.week, tag.week_modulo)) for g in self._guesses)
                fitting = (guess for guess, off in zip(self._guesses, weeks_off, strict=True) if off <= 1)
                return next(fitting, self._last_resort)
            if tag.week is not None:
                return GpsTime(tag.week, tag.tow_s)
        return self.near

    def _message(self, track: Track, frames: Sequence[Frame], near: GpsTime | None) -> Message:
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
        found = read_message(signal, satellite, placed, self.near).navigation
        return replace(found, ephemerides=tuple(e for e in found.ephemerides if e.message != COARSE_MESSAGE))
