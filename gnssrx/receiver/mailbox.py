"""What the tracks' frames say, read again only when there are new ones."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

from gnssrx.gps_time import GpsTime
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, NavigationData
from gnssrx.navigation.frames import Frame, Message
from gnssrx.navigation.messages import read_message
from gnssrx.signals import Satellite, Signal
from gnssrx.tracking.record import Track

_LIVE_FRAMES = 90  # three minutes of the shortest: a running fix need not read hours of them again


class Mailbox:
    """`given` is the user's navigation data, and `near` their idea of the date."""

    def __init__(self, given: NavigationData, near: GpsTime | None, keep_up: bool) -> None:
        toes = sorted(ephemeris.toe for ephemeris in given.ephemerides)
        self.near = near or (toes[len(toes) // 2] if toes else None)  # within days of the capture
        self.navigation = self._given = given
        self._keep_up = keep_up
        self._read: dict[tuple[Track, GpsTime | None], tuple[int, Message]] = {}

    def read(self, frames: Mapping[Track, Sequence[Frame]]) -> dict[Track, Message]:
        """Each track's message. It also brings `near` and `navigation` up to date."""
        tags = (tag for track in frames for tag in self._message(track, frames[track], None).time_tags)
        dates = (GpsTime(tag.week, tag.tow_s) for tag in tags if tag.week is not None and not tag.week_modulo)
        self.near = next(dates, self.near)
        messages = {track: self._message(track, frames[track], self.near) for track in frames}
        decoded = (message.navigation for message in messages.values())
        known = reduce(NavigationData.merged, decoded, self.navigation if self._keep_up else self._given)

        complete = {e.satellite for e in known.ephemerides if e.message != COARSE_MESSAGE}
        broken: dict[tuple[Signal, Satellite], dict[Track, Sequence[Frame]]] = defaultdict(dict)
        for track in (track for track in frames if frames[track] and track.satellite not in complete):
            broken[track.signal, track.satellite][track] = frames[track]
        pieced = (self._piece_together(*key, parts) for key, parts in broken.items() if len(parts) > 1)
        self.navigation = reduce(NavigationData.merged, pieced, known)
        return messages

    def _message(self, track: Track, frames: Sequence[Frame], near: GpsTime | None) -> Message:
        if near and not any(tag.week_modulo for tag in self._message(track, frames, None).time_tags):
            near = None
        count, message = self._read.get((track, near), (None, None))
        if message is None or count != len(frames):
            latest = frames[-_LIVE_FRAMES:] if self._keep_up else frames
            message = read_message(track.signal, track.satellite, latest, near)
            self._read[track, near] = len(frames), message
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
