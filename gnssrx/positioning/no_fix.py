"""Finds out why there is no fix, and what the user can do about it."""

from collections.abc import Iterable, Sequence

import numpy as np

from gnssrx.arrays import Bools
from gnssrx.errors import Notice
from gnssrx.gps_time import GpsTime
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.doubt import Anchor
from gnssrx.positioning.epoch import SATELLITES_FOR_A_FIX, SIDE_PEAK_M, Fixes
from gnssrx.positioning.measurements import Ranges
from gnssrx.positioning.rejections import how_to_admit, raised_flags
from gnssrx.signals import Channel, Satellite

MORE_SKY = "Give the antenna a wider view of the sky, and leave --signals at its default."
# By system and signal: what to do about the signals that carry no message, however long they are recorded.
_WITHOUT_MESSAGE = {
    ("G", "L1C"): "GPS sends no message on L1C yet. Add L1CA to --signals",
    ("E", "E5"): "E5 carries no message. Add E5a or E5b to --signals",
}


def how_to_hear(channels: Iterable[Channel]) -> str:
    """How to get these channels' satellites to give their time and orbits: a sentence without its end."""
    advice = {_WITHOUT_MESSAGE.get((satellite.system, signal.name), "") for satellite, signal in channels}
    return ". ".join(sorted(advice)) if advice and all(advice) else "Record for a minute or more"


def unchecked(anchors: Sequence[Anchor]) -> tuple[Notice, ...]:
    """If some of the fixes, which have these anchors, take a range on trust."""
    moves_m = [anchor.unchecked_m for anchor in anchors if anchor.unchecked_m]
    usual_m = {one: np.median([fix[one] for fix in moves_m if one in fix]) for one in set().union(*moves_m)}
    moves = ", ".join(
        f"{one} by {usual_m[one]:.0f} m" for one in sorted(usual_m, key=usual_m.__getitem__)[::-1]
    )
    which = f"{len(moves_m)} of the {len(anchors)} fixes" if len(anchors) > 1 else "The fix"
    cause = f"had ranges that the others hardly check. An unnoticed error of up to {SIDE_PEAK_M:.0f} m in one"
    return (Notice("unchecked_fix", f"{which} {cause} could move a fix: {moves}. {MORE_SKY}"),) * bool(moves)


def no_fix(cause_and_remedy: str) -> Notice:
    """The warning that scripts look for."""
    return Notice("no_fix", f"No position: {cause_and_remedy}")


def too_few(count: int, needed: int) -> Notice:
    """Not enough satellites were measured together."""
    if not count:
        return no_fix("no satellite was measured.")
    return no_fix(f"a fix needs {needed} satellites at once, and there were at most {count}. {MORE_SKY}")


def too_few_usable(ranges: Ranges, rows: Bools, navigation: NavigationData, needed: int) -> Notice:
    """These rows of one epoch have enough satellites, but too few of them are usable.

    A row with a code is unusable only if it is excluded, lacks an orbit or is flagged, so a cause is named.
    """

    def channels(selected: Bools) -> list[Channel]:
        return [ranges.channels[number] for number in ranges.channel[selected]]

    def satellites(selected: Bools) -> set[Satellite]:
        return {channel.satellite for channel in channels(selected)}

    epoch, usable = ranges.epoch[rows][0], rows & ranges.measured.usable
    time = GpsTime(int(np.nan_to_num(ranges.time.week[epoch])), float(ranges.time.tow_s[epoch]))
    excluded, lost = rows & ranges.excluded, rows & ~usable & ~ranges.excluded
    orbitless, flagged = lost & ~ranges.orbits.has_orbit, lost & ranges.orbits.has_orbit
    missing = satellites(orbitless)
    stale = [e for e in navigation.ephemerides if e.satellite in missing]
    if missing == satellites(rows):
        stale = stale or [e for e in navigation.ephemerides if abs(e.toe - time) > 6 * 3600]
    if stale and len(satellites(rows) - missing) < needed:
        nearest = min((e.toe for e in stale), key=lambda toe: abs(toe - time))
        return no_fix(
            f"the navigation data is for another time: the recording is from {_date(time)}, and the nearest "
            f"ephemeris of its satellites from {_date(nearest)}. Pass the file for the right day with --nav, "
            "and check --time if you gave it."
        )
    causes = [f"a fix needs {needed} satellites, and {len(satellites(usable))} can be used."]
    if missing:
        remedy = f"{how_to_hear(channels(orbitless))}, or pass that day's navigation file with --nav."
        causes.append(f"There is no ephemeris for {_names(missing)}. {remedy}")
    if flagged.any():
        causes.append(
            f"Flagged unhealthy are {raised_flags(ranges, flagged)}. {how_to_admit(ranges, flagged)}"
        )
    if excluded.any():
        causes.append(f"--exclude leaves out {_names(satellites(excluded))}. Exclude fewer.")
    return no_fix(" ".join(causes))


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
            f"the time was never read from a satellite's message. {how_to_hear(ranges.channels)}, "
            "or pass --nav, --time and --near."
        )
    if most(timed) < SATELLITES_FOR_A_FIX:
        return no_fix(
            f"{tracked} satellites were tracked, but at most {most(timed)} long enough to give a "
            f"pseudorange, and a fix needs {SATELLITES_FOR_A_FIX}. Record for longer, under an open sky."
        )
    if most(usable) < SATELLITES_FOR_A_FIX:
        measured, with_orbits = (
            ranges.satellite_count(one) for one in (timed, timed & ranges.orbits.has_orbit)
        )
        epoch = np.lexsort((measured, with_orbits, measured >= SATELLITES_FOR_A_FIX))[-1]
        return too_few_usable(ranges, timed & (ranges.epoch == epoch), navigation, SATELLITES_FOR_A_FIX)
    if mask_deg is not None and most(fixes.used) < SATELLITES_FOR_A_FIX:
        return no_fix(f"too few satellites stand above --mask {mask_deg:g}. Lower it.")
    if not fixes.consistent.any() and (ranges.orbits.is_coarse & usable).any():
        return no_fix(
            "only short orbit data was received, and the pseudoranges do not fit it. Record for a "
            "minute or more, or pass the navigation file of the recording's day with --nav."
        )
    if fixes.consistent.any():
        return no_fix(
            "the satellites lie too close to a line or a circle in the sky, or some range is wrong or very "
            f"faint and there are too few to check it. {MORE_SKY}"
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
