"""Double differences of two runs: one run less the other, and then one satellite less another.

The first difference removes orbits and atmosphere, and the second the receivers' clocks and delays. What is
left is the two runs' noise and multipath.
"""

import math
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Ints, Table
from gnssrx.gps_time import WEEK_S
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.measurements import gather_ranges, stated
from gnssrx.positioning.options import DEFAULTS
from gnssrx.positioning.reception import carrier_arcs
from gnssrx.results.folder import Results

_MOST_EPOCHS = 3600  # for the memory; more would not change an RMS
_SAME_SAMPLES_S = 0.01  # over this, a Doppler carries a phase to well under a millimetre
_SAME_TIME_S = 0.55  # half a second and a margin: over this, a satellite's clock moves by millimetres
_FEWEST_TO_FIT = 6  # satellites: three for the baseline, one for the clock, and two to spare


class DoubleDifferences(NamedTuple):
    table: Table  # capture_s of the second run, sat, signal, pivot, code_m and carrier_m
    baseline_m: float  # the median distance between the fixes
    fit: str  # how the geometry was taken out: "none" for one capture, "once" or "each epoch"


class _Side(NamedTuple):
    """One run at the shared epochs, shaped (epochs, channels). NaN where a channel is missing."""

    code_m: Floats
    carrier_m: Floats
    rate_m_s: Floats
    arc: Floats  # a number for each unbroken stretch of the carrier
    used: Floats
    cn0_dbhz: Floats
    x: Floats  # of the unit vector to the satellite
    y: Floats
    z: Floats


def double_differences(first: Results, second: Results) -> DoubleDifferences | None:
    """The second run less the first. None unless they share a time, and two satellites of one signal."""
    runs, captures = (first, second), [run.summary["capture"] for run in (first, second)]
    names = [
        np.strings.add(np.strings.add(run.observables["sat"], " "), run.observables["signal"]) for run in runs
    ]
    channels = np.intersect1d(names[0], names[1])
    # The levels and spectrum of a capture are those of no other.
    is_one = "levels" in captures[0] and all(
        captures[0][k] == captures[1].get(k) for k in ("levels", "spectrum")
    )
    epochs_s = [np.unique(run.observables["capture_s"]) for run in runs]
    at = _pairs(epochs_s[0], epochs_s[1], _SAME_SAMPLES_S)
    if not (is_one := is_one and len(at[0]) > 0):
        epochs_s = [run.positions["capture_s"] for run in runs]
        times_s = [run.positions["gps_week"] * WEEK_S + run.positions["gps_tow_s"] for run in runs]
        at = _pairs(times_s[0], times_s[1], _SAME_TIME_S)
    if not (len(at[0]) and len(channels)):
        return None
    epochs_s = [times_s[rows] for times_s, rows in zip(epochs_s, at, strict=True)]
    navigation = None if is_one else first.navigation.merged(second.navigation)
    a, b = (_side(*each, channels, navigation) for each in zip(runs, names, epochs_s, strict=True))
    sats, signals = np.array([name.split(" ", 1) for name in channels.tolist()]).T

    late_m = np.nan_to_num(a.rate_m_s) * (epochs_s[1] - epochs_s[0])[:, None] * is_one
    code_m, carrier_m = b.code_m - a.code_m - late_m, b.carrier_m - a.carrier_m - late_m
    goes_on = np.insert((np.diff(a.arc, axis=0) == 0) & (np.diff(b.arc, axis=0) == 0), 0, False, axis=0)
    baseline_m, fit, slopes = 0.0, "none", [b.x, b.y, b.z]
    if not is_one:
        places_m = [_places_m(run, times_s) for run, times_s in zip(runs, epochs_s, strict=True)]
        baseline_m = float(np.median(np.linalg.norm(places_m[1] - places_m[0], axis=1)))
        fit = "once" if all("mean_position" in run.summary for run in runs) else "each epoch"
        trusted, sight = (a.used > 0) & (b.used > 0), np.stack(slopes, axis=-1)
        if fit == "each epoch":
            code_m = _less_fit_by_epoch(code_m, sight, trusted, sats, signals)
            # A carrier holds unknown cycles, so its steps are fitted. Its slopes must lose the same part.
            parts = np.array([carrier_m, *(axis + 0 * carrier_m for axis in slopes)])
            steps = np.where(goes_on, np.diff(parts, axis=1, prepend=np.nan), np.nan)
            steps = np.array([_less_fit_by_epoch(each, sight, trusted, sats, signals) for each in steps])
            goes_on &= np.isfinite(steps[0])
            carrier_m, *slopes = np.nancumsum(steps, axis=1) + 0 * carrier_m

    # A signal's pivot is the satellite at hand that is most often used; of equals, the strongest.
    both = np.isfinite(code_m) * (1 + (a.used > 0) * (b.used > 0))
    rank = np.argsort(np.lexsort((np.nansum(a.cn0_dbhz + b.cn0_dbhz, axis=0), both.sum(axis=0))))
    score = both * len(rank) + rank
    pivot = np.column_stack([np.where(signals == signal, score, -1).argmax(axis=1) for signal in signals])
    is_other = pivot != np.arange(len(channels))

    def against_pivot(values: Floats) -> Floats:
        return np.where(is_other, values - np.take_along_axis(values, pivot, axis=1), np.nan)

    goes_on &= np.take_along_axis(goes_on, pivot, axis=1) & (np.diff(pivot, axis=0, prepend=-1) == 0)
    arc = np.cumsum(~goes_on.T).reshape(goes_on.T.shape).T
    code_m, carrier_m = against_pivot(code_m), _less_arc_means(against_pivot(carrier_m), arc)
    if not is_one:
        # The fixes are decimetres off. That moves the codes, and the carriers as the satellites move.
        slopes = [against_pivot(axis) for axis in slopes]
        if fit == "once":
            code_m = _less_fit(
                code_m, np.stack(slopes, axis=-1), trusted & (len(set(sats)) >= _FEWEST_TO_FIT)
            )
        slopes = [_less_arc_means(slope + 0 * carrier_m, arc) for slope in slopes]
        carrier_m = _less_fit(carrier_m, np.stack(slopes, axis=-1), trusted)
    epoch, column = np.nonzero(np.isfinite(code_m) | np.isfinite(carrier_m))
    table = {"capture_s": epochs_s[1][epoch], "sat": sats[column], "signal": signals[column]}
    table |= {
        "pivot": sats[pivot[epoch, column]],
        "code_m": code_m[epoch, column],
        "carrier_m": carrier_m[epoch, column],
    }
    return DoubleDifferences(table, baseline_m, fit) if len(epoch) else None


def _pairs(first_s: Floats, second_s: Floats, most_s: float) -> tuple[Ints, Ints]:
    """The epochs of the two runs that are each other's nearest, and near enough."""
    if not (len(first_s) and len(second_s)):
        return np.empty(0, int), np.empty(0, int)
    to_second, to_first = (
        np.searchsorted((b[1:] + b[:-1]) / 2, a) for a, b in ((first_s, second_s), (second_s, first_s))
    )
    is_near = np.abs(second_s[to_second] - first_s) <= most_s
    rows = np.flatnonzero(is_near & (to_first[to_second] == np.arange(len(first_s))))
    rows = rows[:: math.ceil(len(rows) / _MOST_EPOCHS) or 1]
    return rows, to_second[rows]


def _places_m(run: Results, capture_s: Floats) -> Floats:
    positions = run.positions
    return np.column_stack(
        [np.interp(capture_s, positions["capture_s"], positions[f"{axis}_m"]) for axis in "xyz"]
    )


def _side(
    run: Results, names: Array, epochs_s: Floats, channels: Array, navigation: NavigationData | None
) -> _Side:
    """With `navigation`, code and carrier are less what the model gives at the run's own fixes and times."""
    whole = run.observables
    epoch, channel = (np.unique(column, return_inverse=True)[1] for column in (whole["capture_s"], names))
    lli, has_phase = stated(whole, "lli", default=0).astype(int), np.isfinite(whole["carrier_phase_cycles"])
    order, arc = np.lexsort((epoch, channel)), np.empty(len(epoch))
    arc[order] = np.cumsum(carrier_arcs(epoch, channel, lli, has_phase)[0][order] < 0)

    kept = np.isin(whole["capture_s"], epochs_s) & np.isin(names, channels)
    table = {name: column[kept] for name, column in whole.items()}
    side = np.full((len(_Side._fields), len(epochs_s), len(channels)), np.nan)
    if not kept.any():
        return _Side(*side)
    ranges = gather_ranges(table, navigation or NavigationData(), DEFAULTS)
    code_m, carrier_m, sight = ranges.measured.code_m, ranges.measured.carrier_m, np.zeros((3, kept.sum()))
    if navigation is not None:
        predicted = ranges.predict(np.arange(kept.sum()), _places_m(run, table["capture_s"]))
        code_m, carrier_m = code_m - predicted.code_m[:, 0], carrier_m - predicted.carrier_m[:, 0]
        sight = predicted.lines.direction[:, 0].T
    cells = np.searchsorted(epochs_s, table["capture_s"]), np.searchsorted(channels, names[kept])
    used = stated(table, "used", default=1)
    side[:, cells[0], cells[1]] = (
        code_m,
        carrier_m,
        ranges.measured.rate_m_s,
        arc[kept],
        used,
        table["cn0_dbhz"],
        *sight,
    )
    return _Side(*side)


def _less_fit(values: Floats, design: Floats, trusted: Bools) -> Floats:
    """Less the least-squares fit to the trusted values."""
    known = trusted & np.isfinite(values) & np.isfinite(design).all(axis=-1)
    return values - design @ np.linalg.lstsq(design[known], values[known])[0]


def _less_fit_by_epoch(values: Floats, sight: Floats, trusted: Bools, sats: Array, signals: Array) -> Floats:
    """Less each epoch's own baseline, and its clock for each signal."""
    left, clocks = np.full(values.shape, np.nan), signals[:, None] == np.unique(signals)
    for epoch, chosen in enumerate(trusted & np.isfinite(values)):
        if len(set(sats[chosen])) >= _FEWEST_TO_FIT:
            left[epoch] = _less_fit(values[epoch], np.hstack((sight[epoch], clocks)), chosen)
    return left


def _less_arc_means(values: Floats, arc: Ints) -> Floats:
    """Each arc's mean holds its whole cycles. An arc of one epoch is left with nothing."""
    known = np.isfinite(values)
    count, total = (
        np.bincount(arc.ravel(), part.ravel())[arc] for part in (known, np.where(known, values, 0))
    )
    return values - total / np.where(count > 1, count, np.nan)
