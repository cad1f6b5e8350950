"""The hybrid bound on a carrier, or on several that share one clock, in a time that hardly grows with length.

`hybrid.state_bounds` goes step by step in compiled code. Here whole stretches are joined by doubling, in
plain numpy, so nothing waits for a compiler. A stretch is three matrices, as in Särkkä and García-Fernández's
parallel Kalman filter (2021): given its measurements, the state at its end is A x plus noise of covariance C,
and those measurements hold the information J on the state x at its start.
"""

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.estimation.models import StateModel


def joint_bounds(
    half_step: StateModel, information: Floats, steps: Ints, satellites: int = 1
) -> tuple[Floats, Floats]:
    """The on-line and off-line bounds on each state's MSE at the end of each stretch: (..., stretch, state).

    A stretch has so many `steps`. Each is `half_step`, a measurement with the stretch's `information`, and
    `half_step` again. Leading axes of `information` are separate cases. The first state is an unknown
    constant, and the on-line bound is infinite until there are as many steps as states.

    Each satellite has that information, and its phase is the model's plus an unknown constant. Their mean
    phase has the information of all. Each one's difference from that mean is told by its own alone.
    """
    transition, noise, seen = half_step.transition, half_step.process_noise, half_step.observation
    back = np.linalg.inv(transition)
    earlier = _stretches(StateModel(back, back @ noise @ back.T, seen), satellites * information, steps)
    later = _stretches(half_step, satellites * information[..., ::-1], steps[::-1])
    from_past = _accumulated(earlier)[2]
    from_all = from_past.copy()
    from_all[..., :-1, :, :] += _accumulated(later)[2][..., -2::-1, :, :]

    is_observable = np.cumsum(steps) >= len(seen)
    online = np.full(from_past.shape[:-1], np.inf)
    online[..., is_observable, :] = np.linalg.inv(from_past[..., is_observable, :, :]).diagonal(0, -2, -1)
    own = (1 - 1 / satellites) / np.cumsum(information * steps, axis=-1)[..., None] * seen
    return online + own, np.linalg.inv(from_all).diagonal(0, -2, -1) + own[..., -1:, :]


def _joined(first: Floats, second: Floats) -> Floats:
    """One stretch from two that follow each other. A, C and J lie along the first axis."""
    (a1, c1, j1), (a2, c2, j2) = first, second
    kept = np.linalg.inv(np.eye(c1.shape[-1]) + c1 @ j2)
    through = kept @ a1
    return np.array([a2 @ through, a2 @ kept @ c1 @ a2.mT + c2, through.mT @ j2 @ a1 + j1])


def _stretches(half_step: StateModel, information: Floats, steps: Ints) -> Floats:
    """Each is a power of its one step, by repeated squaring. Equal stretches are worked out once."""
    cases, places = np.unique(information + 1j * steps, return_inverse=True)
    seen, left = half_step.observation, cases.imag.astype(int)
    whole = np.zeros((3, len(cases), len(seen), len(seen)))
    whole[0] = np.eye(len(seen))
    unseen = whole.copy()
    unseen[0], unseen[1] = half_step.transition, half_step.process_noise
    measured = unseen.copy()
    measured[2] = cases.real[:, None, None] * np.outer(seen, seen)
    power = _joined(unseen, measured)
    while left.any():
        left, is_odd = left // 2, left % 2 == 1
        whole[:, is_odd] = _joined(whole[:, is_odd], power[:, is_odd])
        power[:, left > 0] = _joined(power[:, left > 0], power[:, left > 0])
    return whole[:, places.reshape(information.shape)]


def _accumulated(stretches: Floats) -> Floats:
    """Each stretch, followed by all that are listed before it: a prefix scan, pair by pair."""
    if stretches.shape[-3] == 1:
        return stretches
    whole = stretches.copy()
    whole[..., 1::2, :, :] = _accumulated(_joined(whole[..., 1::2, :, :], whole[..., :-1:2, :, :]))
    whole[..., 2::2, :, :] = _joined(whole[..., 2::2, :, :], whole[..., 1:-1:2, :, :])
    return whole
