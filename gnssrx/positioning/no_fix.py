"""Finds out why there is no fix, and what the user can do about it."""

from collections.abc import Collection, Iterable
from itertools import compress

import numpy as np

from gnssrx.arrays import Bools
from gnssrx.errors import Notice
from gnssrx.gps_time import GpsTime
from gnssrx.models.range_model import range_model
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.epoch import SATELLITES_FOR_A_FIX, Fixes
from gnssrx.positioning.measurements import Ranges
from gnssrx.signals import SIGNALS, Channel, Satellite

MORE_SKY = "Give the antenna a wider view of the sky, and leave --signals at its default."


def unchecked(count: int, fix_count: int) -> Notice:
    """There are fixes, but some of them take a range on trust."""
    which = f"{count} of the {fix_count} fixes" if fix_count > 1 else "The fix"
    cause = "had too few satellites to spare for a faulty range to be noticed"
    return Notice("unchecked_fix", f"{which} {cause}. {MORE_SKY}")


def no_fix(cause_and_remedy: str) -> Notice:
    """The warning that scripts look for."""
    return Notice("no_fix", f"No position: {cause_and_remedy}")


def too_few(count: int, needed: int) -> Notice:
    """Not enough satellites were measured together."""
    if not count:
        return no_fix("no satellite was measured.")
    return no_fix(f"a fix needs {needed} satellites at once, and there were at most {count}. {MORE_SKY}")


def lacking_ephemerides(
    navigation: NavigationData, satellites: Collection[Satellite], time: GpsTime, needed: int
) -> Notice:
    """Enough satellites were measured, but too few of them have a healthy ephemeris for the time."""
    model = range_model(navigation, time)
    channels = [Channel(one, next(s for s in SIGNALS.values() if one in s.satellites)) for one in satellites]
    flags = model.orbits.unfit(channels, np.arange(len(channels)), GpsTimes.repeated(time, len(channels)))
    missing = set(compress(satellites, ~model.select(channels, time).has_orbit))
    unhealthy = set(compress(satellites, flags)) - missing
    stale = [e for e in navigation.ephemerides if e.satellite in missing]
    if len(missing) == len(satellites):
        stale = stale or [e for e in navigation.ephemerides if abs(e.toe - time) > 6 * 3600]
    if stale:
        nearest = min((e.toe for e in stale), key=lambda toe: abs(toe - time))
        return no_fix(
            f"the navigation data is for another time: the recording is from {_date(time)}, and the nearest "
            f"ephemeris of its satellites from {_date(nearest)}. Pass the file for the right day with --nav, "
            "and check --time if you gave it."
        )
    causes = [f"there is no ephemeris for {_names(missing)}"] if missing else []
    causes += [f"the message marks {_names(unhealthy)} as unhealthy"] if unhealthy else []
    remedy = (
        "Record for a minute or more, or pass that day's navigation file with --nav." if missing else MORE_SKY
    )
    return no_fix(f"a fix needs {needed} satellites, but {' and '.join(causes)}. {remedy}")


def explain(ranges: Ranges, fixes: Fixes, navigation: NavigationData) -> Notice:
    """The first thing that a fix lacks, at the epoch that came closest to one."""

    def most(selected: Bools) -> int:
        return int(ranges.satellite_count(selected).max(initial=0))

    usable, mask_deg = ranges.measured.usable, ranges.options.mask_deg
    timed = np.isfinite(ranges.measured.code_m + ranges.time.tow_s[ranges.epoch])
    tracked = most(np.ones_like(usable))
    if tracked < SATELLITES_FOR_A_FIX:
        return too_few(tracked, SATELLITES_FOR_A_FIX)
    if np.isnan(ranges.time.tow_s).all():
        return no_fix(
            "the time was never read from a satellite's message. Record for a minute or more, "
            "or pass --nav, --time and --near."
        )
    if most(timed) < SATELLITES_FOR_A_FIX:
        return no_fix(
            f"{tracked} satellites were tracked, but at most {most(timed)} long enough to give a "
            f"pseudorange, and a fix needs {SATELLITES_FOR_A_FIX}. Record for longer, under an open sky."
        )
    if most(usable) < SATELLITES_FOR_A_FIX <= most(timed & ranges.orbits.has_orbit):
        if most(usable | (timed & ranges.excluded)) >= SATELLITES_FOR_A_FIX:
            return no_fix(f"--exclude leaves only {most(usable)} satellites. Exclude fewer.")
        which = f"all but {most(usable)}" if usable.any() else "all"
        return no_fix(
            f"a fix needs {SATELLITES_FOR_A_FIX} satellites, and {which} are flagged unhealthy. Pass "
            "--use-unhealthy, or track other signals too."
        )
    if most(usable) < SATELLITES_FOR_A_FIX:
        epoch = ranges.satellite_count(timed).argmax()
        time = GpsTime(int(np.nan_to_num(ranges.time.week[epoch])), float(ranges.time.tow_s[epoch]))
        satellites = {ranges.channels[n].satellite for n in ranges.channel[timed & (ranges.epoch == epoch)]}
        return lacking_ephemerides(navigation, satellites, time, SATELLITES_FOR_A_FIX)
    if mask_deg is not None and most(fixes.used) < SATELLITES_FOR_A_FIX:
        return no_fix(f"too few satellites stand above --mask {mask_deg:g}. Lower it.")
    if not fixes.consistent.any() and (ranges.orbits.is_coarse & usable).any():
        return no_fix(
            "only short orbit data was received, and the pseudoranges do not fit it. Record for a "
            "minute or more, or pass the navigation file of the recording's day with --nav."
        )
    if fixes.consistent.any():
        return no_fix(
            "the satellites lie too close to a line or a circle in the sky, or one range is wrong and "
            f"there are too few to tell which. {MORE_SKY}"
        )
    return no_fix(
        "the pseudoranges are inconsistent, with each other or with the orbits. Check that the navigation "
        "data is for the week of the recording. If it is, some ranges are faulty and too few are left "
        f"to tell which. {MORE_SKY}"
    )


def _names(satellites: Iterable[Satellite]) -> str:
    return ", ".join(map(str, sorted(satellites)))


def _date(time: GpsTime) -> str:
    return f"{time.utc():%Y-%m-%d %H:%M} UTC"
