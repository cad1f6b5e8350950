"""Navigation data of another day: it is passed over, and the user is told."""

from gnssrx.errors import Notice
from gnssrx.gps_time import GpsTime
from gnssrx.navigation.ephemeris import NavigationData

STALE_S = 6 * 3600  # longer than any ephemeris serves; a file of the day before still serves the small hours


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
