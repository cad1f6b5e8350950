"""What the ranges' noise alone allows a position: the inverse of their Fisher information."""

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.positioning.epoch import POSITION, WORST_SIGMA_M, Fixes, code_design
from gnssrx.positioning.least_squares import invert
from gnssrx.positioning.measurements import Ranges
from gnssrx.positioning.solution import BOUND_COLUMNS, axes_of_fixes


def position_bounds(
    ranges: Ranges, fixes: Fixes, positions: Table, range_bound_m: Floats, one_trajectory: bool
) -> Table:
    """The columns with each fix's Cramér-Rao bound, from the bounds of the used rows; NaN without any.

    For `one_trajectory` it is the bound of an estimator that is told the shape of the track and of the clock,
    and has only to place them. A smoothed range's bound already holds its whole arc, so each arc counts once.
    """
    information = np.nan_to_num(fixes.used / np.maximum(range_bound_m**2, 1e-12))
    if one_trajectory:
        information /= ranges.measured.arc_epochs
    parts = []
    for block in ranges.blocks(np.flatnonzero(fixes.fixed)):
        design = code_design(block, block.predict(fixes.unknowns[block.epochs, POSITION]))
        parts.append(design.mT @ (design * block.take(information)[..., None]))
    fisher = np.concatenate(parts).sum(axis=0, keepdims=True) if one_trajectory else np.concatenate(parts)
    prior = np.diag(np.concatenate((np.zeros(4), ranges.biases.unknown_sigmas_m**-2.0)))
    axes = axes_of_fixes(positions)
    bound_m = np.sqrt(np.abs(np.sum(axes @ invert(fisher + prior)[:, POSITION, POSITION] * axes, axis=-1)))
    bound_m[np.linalg.norm(bound_m, axis=1) > WORST_SIGMA_M] = np.nan
    return dict(zip(BOUND_COLUMNS, bound_m.T, strict=True))
