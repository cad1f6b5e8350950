"""The hybrid bound on carriers that share one clock."""

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.hybrid import Bounds, state_bounds
from gnssrx.estimation.models import StateModel


def joint_bounds(model: StateModel, information: Floats, satellites: int) -> Bounds:
    """For so many equal satellites, whose phases are the model's plus an unknown constant of their own.

    `information` is each one's, by step. Their mean phase follows the model, and has the information of all.
    Each one's difference from that mean is a constant, which only its own information tells.
    """
    shared = state_bounds(model, satellites * information)
    with np.errstate(divide="ignore"):
        own = (1 - 1 / satellites) / np.cumsum(information)
    is_phase = np.arange(len(model.observation)) == 0
    return Bounds(shared.online + np.where(is_phase, own[:, None], 0), shared.offline + is_phase * own[-1])
