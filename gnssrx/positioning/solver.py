"""From observables to fixes."""

import numpy as np

from gnssrx.arrays import Table
from gnssrx.errors import Notice
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning import no_fix
from gnssrx.positioning.estimator import Estimates, estimate_positions
from gnssrx.positioning.ionosphere import choose_ionosphere
from gnssrx.positioning.ranges import gather_ranges
from gnssrx.positioning.solution import Solution, tabulate

__all__ = ["Solution", "solve"]

_EPOCHS_AT_ONCE = 500  # bounds the memory that outlier rejection takes
_COARSE_ORBITS = Notice(
    "coarse_orbits",
    "Some Galileo satellites had sent only their short orbit data, which is good to several metres. "
    "Record for a minute or more, or pass that day's navigation file with --nav.",
)


def solve(observables: Table, navigation: NavigationData, ionosphere: str | None = None) -> Solution:
    """Position, velocity and clock at every epoch that allows it, each from that epoch's observables alone.

    `observables` has the columns of observables.csv. `ionosphere` is "klobuchar", "ntcm", "none", or None for
    the best that has coefficients. The notices are `no_fix` when no epoch has a fix, and otherwise
    `no_ionosphere`, `unchecked_fix` and `coarse_orbits` where they apply.
    """
    model, notices = choose_ionosphere(navigation, ionosphere)
    ranges, rows = gather_ranges(observables, navigation)
    starts = range(0, max(len(ranges.week), 1), _EPOCHS_AT_ONCE)
    blocks = [estimate_positions(ranges[start : start + _EPOCHS_AT_ONCE], model) for start in starts]
    estimates = Estimates(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))
    positions, geometry = tabulate(np.unique(observables["capture_s"]), ranges, rows, estimates)
    if not estimates.fixed.any():
        notices = (no_fix.explain(observables, navigation, ranges, rows, estimates),)
    elif unchecked := int(np.sum(estimates.fixed & ~estimates.checked)):
        notices += (no_fix.unchecked(unchecked, int(estimates.fixed.sum())),)
    if (ranges.coarse & estimates.used)[estimates.fixed].any():
        notices += (_COARSE_ORBITS,)
    return Solution(positions, geometry, model.model, notices)
