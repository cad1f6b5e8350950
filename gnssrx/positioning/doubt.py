"""What a fix's ranges leave in doubt, and what that adds to its covariance."""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.positioning.epoch import CLOCK, Fixes
from gnssrx.positioning.measurements import Ranges

_PLACE = slice(CLOCK + 1)


class Anchor(NamedTuple):
    """The best fix of any single epoch. A trajectory cannot settle what even that fix left in doubt."""

    unchecked: bool
    sigma_m: float
    doubt_m2: Floats  # of position and clock


def add_doubt(ranges: Ranges, alone: Fixes, trajectory: Fixes, earlier: Anchor | None) -> Anchor:
    """Widen the trajectory's covariances in place, and say whether its fixes are `checked`."""
    sigma_m, doubt_m2 = alone.sigma_m, alone.doubt[:, _PLACE, _PLACE]
    anchors = [Anchor(not alone.checked[k], sigma_m[k], doubt_m2[k]) for k in np.flatnonzero(alone.fixed)]
    anchor = min([*anchors, earlier] if earlier else anchors, key=lambda one: (one.unchecked, one.sigma_m))
    trajectory.covariance[:, _PLACE, _PLACE] += anchor.doubt_m2
    trajectory.checked[:] = not anchor.unchecked
    return anchor
