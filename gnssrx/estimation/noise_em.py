"""Finds a model's process noise from the data, by expectation-maximisation."""

from collections.abc import Callable

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation.kalman import Passes

_MAX_ITERATIONS = 12
_SETTLED = 0.08  # the relative change of a variance that is not worth another pass


def tune(
    run: Callable[[Floats], Passes], shapes: Floats, first: Floats, lowest: Floats, highest: Floats
) -> tuple[Floats, Passes]:
    """The likeliest variances q, for a process noise of sum(q[i] shapes[i]); and the passes made with them.

    EM's fixed point has the noise seen equal to the noise expected. Scaling each q by their ratio (MacKay's
    form of the step) gets there in a few passes where plain EM takes hundreds. The 1 added to both keeps a
    variance where it is while the data say nothing of it, and steps that keep their direction are lengthened.
    """
    variances, boost, previous = np.clip(first, lowest, highest), np.ones(len(first)), np.zeros(len(first))
    passes = run(variances)
    for _ in range(_MAX_ITERATIONS):
        seen, expected = (
            variances * np.tensordot(shapes, s) for s in (passes.noise_seen, passes.noise_expected)
        )
        step = np.log((np.maximum(seen, 0) + 1) / (np.maximum(expected, 0) + 1))
        boost = np.where(step * previous > 0, np.minimum(1.5 * boost, 4), 1)
        proposal = np.clip(variances * np.exp(np.clip(boost * step, -3, 3)), lowest, highest)
        if (np.abs(proposal / variances - 1) < _SETTLED).all():
            break
        variances, previous = proposal, step
        passes = run(variances)
    return variances, passes
