"""Two skies in one capture: the place of each, and the ranges that a fix may still use."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import Notice
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.epoch import SATELLITES_FOR_A_FIX, solve_positions
from gnssrx.positioning.measurements import gather_ranges
from gnssrx.positioning.no_fix import no_fix
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solution import Solution, tabulate
from gnssrx.signals import SIGNALS

_MILLISECOND_M = SPEED_OF_LIGHT_M_S / 1000  # every code period is a multiple
_SUBSETS = 100  # with half of the tracks on each sky, one set of four in ten lies on one
_UNWEIGHTED_M = 1e7  # as a sigma: such a range gets a residual, and does not move the fix
_WIDEST_MISS_M = 2 * SURROUNDINGS.echo_delay_m  # of a peak that belongs to a trial fix
_LEAST_CABLE_M = 20.0  # Prior: a repeater's amplifiers and filters delay as this much cable does
_WITHHELD = no_fix("either of two skies could be the true one. See the warning spoofing.")


@dataclass(frozen=True, slots=True)
class SecondSky:
    """A stretch of the capture in which the satellites had two peaks. Its fields are those of the summary."""

    start_s: float
    stop_s: float
    capture_s: float  # when the peaks were measured
    # By satellite and signal, as in "E11 E1": how much later the other peak is than the tracked one in
    # metres, the rate of that, and the other's amplitude over the tracked one's.
    peaks: Mapping[str, Sequence[float]]
    is_repeated: bool  # the peaks are close, and share their bits and Dopplers
    earlier: Sequence[tuple[str, float, float]]  # the tracks that lie on the earlier peak, with their spans


def _names(observables: Table) -> Array:
    return np.char.add(np.char.add(observables["sat"], " "), observables["signal"])


def with_side_lobes(observables: Table, skies: Sequence[SecondSky]) -> Table:
    """With the sigma that a copy adds where it got no ray: a code's side lobes are 1/√chips high."""
    sigma_m, time_s = observables["pseudorange_sigma_m"].copy(), observables["capture_s"]
    for sky in skies:
        names = np.where((time_s >= sky.start_s) & (time_s <= sky.stop_s), _names(observables), "")
        for name, (*_, amplitude) in sky.peaks.items():
            signal, rows = SIGNALS[name.split()[1]], (names == name) & (observables["rays"] == 1)
            sigma_m[rows] = np.hypot(sigma_m[rows], amplitude * signal.chip_m / 3 / signal.code_chips**0.5)
    return observables | {"pseudorange_sigma_m": sigma_m}


def solve_among_skies(
    solve: Callable[[Table], Solution],
    observables: Table,
    skies: Sequence[SecondSky],
    navigation: NavigationData,
    options: PositioningOptions,
) -> Solution:
    """What `solve` makes of the ranges that are surely our own sky's, with a warning that names both."""
    if not skies:
        return solve(observables)
    names = _names(observables)
    spoofed, time_s, sentences = np.zeros(len(names), np.bool_), observables["capture_s"], []
    for sky in (sky for sky in skies if sky.stop_s >= time_s[:1].sum()):  # a stream gives its newest epochs
        places = _places(observables, names, sky, navigation, options)
        is_repeater = sky.is_repeated and places is not None and _may_be_repeater(places)
        is_own = observables["guided"] > 0  # by a fix, which only the earlier sky can have given
        for name, start_s, stop_s in sky.earlier:
            is_own |= (names == name) & (time_s >= start_s) & (time_s <= stop_s)
        is_repeater &= len({name.split()[0] for name, *_ in sky.earlier}) >= SATELLITES_FOR_A_FIX
        spoofed |= (time_s >= sky.start_s) & (time_s <= sky.stop_s) & ~(is_repeater & is_own)
        sentences.append(_describe(sky, places, is_repeater))
    solution = solve(observables | {"spoofed": spoofed})
    is_withheld = spoofed.any() and not len(solution.positions["capture_s"])
    notices = [_WITHHELD if one.code == "no_fix" and is_withheld else one for one in solution.notices]
    status = np.where(spoofed, "spoofed", solution.geometry["status"])
    return replace(
        solution,
        geometry=solution.geometry | {"status": status, "spoofed": spoofed},
        notices=(*[Notice("spoofing", " ".join(sentences))] * bool(sentences), *notices),
        summary=solution.summary | {"second_skies": [asdict(sky) for sky in skies]},
    )


def _places(
    observables: Table, names: Array, sky: SecondSky, navigation: NavigationData, options: PositioningOptions
) -> Table | None:
    """A fix of each sky at a full epoch near the peaks, the earlier first. None if two are not found.

    Each track may be on either sky. So sets of four tracks give trial fixes, and the one that most peaks bear
    out is a sky. The peaks that it leaves are the other.
    """
    is_timed = np.isfinite(observables["pseudorange_m"] + observables["gps_tow_s"])
    if not (is_timed.any() and navigation.orbit_dates):
        return None
    times_s, counts = np.unique(observables["capture_s"][is_timed], return_counts=True)
    at_s = min(times_s[counts >= np.median(counts)], key=lambda time_s: abs(time_s - sky.capture_s))
    rows = np.flatnonzero(is_timed & (observables["capture_s"] == at_s))
    epoch = {n: observables[n][rows] for n in ("gps_week", "gps_tow_s", "sat", "signal", "doppler_hz")}
    later_m, rate_m_s, _ = np.array([sky.peaks.get(name, [np.nan] * 3) for name in names[rows]]).T
    later_m += rate_m_s * (at_s - sky.capture_s)
    tracked_m, sigma_m = observables["pseudorange_m"][rows], SURROUNDINGS.snapshot_multipath_m

    def fixes(ranges_m: Floats, counts: Bools) -> Solution:
        """One for each row of the arguments."""
        table = {name: np.tile(column, len(counts)) for name, column in epoch.items()} | {
            "capture_s": np.repeat(np.arange(len(counts), dtype=float), len(rows)),
            "pseudorange_m": np.broadcast_to(ranges_m, counts.shape).flatten(),
            "pseudorange_sigma_m": np.where(counts, sigma_m, _UNWEIGHTED_M).ravel(),
        }
        ranges = gather_ranges(table, navigation, options)
        return tabulate(ranges, solve_positions(ranges), leap_seconds=None)

    ranks = np.random.default_rng(0).random((_SUBSETS, len(rows))).argsort(axis=1)
    residuals_m = fixes(tracked_m, ranks < SATELLITES_FOR_A_FIX).geometry["residual_m"].reshape(ranks.shape)
    both_m = np.array([residuals_m, residuals_m + later_m])
    misses_m = np.fmin(np.abs(_wrapped(both_m)), _WIDEST_MISS_M)
    best = int((misses_m.min(axis=0) ** 2).sum(axis=1).argmin())
    is_swapped = (misses_m[1, best] < misses_m[0, best]) | (misses_m[0, best] == _WIDEST_MISS_M)
    own_m, other_m = np.where(is_swapped, both_m[::-1, best], both_m[:, best])
    radian_m = _MILLISECOND_M / (2 * np.pi)
    # A peak's whole periods are unknown, but one sky's residuals lie within half a period of their middle.
    middle_m = np.angle(np.nansum(np.exp(1j * other_m / radian_m))) * radian_m
    sorted_m = tracked_m - residuals_m[best] + [_wrapped(own_m), middle_m + _wrapped(other_m - middle_m)]
    places = fixes(sorted_m[:: 1 if middle_m > 0 else -1], np.ones(sorted_m.shape, np.bool_)).positions
    return places if len(places["capture_s"]) == len(sorted_m) else None


def _wrapped(distance_m: Floats) -> Floats:
    return distance_m - _MILLISECOND_M * np.round(distance_m / _MILLISECOND_M)


def _apart_m(places: Table) -> float:
    return float(np.linalg.norm([np.diff(places[f"{axis}_m"]) for axis in "xyz"]))


def _may_be_repeater(places: Table) -> bool:
    """A repeater's copy comes no sooner than light does from the repeater's antenna."""
    return bool(np.diff(places["clock_bias_m"])[0] > _apart_m(places) + _LEAST_CABLE_M)


def _describe(sky: SecondSky, places: Table | None, is_repeater: bool) -> str:
    seen = f"From {sky.start_s:.0f} s on, the satellites arrive twice"
    if places is None:
        seen += ", from places that could not be found."
    else:
        columns = (places[name] for name in ("latitude_deg", "longitude_deg", "height_m"))
        one, other = map("{:.5f}, {:.5f}, height {:.0f} m".format, *columns)
        seen += f": as at {one}, and as at {other}, which is {_apart_m(places):.0f} m away."
    if places is None or not is_repeater:
        return f"{seen} A generator, a repeater or a spoofer is near, so there is no fix while this lasts."
    late_us = 1e6 * np.diff(places["clock_bias_m"])[0] / SPEED_OF_LIGHT_M_S
    return f"{seen} The second is {late_us:.1f} µs later, as a repeater's copy is, so the fix is the first's."
