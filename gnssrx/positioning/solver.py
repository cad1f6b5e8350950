"""From observables to fixes."""

from collections.abc import Sequence
from dataclasses import replace

from gnssrx.arrays import Table
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.positioning.forward import ForwardSolver
from gnssrx.positioning.job import Job
from gnssrx.positioning.options import DEFAULTS, PositioningOptions
from gnssrx.positioning.solution import Solution

__all__ = ["ForwardSolver", "Solution", "solve", "solve_epochs"]


def solve(
    observables: Table,
    navigation: NavigationData,
    options: PositioningOptions = DEFAULTS,
    *,
    smooth: bool = True,
    gaps_s: Sequence[float] = (),
) -> Solution:
    """The fixes of a whole recording, with all that is measured from them.

    `observables` has the columns of observables.csv. Without `smooth` the fixes are the forward filter's.
    `gaps_s` are the capture times at which samples were lost.
    """
    job = Job(observables, navigation, options)
    job.follow(smooth=smooth, gaps_s=gaps_s)
    return job.with_summary(job.with_range_errors(job.solution(smooth)), gaps_s)


def solve_epochs(
    observables: Table, navigation: NavigationData, options: PositioningOptions = DEFAULTS
) -> Solution:
    """Quickly: each epoch's fix from that epoch alone, without measured errors or a summary."""
    return Job(observables, navigation, replace(options, motion="epoch")).solution(smooth=False)
