"""From the fields of a track's frames to its navigation data, in the ways that the messages share."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from gnssrx.gps_time import GpsTime, leap_seconds
from gnssrx.navigation.elements import distinct
from gnssrx.navigation.ephemeris import Ephemeris, HealthReport, IonosphereSet, NavigationData
from gnssrx.navigation.fields import Layout, Values, unpack
from gnssrx.navigation.frames import Frame
from gnssrx.navigation.stream import Clock
from gnssrx.signals import Satellite

Received = Sequence[tuple[int, Values]]  # each frame's first symbol and fields


class IonosphereAndUtc(NamedTuple):
    """The fields in which a system sends its ionosphere model and its leap seconds."""

    model: str
    names: tuple[str, ...]  # of the model's coefficients
    lag_s: int = 0  # GPS time minus the system's

    def values(self, navigation: NavigationData, now: GpsTime) -> Values:
        """The fields to send."""
        leap = (navigation.leap_seconds or leap_seconds(now.utc())) - self.lag_s
        coefficients = navigation.coefficients(self.model) or (0.0,) * len(self.names)
        return dict(zip(self.names, coefficients, strict=True), leap_seconds=leap, next_leap_seconds=leap)


def read_by_type(frames: Sequence[Frame], header: Layout, layouts: Mapping[int, Layout]) -> Received:
    """Each frame's fields, by the layout of the type that its header names. Other types give the header."""
    types = ((frame, int(unpack(header, frame.bit_array)["type"])) for frame in frames)
    return [(f.first_symbol, unpack(layouts.get(kind, header), f.bit_array)) for f, kind in types]


def complete_sets(
    received: Received, part: str, count: int, clock: Clock
) -> Iterator[tuple[Values, GpsTime]]:
    """An ephemeris's fields and its first part's time, whenever the latest `count` parts share an issue.

    The field named `part` tells the parts apart.
    """
    held: dict[float, tuple[int, Values]] = {}
    for symbol, values in received:
        if "issue" in values:
            held = {kind: one for kind, one in held.items() if one[1]["issue"] == values["issue"]}
            held[values[part]] = symbol, values
            if len(held) == count and (sent := clock.at(min(first for first, _ in held.values()))):
                yield {name: value for _, one in held.values() for name, value in one.items()} | values, sent


def navigation_data(
    satellite: Satellite,
    clock: Clock,
    ephemerides: Iterable[Ephemeris],
    flags: Received,
    pages: Received,
    layout: IonosphereAndUtc,
) -> NavigationData:
    """All that one track said. `flags` are its health flags, and `pages` may hold the fields of `layout`.

    Zero leap seconds say nothing. A healthy flag without a date might be out of date, so it is left out.
    """
    ionospheres, reports = [], []
    for symbol, page in pages:
        if layout.names[0] in page:
            sent = clock.at(symbol)
            ionospheres.append(IonosphereSet(layout.model, tuple(page[n] for n in layout.names), sent, sent))
    for symbol, values in flags:
        said = clock.at(symbol)
        reports += [HealthReport(satellite, flag, int(v), said) for flag, v in values.items() if said or v]
    leaps = [int(page["leap_seconds"]) + layout.lag_s for _, page in pages if page.get("leap_seconds")]
    return NavigationData.collected(distinct(ephemerides), ionospheres, reports, leaps[-1] if leaps else None)
