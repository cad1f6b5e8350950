"""What the ranges' noise alone allows a position: the inverse of their Fisher information."""

import numpy as np

from gnssrx.arrays import Bools, Floats, Table
from gnssrx.models.error_budget import SYSTEM_OFFSET_SIGMAS_M
from gnssrx.positioning.epoch import OFFSETS, POSITION, Estimates, lines_of_sight, position_design
from gnssrx.positioning.measurements import Ranges, RowMap, SlotGrid, stated
from gnssrx.positioning.reception import Reception

_NO_INFORMATION = 1e-10  # per square metre


def position_bound_m2(
    observables: Table,
    ranges: Ranges,
    rows: RowMap,
    reception: Reception,
    estimates: Estimates,
    used: Bools,
    one_trajectory: bool,
) -> Floats:
    """The Cramér-Rao bound of each epoch, Earth-fixed, from the rows that are `used`; NaN without one.

    For `one_trajectory` it is that of an estimator which is told the shape of the track and of the clock, and
    has only to place them. A smoothed range's bound already holds its whole arc, so each arc counts once.
    """
    information = np.nan_to_num(used / np.maximum(stated(observables, "pseudorange_bound_m") ** 2, 1e-12))
    if one_trajectory:
        information /= reception.arc_rows
    weights = SlotGrid(rows, ranges.usable.shape).total(information)
    design = np.concatenate((position_design(lines_of_sight(ranges, estimates.unknowns)), ranges.system), -1)
    fisher = (design * weights[..., None]).mT @ design
    if one_trajectory:
        fisher = fisher.sum(axis=0, keepdims=True)
    prior = np.full(OFFSETS.stop, _NO_INFORMATION)
    prior[OFFSETS] = np.array(list(SYSTEM_OFFSET_SIGMAS_M.values())) ** -2.0
    bound_m2 = np.linalg.inv(fisher + np.diag(prior) + 1e-14 * fisher * np.eye(len(prior)))[
        :, POSITION, POSITION
    ]
    bound_m2[np.trace(bound_m2, axis1=1, axis2=2) * _NO_INFORMATION > 1e-4] = np.nan
    return np.broadcast_to(bound_m2, (len(weights), 3, 3))
