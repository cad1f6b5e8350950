"""Finds out why there is no fix, and what the user can do about it."""

from collections.abc import Collection, Iterable

import numpy as np

from gnssrx.arrays import Bools, Table
from gnssrx.errors import Notice
from gnssrx.gps_time import GpsTime
from gnssrx.models.selection import select
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.epoch import Estimates
from gnssrx.positioning.measurements import Ranges, RowMap
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solution import SATELLITES_FOR_A_FIX
from gnssrx.signals import Satellite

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
    chosen = {satellite: select(navigation, satellite, time) for satellite in satellites}
    missing = {satellite for satellite, ephemeris in chosen.items() if ephemeris is None}
    unhealthy = {satellite for satellite, ephemeris in chosen.items() if ephemeris and not ephemeris.healthy}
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


def explain(
    observables: Table,
    navigation: NavigationData,
    ranges: Ranges,
    rows: RowMap,
    estimates: Estimates,
    options: PositioningOptions,
) -> Notice:
    """The first thing that a fix lacks, at the epoch that came closest to one."""
    names, satellite = np.unique(observables["sat"], return_inverse=True)

    def present(selected: Bools) -> Bools:
        grid = np.zeros((len(ranges.week), len(names)), np.bool_)
        grid[rows.epoch[selected], satellite[selected]] = True
        return grid

    def most(selected: Bools) -> int:
        return int(present(selected).sum(axis=1).max(initial=0))

    tracked = most(np.ones(len(satellite), np.bool_))
    measured = np.isfinite(observables["pseudorange_m"])
    timed = measured & np.isfinite(ranges.tow_s)[rows.epoch]
    if tracked < SATELLITES_FOR_A_FIX:
        return too_few(tracked, SATELLITES_FOR_A_FIX)
    if np.isnan(ranges.tow_s).all():
        return no_fix(
            "the time was never read from a satellite's message. Record for a minute or more, "
            "or pass --nav, --time and --near."
        )
    if most(timed) < SATELLITES_FOR_A_FIX:
        return no_fix(
            f"{tracked} satellites were tracked, but at most {most(timed)} long enough to give a "
            f"pseudorange, and a fix needs {SATELLITES_FOR_A_FIX}. Record for longer, under an open sky."
        )
    if most(rows.usable) < SATELLITES_FOR_A_FIX <= most(np.isfinite(rows.range_m)):
        if most(rows.usable | (timed & rows.excluded)) >= SATELLITES_FOR_A_FIX:
            return no_fix(f"--exclude leaves only {most(rows.usable)} satellites. Exclude fewer.")
        which = f"all but {most(rows.usable)}" if rows.usable.any() else "all"
        return no_fix(
            f"a fix needs {SATELLITES_FOR_A_FIX} satellites, and {which} are flagged unhealthy. Pass "
            "--use-unhealthy, or track other signals too."
        )
    if most(rows.usable) < SATELLITES_FOR_A_FIX:
        epoch = present(timed).sum(axis=1).argmax()
        time = GpsTime(int(np.nan_to_num(ranges.week[epoch])), float(ranges.tow_s[epoch]))
        satellites = [Satellite.parse(name) for name in names[present(timed)[epoch]]]
        return lacking_ephemerides(navigation, satellites, time, SATELLITES_FOR_A_FIX)
    if options.mask_deg is not None and estimates.used.sum(axis=1).max() < SATELLITES_FOR_A_FIX:
        return no_fix(f"too few satellites stand above --mask {options.mask_deg:g}. Lower it.")
    if not estimates.consistent.any() and (ranges.coarse & ranges.usable).any():
        return no_fix(
            "only Galileo's short orbit data was received, and the pseudoranges do not fit it. Record for a "
            "minute or more, or pass the navigation file of the recording's day with --nav."
        )
    if estimates.consistent.any():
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
