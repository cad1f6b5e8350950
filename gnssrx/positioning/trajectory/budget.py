"""The error budget of a fix: how much of its variance each source of error causes.

A fix's error is a weighted sum of all the noises, of the measurements and of the states. So each noise's
share of the variance is its own variance times the square of its weight.
"""

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation.large_kalman import Filter
from gnssrx.positioning.trajectory import errors
from gnssrx.positioning.trajectory.states import RECEIVER, StateLayout

_KINDS = {
    "multipath": (errors.MULTIPATH, errors.GROUP_DELAY, errors.ARC),
    "orbits": (errors.ORBIT,),
    "ionosphere": errors.OF_THE_IONOSPHERE,
    "troposphere": (errors.TROPOSPHERE,),
    "receiver": (errors.BIAS, errors.BAND),
}
SOURCES = ("noise", *_KINDS)


def variances_by_source(
    forward: Filter,
    layout: StateLayout,
    first_variances: Floats,
    noise_shares: Floats,
    outputs: Floats,
    epoch: int,
) -> tuple[Floats, Floats]:
    """One window's part of the outputs' variances at that epoch, shaped (SOURCES, outputs).

    `noise_shares` is how much of each code's variance is noise; the rest is multipath. The second result is
    the `outputs` for the window before, in this window's states.
    """
    by_state, by_measurement = forward.sensitivities(outputs, epoch)
    dynamics, leading = forward.dynamics, slice(forward.dynamics.transition.shape[1])
    of_states = np.sum(np.vstack((first_variances, dynamics.added))[..., None] * by_state**2, axis=0)
    of_states[leading] += np.sum(
        by_state[1:, leading] * (dynamics.process_noise @ by_state[1:, leading]), axis=0
    )
    shares = {source: of_states[layout.of_kind(*kinds)].sum(axis=0) for source, kinds in _KINDS.items()}
    multipath = np.sum(
        (1 - noise_shares)[..., None] * by_measurement[:, : noise_shares.shape[1]] ** 2, axis=(0, 1)
    )
    shares["noise"] = np.sum(by_measurement**2, axis=(0, 1)) - multipath
    shares["multipath"] += multipath
    shares["receiver"] += of_states[RECEIVER].sum(axis=0)
    return np.array([shares[source] for source in SOURCES]), by_state[0]
