"""Navigation data of another day: it is passed over, and the user is told."""

from dataclasses import replace

import numpy as np

from gnssrx.errors import Notice
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.products.product import IONEX, SP3

STALE_S = 6 * 3600  # longer than any ephemeris serves; a file of the day before still serves the small hours
_NEIGHBOUR_S = 3 * 3600  # orbits are interpolated from epochs up to this far away


def stale_notices(navigation: NavigationData, time: GpsTime) -> tuple[Notice, ...]:
    """A warning if a navigation file is of no use for that time."""
    models = {one.model for one in navigation.ionospheres}
    nearest = filter(None, (navigation.ionosphere(model, time) for model in models))
    dates = [one.first for one in nearest if one.first and one.age_s(time) > STALE_S]
    # A receiver hears only half of the satellites, so a stale file has many that no current set covers.
    far = [e for e in navigation.ephemerides if abs(e.toe - time) > STALE_S]
    near = {e.satellite for e in navigation.ephemerides if abs(e.toe - time) <= STALE_S}
    if len({e.satellite for e in far} - near) > len(near) / 2:
        dates += [e.toe for e in far]
    if not dates:
        return ()
    date = min(dates, key=lambda date: abs(date - time))
    message = (
        f"Navigation data from {date.calendar():%Y-%m-%d %H:%M} was passed over, as the recording is from "
        f"{time.calendar():%Y-%m-%d %H:%M}. Pass the file of the recording's day with --nav."
    )
    return (Notice("stale_navigation", message),)


def with_products_for(
    navigation: NavigationData, times: GpsTimes
) -> tuple[NavigationData, tuple[Notice, ...]]:
    """Without the products that those times do not need, and with a warning for each given in vain."""
    times_s = times.week * WEEK_S + times.tow_s
    if not (navigation.products and np.isfinite(times_s).any()):
        return navigation, ()
    first_s, last_s = np.nanmin(times_s), np.nanmax(times_s)
    kinds = {one.kind for one in navigation.products if one.overlaps(first_s - 1, last_s + 1)}
    kept, notices = [], []
    for one in navigation.products:
        if one.kind not in kinds:
            verb, edge_s = ("ends", one.span_s[1]) if one.span_s[1] < first_s else ("begins", one.span_s[0])
            message = (
                f"{one.name} was passed over: it {verb} at {_date(edge_s)}, and the recording is from "
                f"{_date(first_s)}. Pass the {one.kind} file of the recording's day with --nav."
            )
            notices.append(Notice("stale_navigation", message))
        elif SP3 not in kinds and one.kind != IONEX:
            message = f"{one.name} is of no use without precise orbits. Pass the day's SP3 file with --nav."
            notices.append(Notice("no_precise_orbits", message))
        elif one.overlaps(first_s - _NEIGHBOUR_S, last_s + _NEIGHBOUR_S):
            kept.append(one)
    return replace(navigation, products=tuple(kept)), tuple(notices)


def _date(time_s: float) -> str:
    return f"{GpsTime(0, time_s).calendar():%Y-%m-%d %H:%M}"
