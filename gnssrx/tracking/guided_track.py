"""The former type of a guided track, until its last users have moved to `Track.is_guided`."""

from gnssrx.tracking.record import GUIDE, Track

__all__ = ["GUIDE", "GuidedTrack"]


class _HasGuide(type):
    def __instancecheck__(cls, track: object) -> bool:
        return isinstance(track, Track) and track.is_guided


class GuidedTrack(Track, metaclass=_HasGuide):
    pass
